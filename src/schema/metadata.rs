//! What a schema means beyond its DDL: display names, translators and relationships.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The metadata of one table or schema.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Metadata {
    /// Its name for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display: Option<String>,
    /// That of each column which has any, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub columns: BTreeMap<String, ColumnMetadata>,
}

/// The metadata of one column.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ColumnMetadata {
    /// Its name for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub display: Option<String>,
    /// How to read its values.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub translator: Option<Translator>,
    /// The column that its values point at.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub references: Option<Relationship>,
}

/// How an application should read a stored number.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Translator {
    /// An amount of money.
    Dollars,
    /// Seconds since 1970.
    Unixtime,
    /// A percentage.
    Percent,
    /// One of these options, by its id.
    Enum(Vec<EnumOption>),
}

/// One option of an enum translator.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EnumOption {
    /// Its name in code.
    pub name: String,
    /// The number that rows store for it.
    pub id: i64,
    /// Its name for people.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub display: Option<String>,
}

/// The far end of a relationship, and its name from either side.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Relationship {
    /// The table pointed at.
    pub table: TableName,
    /// Its column.
    pub column: String,
    /// What a row calls the row that it points at.
    pub name: String,
    /// What that row calls the rows that point at it.
    pub reverse: String,
}

/// A table's name on any engine.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Spelling", into = "Spelling")]
pub struct TableName {
    /// The schema in front of it.
    pub schema: Option<String>,
    /// The name itself.
    pub name: String,
}

/// `schema.table`, or the two apart where one of them holds a dot.
#[derive(Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a table name: \"table\" or \"schema.table\"")]
enum Spelling {
    Dotted(String),
    Apart { schema: Option<String>, name: String },
}

impl TryFrom<Spelling> for TableName {
    type Error = String;

    fn try_from(spelling: Spelling) -> Result<Self, String> {
        let (schema, name) = match spelling {
            Spelling::Apart { schema, name } => (schema, name),
            Spelling::Dotted(text) => match text.split('.').collect::<Vec<_>>().as_slice() {
                [name] => (None, (*name).to_owned()),
                [schema, name] => (Some((*schema).to_owned()), (*name).to_owned()),
                _ => return Err(format!("`{text}` has more than one dot")),
            },
        };
        if name.is_empty() || schema.as_deref() == Some("") {
            return Err("a name cannot be empty".to_owned());
        }
        Ok(Self { schema, name })
    }
}

impl From<TableName> for Spelling {
    fn from(table: TableName) -> Self {
        if table.schema.iter().chain([&table.name]).any(|name| name.contains('.')) {
            Self::Apart { schema: table.schema, name: table.name }
        } else {
            Self::Dotted(table.to_string())
        }
    }
}

impl TableName {
    /// The name of the table with this key.
    pub fn of(key: &super::Key) -> Self {
        Self { schema: Some(key.schema.clone()).filter(|schema| !schema.is_empty()), name: key.name.clone() }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.schema.iter().try_for_each(|schema| write!(f, "{schema}."))?;
        f.write_str(&self.name)
    }
}
