//! Lists of rows of any length in bounded memory, and joins between them. No database.

mod codec;
mod join;
mod spool;

pub(crate) use codec::{digest, hash, key_bytes};
pub(crate) use join::join;
pub(crate) use spool::{Size, Spool, Writer};

use crate::engine::Value;

/// Stands in a row for a value that is not known, so the column's default applies.
/// No engine produces it: empty text is valid UTF-8.
pub(crate) const UNSET: Value = Value::RawText(Vec::new());

/// The rows of one table at one moment.
#[derive(Clone, Default)]
pub(crate) struct Image {
    pub columns: Vec<String>,
    pub rows: Spool<1>,
}

/// The place of `name` among `columns`.
pub(crate) fn position(columns: &[String], name: &str) -> Option<usize> {
    columns.iter().position(|column| column == name)
}

/// The places of all of `names` among `columns`, if each is there.
pub(crate) fn positions(columns: &[String], names: &[String]) -> Option<Vec<usize>> {
    names.iter().map(|name| position(columns, name)).collect()
}

/// The values at `places`.
pub(crate) fn pick(row: &[Value], places: &[usize]) -> Vec<Value> {
    places.iter().map(|&place| row[place].clone()).collect()
}

/// Lays a row out anew: each place is where the value comes from, and `None` leaves it unset.
pub(crate) fn project(row: &[Value], sources: &[Option<usize>]) -> Vec<Value> {
    sources.iter().map(|source| source.map_or(UNSET, |place| row[place].clone())).collect()
}

/// For each of `to`, its place among `from`.
pub(crate) fn sources(from: &[String], to: &[String]) -> Vec<Option<usize>> {
    to.iter().map(|name| position(from, name)).collect()
}
