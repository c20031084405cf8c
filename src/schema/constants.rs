//! The rows of a constants table, which count as part of its definition.

use serde::{Deserialize, Serialize};

/// The rows of a table, in order of key.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Constants {
    /// The columns that count: the primary key, and then the others by name.
    pub columns: Vec<String>,
    pub rows: Vec<ConstantRow>,
}

/// One row of a constants table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConstantRow {
    /// The `INSERT` that adds it, without a semicolon. It is what a dump shows.
    pub sql: String,
    /// Its values, in the engine's exact form.
    pub cells: Vec<Cell>,
}

/// A stored value.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Cell {
    Null,
    Int(i64),
    /// Text, or the text form of another type.
    Text(String),
    /// A floating-point number, by its bits.
    Real {
        bits: u64,
    },
    /// Bytes, or text that is not UTF-8.
    Bytes {
        bytes: Vec<u8>,
        is_text: bool,
    },
}

impl Constants {
    /// The statements that add the rows.
    pub fn statements(&self) -> impl Iterator<Item = &str> {
        self.rows.iter().map(|row| row.sql.as_str())
    }
}
