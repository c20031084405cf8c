//! The columns of views, which a catalog does not have.

use super::{Engine, Value};
use crate::schema::{Key, Kind};

use crate::{ErrorKind, Result};

/// The key of each view, materialized ones too.
pub(crate) fn list(engine: &mut dyn Engine) -> Result<Vec<Key>> {
    let rows = engine.query(engine.list_views(), &[])?;
    Ok(rows.iter().map(|row| Key { schema: row[0].text(), ..Key::new(Kind::View, row[1].text()) }).collect())
}

/// The names of a view's columns. One that is broken has none.
pub(crate) fn columns(engine: &mut dyn Engine, view: &Key) -> Result<Vec<String>> {
    match engine.view_columns(view) {
        Err(error) if error.kind() == ErrorKind::Sql => Ok(Vec::new()),
        rows => Ok(rows?.concat().iter().map(Value::text).collect()),
    }
}
