//! SQL as text: tokens, statements, and hints of what a statement touches. Pure.

mod hint;
mod statement;

pub use hint::{CopiedColumn, Hint, Name, Subject};
pub use statement::{Control, Statement};

/// The lexical rules that a text follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    /// SQLite.
    Sqlite,
    /// PostgreSQL.
    Postgres,
    /// MariaDB and MySQL.
    Mysql,
}
