//! One migration on its way up or down, with all that a back-out needs to know of it.

use std::collections::{BTreeMap, BTreeSet};

use crate::execute::{RunContext, StepReport};
use crate::ledger::{Direction, Mark, StepJournal};
use crate::schema::{Catalog, Key, RenameMap};
use crate::shelf::StepRows;
use crate::sql::Hint;

pub(super) struct Step {
    pub report: StepReport,
    pub direction: Direction,
    /// Its row in the log. A step that only replaces stored files has none.
    pub log: Option<i64>,
    /// The ledger as it was before the step.
    pub mark: Mark,
    /// No transaction covers the step, so it commits a journal before it changes anything.
    pub needs_journal: bool,
    /// The journal that it has committed, without the snapshots. With one, it may have changed something for good.
    pub journal: Option<StepJournal>,
    /// The columns that its updates set, by table, for the tables of which that is known.
    pub assignments: BTreeMap<String, BTreeSet<String>>,
    /// The tables that the engine saw it write, and its tokens did not tell of.
    pub unforeseen: Vec<Key>,
    pub script: ScriptTrace,
    pub rows: StepRows,
}

/// How far the SQL of a step has come.
#[derive(Default)]
pub(super) struct ScriptTrace {
    /// The hints of the statements that have succeeded.
    pub hints: Vec<Hint>,
    /// The number and the place of the statement that failed.
    pub failed_at: Option<(usize, String)>,
}

impl Step {
    /// A step that starts from the ledger and the schema as they are now.
    pub fn new(cx: &RunContext, report: StepReport, direction: Direction) -> Self {
        Self {
            rows: StepRows::new(&report.name, cx.live.clone()),
            report,
            direction,
            log: None,
            mark: cx.ledger.mark(),
            needs_journal: false,
            journal: None,
            assignments: BTreeMap::new(),
            unforeseen: Vec::new(),
            script: ScriptTrace::default(),
        }
    }

    /// The schema before the step.
    pub fn before(&self) -> &Catalog {
        &self.rows.snapshots.before
    }

    /// Finds out from its statements what the step has renamed on its way to `live`, and keeps that for the shelf.
    pub fn find_renames<'h>(&mut self, live: &Catalog, hints: impl IntoIterator<Item = &'h Hint>) -> RenameMap {
        let renames = RenameMap::find(self.before(), live, hints);
        self.rows.snapshots.renames.insert(renames).clone()
    }
}
