//! One statement of a script, as the engine's own client would send it.

use super::{Dialect, Hint, Token, gist, tokens};

/// A statement, without its terminator or the comments before it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Statement {
    /// The text to send.
    pub sql: String,
    /// The line of the script on which it starts, from 1.
    pub line: usize,
    /// The rows that follow `COPY ... FROM stdin`, without the closing `\.`.
    pub copy_data: Option<String>,
    /// Set when the statement opens or closes a transaction.
    pub control: Option<Control>,
    /// What it seems to do, in order. Empty when it changes neither schema, rows nor session.
    pub hints: Vec<Hint>,
}

impl Statement {
    /// The tokens that the grammar sees. An `INSERT` of a megabyte or more lacks most of its rows: see [`gist`].
    pub fn tokens(&self, dialect: Dialect) -> Vec<Token<'_>> {
        gist(&self.sql, dialect)
    }

    /// The first `count` of its [`tokens`](Self::tokens). The rest is not read, however long it is.
    pub fn first_tokens(&self, count: usize, dialect: Dialect) -> Vec<Token<'_>> {
        tokens(&self.sql, dialect).filter(|token| !token.is_trivia()).take(count).collect()
    }

    /// Whether its text starts with this keyword.
    pub fn starts_with(&self, keyword: &str) -> bool {
        starts_with(&self.sql, keyword)
    }

    /// Whether it runs code, or was not understood, and so may do anything.
    pub fn is_opaque(&self) -> bool {
        self.hints.iter().any(Hint::is_opaque)
    }
}

/// Whether a statement starts with this keyword. Quick, however long the statement is.
pub fn starts_with(sql: &str, keyword: &str) -> bool {
    sql.trim_start().get(..keyword.len()).is_some_and(|start| start.eq_ignore_ascii_case(keyword))
}

/// A script's own transaction control. Savepoints are ordinary statements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    /// `BEGIN`, `START TRANSACTION`.
    Begin,
    /// `COMMIT`, `END`.
    Commit,
    /// `ROLLBACK`, `ABORT`.
    Rollback,
}
