//! Names and values as SQL text.

use crate::engine::Value;
use crate::schema::{Key, Kind};
use crate::sql::Dialect;

pub(super) fn quote(name: &str) -> String {
    Dialect::Postgres.quote(name)
}

pub(super) fn quote_all(names: &[String]) -> String {
    names.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
}

/// A string constant that reads the same under either setting of `standard_conforming_strings`.
pub(super) fn literal(text: &str) -> String {
    let text = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", text.replace('\\', "\\\\")) } else { format!("'{text}'") }
}

/// An array of names.
pub(super) fn names<'a>(names: impl Iterator<Item = &'a str>) -> String {
    format!("ARRAY[{}]::name[]", names.map(literal).collect::<Vec<_>>().join(","))
}

/// The text that the server reads as this value. `None` is NULL.
pub(super) fn text_of(value: &Value) -> Option<std::borrow::Cow<'_, str>> {
    Some(match value {
        Value::Null => return None,
        Value::Int(number) => number.to_string().into(),
        Value::Real(number) => format!("{number:?}").replace("inf", "Infinity").into(),
        Value::Text(text) => text.into(),
        Value::Blob(bytes) | Value::RawText(bytes) => format!("\\x{}", hex::encode(bytes)).into(),
    })
}

/// A constant that takes its type from where it stands, unless it is a number or bytes.
pub(super) fn constant(value: &Value) -> String {
    match value {
        Value::Int(number) => format!("({number})"),
        Value::Blob(bytes) | Value::RawText(bytes) => format!("pg_catalog.decode('{}', 'hex')", hex::encode(bytes)),
        other => text_of(other).map_or("NULL".to_owned(), |text| literal(&text)),
    }
}

pub(super) fn key_in(kind: Kind, schema: &str, name: &str) -> Key {
    Key { schema: Key::stored_schema(schema).to_owned(), ..Key::new(kind, name) }
}

pub(super) fn schema_of(key: &Key) -> String {
    quote(key.schema_name())
}

pub(super) fn qualify(key: &Key) -> String {
    match key.kind {
        Kind::Schema | Kind::Extension => quote(&key.name),
        _ => format!("{}.{}", schema_of(key), quote(&key.name)),
    }
}
