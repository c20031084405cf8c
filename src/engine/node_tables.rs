//! A connection for the ledger tables that are written while a run goes on, and must not wait for it.

use std::path::PathBuf;

use super::{Access, DatabaseUrl, Engine, Options, connect};
use crate::sql::Dialect;
use crate::{ErrorKind, Result};

/// A SQLite file has one writer at a time, so each such table gets a file of its own beside it.
fn table_file(url: &DatabaseUrl, table: &str) -> Option<PathBuf> {
    let file = url.file()?;
    let mut name = file.canonicalize().unwrap_or_else(|_| file.to_owned()).into_os_string();
    name.push(format!("-instep-{table}"));
    Some(name.into())
}

/// Connects to where `table` is kept. A server's database is never created.
pub fn connect_node_table(
    url: &DatabaseUrl,
    options: &Options,
    table: &str,
    access: Access,
) -> Result<Box<dyn Engine>> {
    let options = Options { session_sql: None, ..options.clone() };
    let Some(file) = table_file(url, table) else { return connect(url, &options, access) };
    let access = if access == Access::Read { access } else { Access::Create };
    let mut engine = connect(&DatabaseUrl::Sqlite(file), &options, access)?;
    // What it holds is about processes of this machine, and is worth nothing after a power cut.
    engine.query("PRAGMA synchronous = OFF", &[])?;
    Ok(engine)
}

/// As [`connect_node_table`], for reading. `None` when there is no such table.
pub fn find_node_table(url: &DatabaseUrl, options: &Options, table: &str) -> Result<Option<Box<dyn Engine>>> {
    match connect_node_table(url, options, table, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NoDatabase => Ok(None),
        Err(error) => Err(error),
        Ok(mut engine) => Ok(engine.has_ledger_table(table)?.then_some(engine)),
    }
}

/// Deletes the file of `table`, if it has one, and says whether it did.
pub fn remove_node_table(url: &DatabaseUrl, table: &str) -> bool {
    let remove = |name: &str| table_file(url, name).is_some_and(|file| std::fs::remove_file(file).is_ok());
    let was_there = remove(table);
    if was_there {
        remove(&format!("{table}-journal"));
    }
    was_there
}

/// SQL for the database's clock, in whole milliseconds since 1970.
pub fn clock(dialect: Dialect) -> &'static str {
    match dialect {
        Dialect::Sqlite => "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
        Dialect::Postgres => "(extract(epoch FROM pg_catalog.clock_timestamp()) * 1000)::bigint",
        Dialect::Mysql => "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000)",
    }
}
