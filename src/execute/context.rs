//! What a run works on.

use super::{SchemaMover, Settings};
use crate::Result;
use crate::engine::{DatabaseUrl, Engine};
use crate::ledger::Ledger;
use crate::schema::Catalog;
use crate::sql::Dialect;

/// A connection whose ledger is wholly read and whose schema is known, for the length of one run.
pub struct RunContext<'a> {
    pub engine: &'a mut dyn Engine,
    pub ledger: &'a mut Ledger,
    pub settings: &'a Settings,
    pub url: &'a DatabaseUrl,
    /// The schema as it is now, with its metadata and the rows of its constants tables.
    pub live: Catalog,
}

impl RunContext<'_> {
    pub fn dialect(&self) -> Dialect {
        self.engine.capabilities().dialect
    }

    /// Whether a rollback takes DDL back.
    pub fn has_transactional_ddl(&self) -> bool {
        self.engine.capabilities().transactional_ddl
    }

    pub fn mover(&mut self) -> SchemaMover<'_> {
        SchemaMover { engine: self.engine, settings: self.settings, live: &mut self.live }
    }

    /// Writes the ledger's edits in the open transaction, and commits it.
    pub fn commit(&mut self) -> Result<()> {
        self.ledger.commit(self.engine)
    }

    /// Commits the ledger's edits in a transaction of their own.
    pub fn save_ledger(&mut self) -> Result<()> {
        self.engine.begin().and_then(|()| self.commit()).inspect_err(|_| drop(self.engine.rollback()))
    }

    /// Does `work` in a transaction of its own, on an engine where that covers DDL.
    pub fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if !self.has_transactional_ddl() {
            return work(self);
        }
        self.engine.begin()?;
        work(self).and_then(|done| self.engine.commit().map(|()| done)).inspect_err(|_| drop(self.engine.rollback()))
    }

    /// Rolls back whatever is open, and ends the script that was running.
    pub fn abort(&mut self) -> Result<()> {
        self.engine.rollback()?;
        self.engine.end_script()
    }
}
