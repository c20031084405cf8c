//! The identity of an object.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::is_default;
use crate::sql::Name;

/// The kinds of object that have a version, in the order in which they are usually created.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// A PostgreSQL schema.
    Schema,
    /// A PostgreSQL extension. Its members are not objects of their own.
    Extension,
    /// Anything with no kind of its own, such as a collation, cast or operator.
    Other,
    /// An enum, domain, range or composite type.
    Type,
    Sequence,
    /// A function, procedure or aggregate.
    Routine,
    #[default]
    Table,
    /// A view, materialized or not.
    View,
    /// A MariaDB event.
    Event,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Schema => "schema",
            Self::Extension => "extension",
            Self::Other => "object",
            Self::Type => "type",
            Self::Sequence => "sequence",
            Self::Routine => "routine",
            Self::Table => "table",
            Self::View => "view",
            Self::Event => "event",
        })
    }
}

/// The schema that a [`Key`] leaves unsaid.
pub const DEFAULT_SCHEMA: &str = "public";

/// The identity of an object within a database.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub kind: Kind,
    /// Its schema. Empty for `public`, and on engines without schemas.
    #[serde(default, skip_serializing_if = "is_default")]
    pub schema: String,
    /// Its name, unquoted.
    pub name: String,
    /// What tells it from others of that name, as shown after the name: `(integer, text)`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub signature: String,
}

impl Key {
    /// The key of an object in the default schema.
    pub fn new(kind: Kind, name: impl Into<String>) -> Self {
        Self { kind, name: name.into(), ..Self::default() }
    }

    /// Its schema as SQL names it, also where that is the default one.
    pub fn schema_name(&self) -> &str {
        if self.schema.is_empty() { DEFAULT_SCHEMA } else { &self.schema }
    }

    /// A schema as a key has it, which is empty for the default one.
    pub fn stored_schema(schema: &str) -> &str {
        if schema == DEFAULT_SCHEMA { "" } else { schema }
    }

    /// The schema in front of a statement's `name`, as a key has it.
    pub fn schema_of(name: &Name) -> &str {
        Self::stored_schema(name.schema.as_deref().unwrap_or_default())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.schema.is_empty() {
            write!(f, "{}.", self.schema)?;
        }
        write!(f, "{}{}", self.name, self.signature)
    }
}

/// A name that a user wrote, as a [`Key`] shows it: without the schema `public`.
pub fn without_public(name: &str) -> &str {
    name.strip_prefix("public.").unwrap_or(name)
}
