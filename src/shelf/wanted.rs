//! Which items a step brings back, and how far they count against what its script has just done.

use std::collections::BTreeMap;

use super::Owner;
use super::inputs::ChangedInputs;
use super::statements::is_automatic;
use crate::execute::risk::Risk;
use crate::execute::{ParsedMigration, RunContext};
use crate::ledger::{Item, RestoreOn};
use crate::rows::Image;
use crate::schema::{Catalog, Key, Object};

/// Which of a column's shelved values count for more than what the step's script has just given.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Returns {
    All,
    /// Those of the rows whose inputs are as they were.
    Current,
    /// Those that the undo left in their rows, since the user wrote them.
    Users,
    None,
}

/// The rows that a migration inserted, by the keys that their tables have while it is applied.
pub type Seeds = BTreeMap<Key, Image>;

/// The items that a step brings back.
pub struct Restore<'a> {
    pub owner: &'a Owner<'a>,
    pub due: RestoreOn,
    pub items: &'a [Item],
    /// The schema change is derived from the recorded effect, and the migration's SQL has not run.
    pub derived: bool,
    /// What a written down may have done to rows.
    pub scripted: &'a Risk,
    /// The written down that ran.
    pub down: Option<&'a ParsedMigration>,
    /// In an apply, what has been written to the rows that the migration reads since its last undo.
    pub inputs: Option<&'a ChangedInputs>,
}

impl<'a> Restore<'a> {
    /// For a step whose schema change is derived, so that no script has run.
    pub fn derived(owner: &'a Owner<'a>, due: RestoreOn, items: &'a [Item]) -> Self {
        const NONE: &Risk = &Risk::new();
        Self { owner, due, items, derived: true, scripted: NONE, down: None, inputs: None }
    }

    pub(super) fn have_inputs_changed(&self) -> bool {
        self.inputs.is_some_and(|inputs| !inputs.is_empty())
    }

    /// Whether a second run on the same rows may give a column other values, so that the earlier ones are worth keeping.
    pub(super) fn is_volatile(&self, catalog: &Catalog, table: &Object, column: &str) -> bool {
        let mut writers = self.owner.statements.iter().filter(|it| it.may_set(table, column)).peekable();
        match writers.peek() {
            None => table.column(column).is_some_and(is_automatic),
            Some(_) => writers.any(|it| it.is_volatile_for(column, catalog)),
        }
    }

    /// Which of the values that a changes item has for a column come back in an apply.
    pub(super) fn returns(&self, cx: &RunContext, table: &Object, item: &Item, column: &str) -> Returns {
        let mut writers = self.owner.statements.iter().filter(|it| it.may_set(table, column));
        if !self.is_same_sql(item) {
            let have_all_met = item.by_user && writers.all(|it| item.statements.contains(&it.digest()));
            return if have_all_met && !table.has_triggers() { Returns::Users } else { Returns::None };
        }
        if item.by_user || self.is_volatile(&cx.live, table, column) { Returns::All } else { Returns::Current }
    }

    /// Whether a written down took care of the rows of this table, by its key before the undo.
    pub(super) fn down_wrote(&self, table: &Key) -> bool {
        self.scripted.get(table).is_some_and(|writes| writes.touches_rows())
    }

    /// Whether the migration writes the item's table by the same statements as when the item was shelved.
    pub(super) fn is_same_sql(&self, item: &Item) -> bool {
        self.due == RestoreOn::Undo
            || self.derived
            || item.checksum == self.owner.checksum
            || item.writer == self.owner.writer(&item.table)
    }
}
