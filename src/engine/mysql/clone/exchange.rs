//! Moves the old tables out and the new ones in, so that the next run can take over at any point.
//!
//! A table with triggers cannot leave its database, and must never be writable without them. So each
//! table loses or gets its triggers under a name that the application does not know. One `RENAME`
//! then gives all their real names, and renames the journal too, which tells on which side of it a kill fell.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::fill::{alter_sequence_defaults, set_default};
use super::open_for_swap;
use crate::engine::backup_and_swap::{Recovery, Stage, Swapped, clone_name};
use crate::engine::mysql::connection::{Connection, Settings};
use crate::engine::mysql::row::cell;
use crate::engine::mysql::text::{lex, quote, string};
use crate::engine::mysql::{Mysql, ddl, fact};
use crate::engine::{Engine, Rows, Schema};
use crate::schema::{Catalog, Key, Kind, Object, Part, PartKind};
use crate::sql::{TokenSlice, splice};
use crate::{Error, Result};

const SWAPPING: &str = "_instep_swap";
const SWAPPED: &str = "_instep_swapped";
const OLD: &str = "_instep_old_";
const NEW: &str = "_instep_new_";

/// All that is needed to complete a swap or to back it out.
#[derive(Serialize, Deserialize)]
pub struct Journal {
    /// The database that gets the old tables.
    pub kept: String,
    pub old_tables: Vec<String>,
    pub new_tables: Vec<String>,
    pub before: Vec<Arc<Object>>,
    pub after: Vec<Arc<Object>>,
    /// The default of the migrated database.
    pub collation: String,
}

pub(super) fn journal_table(conn: &mut Connection) -> Result<Option<String>> {
    Ok(conn.first_cells(r"SHOW TABLES LIKE '\_instep\_swap%'")?.into_iter().find(|it| it == SWAPPING || it == SWAPPED))
}

/// A kill can leave the table with no row.
fn read_journal(conn: &mut Connection, table: &str) -> Result<Option<Journal>> {
    let stored = conn.first_cells(&format!("SELECT journal FROM {table}"))?.pop();
    let damaged = |cause| Error::input(format!("the journal in {table} is damaged: {cause}"));
    stored.map(|json| serde_json::from_str(&json).map_err(damaged)).transpose()
}

pub(super) fn exchange(
    db: &mut Mysql,
    mut fence: Mysql,
    clone: &mut dyn Engine,
    journal: &Journal,
    reached: &dyn Fn(Stage),
) -> Result<()> {
    let (source, kept) = (quote(&clone_name(&db.database)), quote(&journal.kept));
    let json = serde_json::to_string(journal).map_err(|cause| Error::input(cause.to_string()))?;
    db.conn.switch(Settings::Exact).execute(&format!(
        "CREATE TABLE {SWAPPING} (journal LONGBLOB NOT NULL) ENGINE=InnoDB; INSERT INTO {SWAPPING} VALUES ({})",
        string(&json)
    ))?;
    super::create_sibling(db, &journal.kept)?;
    clone.apply(&triggers(&journal.after).map(|(_, part)| part.drop.clone()).collect::<Vec<_>>())?;

    for (number, table) in journal.old_tables.iter().enumerate() {
        fence.conn.execute(&format!("ALTER TABLE {} RENAME TO {OLD}{number}", quote(table)))?;
        if number == 0 {
            reached(Stage::Moved);
        }
    }
    drop(fence);
    drop_triggers_of(db, OLD)?;
    rename(db, numbered(&journal.old_tables).map(|(n, table)| (format!("{OLD}{n}"), format!("{kept}.{table}"))))?;
    reached(Stage::Moved);

    rename(db, numbered(&journal.new_tables).map(|(n, table)| (format!("{source}.{table}"), format!("{NEW}{n}"))))?;
    make_way(db, journal)?;
    adopt_sequences(db, clone, &journal.after, |name| {
        format!("{NEW}{}", journal.new_tables.iter().position(|table| table == name).unwrap_or_default())
    })?;
    create_triggers(db, &journal.after, journal.new_tables.iter().enumerate(), NEW)?;
    reached(Stage::Moved);
    let new = numbered(&journal.new_tables).map(|(n, table)| (format!("{NEW}{n}"), table));
    rename(db, new.chain([(SWAPPING.to_owned(), SWAPPED.to_owned())]))
}

