//! Sizes and partitions of tables.

use super::text::quote;
use super::{Mysql, mode};
use crate::Result;
use crate::engine::{Mode, Probe, Row, Session, TableSize, Value};
use crate::schema::{Catalog, Column, Key};
use crate::sql::{Hint, Statement};

impl Probe for Mysql {
    fn table_size(&mut self, table: &Key) -> Result<TableSize> {
        let sql = "SELECT CAST(table_rows AS SIGNED), CAST(data_length AS SIGNED) FROM information_schema.tables \
                   WHERE table_schema = DATABASE() AND table_name = ?";
        let row = self.query(sql, &[table.name.as_str().into()])?.concat();
        let number = |at: usize| row.get(at).and_then(Value::as_int).map_or(0, i64::unsigned_abs);
        Ok(TableSize { rows: number(0), bytes: Some(number(1)) })
    }

    /// A table with system versioning hides its history.
    fn hides_rows(&mut self, table: &Key) -> Result<bool> {
        let sql = "SELECT 1 FROM information_schema.tables \
                   WHERE table_schema = DATABASE() AND table_name = ? AND table_type = 'SYSTEM VERSIONED'";
        if self.query(sql, &[table.name.as_str().into()])?.is_empty() {
            return Ok(false);
        }
        let mut count = |time| self.query_in_script(&format!("SELECT count(*) FROM {}{time}", quote(&table.name)));
        Ok(count("")? != count(" FOR SYSTEM_TIME ALL")?)
    }

    fn row_hash(&self, columns: &[&Column]) -> String {
        let hashes = columns.iter().map(|column| match quote(&column.name) {
            // The text of a FLOAT is rounded.
            name if column.data_type.starts_with("float") => format!(", IFNULL(CRC32({name} + 0e0), 'n')"),
            name => format!(", IFNULL(CRC32({name}), 'n')"),
        });
        format!("CRC32(CONCAT_WS(',', ''{}))", hashes.collect::<String>())
    }

    fn own_rows(&self, table: &str, partition: Option<&str>) -> String {
        partition.map_or_else(|| table.to_owned(), |name| format!("{table} PARTITION ({})", quote(name)))
    }

    fn rolls_back(&self, statement: &Statement, catalog: &Catalog) -> bool {
        // A function cannot commit, but SQL that is built at run time can.
        !statement.hints.contains(&Hint::Unknown)
            && mode::choose(std::slice::from_ref(statement), catalog) == Mode::Shared
    }

    fn list_views(&self) -> &'static str {
        "SELECT '', table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND table_type = 'VIEW'"
    }

    fn view_columns(&mut self, view: &Key) -> Result<Vec<Row>> {
        let sql = "SELECT column_name FROM information_schema.columns \
            WHERE table_schema = DATABASE() AND table_name = ? ORDER BY ordinal_position";
        self.query(sql, &[view.name.as_str().into()])
    }
}
