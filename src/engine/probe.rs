//! Questions about a database that is in use, none of which changes a row.

use std::collections::BTreeMap;

use super::Row;
use crate::Result;
use crate::schema::{Catalog, Column, Key};
use crate::sql::Statement;

/// How large a table is by the engine's statistics, with its partitions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TableSize {
    /// About how many rows it has.
    pub rows: u64,
    /// What its rows take on disk, where the engine tells.
    pub bytes: Option<u64>,
}

/// What a statement that runs outside a transaction leaves behind when it is cut short.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Debris {
    /// What it is, such as `the invalid index by_note`.
    pub what: String,
    /// The names of the index and of its table, in lower case.
    pub names: Vec<String>,
    /// The statement that clears it, and makes nobody wait.
    pub remedy: String,
}

/// Questions about a database that is in use. Each engine has it in `probe.rs`.
pub trait Probe {
    /// The size of a table. It reads none of its rows.
    fn table_size(&mut self, table: &Key) -> Result<TableSize>;

    /// Whether a table may have rows that this role's queries do not return.
    fn hides_rows(&mut self, _table: &Key) -> Result<bool> {
        Ok(false)
    }

    /// What follows `FROM` in a query for the rows that a table, or one partition of it, stores itself.
    /// `table` is SQL.
    fn own_rows(&self, table: &str, _partition: Option<&str>) -> String {
        table.to_owned()
    }

    /// SQL for a 32-bit hash of a row's values in these columns.
    fn row_hash(&self, columns: &[&Column]) -> String;

    /// Whether the open transaction keeps other sessions from writing to a table.
    fn keeps_writers_out(&mut self, _table: &Key) -> Result<bool> {
        Ok(false)
    }

    /// Keeps other writers out of a table until the open transaction ends, where a transaction covers DDL.
    /// `table` is SQL.
    fn lock_table(&mut self, _table: &str) -> Result<()> {
        Ok(())
    }

    /// Whether a statement can run in a transaction of its own, whose rollback would take all of it back.
    fn rolls_back(&self, statement: &Statement, catalog: &Catalog) -> bool;

    /// A query for the schema and the name of each view, materialized ones too, as its [`Key`] has them.
    fn list_views(&self) -> &'static str;

    /// A row with the name of each column of a view, in order.
    fn view_columns(&mut self, view: &Key) -> Result<Vec<Row>>;

    /// What a tenant's statements would drop outside its own schemas, and that may hold data.
    fn shared_drops(&mut self, _statements: &[Statement]) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// The names of the columns that a tenant shares with the others and that may hold data, by ids that survive a rename.
    fn shared_columns(&mut self) -> Result<BTreeMap<i64, String>> {
        Ok(BTreeMap::new())
    }

    /// The names of those of the [`Probe::shared_columns`] that have been dropped.
    fn dropped_columns(&mut self, _columns: &BTreeMap<i64, String>) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// All the debris in the database.
    fn debris(&mut self) -> Result<Vec<Debris>> {
        Ok(Vec::new())
    }
}
