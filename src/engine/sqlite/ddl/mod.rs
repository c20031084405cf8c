//! The statements that take one schema to another, down to the text that SQLite stores.

mod alter;
mod rebuild;

use std::collections::BTreeSet;

use super::Sqlite;
use super::inspect::fact;
use super::syntax::{literal, quote, spell};
use crate::engine::Schema;
use crate::schema::{self, Catalog, Change, Dependency, Key, Kind, Object, Part, PartKind, Rename, Rules};
use crate::sql::Statement;
use crate::{Error, Result};

impl Schema for Sqlite {
    fn inspect(&mut self) -> Result<Catalog> {
        self.schema.distrust_version();
        self.schema.refresh(&self.db).cloned()
    }

    fn reinspect(&mut self, _before: &Catalog, _ran: &[Statement]) -> Result<Catalog> {
        self.schema.refresh(&self.db).cloned()
    }

    fn ddl(&self, from: &Catalog, to: &Catalog) -> Result<Vec<String>> {
        let (from, to) = (&*from.bare(), &*to.bare());
        let mut plan = Plan { from, to, statements: Vec::new(), parts: Vec::new(), fresh: BTreeSet::new() };
        let mut changes = schema::changes(from, to, &LateBinding);
        // Tables, views and indexes share their names, so all that goes does so first.
        changes.sort_by_key(|change| !matches!(change, Change::Drop(_) | Change::DropPart(..)));
        changes.into_iter().for_each(|change| plan.add(change));
        Ok(plan.finish())
    }

    fn rename_ddl(&self, catalog: &Catalog, rename: &Rename) -> Result<Vec<String>> {
        let table = |from: &str, to: &str| format!("ALTER TABLE {} RENAME TO {}", quote(from), quote(to));
        let drop_view = |key: &Key| format!("DROP VIEW {}", quote(&key.name));
        Ok(ignoring_broken_views(match rename {
            Rename::Object { from, to } if from.kind == Kind::Table && from.name.eq_ignore_ascii_case(&to.name) => {
                vec![table(&from.name, "_instep_renamed"), table("_instep_renamed", &to.name)]
            }
            Rename::Object { from, to } if from.kind == Kind::Table => {
                // An index may have the name, or a view in another letter case.
                let views = catalog.objects.called(&to.name).filter(|it| it.key.kind == Kind::View);
                let indexes = catalog
                    .tables()
                    .flat_map(Object::separate_parts)
                    .filter(|part| part.kind != PartKind::Trigger && part.name.eq_ignore_ascii_case(&to.name));
                let drops = views.map(|view| drop_view(&view.key)).chain(indexes.map(|index| index.drop.clone()));
                drops.chain([table(&from.name, &to.name)]).collect()
            }
            Rename::Object { from, .. } if from.kind == Kind::View => vec![drop_view(from)],
            Rename::Column { table, from, to } => {
                vec![format!("ALTER TABLE {} RENAME COLUMN {} TO {}", quote(&table.name), quote(from), spell(to))]
            }
            Rename::Object { from: key, .. } | Rename::Label { key, .. } => {
                return Err(Error::input(format!("SQLite cannot rename the {} {key}", key.kind)));
            }
        }))
    }

    fn apply(&mut self, statements: &[String]) -> Result<()> {
        self.schema.distrust_version();
        let run = |sql: &String| self.execute(sql).map_err(|error| error.detail(format!("in: {sql}")));
        let result = self.atomically(|| statements.iter().try_for_each(run));
        if result.is_err() {
            self.execute("PRAGMA writable_schema = RESET")?;
        }
        result
    }
}

/// SQLite looks names up when a view or trigger is used, so neither is in the way of a change.
struct LateBinding;

impl Rules for LateBinding {
    fn alterable(&self, _from: &Object, _to: &Object) -> bool {
        false
    }

    fn disturbs(&self, _from: &Object, _to: &Object, _need: &Dependency) -> bool {
        false
    }
}

struct Plan<'a> {
    from: &'a Catalog,
    to: &'a Catalog,
    statements: Vec<String>,
    /// The indexes and triggers to create once the rows are in place.
    parts: Vec<(&'a Key, &'a Part)>,
    /// The objects that are created or rebuilt, and so need all their parts.
    fresh: BTreeSet<&'a Key>,
}

