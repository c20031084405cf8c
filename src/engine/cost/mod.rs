//! What a statement costs the application: rewrites, scans and the locks that others wait behind.
//!
//! A server is asked, by running the statement on a scratch database. SQLite is judged by the result.

mod mysql;
mod postgres;
mod rebuild;

pub use rebuild::{of_alteration, of_statement};

use super::Engine;
use crate::Result;
use crate::schema::{Column, Object, Part};
use crate::sql::{Dialect, Name, Statement};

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

/// The meter for an engine. SQLite has none.
pub fn meter(dialect: Dialect) -> Option<Box<dyn Meter>> {
    match dialect {
        Dialect::Sqlite => None,
        Dialect::Postgres => Some(Box::new(postgres::Meter::default())),
        Dialect::Mysql => Some(Box::new(mysql::Meter::default())),
    }
}

/// Who waits behind a lock, as the subject of "wait".
pub fn waiters(stops_reads: bool) -> &'static str {
    if stops_reads { "reads and writes" } else { "writes" }
}

const NEW_COLUMN: &str = "add a column of the new type, fill it with a backfill, and move the code over to it";
const PLAIN_COLUMN: &str = "add a plain column, set its default in a second statement, and fill it with a backfill";
const QUIET_HOUR: &str = "do it while the application is stopped or quiet";
