//! Going through a SQLite table in batches.

use super::syntax::{literal, quote};
use crate::engine::Value;
use crate::engine::pagination::KeysetPagination;
use crate::schema::Column;

pub(super) struct Pagination;

impl KeysetPagination for Pagination {
    fn literal(&self, value: &Value) -> String {
        match value {
            Value::Null => "NULL".to_owned(),
            Value::Int(number) => number.to_string(),
            Value::Real(number) => format!("{number:e}").replace("inf", "9e999"),
            Value::Text(text) if !text.contains('\0') => literal(text),
            Value::Blob(bytes) => format!("x'{}'", hex::encode(bytes)),
            _ => format!("(x'{}' || '')", hex::encode(value.as_bytes().unwrap_or_default())),
        }
    }

    fn key(&self, column: &Column) -> String {
        quote(&column.name)
    }

    /// A check of foreign keys at the end would come after the rows are committed.
    fn setup(&self) -> Option<&'static str> {
        Some("PRAGMA foreign_keys = ON")
    }

    fn begin(&self) -> &'static str {
        "BEGIN IMMEDIATE"
    }
}