/// Completes the swap or backs it out, whichever the journal calls for.
pub(super) fn settle_swap(db: &mut Mysql) -> Result<Option<Recovery>> {
    let table = journal_table(&mut db.conn)?;
    if table.as_deref() == Some(SWAPPED) {
        return complete(db).map(|swapped| Some(Recovery::Completed(swapped)));
    }
    if table.is_none() && !super::has_clone(db)? {
        return Ok(None);
    }
    if let Some(journal) = table.map(|table| read_journal(&mut db.conn, &table)).transpose()?.flatten() {
        move_back(db, &journal)?;
    }
    clear_swap(db, SWAPPING).map(|()| Some(Recovery::BackedOut))
}

pub(super) fn complete(db: &mut Mysql) -> Result<Swapped> {
    let journal = read_journal(&mut db.conn, SWAPPED)?.ok_or_else(|| Error::input(format!("{SWAPPED} is empty")))?;
    // The kept database is only the way back, so a fault there must not hold up the live one.
    let mut kept = open_for_swap(&db.url, &journal.kept, &db.options);
    let linked =
        kept.as_mut().map_err(|error| error.clone()).and_then(|kept| adopt_sequences(kept, db, &journal.before, quote));
    if super::collation_of(&mut db.conn, &db.database.clone())?.as_ref() != Some(&journal.collation) {
        db.conn.execute(&format!("ALTER DATABASE COLLATE {}", quote(&journal.collation)))?;
    }
    set_code(db, &journal.after)?;
    let paused: Vec<Arc<Object>> = journal.before.iter().map(paused).collect();
    let furnished = linked.and(kept).and_then(|mut kept| set_code(&mut kept, &paused));
    clear_swap(db, SWAPPED)?;
    let incomplete =
        |error: Error| format!("{} has the old tables, and lacks some of the code: {}", journal.kept, error.message());
    Ok(Swapped { warnings: furnished.err().map(incomplete).into_iter().collect(), kept: journal.kept })
}

fn clear_swap(db: &mut Mysql, journal: &str) -> Result<()> {
    let clone = clone_name(&db.database);
    db.conn.switch(Settings::Exact).execute(&format!("DROP DATABASE IF EXISTS {clone}; DROP TABLE IF EXISTS {journal}"))
}

fn move_back(db: &mut Mysql, journal: &Journal) -> Result<()> {
    let (here, away) =
        (super::tables_of(&mut db.conn, &db.database.clone())?, super::tables_of(&mut db.conn, &journal.kept)?);
    for table in here.iter().filter(|table| table.starts_with(NEW)) {
        db.conn.switch(Settings::Exact).execute(&format!("DROP TABLE {}", quote(table)))?;
    }
    let missing = || journal.old_tables.iter().enumerate().filter(|(_, table)| !here.contains(table));
    let source = |table: &str| format!("{}.{}", quote(&journal.kept), quote(table));
    let moved = missing().filter(|(_, table)| away.contains(table));
    rename(db, moved.map(|(number, table)| (source(table), format!("{OLD}{number}"))))?;
    drop_triggers_of(db, OLD)?;
    create_triggers(db, &journal.before, missing(), OLD)?;
    rename(db, missing().map(|(number, table)| (format!("{OLD}{number}"), quote(table))))?;
    set_code(db, &journal.before)?;
    if super::tables_of(&mut db.conn, &journal.kept)?.is_empty() {
        db.conn.execute(&format!("DROP DATABASE IF EXISTS {}", quote(&journal.kept)))?;
    }
    Ok(())
}

fn rename(db: &mut Mysql, moves: impl Iterator<Item = (String, String)>) -> Result<()> {
    let moves: Vec<String> = moves.map(|(from, to)| format!("{from} TO {to}")).collect();
    if moves.is_empty() { Ok(()) } else { db.apply(&[format!("RENAME TABLE {}", moves.join(", "))]) }
}

fn drop_triggers_of(db: &mut Mysql, prefix: &str) -> Result<()> {
    let sql = "SELECT trigger_name, event_object_table FROM information_schema.triggers WHERE event_object_schema = DATABASE()";
    let rows = db.conn.rows(sql)?;
    let ours = rows.iter().filter(|row| cell(row, 1).starts_with(prefix));
    db.apply(&ours.map(|row| format!("DROP TRIGGER {}", quote(&cell(row, 0)))).collect::<Vec<_>>())
}

