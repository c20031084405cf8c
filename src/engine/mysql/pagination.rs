//! Going through a MariaDB table in batches.

use super::text::{literal, quote};
use crate::engine::Value;
use crate::engine::pagination::KeysetPagination;
use crate::schema::{Column, Object};

pub(super) struct Pagination;

impl KeysetPagination for Pagination {
    fn literal(&self, value: &Value) -> String {
        literal(value)
    }

    fn key(&self, column: &Column) -> String {
        let name = quote(&column.name);
        match column.data_type.split(['(', ' ']).next() {
            Some("enum" | "set" | "bit") => format!("({name} + 0)"),
            Some("float") => format!("CAST({name} AS DOUBLE)"),
            _ => name,
        }
    }

    /// MariaDB uses no index for a comparison of rows.
    fn compare(&self, key: &[String], values: &[String], strict: &str, operator: &str) -> String {
        key.iter().zip(values).rev().fold(String::new(), |rest, (column, value)| match rest.is_empty() {
            true => format!("{column} {operator} {value}"),
            false => format!("({column} {strict} {value} OR {column} = {value} AND {rest})"),
        })
    }

    fn begin(&self) -> &'static str {
        "START TRANSACTION"
    }

    fn rolls_back(&self, table: &Object) -> bool {
        !["MyISAM", "Aria", "MEMORY"].iter().any(|it| table.sql.contains(&format!(") ENGINE={it}")))
    }
}
