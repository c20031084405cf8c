//! SQL that goes through a table in key order, a batch at a time.

use super::Value;
use crate::schema::{Column, Object};

/// How an engine pages through a table. Each has it in `pagination.rs`.
pub trait KeysetPagination: Sync {
    /// SQL for a value that a query returned.
    fn literal(&self, value: &Value) -> String;

    /// SQL for a key column that sorts as it compares, and reads back exactly.
    fn key(&self, column: &Column) -> String;

    /// The condition that `key` compares to `values` by `operator`, which is `strict` or else `strict` with `=`.
    fn compare(&self, key: &[String], values: &[String], _strict: &str, operator: &str) -> String {
        format!("({}) {operator} ({})", key.join(", "), values.join(", "))
    }

    /// The statement that prepares the session.
    fn setup(&self) -> Option<&'static str> {
        None
    }

    /// The statement that opens a batch's transaction.
    fn begin(&self) -> &'static str;

    /// Whether a rollback takes back writes to this table.
    fn rolls_back(&self, _table: &Object) -> bool {
        true
    }
}

impl dyn KeysetPagination {
    /// The condition that `key` comes after `values`.
    pub fn after(&self, key: &[String], values: &[String]) -> String {
        self.compare(key, values, ">", ">")
    }

    /// The condition that `key` comes no later than `values`.
    pub fn up_to(&self, key: &[String], values: &[String]) -> String {
        self.compare(key, values, "<", "<=")
    }

    /// The condition that `key` is one of `rows`.
    pub fn among(&self, key: &[String], rows: &[Vec<String>]) -> String {
        if let [column] = key {
            return format!("{column} IN ({})", rows.concat().join(", "));
        }
        let equals =
            |row: &Vec<String>| key.iter().zip(row).map(|(it, value)| format!("{it} = {value}")).collect::<Vec<_>>();
        format!("({})", rows.iter().map(|row| equals(row).join(" AND ")).collect::<Vec<_>>().join(" OR "))
    }
}
