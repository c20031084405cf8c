//! SQLite, through the library that is built into the binary.

mod backup;
mod blockers;
mod clone;
mod copy;
mod cost;
mod ddl;
mod error;
mod export;
pub(crate) mod file;
mod inspect;
mod location;
mod pagination;
mod probe;
mod session;
mod syntax;
mod trace;
mod typed;

use std::path::PathBuf;
use std::time::Duration;

use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::{Batch, Connection};

pub(super) use self::location::DatabaseFile;
use super::driver::{Capabilities, Driver};
use super::type_name::TypeRules;
use crate::Result;
use crate::sql::Dialect;

pub(super) static DRIVER: Driver = Driver {
    schemes: &["sqlite", "sqlite3"],
    parse_url: location::parse,
    capabilities: Capabilities {
        dialect: Dialect::Sqlite,
        transactional_ddl: true,
        suspends_foreign_keys: true,
        has_one_writer: true,
        // A writer that waits looks again every 100 ms.
        writer_pause: Duration::from_millis(120),
        begin: "BEGIN IMMEDIATE",
        clock: "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
        replaces_rows: true,
        ledger_options: "",
        name_type: "TEXT",
        text_type: "TEXT",
        blob_type: "BLOB",
        companion_tables: include_str!("companions.sql"),
    },
    types: TypeRules { has_affinity: true, text_limit: u64::MAX, time_precision: 6, refuses_misfits: false },
    facts: &super::facts::NoFacts,
    sql_writer: &typed::Writer,
    pagination: &pagination::Pagination,
    costs: &cost::Costs,
};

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
