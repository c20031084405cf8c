//! The columns of views, which a catalog does not have.

use super::{Engine, Value};
use crate::schema::{Key, Kind};
use crate::sql::Dialect;
use crate::{ErrorKind, Result};

/// The key of each view, materialized ones too.
pub(crate) fn list(engine: &mut dyn Engine) -> Result<Vec<Key>> {
    let sql = match engine.capabilities().dialect {
        Dialect::Sqlite => "SELECT '', name FROM main.sqlite_master WHERE type = 'view'",
        Dialect::Postgres => {
            "SELECT nullif(nspname, 'public'), relname FROM pg_catalog.pg_class \
                JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace \
                WHERE relkind IN ('v', 'm') AND nspname NOT IN ('pg_catalog', 'information_schema')"
        }
        Dialect::Mysql => {
            "SELECT '', table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND table_type = 'VIEW'"
        }
    };
    let rows = engine.query(sql, &[])?;
    Ok(rows.iter().map(|row| Key { schema: text(&row[0]), ..Key::new(Kind::View, text(&row[1])) }).collect())
}

/// The names of a view's columns. One that is broken has none.
pub(crate) fn columns(engine: &mut dyn Engine, view: &Key) -> Result<Vec<String>> {
    let (sql, name) = match engine.capabilities().dialect {
        Dialect::Sqlite => ("SELECT name FROM pragma_table_info(?)", view.name.clone()),
        Dialect::Postgres => (
            "SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid = pg_catalog.to_regclass(?) AND attnum > 0 ORDER BY attnum",
            engine.qualify(view),
        ),
        Dialect::Mysql => (
            "SELECT column_name FROM information_schema.columns WHERE table_schema = DATABASE() AND table_name = ? \
                ORDER BY ordinal_position",
            view.name.clone(),
        ),
    };
    match engine.query(sql, &[name.into()]) {
        Err(error) if error.kind() == ErrorKind::Sql => Ok(Vec::new()),
        rows => Ok(rows?.concat().iter().map(text).collect()),
    }
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}
