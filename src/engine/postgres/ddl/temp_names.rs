//! Objects that have to give up their names while a table still uses them.
//!
//! An enum type cannot lose a label. So the old type is renamed, the new one is created, the
//! columns move over, and the old type is dropped last. The same serves for all that a table holds on to.

use std::collections::BTreeSet;

use super::last_name;
use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::schema_of;
use crate::schema::{Catalog, Change, Key, Kind, Object};

/// The dropped objects that have to outlive the changes to tables. None, unless a name is wanted.
pub(super) fn held<'a>(changes: &[Change<'a>], from: &'a Catalog, to: &Catalog) -> BTreeSet<&'a Key> {
    let (mut dropped, mut holders, mut wanted) = (BTreeSet::new(), Vec::new(), BTreeSet::new());
    for change in changes {
        match *change {
            Change::Drop(object) if object.key.kind != Kind::Table => drop(dropped.insert(&object.key)),
            Change::Alter { from, .. } if from.key.kind == Kind::Table => holders.push(from),
            Change::Create(object) => drop(wanted.insert((&object.key.schema, &object.key.name))),
            _ => {}
        }
    }
    let mut held = BTreeSet::new();
    while let Some(holder) = holders.pop() {
        let of_parts = holder.parts.iter().filter(|_| holder.table.is_none()).flat_map(|part| &part.needs);
        for need in holder.needs.iter().chain(of_parts).filter(|need| dropped.contains(&need.key)) {
            holders.extend(from.get(&need.key).filter(|_| held.insert(&need.key)));
        }
    }
    let is_wanted = |key: &&Key| {
        wanted.contains(&(&key.schema, &key.name)) || from.get(key).is_some_and(|object| names_identity(to, object))
    };
    if held.iter().any(is_wanted) { held } else { BTreeSet::new() }
}

/// Whether an identity column's sequence has the name of this one.
fn names_identity(catalog: &Catalog, sequence: &Object) -> bool {
    sequence.key.kind == Kind::Sequence
        && (catalog.tables().flat_map(Object::columns))
            .any(|column| column.has(fact::IDENTITY) && column.fact(fact::SEQUENCE) == sequence.fact(fact::TARGET))
}

/// The statement that frees the name of a new sequence from an identity column that is to go.
pub(super) fn free_sequence_name(from: &Catalog, sequence: &Object, number: usize) -> Option<String> {
    // A table that is dropped has taken its sequences along by now.
    let rename = format!("ALTER SEQUENCE IF EXISTS {} RENAME TO _instep_old_{number}", sequence.fact(fact::TARGET));
    names_identity(from, sequence).then_some(rename)
}

/// The statement that renames an object, and the one that drops it under its new name.
pub(super) fn to_temp_name(object: &Object, number: usize) -> Option<(String, String)> {
    let (word, target, name) = (object.fact(fact::WORD), object.fact(fact::TARGET), format!("_instep_old_{number}"));
    let drop = match (object.key.kind, word) {
        // The new name needs no argument types, which may be renamed too.
        (Kind::Routine, _) => format!("DROP ROUTINE {}.{name}", schema_of(&object.key)),
        (Kind::Type | Kind::Sequence | Kind::View, _)
        | (_, "COLLATION" | "TEXT SEARCH CONFIGURATION" | "TEXT SEARCH DICTIONARY") => {
            format!("DROP {word} {}{name}", target.strip_suffix(last_name(target))?)
        }
        _ => return None,
    };
    Some((format!("ALTER {word} {target} RENAME TO {name}"), drop))
}
