//! SQL as text: tokens, statements, and hints of what a statement touches. Pure.

mod analyze;
mod assignments;
mod block;
mod client;
mod cursor;
mod hint;
mod lexer;
mod mentions;
mod spelling;
mod split;
mod statement;
mod token;
mod words;

pub use analyze::body_hints;
pub use assignments::assignments;
pub use hint::{CopiedColumn, Hint, Name, Subject};
pub use lexer::{code_tokens, tokens};
pub use mentions::{Mentions, mentions};
pub use spelling::same_definition;
pub use split::{KEEP_COMMENTS, split, split_from};
pub use statement::{Control, Statement};
pub use token::{Token, TokenKind};

/// The lexical rules that a text follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    /// SQLite.
    Sqlite,
    /// PostgreSQL.
    Postgres,
    /// MariaDB and MySQL.
    Mysql,
}

#[cfg(test)]
mod tests;