/// Drops the views whose names the new tables and sequences need.
fn make_way(db: &mut Mysql, journal: &Journal) -> Result<()> {
    let stores = journal.after.iter().filter(|it| matches!(it.key.kind, Kind::Table | Kind::Sequence));
    let taken = stores.filter(|new| journal.before.iter().any(|old| old.key == Key::new(Kind::View, &new.key.name)));
    db.apply(&taken.map(|new| format!("DROP VIEW {}", quote(&new.key.name))).collect::<Vec<_>>())
}

/// A default names its sequence with the database. So sequences do not move: this database gets
/// those of `objects`, as far on as they are in `source`, and the tables that came here are pointed at them.
fn adopt_sequences(
    db: &mut Mysql,
    source: &mut dyn Engine,
    objects: &[Arc<Object>],
    place: impl Fn(&str) -> String,
) -> Result<()> {
    for sequence in objects.iter().filter(|object| object.key.kind == Kind::Sequence) {
        db.apply(&[sequence.sql.replacen("SEQUENCE", "SEQUENCE IF NOT EXISTS", 1)])?;
        db.raise_counters(sequence, &source.counters(sequence)?)?;
    }
    let repoint = objects.iter().filter_map(|it| alter_sequence_defaults(it, &place(&it.key.name), set_default));
    db.apply(&repoint.collect::<Vec<_>>())
}

/// Gives tables their triggers while each goes by `prefix` and its number.
fn create_triggers<'a>(
    db: &mut Mysql,
    objects: &[Arc<Object>],
    tables: impl Iterator<Item = (usize, &'a String)>,
    prefix: &str,
) -> Result<()> {
    for (number, name) in tables {
        for (_, trigger) in triggers(objects).filter(|(table, _)| table.key.name == *name) {
            let mut facts = trigger.facts.clone();
            facts.remove(fact::WRITTEN);
            let sql = on_table(&trigger.sql, &format!("{prefix}{number}"));
            db.apply(&place(db).create(&sql, &facts, false))?;
        }
    }
    Ok(())
}

fn place(db: &Mysql) -> ddl::Place<'_> {
    ddl::Place { database: &db.database, server: &db.server }
}

/// Makes all but the tables as in `objects`. A rename respells a trigger, so each is written again.
fn set_code(db: &mut Mysql, objects: &[Arc<Object>]) -> Result<()> {
    let live = db.inspect()?;
    let is_table = |object: &&Arc<Object>| object.key.kind == Kind::Table;
    let code = objects.iter().filter(|object| !is_table(object));
    let target: Catalog = live.objects.values().filter(is_table).chain(code).cloned().collect();
    db.apply(&db.ddl(&live, &target)?)?;
    for table in objects {
        let own = triggers(std::slice::from_ref(table));
        let statements: Vec<String> = own.flat_map(|(_, it)| place(db).create(&it.sql, &it.facts, true)).collect();
        if !statements.is_empty() {
            // Each goes last as it is replaced, so no write may come until all have been.
            db.apply(&[format!("LOCK TABLES {} WRITE", quote(&table.key.name))])?;
            let replaced = db.apply(&statements);
            db.conn.execute("UNLOCK TABLES")?;
            replaced?;
        }
    }
    Ok(())
}

fn numbered(tables: &[String]) -> impl Iterator<Item = (usize, String)> {
    tables.iter().map(|table| quote(table)).enumerate()
}

fn triggers(objects: &[Arc<Object>]) -> impl Iterator<Item = (&Object, &Part)> {
    let parts = objects.iter().flat_map(|object| object.parts.iter().map(move |part| (object.as_ref(), part)));
    parts.filter(|(_, part)| part.kind == PartKind::Trigger)
}

/// A `CREATE TRIGGER` for another table.
fn on_table(sql: &str, table: &str) -> String {
    let tokens = lex(sql);
    let name = tokens.find("FOR EACH ROW").and_then(|at| tokens.get(at.checked_sub(1)?));
    splice(sql, name.map(|name| (name.span(), quote(table))).into_iter().collect())
}

/// The object, as an event that does not run if it is one that does. A backup takes this back.
fn paused(object: &Arc<Object>) -> Arc<Object> {
    if object.key.kind != Kind::Event {
        return Arc::clone(object);
    }
    let tokens = lex(&object.sql);
    let mut header = tokens.iter().take_while(|token| !token.is_word("DO"));
    let edit = header.find(|it| it.is_word("ENABLE")).map(|it| (it.span(), "DISABLE ON SLAVE".to_owned()));
    Arc::new(Object { sql: splice(&object.sql, edit.into_iter().collect()), canonical: None, ..Object::clone(object) })
}
