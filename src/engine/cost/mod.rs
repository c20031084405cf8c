//! What a change to a table costs the application on each engine: long locks and rewrites.

mod mysql;
mod postgres;
mod sqlite;

use super::phrase::Words;
use crate::schema::{Column, Object, Part};
use crate::sql::{Dialect, Statement};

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
    /// The migration's statements that name the table.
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
}

/// A cost, and how to avoid it.
pub struct Cost {
    pub wait: Wait,
    /// The column or part that causes it, if one does.
    pub subject: String,
    /// What the migration does, starting with a verb.
    pub what: String,
    pub advice: &'static str,
}

impl Cost {
    fn new(wait: Wait, subject: &str, what: String, advice: &'static str) -> Self {
        Self { wait, subject: subject.to_owned(), what, advice }
    }
}

const NEW_COLUMN: &str = "add a column of the new type, fill it with a backfill, and move the code over to it";
const QUIET_HOUR: &str = "do it while the application is stopped or quiet";

/// The costs of what a migration did to one table.
pub fn of_alteration(alteration: &Alteration, dialect: Dialect) -> Vec<Cost> {
    match dialect {
        Dialect::Sqlite => sqlite::of_alteration(alteration),
        Dialect::Postgres => postgres::of_alteration(alteration),
        Dialect::Mysql => mysql::of_alteration(alteration),
    }
}

/// The cost of a statement that leaves no trace in the schema.
pub fn of_statement(statement: &Statement, dialect: Dialect) -> Option<Cost> {
    let words = Words::of(statement, dialect);
    let (wait, what, advice) = match dialect {
        Dialect::Sqlite => sqlite::of_statement(&words),
        Dialect::Postgres => postgres::of_statement(&words),
        Dialect::Mysql => mysql::of_statement(&words),
    }?;
    Some(Cost::new(wait, "", what.to_owned(), advice))
}
