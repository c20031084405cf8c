//! The values in the server's rows.

use sqlx::mysql::MySqlRow;
use sqlx::{Column, Row as _, TypeInfo};

use crate::engine::{Row, Value};

/// The bytes of one value as the server sent them, or `None` for NULL.
pub fn raw(row: &MySqlRow, at: usize) -> Option<&[u8]> {
    row.try_get_unchecked::<Option<&[u8]>, _>(at).ok().flatten()
}

/// One value of a row as text. NULL is empty.
pub fn cell(row: &[Value], at: usize) -> String {
    match row.get(at) {
        Some(Value::Int(number)) => number.to_string(),
        value => String::from_utf8_lossy(value.and_then(Value::as_bytes).unwrap_or_default()).into_owned(),
    }
}

/// The values of a row, with numbers and bytes as such.
pub fn values(row: &MySqlRow) -> Row {
    let value = |(at, column): (usize, &sqlx::mysql::MySqlColumn)| {
        let Some(bytes) = raw(row, at) else { return Value::Null };
        let (name, Ok(text)) = (column.type_info().name(), std::str::from_utf8(bytes)) else {
            return Value::Blob(bytes.to_vec());
        };
        let number = match name {
            "FLOAT" | "DOUBLE" => text.parse().ok().map(Value::Real),
            _ if name.contains("INT") || name == "BOOLEAN" => text.parse().ok().map(Value::Int),
            // A text column with a binary collation is flagged like a blob. Only its character set tells.
            _ if !<str as sqlx::Type<sqlx::MySql>>::compatible(column.type_info())
                && (name.ends_with("BLOB") || name.ends_with("BINARY")) =>
            {
                return Value::Blob(bytes.to_vec());
            }
            _ => None,
        };
        number.unwrap_or_else(|| text.into())
    };
    row.columns().iter().enumerate().map(value).collect()
}
