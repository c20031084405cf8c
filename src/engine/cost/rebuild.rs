//! Rewrites that no meter shows: a table that a script copies and replaces, and all of SQLite's.

use super::{Alteration, QUIET_HOUR};
use crate::engine::phrase::Words;
use crate::sql::{Dialect, Hint, Statement, Subject};

/// How a change rewrites its table, and the safe way.
pub fn of_alteration(change: &Alteration, dialect: Dialect) -> Option<(String, &'static str)> {
    let table = &change.after.key;
    let takes_it_away = |hint: &Hint| match hint {
        Hint::Drop(Subject::Table, name) => name.name.eq_ignore_ascii_case(&change.before.key.name),
        Hint::Rename { from, .. } => change.before.key == *table && from.name.eq_ignore_ascii_case(&table.name),
        _ => false,
    };
    let hints = || change.statements.iter().flat_map(|statement| &statement.hints);
    let is_replaced = hints().any(takes_it_away);
    if dialect != Dialect::Sqlite {
        let is_copied = is_replaced && hints().any(|hint| matches!(hint, Hint::Copy { .. }));
        let what = format!("replaces {table} with a copy, so writes that come meanwhile wait, fail or are lost");
        return is_copied
            .then_some((what, "change the table with ALTER TABLE, or do it while the application is stopped"));
    }
    // No ALTER TABLE of SQLite's can do these.
    let is_rebuilt = change.kept.iter().any(|(old, new)| old.data_type != new.data_type || old.default != new.default);
    let what = match change.dropped.first() {
        _ if is_replaced || is_rebuilt => format!("rebuilds {table}, and every writer of the database waits"),
        Some(_) => format!("rewrites {table} to drop a column, and every writer of the database waits"),
        None => return None,
    };
    Some((what, "leave the table as it is and add a column, or do it at a quiet hour"))
}

/// The same for a statement of SQLite's that leaves no trace in the schema.
pub fn of_statement(statement: &Statement, dialect: Dialect) -> Option<(String, &'static str)> {
    let may_be = dialect == Dialect::Sqlite && statement.hints.is_empty();
    let is_vacuum = may_be && Words::of(statement, dialect).starts("VACUUM");
    is_vacuum.then(|| ("rewrites the whole database, and every writer waits".to_owned(), QUIET_HOUR))
}
