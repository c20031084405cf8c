//! Reads the schema: lists the objects, and then asks for each one's `SHOW CREATE`.

pub(super) mod cache;
mod code;
mod emoji;
pub(super) mod respell;
mod rights;
mod scope;
mod table;

use std::collections::BTreeSet;

use self::code::Names;
use super::connection::{Connection, Settings, number};
use super::text::{lex, quote, quote_all, unqualified, with_hex_literals};
use super::{Mysql, ddl, fact};
use crate::Result;
use crate::engine::mysql::row::cell;
use crate::engine::{Row, Value};
use crate::schema::{Catalog, Dependency, Key, Kind, Object, Part, PartKind};
use crate::sql::{Statement, TokenKind, TokenSlice};

const LISTS: [&str; 5] = [
    "SHOW FULL TABLES",
    "SELECT routine_name, routine_type FROM information_schema.routines WHERE routine_schema = DATABASE()",
    "SELECT event_name FROM information_schema.events WHERE event_schema = DATABASE()",
    "SELECT trigger_name, event_object_table, CONCAT(action_timing, ' ', event_manipulation) \
     FROM information_schema.triggers WHERE event_object_schema = DATABASE() ORDER BY 3, action_order",
    "SHOW GRANTS",
];
const HISTORY: &str = "row history of the system-versioned table ";
/// The errors that say that an object is not there.
const MISSING: [u16; 4] = [1146, 1305, 1360, 1539];
/// The errors that say that the role may not see it.
const DENIED: [u16; 6] = [1044, 1142, 1143, 1227, 1345, 1370];

/// Reads the whole schema.
pub(super) fn read_all(db: &mut Mysql) -> Result<Catalog> {
    let mut lists = db.conn.switch(Settings::Exact).batch(&LISTS.map(String::from))?.into_iter();
    let mut next = || lists.next().unwrap_or(Ok(Vec::new()));
    let (relations, routines, events, triggers) = (next()?, next()?, next(), next()?);
    let grants: Vec<String> = next()?.iter().map(|row| cell(row, 0)).collect();
    let mut catalog = Catalog { uncovered: rights::hidden(&grants, &db.database), ..Catalog::default() };
    let mut keys: Vec<Key> = relations.iter().filter_map(relation).collect();
    for row in &routines {
        let signature = match cell(row, 1).as_str() {
            "FUNCTION" => "()",
            "PROCEDURE" => ddl::PROCEDURE,
            other => {
                catalog.uncovered.push(format!("{} {}", other.to_lowercase(), cell(row, 0)));
                continue;
            }
        };
        keys.push(Key { signature: signature.to_owned(), ..Key::new(Kind::Routine, cell(row, 0)) });
    }
    // A server whose event table is damaged or turned off has no events to list.
    keys.extend(events.unwrap_or_default().iter().map(|row| Key::new(Kind::Event, cell(row, 0))));
    read_objects(db, &keys, None, &mut catalog)?;
    read_triggers(db, &triggers, &mut catalog)?;
    catalog.uncovered.sort();
    catalog.uncovered.dedup();
    Ok(catalog)
}

/// Reads again what `ran` may have changed.
pub(super) fn read_after(db: &mut Mysql, before: &Catalog, ran: &[Statement]) -> Result<Catalog> {
    let Some(keys) = scope::touched(before, ran, db.server.folds_names) else { return read_all(db) };
    let mut catalog = before.clone();
    for key in &keys {
        catalog.objects.remove(key);
        catalog.uncovered.retain(|entry| entry.strip_prefix(HISTORY) != Some(&key.name));
    }
    read_objects(db, &keys, Some(before).filter(|_| !scope::makes_keys(ran)), &mut catalog)?;
    for key in &keys {
        let parts = before.get(key).into_iter().flat_map(|old| &old.parts);
        catalog.objects.edit(key, |new| new.parts.extend(parts.filter(|part| part.kind == PartKind::Trigger).cloned()));
    }
    catalog.uncovered.sort();
    Ok(catalog)
}

fn names(db: &Mysql) -> Names<'_> {
    Names { actual: &db.database, own: db.own_name() }
}

