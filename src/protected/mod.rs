//! Runs on a database that the application is using.
//!
//! A copy of a table would be stale the moment it was taken, so nothing here takes one or puts rows
//! back. The only way back is a rollback, and what is committed stays. Take three pending migrations:
//!
//! 1. `ALTER TABLE users ADD code text`
//! 2. `UPDATE users SET code = md5(name)`
//! 3. `CREATE UNIQUE INDEX CONCURRENTLY one_code ON users (code)`
//!
//! `workload` finds that the first locks `users` and the second goes through it, so the planner puts a
//! commit between them. `run` takes each of the two in a transaction. The third can have none, so
//! `stepwise` runs it a statement at a time, with a checkpoint in the ledger. If it fails, the invalid
//! index is dropped and the first two stay. If it is killed, `unfinished` asks the catalog how far it
//! came. Throughout, `guard` refuses to drop a table or column that holds data.

mod guard;
mod instruction;
mod run;
mod script;
mod session;
mod step;
mod stepwise;
mod undo;
pub mod unfinished;
pub mod upgrade;
mod workload;

use std::sync::Arc;

pub use guard::refuse_drops;
pub use run::Run;

use crate::Result;
use crate::engine::{DatabaseUrl, Engine};
use crate::execute::{MigrationGate, Recorder, SchemaMover, Settings};
use crate::ledger::Ledger;
use crate::migration::Migration;
use crate::schema::{Catalog, Key, Object};
use crate::sql::Dialect;

/// Judges a migration that has just run, from the objects that it changed, as they were, and the schema now.
pub type Check<'a> = &'a dyn Fn(&Migration, &[(Key, Option<Arc<Object>>)], &Catalog) -> Result<()>;

/// What a deploy adds to a run.
#[derive(Clone, Copy, Default)]
pub struct Hooks<'a> {
    /// A migration fails if this does.
    pub check: Option<Check<'a>>,
    /// Whether `check` has anything to say of the migration with this name.
    pub is_checked: Option<&'a dyn Fn(&str) -> bool>,
    /// It may stop the run before a migration.
    pub gate: Option<&'a dyn MigrationGate>,
}

/// A connection to a protected database, with its ledger wholly read.
pub struct Protected<'a> {
    pub engine: &'a mut dyn Engine,
    pub ledger: &'a mut Ledger,
    pub settings: &'a Settings,
    pub url: &'a DatabaseUrl,
    /// The schema as it is now.
    pub live: Catalog,
}

impl Protected<'_> {
    fn dialect(&self) -> Dialect {
        self.engine.capabilities().dialect
    }

    pub fn mover(&mut self) -> SchemaMover<'_> {
        SchemaMover { engine: self.engine, settings: self.settings, live: &mut self.live }
    }

    fn recorder(&mut self) -> Recorder<'_> {
        let db = SchemaMover { engine: self.engine, settings: self.settings, live: &mut self.live };
        Recorder { db, ledger: self.ledger }
    }

    /// Writes the ledger's edits in the open transaction, and commits it.
    fn commit(&mut self) -> Result<()> {
        self.ledger.commit(self.engine)?;
        self.ledger.written();
        Ok(())
    }

    /// Commits the ledger's edits where no transaction is open.
    pub fn save_ledger(&mut self) -> Result<()> {
        let saved = self.engine.begin().and_then(|()| self.commit());
        // The first error is the one worth telling.
        saved.inspect_err(|_| drop(self.engine.rollback()))
    }

    /// Deletes the ledger's blobs that nothing uses any more.
    fn sweep(&mut self) -> Result<()> {
        self.ledger.sweep(self.engine)
    }

    /// Rolls back whatever is open, and ends the script that was running.
    fn abort(&mut self) -> Result<()> {
        self.engine.rollback()?;
        self.engine.end_script()
    }
}

/// The objects that differ between two schemas, as they are in the first.
fn changed(before: &Catalog, after: &Catalog) -> Vec<(Key, Option<Arc<Object>>)> {
    before
        .textually_changed_keys(after)
        .into_iter()
        .map(|key| (key.clone(), before.objects.get(&key).cloned()))
        .collect()
}
