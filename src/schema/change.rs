//! The steps that take one catalog to another.

use serde::{Deserialize, Serialize};

use super::{Key, Object, Part};

/// One step between two catalogs. Inline parts travel with their object.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Change<'a> {
    /// Create an object.
    Create(&'a Object),
    /// Change an object in place. A table keeps its rows.
    Alter { from: &'a Object, to: &'a Object },
    /// Drop an object.
    Drop(&'a Object),
    /// Create a part that is not inline.
    CreatePart(&'a Object, &'a Part),
    /// Drop a part that is not inline.
    DropPart(&'a Object, &'a Part),
}

/// A change of name. A comparison of two catalogs cannot see one, so it is recorded apart.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "of", rename_all = "snake_case")]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Rename {
    /// Of a table, type, sequence or schema, or its move to another schema.
    Object { from: Key, to: Key },
    /// Of a column.
    Column { table: Key, from: String, to: String },
    /// Of a label of an enum type.
    Label { key: Key, from: String, to: String },
}