/// Adds those of these objects that exist, without their triggers. `same_keys` is an earlier
/// catalog, where no index has been made since.
fn read_objects(db: &mut Mysql, keys: &[Key], same_keys: Option<&Catalog>, catalog: &mut Catalog) -> Result<()> {
    if keys.is_empty() {
        return Ok(());
    }
    if db.server.is_mysql && db.default_collations.is_none() {
        db.default_collations = Some(respell::DefaultCollations::read(&mut db.conn)?);
    }
    let shows: Vec<String> =
        keys.iter().map(|key| format!("SHOW CREATE {} {}", ddl::noun(key), quote(&key.name))).collect();
    let own = db.own_name().to_owned();
    let (names, default_collations) = (Names { actual: &db.database, own: &own }, db.default_collations.as_ref());
    let read = |at: usize, answer| object(&keys[at], answer, names, default_collations);
    let objects = db.conn.switch(Settings::Exact).batch_map(&shows, read)?;
    let may_probe = db.writable && !db.begun;
    for (key, object) in keys.iter().zip(objects) {
        let Some(mut object) = object? else { continue };
        if may_probe {
            mark_implicit_keys(&mut db.conn, &mut object, same_keys.and_then(|known| known.get(key)))?;
            emoji::recover(&mut db.conn, &mut object)?;
        }
        if object.table.is_some() && object.sql.contains(" WITH SYSTEM VERSIONING") {
            catalog.uncovered.push(format!("{HISTORY}{}", object.key.name));
        }
        catalog.insert(object);
    }
    for key in keys.iter().filter(|key| key.kind == Kind::View) {
        let needs = catalog.get(key).map(|view| view_needs(view, catalog)).unwrap_or_default();
        catalog.objects.edit(key, |view| view.needs = needs);
    }
    Ok(())
}

fn read_triggers(db: &mut Mysql, list: &[Row], catalog: &mut Catalog) -> Result<()> {
    let shows: Vec<String> = list.iter().map(|row| format!("SHOW CREATE TRIGGER {}", quote(&cell(row, 0)))).collect();
    for (entry, answer) in list.iter().zip(db.conn.batch(&shows)?) {
        let row = answer.ok().and_then(|rows| rows.into_iter().next()).unwrap_or_default();
        catalog.objects.edit(&Key::new(Kind::Table, cell(entry, 1)), |table| {
            match code::trigger(table, &cell(entry, 0), &cell(entry, 2), &row, names(db)) {
                Some(trigger) => table.parts.push(trigger),
                None => drop(table.facts.insert(Object::HIDDEN.to_owned(), "triggers".to_owned())),
            }
        });
    }
    Ok(())
}

/// Finds the indexes that the server made for foreign keys. No catalog shows that, yet an undo
/// has to restore it, or a later migration leaves other indexes than in a fresh load.
///
/// Such an index gives up its name to a new one. So this sends an `ALTER TABLE` that always
/// fails on a duplicate name, before it does anything, and looks at which name that was.
fn mark_implicit_keys(conn: &mut Connection, table: &mut Object, known: Option<&Object>) -> Result<()> {
    if !table.sql.contains("\n) ENGINE=InnoDB") || table.sql.contains("PARTITION BY") {
        return Ok(());
    }
    let foreign = table.parts.iter().filter(|part| part.kind == PartKind::ForeignKey);
    let foreign: Vec<Vec<String>> = foreign.map(|part| part.columns.clone()).collect();
    for key in table.parts.iter_mut().filter(|part| part.kind == PartKind::Index && may_be_implicit(part, &foreign)) {
        let same = |old: &&Part| old.sql == key.sql && !old.facts.is_empty();
        if let Some(old) = known.and_then(|old| old.parts.iter().find(same)) {
            key.facts.clone_from(&old.facts);
            continue;
        }
        let add = |name: &str| format!("ADD KEY {} ({})", quote(name), quote_all(&key.columns));
        let probe =
            format!("ALTER TABLE {0} {1}, {2}, {2}", quote(&table.key.name), add(&key.name), add("_instep_probe"));
        // Only MariaDB can be told not to wait for a lock here.
        match conn.execute(&format!("/*M! SET STATEMENT lock_wait_timeout = 0 FOR */ {probe}")) {
            Err(failure) if number(&failure).is_none() => return Err(failure),
            Err(failure) if number(&failure) == Some(1061) => {
                let implicit = if failure.message().contains("_instep_probe") { "yes" } else { "no" };
                key.facts.insert(fact::IMPLICIT.to_owned(), implicit.to_owned());
            }
            _ => {}
        }
    }
    Ok(())
}

