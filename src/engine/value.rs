//! A value on its way between instep and a database.

use crate::sql::{Dialect, code_tokens, splice};
use crate::{Error, ErrorKind, Result};

/// One row.
pub type Row = Vec<Value>;

/// A value. Each engine picks, for each of its types, a form that reads back exactly.
#[derive(Debug, Clone)]
pub enum Value {
    /// SQL's NULL.
    Null,
    /// An integer.
    Int(i64),
    /// A floating-point number.
    Real(f64),
    /// Text, or the text form of another type.
    Text(String),
    /// Bytes.
    Blob(Vec<u8>),
    /// Text that is not UTF-8, which SQLite allows.
    RawText(Vec<u8>),
}

impl Value {
    /// The text, when it is text or UTF-8 bytes.
    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    /// A copy of the text, which is empty for any other value.
    pub(crate) fn text(&self) -> String {
        self.as_str().unwrap_or_default().to_owned()
    }

    /// The bytes of text or of a blob.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Text(text) => Some(text.as_bytes()),
            Self::Blob(bytes) | Self::RawText(bytes) => Some(bytes),
            Self::Null | Self::Int(_) | Self::Real(_) => None,
        }
    }

    /// The integer, when it is one or spells one.
    pub fn as_int(&self) -> Option<i64> {
        match self {
            Self::Int(number) => Some(*number),
            other => other.as_str()?.parse().ok(),
        }
    }

    /// Whether it is NULL.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }
}

/// Identity, not SQL's equality: NULL equals NULL, and numbers compare by their bits.
impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Real(a), Self::Real(b)) => a.to_bits() == b.to_bits(),
            (Self::Text(a), Self::Text(b)) => a == b,
            (Self::Blob(a), Self::Blob(b)) | (Self::RawText(a), Self::RawText(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Value {}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

/// Puts the `literal` of a value in the place of each `?` outside quotes.
pub(super) fn bind(sql: &str, dialect: Dialect, values: &[Value], literal: fn(&Value) -> String) -> Result<String> {
    let marks = if values.is_empty() { Vec::new() } else { code_tokens(sql, dialect) };
    let marks: Vec<_> = marks.iter().filter(|token| token.is_symbol("?")).collect();
    if marks.len() != values.len() {
        let message = format!("a statement takes {} values and was given {}", marks.len(), values.len());
        return Err(Error::new(ErrorKind::Sql, message).detail(sql));
    }
    Ok(splice(sql, marks.iter().zip(values).map(|(mark, value)| (mark.span(), literal(value))).collect()))
}
