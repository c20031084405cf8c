//! How a run treats a database that is in use: waiting for locks, and doing without copies of rows.

use std::sync::Arc;

use super::run::Run;
use crate::Result;
use crate::execute::Patience;
use crate::migration::Migration;
use crate::schema::{Catalog, Key, Object};
use crate::sql::{Hint, Statement};

/// With a backup to fall back on, a table with more rows than this gets no safety copy.
const MOST_ROWS_COPIED: u64 = 2_000_000;

/// Judges a migration that has just run, from the objects that it changed, as they were, and the schema now.
pub(crate) type Check<'a> = &'a dyn Fn(&Migration, &[(Key, Option<Arc<Object>>)], &Catalog) -> Result<()>;

/// What a deploy asks of a run beyond what a load does.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms<'a> {
    /// A failure of it backs the run out.
    pub check: Option<Check<'a>>,
    pub patience: Patience,
    /// It may stop the run before a migration.
    pub gate: Option<&'a dyn super::Turnstile>,
    /// A backup has just been taken, so a table that is too large to copy does not stop the run.
    pub backed_up: bool,
    /// The database is a clone that is thrown away after a failure, so nothing is copied or backed out.
    pub disposable: bool,
}

impl Run<'_> {
    /// Runs a statement. One that commits by itself holds no lock after a timeout, so it is tried again alone.
    pub(super) fn run_patiently(&mut self, statement: &Statement, in_own_transaction: bool) -> Result<()> {
        // A call may have committed part of its work.
        let is_whole = !statement.hints.iter().any(Hint::is_opaque);
        let may_repeat = self.step.exposed && !in_own_transaction && is_whole;
        let mut patience = self.patience;
        loop {
            match self.engine.run(statement) {
                Err(error) if may_repeat && patience.waits_out(&error, self.settings) => {}
                Err(error) => {
                    self.patience = patience;
                    return Err(error);
                }
                Ok(()) => return Ok(()),
            }
        }
    }

    /// Whether the run does without a copy of this table because of its size.
    pub(super) fn is_too_long_to_copy(&mut self, table: &Object) -> Result<bool> {
        let probe = format!("SELECT 1 FROM {} LIMIT 1 OFFSET {MOST_ROWS_COPIED}", self.engine.qualify(&table.key));
        Ok(self.copies_are_optional && !self.engine.query(&probe, &[])?.is_empty())
    }

    /// How many finished steps have to stay, because one of them changed rows of which there is no copy.
    pub(super) fn past_return(&self) -> usize {
        let mut committed = self.finished.iter().take(self.committed);
        committed
            .rposition(|it| it.step.uncopied.is_some() || it.step.backfilled && !self.dev)
            .map_or(0, |last| last + 1)
    }
}
