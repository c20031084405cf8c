//! A value in a typed operation.

use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

/// A default, or a cell of a row. The column's type decides how it is written in SQL.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Json", into = "Json")]
pub enum Literal {
    Null,
    Bool(bool),
    Int(i64),
    /// Text, or the text form of another type, such as a decimal or a date.
    Text(String),
    Bytes(Vec<u8>),
    /// An expression, such as `CURRENT_TIMESTAMP`, which goes to the engine as it stands.
    Sql(String),
}

impl TryFrom<Json> for Literal {
    type Error = String;

    fn try_from(json: Json) -> Result<Self, String> {
        let only = |key: &str| json.as_object().filter(|object| object.len() == 1)?.get(key)?.as_str();
        if let Some(digits) = only("hex") {
            return hex::decode(digits).map(Self::Bytes).map_err(|cause| format!("bad hex: {cause}"));
        }
        if let Some(sql) = only("sql") {
            return Ok(Self::Sql(sql.to_owned()));
        }
        match json {
            Json::Null => Ok(Self::Null),
            Json::Bool(truth) => Ok(Self::Bool(truth)),
            Json::Number(number) => Ok(number.as_i64().map_or_else(|| Self::Text(number.to_string()), Self::Int)),
            Json::String(text) => Ok(Self::Text(text)),
            _ => Err(r#"expected null, a boolean, a number, a string, {"hex": "..."} or {"sql": "..."}"#.to_owned()),
        }
    }
}

impl From<Literal> for Json {
    fn from(literal: Literal) -> Self {
        match literal {
            Literal::Null => Self::Null,
            Literal::Bool(truth) => truth.into(),
            Literal::Int(number) => number.into(),
            Literal::Text(text) => text.into(),
            Literal::Bytes(bytes) => json!({ "hex": hex::encode(bytes) }),
            Literal::Sql(sql) => json!({ "sql": sql }),
        }
    }
}

/// As standard SQL and the `alter` language write it.
impl std::fmt::Display for Literal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(truth) => f.write_str(if *truth { "TRUE" } else { "FALSE" }),
            Self::Int(number) => write!(f, "{number}"),
            Self::Text(text) => write!(f, "'{}'", text.replace('\'', "''")),
            Self::Bytes(bytes) => write!(f, "X'{}'", hex::encode(bytes)),
            Self::Sql(sql) => f.write_str(sql),
        }
    }
}
