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
    /// The metadata of each column that has any, by name.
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
    /// As the `alter` language writes it.
    pub fn spelled(&self) -> String {
        self.schema.iter().chain([&self.name]).map(|name| spelled(name)).collect::<Vec<_>>().join(".")
    }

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

impl Metadata {
    /// Whether it says nothing.
    pub fn is_empty(&self) -> bool {
        self.display.is_none() && self.columns.is_empty()
    }

    /// Replaces what it says of a column.
    pub fn set_column(&mut self, name: &str, column: ColumnMetadata) {
        if column.is_empty() {
            self.columns.remove(name);
        } else {
            self.columns.insert(name.to_owned(), column);
        }
    }

    /// Each column that points at another, with its relationship.
    pub fn relationships(&self) -> impl Iterator<Item = (&str, &Relationship)> {
        self.columns.iter().filter_map(|(name, column)| Some((name.as_str(), column.references.as_ref()?)))
    }

    /// As a dump has it: SQL comments, one fact a line.
    pub(crate) fn dump(&self) -> String {
        let mut lines: Vec<String> = self.display.iter().map(|text| format!("DISPLAY {}", quoted(text))).collect();
        for (name, ColumnMetadata { display, translator, references }) in &self.columns {
            let mut facts: Vec<String> = display.iter().map(|text| format!("DISPLAY {}", quoted(text))).collect();
            match translator {
                Some(Translator::Enum(options)) => facts.extend(options.iter().map(|it| format!("ENUM option {it}"))),
                other => facts.extend(other.iter().map(Translator::to_string)),
            }
            facts.extend(references.iter().map(|to| to.clause(true)));
            lines.extend(facts.iter().map(|fact| format!("{}: {fact}", spelled(name))));
        }
        lines.iter().map(|line| format!("-- {}\n", line.replace('\n', "\\n").replace('\r', "\\r"))).collect()
    }
}

impl ColumnMetadata {
    /// Whether it says nothing.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Relationship {
    /// As the `alter` language writes it.
    pub fn clause(&self, is_indexed: bool) -> String {
        let [column, name, reverse] = [&self.column, &self.name, &self.reverse].map(|name| spelled(name));
        let without = if is_indexed { "" } else { " WITHOUT INDEX" };
        format!("REFERENCES {}.{column}{without} AS {name} REVERSE {reverse}", self.table.spelled())
    }
}

impl fmt::Display for Translator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dollars => f.write_str("DOLLARS"),
            Self::Unixtime => f.write_str("UNIXTIME"),
            Self::Percent => f.write_str("PERCENT"),
            Self::Enum(all) => {
                write!(f, "ENUM({})", all.iter().map(|it| it.to_string()).collect::<Vec<_>>().join(", "))
            }
        }
    }
}

impl fmt::Display for EnumOption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let display = self.display.as_ref().map(|text| format!(" DISPLAY {}", quoted(text))).unwrap_or_default();
        write!(f, "{}{display} ID {}", spelled(&self.name), self.id)
    }
}

/// Text as a string of the `alter` language.
pub(crate) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// A name of the `alter` language, in quotes where it needs them.
pub(crate) fn spelled(name: &str) -> String {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let is_keyword = ["index", "unique", "column"].iter().any(|word| name.eq_ignore_ascii_case(word));
    if is_word && !is_keyword { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}
