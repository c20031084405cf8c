//! What instep has to know about a tool's ledger, in terms that fit every tool.

use std::cmp::Ordering;

use crate::Result;
use crate::engine::{Engine, Row, Value};
use crate::migration::{Layout, Migration};
use crate::schema::Key;

/// The fixed facts about a tool.
pub(crate) struct Facts {
    pub name: &'static str,
    /// The usual name of its table.
    pub table: &'static str,
    pub columns: &'static [&'static str],
    pub layout: Layout,
    /// How its users clear the mark of a failed migration.
    pub mend: &'static str,
}

/// The rules of one tool. A *version* is the text by which the tool tells its migrations apart.
pub(crate) trait Format {
    fn facts(&self) -> &'static Facts;

    /// The version in a migration's name.
    fn read_version(&self, name: &str) -> Option<String>;

    /// The version in a migration's whole name, with its package. The tool knows only the main directory, and no package.
    fn version(&self, name: &str) -> Option<String> {
        self.read_version(name).filter(|_| crate::migration::split_name(name).0 == crate::migration::MAIN)
    }

    /// The order of two versions.
    fn order(&self, a: &str, b: &str) -> Ordering {
        by_number(a, b)
    }

    /// Whether the tool would find this migration in a directory.
    fn reads(&self, migration: &Migration) -> bool {
        migration.layout == self.facts().layout && self.version(&migration.name).is_some()
    }

    /// The checksum that it would store, as [`Entry::checksum`] has it.
    fn checksum(&self, _: &Migration) -> Option<String> {
        None
    }

    /// Whether it would take `migration` for the one that `entry` records.
    fn accepts(&self, entry: &Entry, migration: &Migration) -> bool {
        entry.checksum.is_none() || entry.checksum == self.checksum(migration)
    }

    /// The label that it would store, where it stores one.
    fn label(&self, _: &Migration) -> Option<String> {
        None
    }

    /// Whether its ledger holds only the highest version.
    fn keeps_one_row(&self) -> bool {
        false
    }

    fn read(&self, table: &mut Table) -> Result<History>;

    fn insert(&self, table: &mut Table, version: &str, migration: &Migration) -> Result<()>;

    /// Deletes every row about an entry's migration.
    fn remove(&self, table: &mut Table, entry: &Entry) -> Result<()> {
        let sql = format!("DELETE FROM {} WHERE {} = ?", table.name, self.facts().columns[0]);
        entry.rows.iter().try_for_each(|key| table.run(&sql, std::slice::from_ref(key)))
    }
}

/// Compares versions such as `1.10` part by part. What is no number comes last.
pub(super) fn by_number(a: &str, b: &str) -> Ordering {
    fn parts(version: &str) -> (bool, Vec<(usize, &str)>) {
        let numbers = version.strip_prefix('B').unwrap_or(version).split('.').map(|part| part.trim_start_matches('0'));
        (version.starts_with('R'), numbers.map(|part| (part.len(), part)).collect())
    }
    parts(a).cmp(&parts(b))
}

/// How a migration stands in a tool's ledger.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum EntryState {
    Applied,
    /// It was applied, and is a program, such as a Java class.
    Program,
    /// It stopped half-way.
    Failed,
}

/// What a tool's ledger says about one migration.
#[derive(Debug, Clone)]
pub(crate) struct Entry {
    pub version: String,
    /// Its description, where the ledger has one.
    pub label: Option<String>,
    pub checksum: Option<String>,
    pub state: EntryState,
    /// The value of the first of [`Facts::columns`] in each of its rows.
    pub rows: Vec<Value>,
}

impl Entry {
    /// An applied migration, of which the ledger has just this version.
    pub fn bare(version: &Value) -> Self {
        Self {
            version: text(version),
            label: None,
            checksum: None,
            state: EntryState::Applied,
            rows: vec![version.clone()],
        }
    }

    /// Its name for a message.
    pub fn title(&self) -> String {
        self.label.as_ref().map_or_else(|| self.version.clone(), |label| format!("{} ({label})", self.version))
    }
}

/// All that a tool's ledger says.
#[derive(Debug, Clone, Default)]
pub(crate) struct History {
    pub entries: Vec<Entry>,
    /// The version up to which everything counts as applied, with or without an entry.
    pub through: Option<String>,
}

impl History {
    pub fn of(entries: impl IntoIterator<Item = Entry>) -> Self {
        Self { entries: entries.into_iter().collect(), through: None }
    }

    pub fn get(&self, version: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.version == version)
    }

    /// Whether a version counts as applied without an entry of its own.
    pub fn implies(&self, version: &str) -> bool {
        self.through.as_ref().is_some_and(|through| by_number(version, through).is_le())
    }
}

/// A tool's table, on a connection.
pub(crate) struct Table<'a> {
    engine: &'a mut dyn Engine,
    /// Its quoted name.
    pub name: String,
}

impl<'a> Table<'a> {
    pub fn new(engine: &'a mut dyn Engine, key: &Key) -> Self {
        Self { name: engine.qualify(key), engine }
    }

    pub fn select(&mut self, columns: &str, rest: &str) -> Result<Vec<Row>> {
        self.engine.query(&format!("SELECT {columns} FROM {} {rest}", self.name), &[])
    }

    /// Adds a row. `values` is SQL, with a `?` for each of `bound`.
    pub fn insert(&mut self, columns: &str, values: &str, bound: &[Value]) -> Result<()> {
        self.run(&format!("INSERT INTO {} ({columns}) VALUES ({values})", self.name), bound)
    }

    pub fn run(&mut self, sql: &str, bound: &[Value]) -> Result<()> {
        self.engine.query(sql, bound).map(drop)
    }
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Int(number) => number.to_string(),
        other => other.as_str().unwrap_or_default().to_owned(),
    }
}

/// SQLite's drivers store a truth value as a number or as a word.
pub(super) fn is_true(value: &Value) -> bool {
    value.as_int().map_or_else(|| text(value).eq_ignore_ascii_case("true"), |number| number != 0)
}

/// The exact bytes of the file that holds a migration's up.
pub(super) fn up_bytes(migration: &Migration) -> &[u8] {
    migration.up_file().map_or(&[], |file| &file.bytes)
}
