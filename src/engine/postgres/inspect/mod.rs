//! Reads the schema from the system catalogs. It needs no right but that to connect.

pub(super) mod cache;
mod dependency;
mod draft;
mod grant;
mod part;
mod query;
mod relation;
mod respell;
mod row_cache;
mod scope;
mod table;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use self::cache::CommitWatch;
use self::draft::Draft;
use self::query::{Queries, numbers};
pub(super) use self::row_cache::CatalogRowCache;
use self::row_cache::{Moment, Stale};
use self::scope::Scope;
use super::Postgres;
use super::connection::Record;
use super::quote::names;
use crate::Result;
use crate::engine::postgres::connection::Connection;
use crate::schema::{Catalog, Key, Object};
use crate::sql::Statement;

/// The objects that one pass over the catalogs found.
struct Reading {
    objects: Vec<Object>,
    /// Present when the pass took in what is not a relation.
    uncovered: Option<Vec<String>>,
    /// Whether a relation is a parent or a child of another.
    has_family: bool,
}

pub(super) fn read_catalog(db: &mut Postgres) -> Result<Catalog> {
    let reading = read(db, None, None)?;
    let mut catalog = Catalog { uncovered: reading.uncovered.unwrap_or_default(), ..Catalog::default() };
    reading.objects.into_iter().for_each(|object| catalog.insert(object));
    Ok(catalog)
}

pub(super) fn reread_catalog(db: &mut Postgres, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
    let mut after = match Scope::of(before, ran) {
        Some(scope) if scope.relations.is_empty() && !scope.standalone => return Ok(before.clone()),
        Some(scope) => match read_scope(db, before, &scope)? {
            Some(after) => return Ok(after),
            None => read_catalog(db)?,
        },
        None => read_catalog(db)?,
    };
    let unchanged = before.objects.values().filter(|old| after.objects.get(&old.key) == Some(old));
    after.objects.extend(unchanged.cloned().collect::<Vec<_>>());
    Ok(after)
}

/// `before` with `scope` read again, unless that shows that the changes may reach further.
fn read_scope(db: &mut Postgres, before: &Catalog, scope: &Scope) -> Result<Option<Catalog>> {
    let reading = read(db, Some(scope), scope.known(before).as_deref())?;
    if reading.has_family {
        return Ok(None);
    }
    let mut after = before.clone();
    let found: BTreeSet<&Key> = reading.objects.iter().map(|object| &object.key).collect();
    let standalone = before.iter().take_while(|_| scope.standalone).filter(|object| !scope::is_relation(object));
    for gone in scope.covered(before).chain(standalone).filter(|object| !found.contains(&object.key)) {
        after.objects.remove(&gone.key);
    }
    for object in reading.objects.into_iter().filter(|object| before.get(&object.key) != Some(object)) {
        after.insert(object);
    }
    after.uncovered = reading.uncovered.unwrap_or(after.uncovered);
    Ok(Some(after))
}

/// Reads what a scope covers, or everything, under settings that make the text the same for every role.
fn read(db: &mut Postgres, scope: Option<&Scope>, known: Option<&[u32]>) -> Result<Reading> {
    let names = scope.map(|scope| names(scope.relations.iter().map(String::as_str)));
    let find = names.as_deref().map_or((query::FIND_ALL, ""), |names| (query::FIND_NAMED, names));
    let standalone = scope.is_none_or(|scope| scope.standalone);
    db.settings.inspecting(&mut db.conn, db.script.is_some(), |conn, frame| {
        let queries = &mut Queries { conn, history: &db.history, frame };
        // What a failure leaves half read is dropped.
        let mut cache = std::mem::take(&mut db.row_cache);
        // The queries that are likely to be due go out at once, for the relations that are likely to be found.
        let likely = known.filter(|known| cache.has_all(known)).unwrap_or_default();
        let guess = scope.filter(|_| !likely.is_empty()).map_or(Stale::NONE, Scope::likely_stale);
        let list = numbers(likely.iter().copied());
        let mut calls = vec![(query::SESSION, ""), find];
        calls.extend(guess.due().map(|place| (query::OF_RELATIONS[place], list.as_str())));
        let mut results = queries.execute(&calls, !likely.is_empty() && !guess.reaches_things())?;
        let [session, found] = [(); 2].map(|()| results.next().unwrap_or_default());
        let ids: Vec<u32> = found.iter().map(|row| row.number("id")).collect();
        let is_as_guessed = ids.len() == likely.len() && ids.iter().all(|id| likely.contains(id));
        let mut stale =
            cache.advance(session.first().map(|row| moment(queries.conn, row)).unwrap_or_default(), &ids, known);
        for (place, rows) in guess.due().zip(results).filter(|_| is_as_guessed) {
            cache.renew(place, &ids, rows);
            stale.of_relations[place] = false;
        }
        read_relations(queries, &mut cache, &ids, &stale, !standalone && !stale.reaches_things())?;
        let (mut drafts, has_family) = drafts_of(&cache, &ids);
        let uncovered = standalone.then(|| read_standalone(queries, &mut drafts)).transpose()?;
        read_dependencies(queries, &mut cache, &mut drafts, &stale)?;
        db.row_cache = cache;
        let field = |name| session.first().map_or("", |row| row.text(name));
        let usual_owners = [field("role"), field("database_owner"), "pg_database_owner"];
        let objects = drafts.into_iter().map(|draft| draft.finish(&usual_owners)).collect();
        Ok(Reading { objects, uncovered, has_family })
    })
}

