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
mod start;
mod step;
mod stepwise;
mod tally;
mod undo;
pub mod unfinished;
pub mod upgrade;
mod workload;

use std::sync::Arc;

use crate::Result;
use crate::migration::Migration;
use crate::plan::MigrationGate;
use crate::schema::{Catalog, Key, Object};

pub use guard::refuse_drops;
pub use guard::rows::refuse_shared;
pub use run::Run;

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
