//! The form in which the values of each type travel, so that they come back exactly.

use crate::engine::Value;
use crate::engine::mysql::text::{lex, literal, quote};
use crate::schema::{Column, Object};
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Integer,
    Bits,
    Decimal,
    Real,
    /// Text in a character set that goes to UTF-8 and back without loss.
    Text,
    /// Text in another one. A value that would not come back travels as its own bytes.
    Legacy,
    Time,
    /// What the server prints in ASCII and reads back: dates, `UUID`, `INET6`.
    Printed,
    Bytes,
}

/// A column, and how to read and write it.
pub struct Field<'a> {
    pub column: &'a Column,
    form: Form,
    charset: &'a str,
    /// The labels of an `ENUM` or `SET`.
    labels: Vec<String>,
}

impl<'a> Field<'a> {
    /// The fields for these columns of a table.
    pub fn all(table: &'a Object, names: &[String]) -> Result<Vec<Self>> {
        let missing = |name| Error::new(ErrorKind::Sql, format!("the table {} has no column {name}", table.key));
        names.iter().map(|name| table.column(name).map(Self::new).ok_or_else(|| missing(name))).collect()
    }

    fn new(column: &'a Column) -> Self {
        let data_type = column.data_type.as_str();
        let charset =
            data_type.rsplit_once(" CHARACTER SET ").and_then(|(_, rest)| rest.split(' ').next()).unwrap_or_default();
        let base = data_type.split(['(', ' ']).next().unwrap_or_default();
        let form = match base {
            "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "year" => Form::Integer,
            "bit" => Form::Bits,
            "decimal" => Form::Decimal,
            "float" | "double" => Form::Real,
            "datetime" | "timestamp" | "time" => Form::Time,
            "date" | "uuid" | "inet4" | "inet6" => Form::Printed,
            "json" => Form::Text,
            _ if charset.is_empty() || charset == "binary" => Form::Bytes,
            _ if charset.starts_with("utf") || charset == "latin1" => Form::Text,
            _ => Form::Legacy,
        };
        let labelled = matches!(base, "enum" | "set");
        let labels = if labelled {
            lex(data_type).iter().filter_map(|token| token.string_value()).collect()
        } else {
            Vec::new()
        };
        Self { column, form, charset, labels }
    }

    /// The expression to select.
    pub fn selected(&self) -> String {
        let name = quote(&self.column.name);
        let text = format!("CONVERT({name} USING utf8mb4)");
        match self.form {
            Form::Bits => format!("{name} + 0"),
            // A FLOAT prints with six digits, and a DOUBLE with all that it needs.
            Form::Real => format!("{name} * 1e0"),
            Form::Text => text,
            Form::Legacy => format!(
                "IF(CAST(CONVERT({text} USING {}) AS BINARY) = CAST({name} AS BINARY), \
                 CONCAT('t', CAST({text} AS BINARY)), CONCAT('b', CAST({name} AS BINARY)))",
                self.charset
            ),
            _ => name,
        }
    }

    /// The value for what [`Field::selected`] gave.
    pub fn read(&self, bytes: Option<&[u8]>) -> Value {
        let bytes = match (self.form, bytes) {
            (_, None) => return Value::Null,
            (Form::Bytes, Some(bytes)) => return Value::Blob(bytes.to_vec()),
            (Form::Legacy, Some([b'b', bytes @ ..])) => return Value::RawText(bytes.to_vec()),
            (Form::Legacy, Some([_, bytes @ ..])) | (_, Some(bytes)) => bytes,
        };
        let Ok(text) = std::str::from_utf8(bytes) else { return Value::RawText(bytes.to_vec()) };
        let number = match self.form {
            Form::Integer | Form::Bits => text.parse().ok().map(Value::Int),
            Form::Real => text.parse().ok().map(Value::Real),
            _ => None,
        };
        number.unwrap_or_else(|| text.into())
    }

    /// The literal for a value. A number in quotes would be compared as a float, or stored as its digits' bits.
    pub fn literal(&self, value: &Value) -> String {
        match value {
            Value::Text(text) if matches!(self.form, Form::Integer | Form::Bits | Form::Decimal) && is_number(text) => {
                text.clone()
            }
            _ => literal(value),
        }
    }

    /// The expression and the literal that are equal for exactly this value, whatever the collation.
    pub fn exact(&self, value: &Value) -> (String, String) {
        let name = quote(&self.column.name);
        match (self.form, value) {
            (Form::Text | Form::Legacy, Value::Text(text)) => {
                (format!("CAST(CONVERT({name} USING utf8mb4) AS BINARY)"), format!("X'{}'", hex::encode(text)))
            }
            (Form::Text | Form::Legacy | Form::Bytes, _) => (format!("CAST({name} AS BINARY)"), literal(value)),
            _ => (name, self.literal(value)),
        }
    }

    /// Whether `value` is what an `ENUM` holds in place of a value that is none of its labels.
    pub fn is_blank_enum(&self, value: &Value) -> bool {
        value.as_str() == Some("") && self.column.data_type.starts_with("enum") && !self.labels.contains(&String::new())
    }

    /// Refuses the values that the server would change without even a warning.
    pub fn check(&self, value: &Value) -> Result<()> {
        let fits = match (self.form, value) {
            (_, Value::Null) => !self.column.not_null || self.column.auto_increment,
            (Form::Integer | Form::Bits, Value::Real(number)) => number.fract() == 0.0,
            (Form::Integer | Form::Bits, Value::Text(text)) => fraction_digits(text) == 0,
            (Form::Time, Value::Text(text)) => {
                let precision = self.column.data_type.split(['(', ')']).nth(1).and_then(|digits| digits.parse().ok());
                fraction_digits(text) <= precision.unwrap_or(0)
            }
            // A number that is no label would be taken for the position of one.
            (_, Value::Text(text)) if !self.labels.is_empty() && is_number(text) => self.labels.contains(text),
            _ => true,
        };
        let Column { name, data_type, .. } = self.column;
        let unfit = || match value {
            Value::Null => format!("the column {name} cannot be NULL"),
            _ => format!("a value does not fit the column {name} of type {data_type}"),
        };
        if fits { Ok(()) } else { Err(Error::new(ErrorKind::Data, unfit())) }
    }
}

fn is_number(text: &str) -> bool {
    let digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    text.strip_prefix('-').unwrap_or(text).splitn(2, '.').all(digits)
}

fn fraction_digits(text: &str) -> usize {
    text.split_once('.').map_or(0, |(_, fraction)| fraction.trim_end_matches('0').len())
}
