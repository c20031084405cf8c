//! One statement of a script, as the engine's own client would send it.

use super::Hint;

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
