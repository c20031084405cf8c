//! Columns, their types, and indexes, as typed operations describe them.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

use super::{Literal, is_default, repeated};
use crate::schema::{ColumnMetadata, Relationship, Translator};

/// A column's type on any engine.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Json", into = "Json")]
pub enum Type {
    TinyInt,
    SmallInt,
    MediumInt,
    #[default]
    Integer,
    BigInt,
    TinyText,
    Text,
    MediumText,
    LongText,
    TinyBlob,
    Blob,
    MediumBlob,
    LongBlob,
    Boolean,
    Double,
    Date,
    Timestamp,
    Json,
    Uuid,
    Char(u32),
    VarChar(u32),
    Binary(u32),
    VarBinary(u32),
    Decimal(u32, u32),
    /// A type of one engine, in its own spelling.
    Native(String),
}

impl Type {
    /// The types that take no size. Of those that an engine stores alike, the plainest comes first.
    #[rustfmt::skip]
    pub const PLAIN: [(&'static str, Self); 19] = [
        ("INTEGER", Self::Integer), ("SMALLINT", Self::SmallInt), ("BIGINT", Self::BigInt),
        ("TINYINT", Self::TinyInt), ("MEDIUMINT", Self::MediumInt),
        ("TEXT", Self::Text), ("TINYTEXT", Self::TinyText), ("MEDIUMTEXT", Self::MediumText),
        ("LONGTEXT", Self::LongText),
        ("BLOB", Self::Blob), ("TINYBLOB", Self::TinyBlob), ("MEDIUMBLOB", Self::MediumBlob),
        ("LONGBLOB", Self::LongBlob),
        ("BOOLEAN", Self::Boolean), ("DOUBLE", Self::Double), ("DATE", Self::Date), ("TIMESTAMP", Self::Timestamp),
        ("JSON", Self::Json), ("UUID", Self::Uuid),
    ];

    /// The names of the types that take a size.
    pub const SIZED: [&'static str; 5] = ["VARCHAR", "CHAR", "VARBINARY", "BINARY", "DECIMAL"];

    /// The type of that name and size, within the limits that all engines share.
    pub fn new(name: &str, sizes: &[u32]) -> Result<Self, String> {
        let name = name.to_ascii_uppercase();
        let plain = Self::PLAIN.into_iter().find(|(known, _)| *known == name).map(|(_, plain)| plain);
        match (name.as_str(), sizes, plain) {
            (_, [], Some(plain)) => Ok(plain),
            (_, _, Some(_)) => Err(format!("{name} takes no size")),
            ("CHAR", &[n @ 1..=255], _) => Ok(Self::Char(n)),
            ("BINARY", &[n @ 1..=255], _) => Ok(Self::Binary(n)),
            ("VARCHAR", &[n @ 1..=65535], _) => Ok(Self::VarChar(n)),
            ("VARBINARY", &[n @ 1..=65535], _) => Ok(Self::VarBinary(n)),
            ("DECIMAL", &[p @ 1..=65, s @ 0..=30], _) if s <= p => Ok(Self::Decimal(p, s)),
            ("CHAR" | "BINARY", ..) => Err(format!("expected {name}(n), with n from 1 to 255")),
            ("VARCHAR" | "VARBINARY", ..) => Err(format!("expected {name}(n), with n from 1 to 65535")),
            ("DECIMAL", ..) => Err("expected DECIMAL(p,s), with p from 1 to 65, and s at most p and 30".to_owned()),
            _ => {
                let known = Self::PLAIN.into_iter().map(|(name, _)| name).chain(Self::SIZED);
                let near = crate::words::nearest(&name, known).map(|near| format!("; did you mean {near}?"));
                Err(format!("unknown type `{name}`{}", near.unwrap_or_default()))
            }
        }
    }

    /// Splits `DECIMAL(5, 2)` into its name and sizes.
    pub fn split(text: &str) -> Option<(&str, Vec<u32>)> {
        let Some((name, rest)) = text.split_once('(') else { return Some((text.trim(), Vec::new())) };
        let sizes = rest.trim_end().strip_suffix(')')?.split(',').map(|size| size.trim().parse().ok());
        Some((name.trim(), sizes.collect::<Option<_>>()?))
    }

    /// Whether it holds whole numbers.
    pub fn is_integer(&self) -> bool {
        matches!(self, Self::TinyInt | Self::SmallInt | Self::MediumInt | Self::Integer | Self::BigInt)
    }

    /// Whether it holds numbers.
    pub fn is_number(&self) -> bool {
        self.is_integer() || matches!(self, Self::Decimal(..) | Self::Double)
    }

    /// Whether it holds text.
    pub fn is_text(&self) -> bool {
        use Type::{Char, LongText, MediumText, Text, TinyText, VarChar};
        matches!(self, TinyText | Text | MediumText | LongText | Char(_) | VarChar(_))
    }

    /// Whether it holds bytes.
    pub fn is_bytes(&self) -> bool {
        use Type::{Binary, Blob, LongBlob, MediumBlob, TinyBlob, VarBinary};
        matches!(self, TinyBlob | Blob | MediumBlob | LongBlob | Binary(_) | VarBinary(_))
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Char(n) => write!(f, "CHAR({n})"),
            Self::VarChar(n) => write!(f, "VARCHAR({n})"),
            Self::Binary(n) => write!(f, "BINARY({n})"),
            Self::VarBinary(n) => write!(f, "VARBINARY({n})"),
            Self::Decimal(precision, scale) => write!(f, "DECIMAL({precision},{scale})"),
            Self::Native(text) => f.write_str(text),
            plain => Self::PLAIN.iter().filter(|(_, it)| it == plain).try_for_each(|(name, _)| f.write_str(name)),
        }
    }
}

impl TryFrom<Json> for Type {
    type Error = String;

