//! A connection for the ledger tables that are written while a run goes on, and must not wait for it.

use super::{Access, DatabaseUrl, Engine, Options};

use crate::{ErrorKind, Result};

/// Connects to where `table` is kept. A server's database is never created.
pub fn connect_node_table(
    url: &DatabaseUrl,
    options: &Options,
    table: &str,
    access: Access,
) -> Result<Box<dyn Engine>> {
    url.connect_node_table(table, &Options { session_sql: None, ..options.clone() }, access)
}

/// As [`connect_node_table`], for reading. `None` when there is no such table.
pub fn find_node_table(url: &DatabaseUrl, options: &Options, table: &str) -> Result<Option<Box<dyn Engine>>> {
    match connect_node_table(url, options, table, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NoDatabase => Ok(None),
        Err(error) => Err(error),
        Ok(mut engine) => Ok(engine.has_ledger_table(table)?.then_some(engine)),
    }
}