impl<'a> Plan<'a> {
    fn add(&mut self, change: Change<'a>) {
        match change {
            Change::Drop(object) => {
                let keyword = if object.key.kind == Kind::View { "VIEW" } else { "TABLE" };
                self.statements.push(format!("DROP {keyword} {}", quote(&object.key.name)));
            }
            Change::DropPart(_, part) => self.statements.push(part.drop.clone()),
            Change::Create(object) => {
                self.statements.push(object.sql.clone());
                self.fresh.insert(&object.key);
            }
            Change::CreatePart(object, part) => self.parts.push((&object.key, part)),
            Change::Alter { from, to } if from.canonical == to.canonical => {}
            Change::Alter { from, to } => match alter::in_place(from, to, self.from) {
                Some(statements) => self.statements.extend(statements),
                None => {
                    self.statements.extend(rebuild::statements(from, to));
                    self.fresh.insert(&to.key);
                }
            },
        }
    }

    fn finish(mut self) -> Vec<String> {
        let mut rewordings = Vec::new();
        let mut indexes = Vec::new();
        for object in self.to.iter() {
            let fresh = self.fresh.contains(&object.key);
            let old = self.from.get(&object.key).filter(|_| !fresh);
            // In the target's order, which decides the order in which triggers fire.
            for part in object.parts.iter().filter(|part| !part.inline) {
                if fresh || self.parts.iter().any(|(key, new)| **key == object.key && *new == part) {
                    self.statements.push(part.sql.clone());
                } else if old.is_some_and(|old| old.parts.iter().any(|old| is_reworded(old, part))) {
                    rewordings.push(reword(&part.name, part.kind == PartKind::Trigger, &part.sql));
                }
            }
            if old.is_some_and(|old| old.sql != object.sql && old.canonical == object.canonical) {
                rewordings.push(reword(&object.key.name, false, &object.sql));
            }
            if fresh || object.needs.iter().any(|need| self.fresh.contains(&need.key)) {
                indexes.extend(refresh_index(self.to, object));
            }
        }
        self.statements.extend(indexes);
        if !rewordings.is_empty() {
            self.statements.push("PRAGMA writable_schema = ON".to_owned());
            self.statements.extend(rewordings);
            // Other connections read the schema again only after real DDL.
            let announce =
                ["PRAGMA writable_schema = RESET", "CREATE VIEW _instep_nudge AS SELECT 1", "DROP VIEW _instep_nudge"];
            self.statements.extend(announce.map(str::to_owned));
        }
        self.statements
    }
}

fn is_reworded(old: &Part, new: &Part) -> bool {
    !old.inline && old.kind == new.kind && old.name == new.name && old.sql != new.sql
}

/// Replaces stored text with text that means the same, such as without the quotes that a rename added.
fn reword(name: &str, is_trigger: bool, sql: &str) -> String {
    let test = if is_trigger { "=" } else { "<>" };
    format!("UPDATE sqlite_master SET sql = {} WHERE name = {} AND type {test} 'trigger'", literal(sql), literal(name))
}

/// `ALTER TABLE` fails on any view or trigger that names something missing, unless the schema is writable.
fn ignoring_broken_views(mut statements: Vec<String>) -> Vec<String> {
    statements.insert(0, "PRAGMA writable_schema = ON".to_owned());
    statements.push("PRAGMA writable_schema = OFF".to_owned());
    statements
}

/// The statement that fills a full-text index from its external content, where it has that content.
pub(super) fn refresh_index(catalog: &Catalog, index: &Object) -> Option<String> {
    let name = index.facts.get(fact::CONTENT)?;
    let content = catalog.iter().find(|object| object.key.name.eq_ignore_ascii_case(name))?;
    let has = |name: &str| content.columns().iter().any(|column| column.name.eq_ignore_ascii_case(name));
    let readable = content.key.kind == Kind::View || index.columns().iter().all(|column| has(&column.name));
    readable.then(|| format!("INSERT INTO {0} ({0}) VALUES ('rebuild')", quote(&index.key.name)))
}
