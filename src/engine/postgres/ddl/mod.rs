//! Writes the statements that take one catalog to another.

pub(super) mod column;
pub(super) mod rename;
mod rules;
mod table;
mod temp_names;

use std::collections::BTreeSet;
use std::sync::LazyLock;

use self::rules::Rebuilt;
use super::fact::{self, ATTACHMENT, Facts};
use super::quote::quote;
use crate::schema::{Catalog, Change, Key, Kind, Object, PartKind};

struct Writer<'a> {
    from: &'a Catalog,
    to: &'a Catalog,
    rebuilt: Rebuilt<'a>,
    /// The objects that get a temporary name and are dropped last, because a table still uses them.
    held: BTreeSet<&'a Key>,
    /// Statements that come before all others.
    first: Vec<String>,
    statements: Vec<String>,
    /// Statements that put rows back into tables that were created again.
    refills: Vec<String>,
    /// Statements that come after all others.
    last: Vec<String>,
}

pub(super) fn statements(from: &Catalog, to: &Catalog) -> Vec<String> {
    let (mut changes, rebuilt) = rules::plan(from, to);
    let held = temp_names::held(&changes, from, to);
    // An identity column may take the name of a sequence in the very change that lets go of it.
    let first_build = changes.iter().position(|change| matches!(change, Change::Create(_) | Change::Alter { .. }));
    let frees_name = |object: &Object| object.key.kind == Kind::Sequence && held.contains(&object.key);
    changes[first_build.unwrap_or_default()..]
        .sort_by_key(|change| !matches!(change, Change::Drop(object) if frees_name(object)));
    let mut writer =
        Writer { from, to, rebuilt, held, first: vec![], statements: vec![], refills: vec![], last: vec![] };
    let suspended = writer.suspend_default_privileges(&mut changes);
    // Rows go back once they have partitions to go to, and before a trigger or a policy can see them.
    let attaches = |change: &Change<'_>| match change {
        Change::CreatePart(_, part) => part.name == ATTACHMENT,
        other => matches!(other, Change::Alter { .. }),
    };
    let (early, late) = changes.split_at(changes.iter().rposition(attaches).map_or(0, |at| at + 1));
    let watches = |change: &&Change<'_>| {
        matches!(change, Change::CreatePart(table, part)
            if matches!(part.kind, PartKind::Trigger | PartKind::Policy)
                && from.get(&table.key).is_some_and(|old| old.fact(fact::FRAME) != table.fact(fact::FRAME)))
    };
    let (watchers, early): (Vec<&Change<'_>>, Vec<&Change<'_>>) = early.iter().partition(watches);
    early.into_iter().for_each(|change| writer.write(*change));
    writer.statements.append(&mut writer.refills);
    watchers.into_iter().chain(late).for_each(|change| writer.write(*change));
    [writer.first, writer.statements, writer.last, suspended].concat()
}

impl<'a> Writer<'a> {
    fn push(&mut self, statement: String) {
        self.statements.push(statement);
    }

    /// Default privileges would add grants to what is created, so they are out of force meanwhile.
    /// Returns the statements that bring them back.
    fn suspend_default_privileges(&mut self, changes: &mut Vec<Change<'a>>) -> Vec<String> {
        let is_default = |object: &&Object| object.has(fact::ALTERABLE);
        let creates = changes.iter().any(|change| matches!(change, Change::Create(_)));
        if !creates {
            return Vec::new();
        }
        changes.retain(|change| !matches!(change, Change::Create(object) | Change::Drop(object) if is_default(object)));
        self.first.extend(self.from.iter().filter(is_default).map(drop_statement));
        self.to.iter().filter(is_default).map(|object| object.sql.clone()).collect()
    }

    fn write(&mut self, change: Change<'a>) {
        match change {
            Change::Create(object) => self.create(object),
            Change::Drop(object) => self.drop(object),
            Change::CreatePart(_, part) => self.push(part.sql.clone()),
            Change::DropPart(_, part) => self.push(part.drop.clone()),
            Change::Alter { from, to } => match to.key.kind {
                Kind::Table if self.rebuilt.recreates(from, to) => table::recreate_table(self, from, to),
                Kind::Table => table::alter_table(self, from, to),
                Kind::View => self.push(to.sql.replacen("CREATE", "CREATE OR REPLACE", 1)),
                Kind::Routine => self.define_routine(to),
                _ => self.push(to.fact(fact::ALTER).to_owned()),
            },
        }
    }

    fn create(&mut self, object: &Object) {
        self.statements.extend(temp_names::free_sequence_name(self.from, object, self.statements.len()));
        if object.key.kind == Kind::Routine {
            self.define_routine(object);
        } else {
            self.push(object.sql.clone());
        }
        if object.has(fact::OWNER) {
            let (word, target) = (object.fact(fact::WORD), object.fact(fact::TARGET));
            self.push(format!("ALTER {word} {target} OWNER TO {}", quote(object.fact(fact::OWNER))));
        }
        // Its query may call routines whose bodies use what does not exist yet.
        if object.has(fact::POPULATED) {
            self.last.push(refresh(object));
        }
    }

    /// A routine does not depend on what its body uses, so those objects may be created after it.
    fn define_routine(&mut self, routine: &Object) {
        let unchecked = "SET check_function_bodies = off".to_owned();
        if !self.first.contains(&unchecked) {
            self.first.push(unchecked);
        }
        self.push(routine.sql.clone());
    }

    fn drop(&mut self, object: &Object) {
        if !self.held.contains(&object.key) {
            return self.push(drop_statement(object));
        }
        match temp_names::to_temp_name(object, self.statements.len()) {
            Some((rename, drop)) => {
                self.push(rename);
                self.last.push(drop);
            }
            None if self.to.get(&object.key).is_some() => self.push(drop_statement(object)),
            None => self.last.push(drop_statement(object)),
        }
    }
}

fn drop_statement(object: &Object) -> String {
    if object.has(fact::DROP) {
        return object.fact(fact::DROP).to_owned();
    }
    format!("DROP {} {}", object.fact(fact::WORD), object.fact(fact::TARGET))
}

pub(super) fn refresh(view: &Object) -> String {
    format!("REFRESH MATERIALIZED VIEW {}", view.fact(fact::TARGET))
}

/// The objects of a catalog, each after those that it needs. Empty when none is a materialized view.
pub(super) fn in_need_order(catalog: &Catalog) -> Vec<&Object> {
    static EMPTY: LazyLock<Catalog> = LazyLock::new(Catalog::default);
    if !catalog.iter().any(|object| object.has(fact::POPULATED)) {
        return Vec::new();
    }
    let created = |change| if let Change::Create(object) = change { Some(object) } else { None };
    rules::plan(&EMPTY, catalog).0.into_iter().filter_map(created).collect()
}

/// What follows the schema in a qualified name.
fn last_name(qualified: &str) -> &str {
    let mut quoted = false;
    let is_separator = |c| {
        quoted ^= c == '"';
        c == '.' && !quoted
    };
    qualified.split_once(is_separator).map_or(qualified, |(_, name)| name)
}
