//! What each engine needs in order to go through a table in key order, a batch at a time.

use std::time::Duration;

use super::{Value, mysql, postgres};
use crate::schema::{Column, Object};
use crate::sql::Dialect;

/// How an engine's SQL walks a table.
#[derive(Clone, Copy)]
pub struct Walk(pub Dialect);

impl Walk {
    /// A quoted name, for SQL that is written without a connection.
    pub fn quote(self, name: &str) -> String {
        let mark = if self.0 == Dialect::Mysql { "`" } else { "\"" };
        format!("{mark}{}{mark}", name.replace(mark, &mark.repeat(2)))
    }

    /// SQL for a value that a query returned.
    pub fn literal(self, value: &Value) -> String {
        match (self.0, value) {
            (Dialect::Mysql, _) => mysql::literal(value),
            // A bare string takes the column's type, be that a boolean.
            (Dialect::Postgres, Value::Int(number)) => format!("'{number}'"),
            (Dialect::Postgres, _) => postgres::constant(value),
            (Dialect::Sqlite, Value::Null) => "NULL".to_owned(),
            (Dialect::Sqlite, Value::Int(number)) => number.to_string(),
            (Dialect::Sqlite, Value::Real(number)) => format!("{number:e}").replace("inf", "9e999"),
            (Dialect::Sqlite, Value::Text(text)) if !text.contains('\0') => format!("'{}'", text.replace('\'', "''")),
            (Dialect::Sqlite, Value::Blob(bytes)) => format!("x'{}'", hex::encode(bytes)),
            (Dialect::Sqlite, _) => format!("(x'{}' || '')", hex::encode(value.as_bytes().unwrap_or_default())),
        }
    }

    /// SQL for a key column that sorts as it compares, and reads back exactly.
    pub fn key(self, column: &Column) -> String {
        let name = self.quote(&column.name);
        match column.data_type.split(['(', ' ']).next() {
            Some("enum" | "set" | "bit") if self.0 == Dialect::Mysql => format!("({name} + 0)"),
            Some("float") if self.0 == Dialect::Mysql => format!("CAST({name} AS DOUBLE)"),
            _ => name,
        }
    }

    /// The condition that `key` comes after `values`.
    pub fn after(self, key: &[String], values: &[String]) -> String {
        self.compare(key, values, ">", ">")
    }

    /// The condition that `key` comes no later than `values`.
    pub fn up_to(self, key: &[String], values: &[String]) -> String {
        self.compare(key, values, "<", "<=")
    }

    fn compare(self, key: &[String], values: &[String], strictly: &str, at_last: &str) -> String {
        if self.0 != Dialect::Mysql {
            return format!("({}) {at_last} ({})", key.join(", "), values.join(", "));
        }
        // MariaDB uses no index for a comparison of rows.
        key.iter().zip(values).rev().fold(String::new(), |rest, (column, value)| match rest.is_empty() {
            true => format!("{column} {at_last} {value}"),
            false => format!("({column} {strictly} {value} OR {column} = {value} AND {rest})"),
        })
    }

    /// The condition that `key` is one of `rows`.
    pub fn among(self, key: &[String], rows: &[Vec<String>]) -> String {
        if let [column] = key {
            return format!("{column} IN ({})", rows.concat().join(", "));
        }
        let equals =
            |row: &Vec<String>| key.iter().zip(row).map(|(it, value)| format!("{it} = {value}")).collect::<Vec<_>>();
        format!("({})", rows.iter().map(|row| equals(row).join(" AND ")).collect::<Vec<_>>().join(" OR "))
    }

    /// The statement that prepares the session.
    pub fn setup(self) -> Option<&'static str> {
        match self.0 {
            // A check at the end would come after the rows are committed.
            Dialect::Sqlite => Some("PRAGMA foreign_keys = ON"),
            // A batch that a crash of the server loses takes its progress along, and is done again.
            Dialect::Postgres => Some("SET synchronous_commit = off"),
            Dialect::Mysql => None,
        }
    }

    /// The statement that opens a batch's transaction.
    pub fn begin(self) -> &'static str {
        match self.0 {
            Dialect::Sqlite => "BEGIN IMMEDIATE",
            Dialect::Postgres => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Dialect::Mysql => "START TRANSACTION",
        }
    }

    /// The statement that opens a transaction in which to write, at the session's own isolation level.
    pub fn begin_plainly(self) -> &'static str {
        if self.0 == Dialect::Postgres { "BEGIN" } else { self.begin() }
    }

    /// How long to rest after each second of work. SQLite's writers do not queue: they look again every 100 ms.
    pub fn breather(self) -> Duration {
        Duration::from_millis(if self.0 == Dialect::Sqlite { 120 } else { 0 })
    }

    /// Whether a rollback takes back writes to this table.
    pub fn rolls_back(self, table: &Object) -> bool {
        self.0 != Dialect::Mysql
            || !["MyISAM", "Aria", "MEMORY"].iter().any(|it| table.sql.contains(&format!(") ENGINE={it}")))
    }
}
