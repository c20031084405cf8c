//! Which objects some statements can have changed, judged by their hints.

use std::collections::BTreeSet;

use super::row_cache::Stale;
use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::key_in;
use crate::schema::{Catalog, Column, Key, Kind, Object};
use crate::sql::{Dialect, Hint, Name, Statement, Subject, TokenSlice};

/// The longest name that the server keeps whole.
const NAME_BYTES: usize = 63;

/// The statements without hints that are sure to leave the catalog alone.
const HARMLESS: &str = "SELECT|WITH|ANALYZE|VACUUM|BEGIN|START|COMMIT|END|ROLLBACK|SAVEPOINT|RELEASE|LOCK|NOTIFY";

#[derive(Default)]
pub(super) struct Scope {
    /// The names of tables, views and sequences, in any schema.
    pub relations: BTreeSet<String>,
    /// Whether an object that is no relation may have changed.
    pub standalone: bool,
    /// Whether the change shows in whatever depends on the relations: a rename, a cascade.
    spreads: bool,
    /// The names given as those of existing relations, and whether each is known to be a part's.
    existing: BTreeSet<(Name, bool)>,
    writes: bool,
    /// Whether a view, a sequence or an existing part is named.
    names_more_than_tables: bool,
    /// Whether a table is altered by a `CREATE`, which is as a rule that of an index.
    builds_index: bool,
}

impl Scope {
    /// `None` when the statements may have changed anything.
    pub fn of(before: &Catalog, ran: &[Statement]) -> Option<Self> {
        let mut scope = Self::default();
        for statement in ran {
            statement.hints.iter().try_for_each(|hint| scope.take(hint))?;
            if statement.hints.iter().any(|hint| matches!(hint, Hint::Alter(..))) {
                let words = statement.tokens(Dialect::Postgres);
                scope.spreads |= words.has("RENAME") || words.has("USING INDEX");
                scope.builds_index |= words.starts("CREATE");
            } else if statement.hints.is_empty() && !statement.tokens(Dialect::Postgres).starts(HARMLESS) {
                return None;
            }
        }
        let defines = scope.standalone || !scope.relations.is_empty();
        let is_surprising = |object: &Object| {
            scope.writes && object.has(fact::RUNS_DDL) && may_run(object, before, ran)
                || defines && object.fact(fact::WORD) == "EVENT TRIGGER"
        };
        let routines = before.objects.of_kind(Kind::Routine).take_while(|_| scope.writes);
        if before.objects.of_kind(Kind::Other).chain(routines).any(is_surprising) {
            return None;
        }
        scope.widen(before)?;
        Some(scope)
    }

