//! Drops and adds foreign keys, with the indexes that the server makes for them.
//!
//! Such an implicit index comes only from adding its foreign key, goes last among the table's
//! indexes, and takes the name of the constraint, or of its first column where that has none.

use super::table::{Alteration, is_implicit};
use crate::engine::mysql::text::quote;
use crate::schema::{Catalog, Key, Object, Part, PartKind};

/// What drops the foreign keys that go or are in the way, and what adds those that are then missing.
pub fn relink(from: &Catalog, to: &Catalog, alterations: &[Alteration]) -> (Vec<String>, Vec<String>) {
    let alteration = |key: &Key| alterations.iter().find(|alteration| alteration.key == key);
    let disturbed = |part: &Part| {
        part.needs.iter().any(|need| {
            alteration(&need.key).is_some_and(|alteration| alteration.disturbs(&need.columns))
                || from.get(&need.key).is_some() != to.get(&need.key).is_some()
        })
    };
    let (mut drops, mut adds) = (Vec::new(), Vec::new());
    for old in from.tables().filter(|old| to.get(&old.key).is_none()) {
        let blocks = |part: &&Part| part.needs.iter().any(|need| need.key != old.key && from.get(&need.key).is_some());
        drops.extend(drop_all(old, foreign_keys(old).filter(blocks)));
    }
    for new in to.tables() {
        let old = from.get(&new.key);
        let stays = |part: &&Part| {
            !disturbed(part) && old.is_some_and(|old| foreign_keys(old).any(|other| other.sql == part.sql))
        };
        let (mut kept, mut added): (Vec<&Part>, Vec<&Part>) = foreign_keys(new).partition(stays);
        let indexes: Vec<&Part> = new.parts.iter().filter(|part| is_plain_index(part)).collect();
        let start = indexes.iter().position(|index| {
            let survives =
                old.is_some() && alteration(&new.key).is_none_or(|plan| plan.kept_keys.contains(&index.name));
            let linked = added.iter().any(|part| part.columns == index.columns);
            // One that survives may be implicit without a sign of it, and a new foreign key would rename it.
            if is_implicit(new, &index.name) { linked || !survives } else { linked && survives }
        });
        let redone = &indexes[start.unwrap_or(indexes.len())..];
        if redone.iter().any(|index| is_implicit(new, &index.name)) {
            (kept, added) = (Vec::new(), foreign_keys(new).collect());
        }
        let gone =
            old.into_iter().flat_map(foreign_keys).filter(|part| !kept.iter().any(|other| other.sql == part.sql));
        drops.extend(drop_all(new, gone));
        adds.extend(add_all(new, added, redone));
    }
    (drops, adds)
}

fn foreign_keys(table: &Object) -> impl Iterator<Item = &Part> {
    table.parts.iter().filter(|part| part.kind == PartKind::ForeignKey)
}

fn is_plain_index(part: &Part) -> bool {
    part.kind == PartKind::Index && !part.sql.starts_with("FULLTEXT")
}

fn alter(table: &Object, clauses: Vec<String>) -> Option<String> {
    (!clauses.is_empty()).then(|| format!("ALTER TABLE {}\n  {}", quote(&table.key.name), clauses.join(",\n  ")))
}

fn drop_all<'a>(table: &Object, parts: impl Iterator<Item = &'a Part>) -> Option<String> {
    alter(table, parts.map(|part| format!("DROP FOREIGN KEY {}", quote(&part.name))).collect())
}

/// Adds foreign keys, and makes the indexes `redone` again in their order.
fn add_all(table: &Object, mut pending: Vec<&Part>, redone: &[&Part]) -> Vec<String> {
    let prefix = format!("ALTER TABLE {} ", quote(&table.key.name));
    let named = |part: &Part| part.sql.strip_prefix(&prefix).unwrap_or(&part.sql).to_owned();
    let number = |part: &Part| part.name.strip_prefix(&table.key.name)?.strip_prefix("_ibfk_")?.parse::<u32>().ok();
    let [mut before, mut middle, mut after] = [const { Vec::new() }; 3];
    // An unnamed constraint gets the number after the highest that the table has.
    let mut highest = None;
    for index in redone {
        middle.push(format!("DROP KEY {}", quote(&index.name)));
        let serves = |part: &Part| part.columns == index.columns && is_implicit(table, &index.name);
        if let Some(at) = pending.iter().position(|part| serves(part) && part.name == index.name) {
            middle.push(named(pending.remove(at)));
            continue;
        }
        let comes_next = |part: &&Part| {
            let lower =
                || pending.iter().filter_map(|other| number(other)).filter(|&other| Some(other) < number(part)).max();
            serves(part) && number(part) == Some(highest.or_else(lower).unwrap_or(0) + 1)
        };
        let Some(at) = pending.iter().position(comes_next) else {
            middle.push(format!("ADD {}", index.sql));
            continue;
        };
        let part = pending.remove(at);
        highest = number(part);
        before.extend(
            pending.extract_if(.., |other| number(other).is_some_and(|other| Some(other) < highest)).map(named),
        );
        middle.push(named(part).replacen(&format!("CONSTRAINT {} ", quote(&part.name)), "", 1));
    }
    if highest.is_some() { &mut after } else { &mut middle }.extend(pending.into_iter().map(named));
    [before, middle, after].into_iter().filter_map(|clauses| alter(table, clauses)).collect()
}
