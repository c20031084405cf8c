//! SQLite has one writer, so whatever copies a table keeps all the others out.

use super::{Alteration, Cost, QUIET_HOUR, Wait, Words};
use crate::sql::{Hint, Subject};

pub(super) fn of_alteration(change: &Alteration) -> Vec<Cost> {
    let table = &change.after.key;
    let takes_it_away = |hint: &Hint| match hint {
        Hint::Drop(Subject::Table, name) => name.name.eq_ignore_ascii_case(&change.before.key.name),
        Hint::Rename { from, .. } => change.before.key == *table && from.name.eq_ignore_ascii_case(&table.name),
        _ => false,
    };
    let is_rebuilt = change.statements.iter().flat_map(|statement| &statement.hints).any(takes_it_away)
        // No ALTER TABLE can do these.
        || change.kept.iter().any(|(old, new)| old.data_type != new.data_type || old.default != new.default);
    let (subject, what) = match change.dropped.first() {
        _ if is_rebuilt => ("", format!("rebuilds {table}, and every writer of the database waits")),
        Some(column) => {
            (&*column.name, format!("rewrites {table} to drop a column, and every writer of the database waits"))
        }
        None => return Vec::new(),
    };
    vec![Cost::new(Wait::Rewrite, subject, what, "leave the table as it is and add a column, or do it at a quiet hour")]
}

pub(super) fn of_statement(words: &Words) -> Option<(Wait, &'static str, &'static str)> {
    words.starts("VACUUM").then_some((Wait::Rewrite, "rewrites the whole database, and every writer waits", QUIET_HOUR))
}
