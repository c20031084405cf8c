//! Going through a PostgreSQL table in batches.

use super::quote::{constant, quote};
use crate::engine::Value;
use crate::engine::pagination::KeysetPagination;
use crate::schema::Column;

pub(super) struct Pagination;

impl KeysetPagination for Pagination {
    fn literal(&self, value: &Value) -> String {
        match value {
            // A bare string takes the column's type, be that a boolean.
            Value::Int(number) => format!("'{number}'"),
            _ => constant(value),
        }
    }

    fn key(&self, column: &Column) -> String {
        quote(&column.name)
    }

    /// A batch that a crash of the server loses takes its progress along, and is done again.
    fn setup(&self) -> Option<&'static str> {
        Some("SET synchronous_commit = off")
    }

    fn begin(&self) -> &'static str {
        "BEGIN ISOLATION LEVEL READ COMMITTED"
    }
}
