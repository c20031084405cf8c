//! Sizes of tables, and hashes of their rows.

use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;

use super::Sqlite;
use crate::engine::{Probe, Row, Schema, Session, TableSize, Value};
use crate::schema::{Catalog, Column, Key};
use crate::sql::Statement;
use crate::{ErrorKind, Result};

/// Adds the function behind [`Probe::row_hash`]. It is FNV-1a, since a ledger may keep a sum of its results.
pub(super) fn register_hash(db: &rusqlite::Connection) -> rusqlite::Result<()> {
    db.create_scalar_function("_instep_hash", -1, FunctionFlags::SQLITE_DETERMINISTIC, |context| {
        let mix = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
        let hash = (0..context.len()).fold(0xcbf2_9ce4_8422_2325, |hash, at| {
            let (kind, number, bytes) = match context.get_raw(at) {
                ValueRef::Null => (0, 0, &[][..]),
                ValueRef::Integer(number) => (1, number as u64, &[][..]),
                ValueRef::Real(number) => (2, number.to_bits(), &[][..]),
                ValueRef::Text(bytes) | ValueRef::Blob(bytes) => (3, bytes.len() as u64, bytes),
            };
            [kind].iter().chain(&number.to_le_bytes()).chain(bytes).fold(hash, mix)
        });
        Ok(i64::from((hash ^ (hash >> 32)) as u32))
    })
}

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

    fn row_hash(&self, columns: &[&Column]) -> String {
        // A function takes fewer arguments than a table may have columns.
        columns.chunks(100).fold("0".to_owned(), |inner, chunk| {
            let names: Vec<String> = chunk.iter().map(|column| self.quote(&column.name)).collect();
            format!("_instep_hash({inner}, {})", names.join(", "))
        })
    }

    fn keeps_writers_out(&mut self, _: &Key) -> Result<bool> {
        Ok(!self.db.is_autocommit())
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
