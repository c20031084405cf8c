//! Sizes of tables.

use super::Sqlite;
use crate::engine::{Probe, Row, Schema, Session, TableSize, Value};
use crate::schema::{Catalog, Key};
use crate::sql::Statement;
use crate::{ErrorKind, Result};

impl Probe for Sqlite {
    /// SQLite keeps no statistics, and counts rows from its b-tree's pages without decoding them.
    fn table_size(&mut self, table: &Key) -> Result<TableSize> {
        let rows = match self.query(&format!("SELECT count(*) FROM {}", self.qualify(table)), &[]) {
            // A virtual table whose module only the application has.
            Err(error) if error.kind() == ErrorKind::Sql => Vec::new(),
            rows => rows?.concat(),
        };
        Ok(TableSize { rows: rows.first().and_then(Value::as_int).map_or(0, i64::unsigned_abs), bytes: None })
    }

    fn rolls_back(&self, statement: &Statement, _: &Catalog) -> bool {
        !super::session::refuses_transaction(statement)
    }

    fn list_views(&self) -> &'static str {
        "SELECT '', name FROM main.sqlite_master WHERE type = 'view'"
    }

    fn view_columns(&mut self, view: &Key) -> Result<Vec<Row>> {
        let sql = "SELECT name FROM pragma_table_info(?)";
        self.query(sql, &[view.name.as_str().into()])
    }
}
