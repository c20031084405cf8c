//! SQLite, through the library that is built into the binary.

pub(super) mod backup;
mod blockers;
pub(super) mod clone;
mod copy;
mod ddl;
mod error;
mod export;
pub(crate) mod file;
mod inspect;
mod probe;
mod session;
mod syntax;
mod trace;
pub(super) mod typed;

use std::path::{Path, PathBuf};

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::{Batch, Connection};

use super::{Access, Engine, Options};
use crate::Result;

/// One connection to one SQLite database.
struct Sqlite {
    db: Connection,
    /// The canonical path. A scratch database has none.
    path: Option<PathBuf>,
    script: session::Script,
    schema: inspect::Cache,
    /// Last, so that it is released after the database is closed.
    lock: Option<session::RunLock>,
}

/// Opens the database in the file at `path`.
pub(super) fn connect(path: &Path, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Sqlite::open(path, options, access)?))
}

/// Opens an empty, confined database that has no name in the file system, so a kill leaves nothing.
pub(super) fn scratch(options: &Options) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Sqlite::anonymous(options)?))
}

impl Sqlite {
    /// Runs statements of instep's own that take no values.
    fn execute(&self, sql: &str) -> Result<()> {
        self.step_through(sql).map_err(|cause| blockers::name(cause, self.path.as_deref()))
    }

    /// Runs statements and discards their rows.
    fn step_through(&self, sql: &str) -> Result<()> {
        let mut batch = Batch::new(&self.db, sql);
        while let Some(mut statement) = batch.next().inspect_err(|_| trace::rejected(sql))? {
            let mut rows = statement.raw_query();
            while rows.next()?.is_some() {}
        }
        Ok(())
    }

    /// Does all of `work` or none of it, in or out of a transaction.
    fn atomically(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let undo = if self.db.is_autocommit() { "ROLLBACK" } else { "ROLLBACK TO _instep_step; RELEASE _instep_step" };
        self.execute("SAVEPOINT _instep_step")?;
        let result = work().and_then(|()| self.execute("RELEASE _instep_step"));
        if result.is_err() {
            // This fails only where SQLite has already rolled everything back, as on a full disk.
            let _ = self.execute(undo);
        }
        result
    }
}
