//! Which objects a script can have changed.

use std::collections::BTreeSet;

use crate::engine::mysql::text::{lex, quote};
use crate::schema::{Catalog, Key, Kind, Object};
use crate::sql::{Hint, Name, Statement, Subject, TokenSlice};

/// The tables and views to read again, or `None` when in doubt. Triggers are taken to be unchanged.
pub fn touched(before: &Catalog, ran: &[Statement], folds_names: bool) -> Option<Vec<Key>> {
    let mut keys = BTreeSet::new();
    for statement in ran {
        for hint in &statement.hints {
            let (name, with_children) = match hint {
                Hint::Create(Subject::Table, name) | Hint::Alter(Subject::Table, name) => (name, false),
                Hint::DropColumn { table, .. } | Hint::Convert { table, .. } => (table, false),
                Hint::RenameColumn { table, .. } => (table, true),
                Hint::Drop(Subject::Table, name) if !before.matching(name).any(Object::has_triggers) => (name, true),
                Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Copy { .. } => continue,
                Hint::Session | Hint::Cascade => continue,
                _ => return None,
            };
            let key = table_key(before, name, folds_names).filter(|_| is_plain(&statement.sql))?;
            // A change of a column's letter case is no rename to the hints, and shows in its children.
            if with_children || statement.sql.to_ascii_uppercase().contains("CHANGE") {
                keys.extend(before.tables().filter(|table| points_at(table, &key)).map(|table| table.key.clone()));
            }
            keys.insert(key);
        }
    }
    // The server prints a view differently once it is broken, and so the views over that one.
    let views = || before.objects.of_kind(Kind::View);
    if keys.iter().any(|key| views().any(|view| view.sql.contains(&quote(&key.name)))) {
        keys.extend(views().map(|view| view.key.clone()));
    }
    keys.retain(|key| !key.name.starts_with("_instep_"));
    Some(keys.into_iter().collect())
}

/// Whether the statements may have made an index.
pub fn makes_keys(ran: &[Statement]) -> bool {
    let ddl = ran
        .iter()
        .filter(|statement| statement.hints.iter().any(|hint| matches!(hint, Hint::Create(..) | Hint::Alter(..))));
    ddl.flat_map(|statement| lex(&statement.sql))
        .any(|token| token.is_any_word(&["KEY", "INDEX", "REFERENCES", "LIKE"]))
}

fn table_key(before: &Catalog, name: &Name, folds_names: bool) -> Option<Key> {
    let key = Key::new(Kind::Table, &name.name);
    let taken = [Kind::View, Kind::Sequence].iter().any(|&kind| before.get(&Key::new(kind, &name.name)).is_some());
    let respelled =
        folds_names && (name.name != name.name.to_lowercase() || before.matching(name).any(|other| other.key != key));
    (!taken && !respelled).then_some(key)
}

/// Whether a statement changes only the tables that its hints name, and no trigger.
fn is_plain(sql: &str) -> bool {
    let tokens = lex(sql);
    !tokens.has("TRIGGER|SEQUENCE|PARTITION") && !tokens.has("RENAME TO")
}

fn points_at(table: &Object, parent: &Key) -> bool {
    table.references().any(|reference| reference.table == *parent)
}
