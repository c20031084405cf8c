//! Reads the schema from the system catalogs. It needs no right but that to connect.

mod draft;
mod grant;
mod need;
mod part;
mod query;
mod relation;
mod respell;
mod scope;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use self::draft::Draft;
use self::query::numbers;
use self::scope::Scope;
use super::Postgres;
use super::quote::literal;
use super::settings::Purpose;
use super::wire::Record;
use crate::Result;
use crate::schema::{Catalog, Kind, Object};
use crate::sql::Statement;

/// The objects that one pass over the catalogs found.
struct Reading {
    objects: Vec<Object>,
    /// Present when the pass took in what is not a relation.
    uncovered: Option<Vec<String>>,
    /// Whether a relation is a parent or a child of another.
    has_family: bool,
}

impl Postgres {
    pub(super) fn read_catalog(&mut self) -> Result<Catalog> {
        let reading = self.with_settings(Purpose::Inspect, |this| this.read(None, true))?;
        let mut catalog = Catalog { uncovered: reading.uncovered.unwrap_or_default(), ..Catalog::default() };
        reading.objects.into_iter().for_each(|object| catalog.insert(object));
        Ok(catalog)
    }

    pub(super) fn reread_catalog(&mut self, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
        let mut after = match Scope::of(before, ran) {
            Some(scope) if scope.relations.is_empty() && !scope.standalone => return Ok(before.clone()),
            Some(scope) => match self.read_scope(before, &scope)? {
                Some(after) => return Ok(after),
                None => self.read_catalog()?,
            },
            None => self.read_catalog()?,
        };
        for (key, object) in &mut after.objects {
            if let Some(old) = before.objects.get(key).filter(|old| *old == object) {
                *object = Arc::clone(old);
            }
        }
        Ok(after)
    }

    /// `before` with `scope` read again, unless that shows that the changes may reach further.
    fn read_scope(&mut self, before: &Catalog, scope: &Scope) -> Result<Option<Catalog>> {
        let reading =
            self.with_settings(Purpose::Inspect, |this| this.read(Some(&scope.relations), scope.standalone))?;
        if reading.has_family {
            return Ok(None);
        }
        let mut after = before.clone();
        after.objects.retain(|key, _| match key.kind {
            Kind::Table | Kind::View | Kind::Sequence => !scope.relations.contains(&key.name),
            _ => !scope.standalone,
        });
        for object in reading.objects {
            match before.objects.get(&object.key).filter(|old| ***old == object) {
                Some(old) => after.insert(Arc::clone(old)),
                None => after.insert(object),
            }
        }
        after.uncovered = reading.uncovered.unwrap_or(after.uncovered);
        Ok(Some(after))
    }

    /// Reads the relations of these names or all, and with `standalone` every other object.
    fn read(&mut self, names: Option<&BTreeSet<String>>, standalone: bool) -> Result<Reading> {
        let names = names.map_or("NULL".to_owned(), |names| {
            format!("ARRAY[{}]::name[]", names.iter().map(|name| literal(name)).collect::<Vec<_>>().join(","))
        });
        let [found] = self.execute([(query::FIND, &names)])?;
        let field = |name| found.first().map_or("", |row| row.text(name));
        let ids = numbers(field("ids").split(['{', ',', '}']).filter_map(|id| id.parse().ok()));
        let (mut drafts, has_family) = self.read_relations(&ids)?;
        let uncovered = standalone.then(|| self.read_standalone(&mut drafts)).transpose()?;
        self.link(&mut drafts)?;
        let usual_owners = [field("role"), field("database_owner"), "pg_database_owner"];
        let objects = drafts.into_iter().map(|draft| draft.finish(&usual_owners)).collect();
        Ok(Reading { objects, uncovered, has_family })
    }

    fn read_relations(&mut self, ids: &str) -> Result<(Vec<Draft>, bool)> {
        let queries = [query::RELATIONS, query::COLUMNS, query::CONSTRAINTS, query::INDEXES, query::ATTACHMENTS];
        let [relations, rest @ ..] = self.execute(queries.map(|query| (query, ids)))?;
        let [columns, constraints, indexes, attachments] = rest.map(by_object);
        let drafts = relations.iter().map(|row| {
            let [columns, constraints, indexes, attachments] = [&columns, &constraints, &indexes, &attachments]
                .map(|rows| rows.get(&row.number("id")).map_or(&[][..], Vec::as_slice));
            relation::draft(row, &relation::Rows { columns, constraints, indexes, attachments })
        });
        let has_family = relations.iter().any(|row| row.flag("has_children") || row.get("parents").is_some());
        Ok((drafts.collect(), has_family))
    }

    /// Adds the objects that are not relations, and returns what is not covered.
    fn read_standalone(&mut self, drafts: &mut Vec<Draft>) -> Result<Vec<String>> {
        use query::{CONTAINERS, DEFAULT_PRIVILEGES, OTHERS, ROUTINES, TYPE_PARTS, TYPES, UNCOVERED};
        let queries = [UNCOVERED, TYPE_PARTS, CONTAINERS, TYPES, ROUTINES, OTHERS, DEFAULT_PRIVILEGES];
        let [uncovered, type_parts, objects @ ..] = self.execute(queries.map(|query| (query, "")))?;
        let type_parts = by_object(type_parts);
        let hidden = |schema: &str| schema == "_instep" || schema.starts_with("pg_");
        for row in objects.iter().flatten().filter(|row| !hidden(row.text("home"))) {
            let mut draft = Draft::standalone(row);
            for part in type_parts.get(&row.number("id")).into_iter().flatten() {
                part::add(&mut draft, part);
            }
            drafts.push(draft);
        }
        Ok(uncovered.iter().map(|row| row.text("name").to_owned()).collect())
    }

    /// Gives objects and parts their needs and comments.
    fn link(&mut self, drafts: &mut [Draft]) -> Result<()> {
        let things: BTreeSet<_> =
            drafts.iter().flat_map(|draft| draft.addresses().map(|address| (address, draft.address.1))).collect();
        let classes = numbers(things.iter().map(|((class, _), _)| *class));
        let addresses = format!("{classes}, {}", numbers(things.iter().map(|((_, id), _)| *id)));
        let with_owners = format!("{addresses}, {}", numbers(things.iter().map(|(_, owner)| *owner)));
        let [needs, comments] = self
            .execute([(query::NEEDS, &with_owners), (query::COMMENTS, &addresses)])?
            .map(|rows| grouped(rows, draft::address));
        for draft in drafts {
            need::link(draft, &needs);
            draft.add_comments(&comments);
        }
        Ok(())
    }
}

fn by_object(rows: Vec<Record>) -> BTreeMap<u32, Vec<Record>> {
    grouped(rows, |row| row.number("object"))
}

fn grouped<K: Ord>(rows: Vec<Record>, key: impl Fn(&Record) -> K) -> BTreeMap<K, Vec<Record>> {
    let mut groups: BTreeMap<K, Vec<Record>> = BTreeMap::new();
    for row in rows {
        groups.entry(key(&row)).or_default().push(row);
    }
    groups
}
