//! Reads the warnings of a script's statements. sqlx does not pass on their number, so each has to be asked about.

use std::collections::HashSet;

use super::connection::{Connection, number};
use super::row::{cell, values};
use crate::Result;
use crate::engine::{Notice, Row, Severity};
use crate::sql::{Dialect, Hint, Statement, tokens};

const SHOW: &str = "SHOW WARNINGS";
/// Only a statement that uses a table empties the server's list of warnings.
const CLEAR: &str = "DO (SELECT 1 FROM (SELECT 1) t)";
/// A longer statement may be just as long as a packet can be.
const LONGEST_WITH_FETCH: usize = 8000;
const SYNTAX_ERROR: u16 = 1064;

/// The warnings of the running script.
#[derive(Default)]
pub(super) struct Warnings {
    pub notices: Vec<Notice>,
    /// The statements whose outcome the next one reads, so that nothing may come between them.
    undisturbed: HashSet<String>,
}

/// When to ask for one statement's warnings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fetch {
    Never,
    Afterwards,
    /// In the statement's own round trip, which spares a seed file half of its time.
    Alongside,
}

impl Warnings {
    /// Starts on a script that is to run on `conn`.
    pub fn start(conn: &mut Connection, statements: &[Statement]) -> Self {
        conn.queue(CLEAR);
        let reads_outcome = |statement: &Statement| {
            let sql = statement.sql.to_ascii_lowercase();
            ["row_count", "found_rows", "warning_count", "diagnostics"].iter().any(|word| sql.contains(word))
        };
        let before = statements.windows(2).filter(|pair| reads_outcome(&pair[1])).map(|pair| pair[0].sql.clone());
        Self { undisturbed: before.collect(), notices: Vec::new() }
    }

    pub fn fetch(&self, statement: &Statement) -> Fetch {
        match statement.hints.first() {
            _ if self.undisturbed.contains(&statement.sql) => Fetch::Never,
            Some(Hint::Insert(_)) if statement.sql.len() <= LONGEST_WITH_FETCH && is_single(&statement.sql) => {
                Fetch::Alongside
            }
            _ => Fetch::Afterwards,
        }
    }

    /// Runs a statement, and notes its warnings.
    pub fn execute(&mut self, conn: &mut Connection, sql: &str, fetch: Fetch) -> Result<()> {
        let rows = match fetch {
            Fetch::Never => return conn.execute(sql),
            Fetch::Alongside => match last_result(conn, &format!("{sql}\n;{SHOW}")) {
                // Nothing has run. The error of the bare statement quotes only the user's text.
                Err(failure) if number(&failure) == Some(SYNTAX_ERROR) => return conn.execute(sql),
                rows => rows?,
            },
            Fetch::Afterwards => {
                conn.execute(sql)?;
                conn.rows(SHOW)?
            }
        };
        for row in &rows {
            let severity = match cell(row, 0).as_str() {
                "Note" => Severity::Notice,
                "Warning" => Severity::Warning,
                // The statement has succeeded, so an error is one that was handled earlier.
                _ => continue,
            };
            Notice { severity, message: cell(row, 2) }.add_to(&mut self.notices);
        }
        if rows.is_empty() { Ok(()) } else { conn.execute(CLEAR) }
    }
}

/// Under another `DELIMITER` one statement may be several, and a syntax error may then come after some have run.
fn is_single(sql: &str) -> bool {
    !sql.contains(';') || !tokens(sql, Dialect::Mysql).any(|token| token.is_symbol(";"))
}

fn last_result(conn: &mut Connection, sql: &str) -> Result<Vec<Row>> {
    let (mut last, mut rows) = (Vec::new(), Vec::new());
    conn.stream(sql, &mut |row| match row {
        Some(row) => rows.push(values(row)),
        None => last = std::mem::take(&mut rows),
    })?;
    Ok(last)
}
