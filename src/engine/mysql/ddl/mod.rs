//! The statements between two schemas. They expect `foreign_key_checks` to be off.

mod code;
mod foreign;
mod rename;
mod table;

pub use code::{Place, split_definer};
pub use rename::rename;

use self::table::{Alteration, same_name};
use super::text::quote;
use crate::schema::{Catalog, Change, Dependency, Key, Kind, Object, PartKind, Rules, changes};
use crate::{Error, Result};

/// The signature of a procedure. A function may have the same name.
pub const PROCEDURE: &str = " (procedure)";

/// The word for an object's kind in `DROP` and `SHOW CREATE`.
pub fn noun(key: &Key) -> &'static str {
    match key.kind {
        Kind::View => "VIEW",
        Kind::Sequence => "SEQUENCE",
        Kind::Event => "EVENT",
        Kind::Routine if key.signature == PROCEDURE => "PROCEDURE",
        Kind::Routine => "FUNCTION",
        _ => "TABLE",
    }
}

/// The server looks names up when code runs, so no object has to make way for a change to another.
struct LateBinding;

impl Rules for LateBinding {
    fn alterable(&self, from: &Object, _to: &Object) -> bool {
        matches!(from.key.kind, Kind::View | Kind::Sequence)
    }

    fn disturbs(&self, _from: &Object, _to: &Object, _need: &Dependency) -> bool {
        false
    }
}

/// The statements that take `from` to `to`.
pub fn between(from: &Catalog, to: &Catalog, place: &Place) -> Result<Vec<String>> {
    let changed = from.changed_keys(to);
    if let Some(object) =
        changed.iter().filter_map(|key| to.get(key)).find(|new| new.facts.contains_key(Object::HIDDEN))
    {
        return Err(Error::refused(format!(
            "the definition of the {} {} could not be read",
            object.key.kind, object.key
        ))
        .hint("use a role with all privileges on the database"));
    }
    let [mut first, mut sequences, mut code, mut last] = [const { Vec::new() }; 4];
    // A view that stays is left alone even when what it reads goes: a broken one cannot be created.
    let differs = |object: &Object| object.key.kind != Kind::Table && changed.contains(&object.key);
    for change in changes(from, to, &LateBinding) {
        match change {
            Change::Drop(old) if differs(old) => {
                // A table whose default names a missing sequence cannot be altered.
                let replaced =
                    [Kind::Table, Kind::View].iter().any(|&kind| to.get(&Key::new(kind, &old.key.name)).is_some());
                if old.key.kind == Kind::Sequence && !replaced { &mut last } else { &mut first }
                    .push(drop_object(&old.key));
            }
            Change::Create(new) if differs(new) && new.key.kind == Kind::Sequence => sequences.push(new.sql.clone()),
            Change::Alter { from, to } if to.key.kind == Kind::Sequence => sequences.extend(alter_sequence(from, to)),
            Change::Create(new) if differs(new) => code.extend(place.create(&new.sql, &new.facts, false)),
            Change::Alter { to, .. } if differs(to) => code.extend(place.create(&to.sql, &to.facts, true)),
            _ => {}
        }
    }
    let (dismantle, build) = tables(from, to, place)?;
    Ok([first, dismantle, sequences, build, code, last].concat())
}

/// What removes triggers, foreign keys and tables, and what then builds them. Tables are planned
/// together here, because a foreign key and the order of its table's indexes depend on each other.
fn tables(from: &Catalog, to: &Catalog, place: &Place) -> Result<(Vec<String>, Vec<String>)> {
    let (mut dismantle, mut build, mut triggers) = (Vec::new(), Vec::new(), Vec::new());
    let mut alterations = Vec::new();
    for new in to.tables() {
        let old = from.get(&new.key);
        if old.is_some_and(|old| old.sql == new.sql && old.same(new)) {
            continue;
        }
        let (drops, creates) = place.triggers(old, new);
        dismantle.extend(drops);
        triggers.extend(creates);
        match old {
            Some(old) if old.sql != new.sql => {
                // On MySQL, no two checks of a database have the same name.
                let is_claimed = |name: &str| {
                    place.server.is_mysql && to.tables().any(|it| it.key != new.key && has_check(it, name))
                };
                alterations.push(Alteration::plan(old, new, is_claimed)?);
            }
            Some(_) => {}
            None => build.push(new.sql.clone()),
        }
    }
    let (unlink, link) = foreign::relink(from, to, &alterations);
    dismantle.extend(unlink);
    dismantle.extend(alterations.iter().filter_map(|alteration| alteration.opening.clone()));
    dismantle.extend(from.tables().filter(|old| to.get(&old.key).is_none()).map(|old| drop_object(&old.key)));
    let alters = alterations.into_iter().flat_map(|alteration| alteration.statements);
    Ok((dismantle, alters.chain(build).chain(link).chain(triggers).collect()))
}

fn has_check(table: &Object, name: &str) -> bool {
    table.parts.iter().any(|part| part.kind == PartKind::Check && same_name(&part.name, name))
}

fn drop_object(key: &Key) -> String {
    format!("DROP {} {}", noun(key), quote(&key.name))
}

/// Keeps the sequence's place.
fn alter_sequence(from: &Object, to: &Object) -> Vec<String> {
    let name = quote(&to.key.name);
    let [(old, old_options), (new, options)] = [from, to].map(|object| {
        let settings = object.sql.split_once(&name).map_or("", |(_, rest)| rest);
        settings.split_at(settings.find(" ENGINE=").unwrap_or(settings.len()))
    });
    let settings = (old != new).then(|| format!("ALTER SEQUENCE {name}{new}"));
    let options = (old_options != options).then(|| format!("ALTER TABLE {name} COMMENT=''{options}"));
    settings.into_iter().chain(options).collect()
}
