//! SQLite has one writer, so whatever copies a table keeps all the others out.

use super::{Alteration, QUIET_HOUR};
use crate::engine::phrase::Words;
use crate::sql::{Dialect, Hint, Statement, Subject};

/// How a change rewrites its table, and the safe way, on the engine that has no [`Meter`](super::Meter).
pub fn of_alteration(change: &Alteration, dialect: Dialect) -> Option<(String, &'static str)> {
    if dialect != Dialect::Sqlite {
        return None;
    }
    let table = &change.after.key;
    let takes_it_away = |hint: &Hint| match hint {
        Hint::Drop(Subject::Table, name) => name.name.eq_ignore_ascii_case(&change.before.key.name),
        Hint::Rename { from, .. } => change.before.key == *table && from.name.eq_ignore_ascii_case(&table.name),
        _ => false,
    };
    let is_rebuilt = change.statements.iter().flat_map(|statement| &statement.hints).any(takes_it_away)
        // No ALTER TABLE can do these.
        || change.kept.iter().any(|(old, new)| old.data_type != new.data_type || old.default != new.default);
    let what = match change.dropped.first() {
        _ if is_rebuilt => format!("rebuilds {table}, and every writer of the database waits"),
        Some(_) => format!("rewrites {table} to drop a column, and every writer of the database waits"),
        None => return None,
    };
    Some((what, "leave the table as it is and add a column, or do it at a quiet hour"))
}

/// The same for a statement that leaves no trace in the schema.
pub fn of_statement(statement: &Statement, dialect: Dialect) -> Option<(String, &'static str)> {
    let is_vacuum =
        dialect == Dialect::Sqlite && statement.hints.is_empty() && Words::of(statement, dialect).starts("VACUUM");
    is_vacuum.then(|| ("rewrites the whole database, and every writer waits".to_owned(), QUIET_HOUR))
}
