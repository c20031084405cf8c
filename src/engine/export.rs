//! SQL for a file that both instep and the engine's own client can run, on any server.

use super::{Counters, Value};
use crate::Result;
use crate::schema::{Catalog, Key, Object};
use crate::sql::{self, Dialect, TokenKind};

/// Writing migrations. Each engine has it in `export.rs`.
pub trait Export {
    /// The statements that give a new database what this one has set outside any object.
    fn surroundings(&mut self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// The object without what ties it to one server: its definer, its database's name.
    fn portable(&self, object: &Object) -> Object {
        object.clone()
    }

    /// The objects with code whose definer is another role than this connection's.
    fn defined_by_others(&mut self, _schema: &Catalog) -> Result<Vec<Key>> {
        Ok(Vec::new())
    }

    /// Whether a table has rows that cannot be read back.
    fn has_unreadable_rows(&mut self, _table: &Object) -> bool {
        false
    }

    /// A constant, on one line, that puts into `column` exactly the value that `scan` gave.
    fn constant(&self, table: &Object, column: &str, value: &Value) -> String;

    /// What follows the columns of an `INSERT` that gives values to the table's auto-increment columns.
    fn overriding(&self, _table: &Object) -> &'static str {
        ""
    }

    /// `writes` between the statements that make constants mean the same in any session, and
    /// that let rows come in any order.
    fn writing_rows(&self, writes: Vec<String>) -> Vec<String>;

    /// The statements that set an object's counters. Its rows are in, and `highest` is the
    /// largest value in its auto-increment column.
    fn setting_counters(&self, object: &Object, counters: &Counters, highest: Option<i64>) -> Vec<String>;

    /// The text of a file that runs these statements.
    fn script(&self, statements: &[String]) -> String;
}

/// A statement with its terminator, which a closing line comment must not swallow.
pub(super) fn terminated(statement: &str, terminator: &str, dialect: Dialect) -> String {
    let ends_in_comment = sql::tokens(statement, dialect).last().is_some_and(|token| token.kind == TokenKind::Comment);
    format!("{statement}{}{terminator}\n", if ends_in_comment { "\n" } else { "" })
}
