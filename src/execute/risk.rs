//! Which tables' rows a script may change, through cascades, triggers and routines too.

use std::collections::{BTreeMap, BTreeSet};

use crate::ledger::Writes;
use crate::schema::{Catalog, Key, Kind, Object, PartKind};
use crate::sql::{self, Dialect, Hint, Name, Statement, Subject, TokenSlice};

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
    let (mut defined, mut routes) = (Vec::new(), Vec::new());
    for statement in statements {
        if statement.hints.iter().any(runs_code) {
            defined.drain(..).for_each(|definition| survey.body(definition));
            survey.calls(&statement.sql);
            survey.follow_routes(&routes, &statement.hints);
        } else if may_define_code(statement) {
            defined.push(&statement.sql);
        } else {
            routes.extend(may_define_route(statement, dialect).then_some(&statement.sql));
            if let Some(Hint::Alter(Subject::Table, table)) = statement.hints.first() {
                // A default or a check calls its routines for the rows that are there.
                survey.calls(&statement.sql);
                // A row for which no partition is left goes without a word.
                if statement.tokens(dialect).has("REORGANIZE PARTITION") {
                    survey.hints(&[Hint::Delete(table.clone())]);
                }
            }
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

/// Whether a statement may open a new way for writes to reach a table: a view, or a foreign key with an action.
fn may_define_route(statement: &Statement, dialect: Dialect) -> bool {
    let is_view = |hint: &Hint| matches!(hint, Hint::Create(Subject::View, _) | Hint::Alter(Subject::View, _));
    let is_table = |hint: &Hint| matches!(hint, Hint::Alter(Subject::Table, _));
    statement.hints.iter().any(is_view)
        || statement.hints.iter().any(is_table) && statement.tokens(dialect).has("ON DELETE|UPDATE CASCADE|SET")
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

    /// Takes writes along the ways that earlier statements have opened. Each leads to all that its statement names.
    fn follow_routes(&mut self, routes: &[&String], hints: &[Hint]) {
        for hint in hints.iter().filter(|_| !routes.is_empty()) {
            let (mut reached, writes) = match hint {
                Hint::Insert(name) if self.resolve(name).iter().all(|key| key.kind != Kind::Table) => {
                    (vec![name.name.to_lowercase()], INSERT)
                }
                Hint::Update(name) => (vec![name.name.to_lowercase()], UPDATE),
                Hint::Delete(name) => (vec![name.name.to_lowercase()], UPDATE.with(DELETE)),
                _ => continue,
            };
            reached.extend(self.risk.keys().map(|key| key.name.to_lowercase()));
            let mut open: Vec<_> = routes.iter().map(|sql| sql::mentions(sql, self.dialect)).collect();
            let starts_at = |route: &sql::Mentions, reached: &[String]| {
                reached.iter().any(|it| route.names.contains(it) || route.referenced.contains(it))
            };
            while let Some(place) = open.iter().position(|route| starts_at(route, &reached)) {
                for name in open.swap_remove(place).names {
                    self.resolve(&Name::plain(&name)).iter().for_each(|key| self.hit(key, writes, false));
                    reached.push(name);
                }
                reached.extend(self.risk.keys().map(|key| key.name.to_lowercase()));
            }
        }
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
            // The default schema is no object of the catalog.
            if matches!(hint, Hint::Drop(Subject::Schema, _)) && cascade {
                let inside = self.catalog.iter().filter(|object| object.key.schema_name() == name.name);
                inside.for_each(|object| self.hit(&object.key, DROP, cascade));
            }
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