/// What a `SHOW CREATE` gave.
fn object(
    key: &Key,
    answer: Result<Vec<Row>>,
    names: Names,
    default_collations: Option<&respell::DefaultCollations>,
) -> Result<Option<Object>> {
    let row = match answer {
        Ok(rows) => rows.into_iter().next().unwrap_or_default(),
        Err(failure) if number(&failure).is_some_and(|number| MISSING.contains(&number)) => return Ok(None),
        // Some broken views cannot be shown even to those who may see them.
        Err(failure) if key.kind == Kind::View || number(&failure).is_some_and(|number| DENIED.contains(&number)) => {
            return Ok(Some(code::hidden(key.clone())));
        }
        Err(failure) => return Err(failure.context(format_args!("cannot read the {} {key}", key.kind))),
    };
    let sql =
        || unqualified(&with_hex_literals(row.get(1).and_then(Value::as_bytes).unwrap_or_default()), names.actual);
    Ok(Some(match key.kind {
        Kind::Table => match (default_collations, sql()) {
            (None, sql) => table::table(&key.name, &sql, &sql)?,
            (Some(default_collations), sql) => {
                let (exact, plain) = respell::respelled(&sql, default_collations)?;
                table::table(&key.name, &exact, &plain)?
            }
        },
        Kind::Sequence => Object { key: key.clone(), sql: sql(), ..Object::default() },
        _ => code::object(key.clone(), &row, names),
    }))
}

/// Whether an index has the columns of a foreign key, or a name that one that is gone may have given it.
fn may_be_implicit(index: &Part, foreign: &[Vec<String>]) -> bool {
    let Some(first) = index.columns.first() else { return false };
    let unnumbered = index.name.trim_end_matches(|c: char| c.is_ascii_digit()).strip_suffix('_');
    let name = index.name.to_ascii_lowercase();
    foreign.contains(&index.columns)
        || index.name == *first
        || unnumbered == Some(first)
        || ["fk", "foreign"].iter().any(|sign| name.contains(sign))
}

/// The key of a row of `SHOW FULL TABLES`, unless it is one of instep's own tables.
fn relation(row: &Row) -> Option<Key> {
    let kind = match cell(row, 1).as_str() {
        "VIEW" => Kind::View,
        "SEQUENCE" => Kind::Sequence,
        other if other.starts_with("TEMPORARY") => return None,
        _ => Kind::Table,
    };
    Some(Key::new(kind, cell(row, 0))).filter(|key| !key.name.starts_with("_instep_"))
}

/// The objects that a view names. The server quotes every name, and puts `AS` before each alias of a column.
fn view_needs(view: &Object, catalog: &Catalog) -> Vec<Dependency> {
    let tokens = lex(&view.sql);
    let mut keys = BTreeSet::new();
    for (at, pair) in tokens.windows(2).enumerate().filter(|(_, pair)| pair[1].kind == TokenKind::QuotedIdentifier) {
        let name = pair[1].identifier().unwrap_or_default();
        if tokens.reads(at + 2, "(") {
            let called = catalog.objects.called(&name).map(|object| &object.key);
            keys.extend(called.filter(|key| key.kind == Kind::Routine).cloned());
        } else if pair.starts("from|join|straight_join|(") && !tokens.reads(at + 2, ".") {
            keys.extend([Kind::Table, Kind::View, Kind::Sequence].map(|kind| Key::new(kind, &name)));
        }
    }
    let needed = keys.into_iter().filter(|key| *key != view.key && catalog.get(key).is_some());
    needed.map(Dependency::of).collect()
}
