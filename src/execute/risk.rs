//! Which tables' rows a script may change, through cascades, triggers and routines too.

use std::collections::{BTreeMap, BTreeSet};

use crate::ledger::Writes;
use crate::schema::{Catalog, Key, Kind, Object, PartKind};
use crate::sql::{self, Dialect, Hint, Name, Statement, Subject};

const INSERT: Writes = Writes { insert: true, ..Writes::NONE };
const UPDATE: Writes = Writes { update: true, ..Writes::NONE };
const DELETE: Writes = Writes { delete: true, ..Writes::NONE };
const CONVERT: Writes = Writes { convert: true, ..Writes::NONE };
const DROP: Writes = Writes { drop: true, ..Writes::NONE };

/// The tables and sequences of a catalog that are at risk. It errs towards too many.
pub type Risk = BTreeMap<Key, Writes>;

pub fn assess<'a>(statements: impl IntoIterator<Item = &'a Statement>, catalog: &Catalog, dialect: Dialect) -> Risk {
    let mut survey = Survey { catalog, dialect, risk: Risk::new(), aliases: Vec::new(), followed: BTreeSet::new() };
    // Code that the script itself defines runs as soon as one of its later statements sets it off.
    let mut defined = Vec::new();
    for statement in statements {
        if statement.hints.iter().any(runs_code) {
            defined.drain(..).for_each(|definition| survey.body(definition));
            survey.calls(&statement.sql);
        } else if may_define_code(statement) {
            defined.push(&statement.sql);
        }
        survey.hints(&statement.hints);
    }
    survey.risk
}

/// Whether a statement with this hint writes rows or calls code.
pub fn runs_code(hint: &Hint) -> bool {
    matches!(hint, Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Code | Hint::Unknown)
}

fn may_define_code(statement: &Statement) -> bool {
    let head = statement.sql.chars().take(160).collect::<String>().to_lowercase();
    head.contains("create") && ["trigger", "function", "procedure", "rule"].iter().any(|word| head.contains(word))
}

struct Survey<'a> {
    catalog: &'a Catalog,
    dialect: Dialect,
    risk: Risk,
    /// The names that the script has given to tables so far.
    aliases: Vec<(Name, Key)>,
    /// The routines and tables whose code has been read.
    followed: BTreeSet<Key>,
}

impl Survey<'_> {
    fn resolve(&self, name: &Name) -> Vec<Key> {
        let renamed = self.aliases.iter().filter(|(alias, _)| alias.may_be(name)).map(|(_, key)| key.clone());
        self.catalog.matching(name).map(|object| object.key.clone()).chain(renamed).collect()
    }

    fn hints(&mut self, hints: &[Hint]) {
        let cascade = hints.contains(&Hint::Cascade);
        for hint in hints {
            let (name, writes) = match hint {
                Hint::Insert(name) => (name, INSERT),
                Hint::Update(name) => (name, UPDATE),
                Hint::Delete(name) => (name, DELETE),
                Hint::Convert { table, .. } => (table, CONVERT),
                Hint::DropColumn { table, .. } => (table, DROP),
                Hint::Drop(subject, name) if *subject != Subject::Part => (name, DROP),
                Hint::Rename { from, to, .. } => {
                    self.aliases
                        .extend(self.resolve(from).into_iter().map(|key| (to.clone(), key)).collect::<Vec<_>>());
                    continue;
                }
                Hint::Unknown => {
                    let all =
                        self.catalog.iter().filter(|object| matches!(object.key.kind, Kind::Table | Kind::Sequence));
                    self.risk.extend(all.map(|object| (object.key.clone(), Writes::ALL)));
                    continue;
                }
                _ => continue,
            };
            self.resolve(name).iter().for_each(|key| self.hit(key, writes, cascade));
        }
    }

    fn hit(&mut self, key: &Key, writes: Writes, cascade: bool) {
        let catalog = self.catalog;
        let Some(object) = catalog.get(key) else { return };
        let known = self.risk.get(key).copied().unwrap_or_default();
        if known.with(writes) == known {
            return;
        }
        self.risk.insert(key.clone(), known.with(writes));
        for other in catalog.iter() {
            if let Some(spread) = spread(object, other, writes, cascade) {
                self.hit(&other.key, spread, cascade);
            }
        }
        if writes.touches_rows() && self.followed.insert(key.clone()) {
            let ancestors = object.table.iter().flat_map(|table| &table.parents).filter_map(|key| catalog.get(key));
            let parts = std::iter::once(object).chain(ancestors).flat_map(|object| &object.parts);
            parts.filter(|part| part.kind == PartKind::Trigger).for_each(|trigger| self.body(&trigger.sql));
        }
    }

    fn body(&mut self, definition: &str) {
        self.hints(&sql::body_hints(definition, self.dialect));
        self.calls(definition);
    }

    fn calls(&mut self, text: &str) {
        let catalog = self.catalog;
        let mut routines = catalog.objects.of_kind(Kind::Routine).peekable();
        if routines.peek().is_none() {
            return;
        }
        let names = sql::mentions(text, self.dialect).names;
        for routine in routines.filter(|routine| names.contains(&routine.key.name.to_lowercase())) {
            if self.followed.insert(routine.key.clone()) {
                self.body(&routine.sql);
            }
        }
    }
}

/// What `writes` to `object` may do to `other`.
fn spread(object: &Object, other: &Object, writes: Writes, cascade: bool) -> Option<Writes> {
    let key = &object.key;
    if other.table.as_ref().is_some_and(|table| table.parents.contains(key)) {
        // An update can move a row from one partition to another.
        return Some(if writes.update { writes.with(INSERT).with(DELETE) } else { writes });
    }
    if key.kind == Kind::View && writes.touches_rows() && object.needs.iter().any(|need| need.key == other.key) {
        return Some(writes);
    }
    let is_inside = key.kind == Kind::Schema && (other.key.schema == key.name);
    if writes.drop && cascade && (is_inside || other.needs.iter().any(|need| need.key == *key)) {
        return Some(DROP);
    }
    let mut references = other.parts.iter().filter_map(|part| part.references.as_ref());
    let follows = references.any(|reference| reference.table == *key && (reference.cascades || cascade));
    (follows && (writes.delete || writes.update)).then_some(if writes.delete { UPDATE.with(DELETE) } else { UPDATE })
}
