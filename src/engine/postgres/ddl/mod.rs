//! Writes the statements that take one catalog to another.

pub(super) mod column;
pub(super) mod rename;
mod rules;
mod table;
mod temp_names;
mod untangle;

use std::collections::BTreeSet;

use self::rules::Rebuilt;
use super::counter;
use super::fact::{self, ATTACHMENT, Facts};
use super::quote::quote;
use crate::schema::{Catalog, Change, Key, Kind, Object, Part, PartKind};

/// How the name starts of the table in which rows wait while theirs is created again.
pub(super) const WAITING_ROWS: &str = "pg_temp._instep_rows_";

struct Writer<'a> {
    from: &'a Catalog,
    to: &'a Catalog,
    rebuilt: Rebuilt<'a>,
    /// The objects that get a temporary name and are dropped last, because a table still uses them.
    held: BTreeSet<&'a Key>,
    /// The tables that have been dropped and created again so far.
    recreated: Vec<Key>,
    /// Statements that come before all others.
    first: Vec<String>,
    statements: Vec<String>,
    /// Statements that put rows back into tables that were created again.
    refills: Vec<String>,
    /// Statements that come after all others.
    last: Vec<String>,
}

pub(super) fn statements(from: &Catalog, to: &Catalog) -> Vec<String> {
    let [from, to] = &untangle::untangled(from, to);
    let planned = rules::plan(from, to);
    let restated = untangle::without_partial_indexes(&planned.0, from, to);
    let from = restated.as_ref().unwrap_or(from);
    let (mut changes, rebuilt) = if restated.is_some() { rules::plan(from, to) } else { planned };
    // An event trigger would act on the other statements.
    let is_event_trigger = |object: &Object| object.fact(fact::WORD) == "EVENT TRIGGER";
    changes.sort_by_key(|change| !matches!(change, Change::Drop(object) if is_event_trigger(object)));
    let postponed: Vec<Change<'_>> = (changes.extract_if(.., |change| match *change {
        Change::Create(object) => is_event_trigger(object),
        Change::CreatePart(object, part) => is_event_trigger(object) || awaits_partitions(object, part),
        _ => false,
    }))
    .collect();
    let held = temp_names::held(&changes, from, to);
    // An identity column may take the name of a sequence in the very change that lets go of it.
    let first_build = changes.iter().position(|change| matches!(change, Change::Create(_) | Change::Alter { .. }));
    let frees_name = |object: &Object| object.key.kind == Kind::Sequence && held.contains(&object.key);
    changes[first_build.unwrap_or_default()..]
        .sort_by_key(|change| !matches!(change, Change::Drop(object) if frees_name(object)));
    let mut writer = Writer {
        from,
        to,
        rebuilt,
        held,
        recreated: vec![],
        first: vec![],
        statements: vec![],
        refills: vec![],
        last: vec![],
    };
    let suspended = writer.suspend_default_privileges(&mut changes);
    // Rows go back once they have partitions to go to, and before a trigger or a policy can see them.
    let attaches = |change: &Change<'_>| match change {
        Change::CreatePart(_, part) => part.name == ATTACHMENT,
        other => matches!(other, Change::Alter { .. }),
    };
    let (early, late) = changes.split_at(changes.iter().rposition(attaches).map_or(0, |at| at + 1));
    let watches = |change: &&Change<'_>| {
        matches!(change, Change::CreatePart(table, part)
            if (matches!(part.kind, PartKind::Trigger | PartKind::Policy) || part.is_unproven_check())
                && from.get(&table.key).is_some_and(|old| writer.rebuilt.recreates(old, table)))
    };
    let (watchers, early): (Vec<&Change<'_>>, Vec<&Change<'_>>) = early.iter().partition(watches);
    early.into_iter().for_each(|change| writer.write(*change));
    writer.statements.append(&mut writer.refills);
    watchers.into_iter().chain(late).for_each(|change| writer.write(*change));
    let created = |view: &&Object| changes.iter().any(|it| matches!(it, Change::Create(new) if new.key == view.key));
    // The query of a view may call routines whose bodies use what did not exist when it was created.
    writer.statements.extend(filled_views(to).into_iter().map(|(view, _)| view).filter(created).map(refresh));
    writer.statements.append(&mut writer.last);
    postponed.into_iter().for_each(|change| writer.write(change));
    [writer.first, writer.statements, suspended].concat()
}

/// Whether a part is a partial index or belongs to one.
fn awaits_partitions(table: &Object, part: &Part) -> bool {
    let is_needed =
        |index: &Part| part.needs.iter().any(|it| it.key == table.key && it.part.as_ref() == Some(&index.name));
    part.has(fact::PARTIAL)
        || part.name != ATTACHMENT && table.parts.iter().any(|index| index.has(fact::PARTIAL) && is_needed(index))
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
            Change::CreatePart(table, part) if part.has(fact::PARTIAL) => {
                self.statements.extend(untangle::partial_index(self.to, table, part));
            }
            Change::CreatePart(_, part) => self.push(part.sql.clone()),
            Change::DropPart(table, part) if self.goes_with_table(table, part) => {}
            Change::DropPart(_, part) => self.push(part.drop.clone()),
            Change::Alter { from, to } => match to.key.kind {
                Kind::Table if self.rebuilt.recreates(from, to) => table::recreate_table(self, from, to),
                Kind::Table => table::alter_table(self, from, to),
                Kind::View => self.push(to.sql.replacen("CREATE", "CREATE OR REPLACE", 1)),
                Kind::Routine => self.define_routine(to),
                Kind::Sequence => {
                    let [had, has] = [from, to].map(|sequence| sequence.fact(fact::ALTER));
                    self.statements.extend(counter::confine(to.fact(fact::TARGET), had, has));
                    self.push(has.to_owned());
                }
                _ => self.push(to.fact(fact::ALTER).to_owned()),
            },
        }
    }

    /// Whether a part is a check that its table also inherits, and so cannot drop, of a table that is dropped itself.
    fn goes_with_table(&self, table: &Object, part: &Part) -> bool {
        let mut inherited =
            table.parents().iter().filter_map(|key| self.from.get(key)).flat_map(|parent| &parent.parts);
        table.has(fact::INHERITS)
            && inherited.any(|it| it.kind == PartKind::Check && it.name == part.name)
            && self.to.get(&table.key).is_none_or(|new| self.rebuilt.recreates(table, new))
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

/// The materialized views that hold rows, each with all that it reads, and after the views among that.
pub(super) fn filled_views(catalog: &Catalog) -> Vec<(&Object, BTreeSet<&Key>)> {
    let views = catalog.objects.of_kind(Kind::View).filter(|view| view.has(fact::POPULATED)).map(|view| {
        let (mut open, mut read) = (vec![&view.key], BTreeSet::new());
        while let Some(key) = open.pop() {
            if let Some(reader) = catalog.get(key).filter(|it| read.insert(key) && it.table.is_none()) {
                open.extend(reader.needs.iter().map(|need| &need.key));
                open.extend(untangle::read_through_routines(catalog, reader));
            }
        }
        (view, read)
    });
    let mut views: Vec<_> = views.collect();
    // A view reads all that its sources do, and them too.
    views.sort_by_key(|(_, read)| read.len());
    views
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