    fn try_from(json: Json) -> Result<Self, String> {
        if let Some(sql) = json.as_object().filter(|object| object.len() == 1).and_then(|it| it.get("sql")?.as_str()) {
            return Ok(Self::Native(sql.to_owned()));
        }
        let (name, sizes) =
            json.as_str().and_then(Self::split).ok_or(r#"expected a type such as "VARCHAR(80)", or {"sql": "..."}"#)?;
        Self::new(name, &sizes)
    }
}

impl From<Type> for Json {
    fn from(kind: Type) -> Self {
        match kind {
            Type::Native(sql) => json!({ "sql": sql }),
            portable => portable.to_string().into(),
        }
    }
}

/// A column with its metadata.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ColumnDef {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: Type,
    /// It refuses negative numbers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsigned: bool,
    /// It refuses NULL.
    #[serde(default, skip_serializing_if = "is_default")]
    pub not_null: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: Option<Literal>,
    /// It is the primary key or a part of it. An integer that is the whole key auto-increments.
    #[serde(default, skip_serializing_if = "is_default")]
    pub primary_key: bool,
    /// Its name for people.
    #[serde(default, skip_serializing_if = "is_default")]
    pub display: Option<String>,
    /// How to read its values.
    #[serde(default, skip_serializing_if = "is_default")]
    pub translator: Option<Translator>,
    /// The column that its values point at.
    #[serde(default, skip_serializing_if = "is_default")]
    pub references: Option<Relationship>,
}

pub(super) fn name_fault(name: &str) -> Option<String> {
    match name.len() {
        0 => Some("a name cannot be empty".to_owned()),
        64.. => Some(format!("the name {name} is longer than 63 bytes")),
        _ => None,
    }
}

impl ColumnDef {
    /// What it says beyond DDL.
    pub fn metadata(&self) -> ColumnMetadata {
        let Self { display, translator, references, .. } = self.clone();
        ColumnMetadata { display, translator, references }
    }

    /// What is wrong with it on any database.
    pub(crate) fn fault(&self) -> Option<String> {
        let Self { name, kind, .. } = self;
        let is_native = matches!(kind, Type::Native(_));
        if self.unsigned && !kind.is_number() && !is_native {
            return Some(format!("{name} is {kind}, and only a number can be UNSIGNED"));
        }
        if let Some(Translator::Enum(options)) = &self.translator {
            let mut ids = std::collections::BTreeSet::new();
            if let Some(option) = options.iter().find(|option| !ids.insert(option.id)) {
                return Some(format!("two options of {name} have the id {}", option.id));
            }
            if let Some(twice) = repeated(options.iter().map(|option| &option.name)) {
                return Some(format!("the option {twice}"));
            }
        }
        let fits = match &self.default {
            Some(Literal::Int(number)) => *number >= 0 || !self.unsigned,
            Some(Literal::Text(text)) if kind.is_integer() => text.parse::<i128>().is_ok(),
            Some(Literal::Text(text)) if kind.is_number() => text.parse::<f64>().is_ok_and(f64::is_finite),
            _ => true,
        };
        let misfit = self.default.as_ref().filter(|_| !fits);
        misfit.map(|default| format!("the default {default} does not fit {name}")).or_else(|| name_fault(name))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IndexDef {
    /// Its columns, in order.
    pub columns: Vec<IndexColumn>,
    /// It refuses two rows with the same values.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unique: bool,
    /// Its name. Without one, it is named for its table and columns.
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: Option<String>,
}

impl IndexDef {
    /// The names of its columns.
    pub fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    pub(crate) fn fault(&self) -> Option<String> {
        if self.columns.is_empty() {
            return Some("an index needs a column".to_owned());
        }
        repeated(self.columns.iter().map(|column| &column.name)).or_else(|| name_fault(self.name.as_ref()?))
    }

    /// Whether both have the same columns and are equally unique, whatever their names.
    pub fn is_twin(&self, other: &Self) -> bool {
        self.unique == other.unique && self.names() == other.names()
    }
}

/// A column of an index.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Spelling", into = "Spelling")]
pub struct IndexColumn {
    pub name: String,
    /// How many of its first characters are indexed, on an engine that can index a prefix.
    pub prefix: Option<u32>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = r#"expected a column's name, or {"name": "...", "prefix": 10}"#)]
enum Spelling {
    Whole(String),
    Prefix { name: String, prefix: u32 },
}

impl From<Spelling> for IndexColumn {
    fn from(spelling: Spelling) -> Self {
        match spelling {
            Spelling::Whole(name) => Self { name, prefix: None },
            Spelling::Prefix { name, prefix } => Self { name, prefix: Some(prefix) },
        }
    }
}

impl From<IndexColumn> for Spelling {
    fn from(IndexColumn { name, prefix }: IndexColumn) -> Self {
        match prefix {
            None => Self::Whole(name),
            Some(prefix) => Self::Prefix { name, prefix },
        }
    }
}