fn moment(conn: &Connection, session: &Record) -> Moment {
    let transaction = session.get("transaction").map(|number| (number.to_owned(), conn.rollbacks()));
    Moment { transaction, writes: session.json("writes") }
}

fn read_relations(
    queries: &mut Queries,
    cache: &mut CatalogRowCache,
    ids: &[u32],
    stale: &Stale,
    is_last: bool,
) -> Result<()> {
    let list = numbers(ids.iter().copied());
    let calls: Vec<_> = stale.due().map(|place| (query::OF_RELATIONS[place], list.as_str())).collect();
    if !ids.is_empty() {
        stale.due().zip(queries.execute(&calls, is_last)?).for_each(|(place, rows)| cache.renew(place, ids, rows));
    }
    Ok(())
}

/// Adds the objects that are not relations, and returns what is not covered.
fn read_standalone(queries: &mut Queries, drafts: &mut Vec<Draft>) -> Result<Vec<String>> {
    use query::{CONTAINERS, DEFAULT_PRIVILEGES, OTHERS, ROUTINES, TYPE_PARTS, TYPES, UNCOVERED};
    let all = [UNCOVERED, TYPE_PARTS, CONTAINERS, TYPES, ROUTINES, OTHERS, DEFAULT_PRIVILEGES];
    let mut results = queries.execute(&all.map(|query| (query, "")), false)?;
    let [uncovered, type_parts] = [(); 2].map(|()| results.next().unwrap_or_default());
    let mut parts = BTreeMap::new();
    row_cache::replace(&mut parts, [], type_parts, |row| row.number("object"));
    let hidden = |schema: &str| schema == "_instep" || schema.starts_with("pg_");
    for row in results.as_slice().iter().flatten().filter(|row| !hidden(row.text("home"))) {
        let mut draft = Draft::standalone(row);
        grant::on_object(&mut draft, row);
        for part in parts.get(&row.number("id")).into_iter().flatten() {
            part::add(&mut draft, part);
        }
        drafts.push(draft);
    }
    Ok(uncovered.iter().map(|row| row.text("name").to_owned()).collect())
}

/// Gives objects and parts their needs and comments.
fn read_dependencies(
    queries: &mut Queries,
    cache: &mut CatalogRowCache,
    drafts: &mut [Draft],
    stale: &Stale,
) -> Result<()> {
    let things: BTreeSet<_> =
        drafts.iter().flat_map(|draft| draft.addresses().map(|address| (address, draft.address.1))).collect();
    let classes = numbers(things.iter().map(|((class, _), _)| *class));
    let addresses = format!("{classes}, {}", numbers(things.iter().map(|((_, id), _)| *id)));
    let with_owners = format!("{addresses}, {}", numbers(things.iter().map(|(_, owner)| *owner)));
    let calls = [(query::NEEDS, with_owners.as_str()), (query::COMMENTS, &addresses)];
    let due = || (0..calls.len()).filter(|&place| stale.of_things[place] && !things.is_empty());
    for (place, rows) in due().zip(queries.execute(&due().map(|place| calls[place]).collect::<Vec<_>>(), true)?) {
        row_cache::replace(
            &mut cache.of_things[place],
            things.iter().map(|(address, _)| *address),
            rows,
            draft::address,
        );
    }
    let [needs, comments] = &cache.of_things;
    for draft in drafts {
        dependency::link(draft, needs);
        draft.add_comments(comments);
    }
    Ok(())
}

/// The relations `ids`, and whether one is a parent or a child of another.
fn drafts_of(cache: &CatalogRowCache, ids: &[u32]) -> (Vec<Draft>, bool) {
    let (mut drafts, mut has_family) = (Vec::new(), false);
    for id in ids {
        let [own, columns, constraints, indexes, attachments] =
            cache.of_relations.each_ref().map(|rows| rows.get(id).map_or(&[][..], Vec::as_slice));
        let Some(row) = own.first() else { continue };
        has_family |= row.flag("has_children") || row.get("parents").is_some();
        drafts.push(relation::draft(row, &draft::Rows { columns, constraints, indexes, attachments }));
    }
    (drafts, has_family)
}
