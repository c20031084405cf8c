//! A script's session: running its statements, and taking back what they set.

use std::collections::BTreeMap;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OptionalExtension};

use super::foreign_keys::Baseline;
use super::mode::Pragma;
use crate::engine::Session;
use crate::engine::sqlite::Sqlite;
use crate::engine::sqlite::syntax::quote;
use crate::sql::{self, Dialect, Hint, Statement, Subject};
use crate::{Error, Result};

/// The pragmas whose value belongs to the connection and not to the file.
#[rustfmt::skip]
const OF_THE_SESSION: &[&str] = &[
    "analysis_limit", "automatic_index", "busy_timeout", "cache_size", "case_sensitive_like", "cell_size_check",
    "count_changes", "defer_foreign_keys", "full_column_names", "ignore_check_constraints", "legacy_alter_table",
    "locking_mode", "max_page_count", "query_only", "recursive_triggers", "reverse_unordered_selects", "secure_delete",
    "short_column_names", "synchronous", "temp_store", "trusted_schema", "wal_autocheckpoint", "writable_schema",
];

/// Pragmas that SQLite refuses in a transaction, and that change no result.
const TUNING: [&str; 3] = ["journal_mode", "synchronous", "temp_store"];

/// What has to be known from the start of a script to its end.
#[derive(Default)]
pub struct Script {
    /// The statements of `session_sql`.
    pub(super) setup: Vec<Statement>,
    /// It replaces a table with another of the same name.
    pub(super) rebuilds: bool,
    pub(super) violations: Baseline,
    /// The earlier value of each pragma that it set.
    pragmas: BTreeMap<String, String>,
    chose_journal: bool,
    attached: bool,
}

impl Script {
    pub(super) fn new(session_sql: Option<&str>) -> Result<Self> {
        let setup = sql::split(session_sql.unwrap_or_default(), Dialect::Sqlite).map_err(|error| in_setup(&error))?;
        Ok(Self { setup, ..Self::default() })
    }
}

/// Blames `session_sql`, without an offset that would point into the script.
pub(super) fn in_setup(error: &Error) -> Error {
    Error::new(error.kind(), format!("session_sql: {}", error.message()))
}

/// Applies the journal mode of `session_sql` now, since scripts run in a transaction.
pub(super) fn choose_journal(engine: &mut Sqlite) -> Result<()> {
    for statement in engine.script.setup.clone() {
        if Pragma::set_by(&statement).is_some_and(|pragma| pragma.name == "journal_mode") {
            engine.run(&statement).map_err(|error| in_setup(&error))?;
            reset_session(engine)?;
        }
    }
    Ok(())
}

pub(super) fn run_in_script(engine: &mut Sqlite, statement: &Statement) -> Result<()> {
    if let Some(pragma) = Pragma::set_by(statement) {
        if TUNING.contains(&pragma.name.as_str()) && !engine.db.is_autocommit() {
            return Ok(());
        }
        remember(engine, pragma.name)?;
    }
    engine.script.attached |= statement.starts_with("ATTACH");
    // With foreign keys on, DROP TABLE deletes the rows first, and that cascades to the children.
    let spare_children = engine.script.rebuilds
        && statement.hints.iter().any(|hint| matches!(hint, Hint::Drop(Subject::Table, _)))
        && enforces_keys(&engine.db)?;
    if !spare_children {
        return engine.step_through(&statement.sql);
    }
    enforce_keys(&engine.db, false)?;
    let result = engine.step_through(&statement.sql);
    enforce_keys(&engine.db, true).and(result)
}

fn enforces_keys(db: &Connection) -> Result<bool> {
    Ok(db.db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY)?)
}

/// Unlike the pragma, this also works in a transaction.
fn enforce_keys(db: &Connection, on: bool) -> Result<()> {
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, on)?;
    Ok(())
}

fn remember(engine: &mut Sqlite, pragma: String) -> Result<()> {
    engine.script.chose_journal |= pragma == "journal_mode";
    if OF_THE_SESSION.contains(&pragma.as_str()) && !engine.script.pragmas.contains_key(&pragma) {
        let value = read_pragma(&engine.db, &pragma)?;
        engine.script.pragmas.insert(pragma, value);
    }
    Ok(())
}

/// A pragma's value. One that cannot be read is off.
fn read_pragma(db: &Connection, name: &str) -> Result<String> {
    use rusqlite::types::Value::{Integer, Text};
    Ok(match db.query_row(&format!("PRAGMA {name}"), [], |row| row.get(0)).optional()? {
        Some(Integer(number)) => number.to_string(),
        Some(Text(word)) => word,
        _ => "0".to_owned(),
    })
}

pub(super) fn reset_session(engine: &mut Sqlite) -> Result<()> {
    engine.script.rebuilds = false;
    engine.script.violations = Baseline::default();
    enforce_keys(&engine.db, false)?;
    for (name, value) in std::mem::take(&mut engine.script.pragmas) {
        if name == "writable_schema" {
            engine.schema.distrust_version();
            engine.execute("PRAGMA writable_schema = RESET")?;
        } else if !TUNING.contains(&name.as_str()) || engine.db.is_autocommit() {
            engine.execute(&format!("PRAGMA {name} = {value}"))?;
        }
    }
    // WAL is a property of the file. The other modes last for a connection, and some cannot roll back.
    if std::mem::take(&mut engine.script.chose_journal) && read_pragma(&engine.db, "journal_mode")? != "wal" {
        engine.execute("PRAGMA main.journal_mode = DELETE")?;
    }
    drop_temporary_objects(engine)?;
    detach_all(engine)
}

fn drop_temporary_objects(engine: &mut Sqlite) -> Result<()> {
    // A virtual table has no root page, and goes before its shadow tables.
    let sql = "SELECT type, name FROM temp.sqlite_master WHERE type <> 'index' \
               AND substr(name, 1, 7) <> 'sqlite_' AND substr(name, 1, 8) <> '_instep_' ORDER BY rootpage";
    for row in engine.query(sql, &[])? {
        if let [Some(kind), Some(name)] = row.iter().map(|value| value.as_str()).collect::<Vec<_>>()[..] {
            engine.execute(&format!("DROP {kind} IF EXISTS temp.{}", quote(name)))?;
        }
    }
    Ok(())
}

fn detach_all(engine: &mut Sqlite) -> Result<()> {
    if std::mem::take(&mut engine.script.attached) {
        for name in engine.query("SELECT name FROM pragma_database_list WHERE seq > 1", &[])? {
            engine.query("DETACH ?", &name)?;
        }
    }
    Ok(())
}
