//! The places that the guard watches over.

use std::fmt;

use crate::schema::Key;

/// A place that may hold data, by its names at the start of the run.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Table(Key),
    Column(Key, String),
    /// A partition that is no table of its own.
    Partition(Key, String),
    /// An attribute of the composite type of a column.
    Attribute(Key, String, String),
    /// A database of the same server, on an engine without schemas.
    Database(String),
}

impl Target {
    pub fn table(&self) -> Option<&Key> {
        match self {
            Self::Table(key) | Self::Column(key, _) | Self::Partition(key, _) | Self::Attribute(key, ..) => Some(key),
            Self::Database(_) => None,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Table(table) => write!(f, "table {table}"),
            Self::Column(table, column) => write!(f, "column {table}.{column}"),
            Self::Partition(table, partition) => write!(f, "partition {partition} of {table}"),
            Self::Attribute(table, column, attribute) => write!(f, "attribute {attribute} in {table}.{column}"),
            Self::Database(name) => write!(f, "database {name}"),
        }
    }
}
