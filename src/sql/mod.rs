//! SQL as text: tokens, statements, and hints of what a statement touches. Pure.

mod analyze;
mod assignments;
mod block;
mod client;
mod cursor;
mod hint;
mod lexer;
mod mentions;
mod partitions;
mod pasted;
mod spelling;
mod split;
mod statement;
mod token;
mod values;
mod words;

pub use analyze::body_hints;
pub use assignments::assignments;
pub use hint::{CopiedColumn, Hint, Name, Subject};
pub use lexer::{code_tokens, tokens};
pub use mentions::mentions;
pub use partitions::PartitionList;
pub use pasted::{is_false_space, pasted_hint, pasted_hint_in_code, with_true_spaces};
pub use spelling::same_definition;
pub use split::{KEEP_COMMENTS, MAX_NESTING, split, split_from};
pub use statement::{Control, Statement};
pub use token::{Token, TokenKind};
pub use values::ValuesList;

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
