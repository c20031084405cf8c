//! Which scripts a rollback takes back: those that only write rows, and only to InnoDB tables.

use crate::engine::Mode;
use crate::schema::{Catalog, Kind, Object, PartKind};
use crate::sql::{Dialect, Statement, TokenSlice};

/// How a script that leaves its session alone has to be run.
pub fn choose(statements: &[Statement], catalog: &Catalog) -> Mode {
    if statements.iter().all(writes_rows) && !reaches_other_engines(statements, catalog) {
        Mode::Shared
    } else {
        Mode::Autocommit
    }
}

fn writes_rows(statement: &Statement) -> bool {
    statement.first_tokens(1, Dialect::Mysql).starts("INSERT|UPDATE|DELETE|REPLACE")
}

/// Whether a table with no transactions is named by the script, or by any code that it may set off.
fn reaches_other_engines(statements: &[Statement], catalog: &Catalog) -> bool {
    let is_plain = |table: &&Object| !table.sql.contains("\n) ENGINE=InnoDB");
    let names: Vec<String> = catalog.tables().filter(is_plain).map(|table| table.key.name.to_lowercase()).collect();
    let triggers = catalog.tables().flat_map(|table| &table.parts).filter(|part| part.kind == PartKind::Trigger);
    let code = catalog.iter().filter(|object| object.key.kind != Kind::Table).map(|object| &object.sql);
    let mut texts = statements.iter().map(|it| &it.sql).chain(triggers.map(|part| &part.sql)).chain(code);
    let names_one = |text: String| names.iter().any(|name| text.contains(name));
    !names.is_empty() && texts.any(|text| names_one(text.to_lowercase()))
}
