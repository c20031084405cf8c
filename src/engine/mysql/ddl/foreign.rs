//! Drops and adds foreign keys, with the indexes that the server makes for them.
//!
//! Such an implicit index comes only from adding a foreign key. It takes the constraint's name, goes
//! last among the table's indexes, replaces an implicit one on the same columns, and outlives the key.

use super::table::{Alteration, is_implicit, known_implicit};
use crate::engine::mysql::text::{quote, quote_all};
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
        let survives = |index: &Part| {
            old.is_some() && alteration(&new.key).is_none_or(|plan| plan.kept_keys.contains(&index.name))
        };
        let made_explicit = |index: &Part| {
            is_implicit(new, &index.name) && old.is_some_and(|old| known_implicit(old, &index.name) == Some(false))
        };
        // One that survives may be implicit without a sign of it, and a new foreign key would rename it.
        let start = indexes.iter().position(|index| match survives(index) {
            true => made_explicit(index) || added.iter().any(|part| part.columns == index.columns),
            false => is_implicit(new, &index.name),
        });
        let redone = &indexes[start.unwrap_or(indexes.len())..];
        added.extend(kept.extract_if(.., |part| redone.iter().any(|index| makes(new, part, index))));
        let gone =
            old.into_iter().flat_map(foreign_keys).filter(|part| !kept.iter().any(|other| other.sql == part.sql));
        drops.extend(drop_all(new, gone));
        adds.extend(add_all(to, new, &added, redone, redone.iter().any(|index| survives(index))));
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

/// Whether adding this foreign key gives exactly this index.
fn makes(table: &Object, part: &Part, index: &Part) -> bool {
    part.name == index.name && part.columns == index.columns && is_implicit(table, &index.name)
}

/// Adds foreign keys, and makes the indexes `redone` again in their order. `suspect` says that some
/// of those may be implicit now.
fn add_all(catalog: &Catalog, table: &Object, added: &[&Part], redone: &[&Part], suspect: bool) -> Vec<String> {
    let name = quote(&table.key.name);
    let add = |part: &Part| part.sql.replacen(&format!("ALTER TABLE {name} "), "", 1);
    let drop_key = |index: &Part| format!("DROP KEY {}", quote(&index.name));
    let is_free =
        |name: &str| !catalog.tables().flat_map(foreign_keys).any(|part| part.name.eq_ignore_ascii_case(name));

    let others: Vec<_> = added.iter().filter(|part| !redone.iter().any(|index| makes(table, part, index))).collect();
    let explicit = redone.iter().filter(|_| suspect && !others.is_empty());
    let first = explicit.flat_map(|index| [drop_key(index), format!("ADD {}", index.sql)]);
    let first = first.chain(others.iter().map(|part| add(part))).collect();

    let (mut second, mut third, mut dangles) = (Vec::new(), Vec::new(), false);
    for index in redone.iter().skip_while(|index| !is_implicit(table, &index.name)) {
        second.push(drop_key(index));
        if let Some(part) = added.iter().find(|part| makes(table, part, index)) {
            second.push(add(part));
        } else if is_implicit(table, &index.name) && is_free(&index.name) {
            // No foreign key has its name, so one is added for a moment.
            let (constraint, columns) = (quote(&index.name), quote_all(&index.columns));
            let real = foreign_keys(table).find(|part| part.columns == index.columns);
            dangles |= real.is_none();
            second.push(match real {
                Some(part) => add(part).replacen(&quote(&part.name), &constraint, 1),
                None => {
                    format!("ADD CONSTRAINT {constraint} FOREIGN KEY ({columns}) REFERENCES _instep_none ({columns})")
                }
            });
            third.push(format!("DROP FOREIGN KEY {constraint}"));
        } else {
            second.push(format!("ADD {}", index.sql));
        }
    }
    // These statements may be written into a migration, which runs with the checks on.
    let [off, on] =
        ["@instep_checks = @@foreign_key_checks, foreign_key_checks = 0", "foreign_key_checks = @instep_checks"]
            .map(|setting| dangles.then(|| format!("SET {setting}")));
    [alter(table, first), off, alter(table, second), alter(table, third), on].into_iter().flatten().collect()
}