    /// The relations of `before` that it covers.
    pub fn covered<'a>(&self, before: &'a Catalog) -> impl Iterator<Item = &'a Object> {
        let exactly = |name| before.objects.called(name).filter(move |object| object.key.name == name);
        self.relations.iter().map(String::as_str).flat_map(exactly).filter(|object| is_relation(object))
    }

    /// The ids of the covered relations, if the statements only made, altered or dropped tables, and renamed nothing.
    pub fn known(&self, before: &Catalog) -> Option<Vec<u32>> {
        let is_plain = !self.spreads && !self.standalone && !self.names_more_than_tables;
        self.covered(before).map(|object| object.id?.try_into().ok()).collect::<Option<_>>().filter(|_| is_plain)
    }

    /// A guess at the queries that have to run again for the covered relations.
    pub fn likely_stale(&self) -> Stale {
        if self.builds_index { Stale::AFTER_NEW_INDEX } else { Stale::AFTER_NEW_COLUMN }
    }

    fn take(&mut self, hint: &Hint) -> Option<()> {
        match hint {
            Hint::Create(subject, name) => {
                let (existing, was_more) = (std::mem::take(&mut self.existing), self.names_more_than_tables);
                self.name(*subject, name)?;
                self.existing = existing;
                self.names_more_than_tables &= was_more || *subject != Subject::Part;
            }
            Hint::Alter(subject, name) | Hint::Drop(subject, name) => self.name(*subject, name)?,
            Hint::Rename { subject, from, to } => {
                self.spreads = true;
                self.name(*subject, from)?;
                self.name(*subject, to)?;
            }
            Hint::RenameColumn { table, .. } | Hint::DropColumn { table, .. } | Hint::Convert { table, .. } => {
                self.name(Subject::Table, table)?;
            }
            Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Copy { .. } => self.writes = true,
            Hint::Cascade => self.spreads = true,
            Hint::Session => {}
            Hint::RenameLabel { .. } | Hint::Code | Hint::Unknown => return None,
        }
        Some(())
    }

    fn name(&mut self, subject: Subject, name: &Name) -> Option<()> {
        match subject {
            Subject::Table | Subject::View | Subject::Sequence | Subject::Part => {
                let kept = name.name[..name.name.floor_char_boundary(NAME_BYTES)].to_owned();
                self.names_more_than_tables |= subject != Subject::Table;
                self.relations.insert(kept.clone());
                self.existing.insert((Name { name: kept, ..name.clone() }, subject == Subject::Part));
            }
            Subject::Routine | Subject::Type | Subject::Schema => self.standalone = true,
            Subject::Other => return None,
        }
        Some(())
    }

    /// Takes in the tables of the parts that were named, and the dependents whose text can change.
    fn widen(&mut self, before: &Catalog) -> Option<()> {
        for (name, is_part) in std::mem::take(&mut self.existing) {
            let key = key_in(Kind::Table, name.schema.as_deref().unwrap_or_default(), &name.name);
            if !is_part && before.get(&key).is_some() {
                continue;
            }
            for owner in before.iter().filter(|object| holds(object, &name.name)) {
                self.standalone |= !is_relation(owner);
                self.names_more_than_tables = true;
                self.relations.insert(owner.key.name.clone());
            }
        }
        if self.standalone && self.spreads {
            return None;
        }
        let mut changed: Vec<&Object> = self.covered(before).collect();
        let mut seen: BTreeSet<&Key> = changed.iter().map(|object| &object.key).collect();
        while let Some(object) = changed.pop() {
            if object.table.as_ref().is_some_and(|table| table.stores_no_rows || !table.parents.is_empty()) {
                return None;
            }
            let followers: Vec<&Object> = match self.spreads {
                true => before.iter().collect(),
                false => [Kind::Sequence, Kind::View].into_iter().flat_map(|it| before.objects.of_kind(it)).collect(),
            };
            for other in followers.into_iter().filter(|other| other.depends_on(&object.key)) {
                if !is_relation(other) || other.has_column_of(&object.key) {
                    return None;
                }
                self.relations.insert(other.key.name.clone());
                // A table keeps its name and columns, so nothing that depends on it changes.
                if self.spreads && other.key.kind != Kind::Table && seen.insert(&other.key) {
                    changed.push(other);
                }
            }
        }
        Some(())
    }
}

/// Whether statements that write rows can set a routine off.
fn may_run(routine: &Object, catalog: &Catalog, ran: &[Statement]) -> bool {
    let name = routine.key.name.to_lowercase();
    let mentions = |sql: &str| sql.to_lowercase().contains(&name);
    let calls = |other: &Object| match other.key.kind {
        Kind::Routine => other.key != routine.key && mentions(&other.sql),
        _ => other.depends_on(&routine.key),
    };
    ran.iter().any(|statement| mentions(&statement.sql)) || catalog.iter().any(calls)
}

/// Whether `name` is that of a relation which the model counts as a piece of `object`: an index, the
/// sequence of an identity column, the attributes of a composite type.
fn holds(object: &Object, name: &str) -> bool {
    let numbers = |column: &Column| {
        column.has(fact::IDENTITY) && column.fact(fact::SEQUENCE).replace("\"\"", "\"").contains(name)
    };
    object.parts.iter().any(|part| part.name == name)
        || object.columns().iter().any(numbers)
        || object.key.kind == Kind::Type && object.key.name == name
}

pub(super) fn is_relation(object: &Object) -> bool {
    matches!(object.key.kind, Kind::Table | Kind::View | Kind::Sequence)
}
