//! What a statement costs the application: rewrites, scans and the locks that others wait behind.
//!
//! A server is asked, by running the statement on a scratch database. SQLite is judged by the result.

use serde::Serialize;

use super::Engine;
use crate::Result;
use crate::schema::{Column, Object, Part};
use crate::sql::{Hint, Name, Statement, Subject, Token};

/// What one migration did to a table that has rows.
pub struct Alteration<'a> {
    pub before: &'a Object,
    pub after: &'a Object,
    /// Each column that stays, before and after.
    pub kept: Vec<(&'a Column, &'a Column)>,
    pub added: Vec<&'a Column>,
    pub dropped: Vec<&'a Column>,
    /// The parts that it did not have, under any name.
    pub parts: Vec<&'a Part>,
    /// The migration's statements that name the table or change the session.
    pub statements: Vec<&'a Statement>,
}

impl Alteration<'_> {
    pub(super) fn hints(&self) -> impl Iterator<Item = &Hint> {
        self.statements.iter().flat_map(|statement| &statement.hints)
    }

    /// Whether the migration takes the table away, and puts another in its place.
    pub(super) fn is_replaced(&self) -> bool {
        let (before, after) = (&self.before.key, &self.after.key);
        self.hints().any(|hint| match hint {
            Hint::Drop(Subject::Table, name) => name.name.eq_ignore_ascii_case(&before.name),
            Hint::Rename { from, .. } => before == after && from.name.eq_ignore_ascii_case(&after.name),
            _ => false,
        })
    }
}

/// What has to wait for a lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Blocks {
    /// Writes to the rows that the statement has changed.
    Rows,
    /// All writes to the table.
    Writes,
    /// Reads and writes.
    ReadsAndWrites,
}

/// Why a change keeps others waiting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// An index is built under a lock.
    Index,
    /// Every row is checked under a lock.
    Scan,
    /// Every row is written anew.
    Rewrite,
    /// A lock is asked for outright.
    Lock,
    /// An index or a partition is removed under a lock that it does not need.
    Removal,
}

/// A cost, and how to avoid it.
#[derive(Debug, Clone)]
pub struct Cost {
    pub wait: Wait,
    /// The table on whose size or use the cost depends. It costs nothing while that table is new.
    pub table: Name,
    /// What the migration does, starting with a verb.
    pub what: String,
    pub advice: &'static str,
}

/// A lock that keeps the application from writing to a table, view or sequence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lock {
    pub table: Name,
    /// It keeps readers out too.
    pub stops_reads: bool,
}

/// What the server showed of one statement.
#[derive(Debug, Clone, Default)]
pub struct Measurement {
    pub costs: Vec<Cost>,
    /// The tables that it went through in full. A plain query or write is not measured.
    pub scanned: Vec<Name>,
    /// The locks that earlier statements of its transaction hold, other than those that `costs` speak of.
    pub held: Vec<Lock>,
}

/// Runs scripts on a scratch database, one after the other, and measures each statement.
pub trait Meter {
    /// Returns a reading for each statement. `in_transaction` is false under a no-transaction marker.
    fn run(&mut self, engine: &mut dyn Engine, script: &[Statement], in_transaction: bool) -> Result<Vec<Measurement>>;
}

/// What changes cost on one engine. Each has it in `cost`.
pub trait CostModel: Sync {
    /// What waits for a table that the DDL statement with these tokens changes, if anything does.
    fn ddl_lock(&self, tokens: &[Token]) -> Option<Blocks>;

    /// Whether dropping a column writes every row anew.
    fn drop_column_rewrites(&self) -> bool {
        false
    }

    /// Whether `INSERT ... SELECT` keeps writers from the rows that it reads.
    fn copy_locks_source(&self) -> bool {
        false
    }

    /// A new meter, where the server can show what a statement costs.
    fn meter(&self) -> Option<Box<dyn Meter>> {
        None
    }

    /// How a change rewrites its table where no meter shows it, and the safe way.
    fn rewrite_by_alteration(&self, change: &Alteration) -> Option<(String, &'static str)> {
        let is_copied = change.is_replaced() && change.hints().any(|hint| matches!(hint, Hint::Copy { .. }));
        let what =
            format!("replaces {} with a copy, so writes that come meanwhile wait, fail or are lost", change.after.key);
        is_copied.then_some((what, "change the table with ALTER TABLE, or do it while the application is stopped"))
    }

    /// How a statement that leaves no trace in the schema rewrites tables where no meter shows it, and the safe way.
    fn rewrite_by_statement(&self, _statement: &Statement) -> Option<(String, &'static str)> {
        None
    }
}

/// Who waits behind a lock, as the subject of "wait".
pub fn waiters(stops_reads: bool) -> &'static str {
    if stops_reads { "reads and writes" } else { "writes" }
}

pub(super) const NEW_COLUMN: &str =
    "add a column of the new type, fill it with a backfill, and move the code over to it";
pub(super) const PLAIN_COLUMN: &str =
    "add a plain column, set its default in a second statement, and fill it with a backfill";
pub(super) const QUIET_HOUR: &str = "do it while the application is stopped or quiet";
