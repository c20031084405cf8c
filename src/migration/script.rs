//! A run of SQL from a migration's file.

use super::file::extension;
use super::markers::{Marker, markers, wants_transaction};
use crate::Result;
use crate::sql::{self, Dialect, Statement};

/// SQL to run, and where it was written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Script {
    /// The decoded text, with its placeholders filled.
    pub sql: String,
    /// The path of its file, relative to the migration directory.
    pub file: String,
    /// The line of the file on which it starts, from 1.
    pub first_line: usize,
    /// False under a no-transaction marker.
    pub transaction: bool,
}

impl Script {
    /// The SQL that starts on `first_line` of `file`. It runs in a transaction unless it has a marker against that.
    pub(super) fn new(file: &str, first_line: usize, sql: String) -> Self {
        Self { transaction: wants_transaction(&sql), sql, file: file.to_owned(), first_line }
    }

    /// Its statements, with the lines that they have in the file.
    pub fn statements(&self, dialect: Dialect) -> Result<Vec<Statement>> {
        let split = |text, line| sql::split_from(text, dialect, line).map_err(|error| error.context(&self.file));
        if extension(&self.file) == "json" {
            // All of a JSON string is on one line of its file.
            let statements = sql::split(&self.sql, dialect)
                .map_err(|error| error.context(format!("{}: the SQL on line {}", self.file, self.first_line)))?;
            return Ok(statements.into_iter().map(|it| Statement { line: self.first_line, ..it }).collect());
        }
        // goose ends a statement at this marker, with or without a semicolon.
        let (mut statements, mut start, mut line) = (Vec::new(), 0, self.first_line);
        for end in markers(&self.sql).filter(|found| found.marker == Marker::StatementEnd) {
            statements.extend(split(&self.sql[start..end.span.start], line)?);
            (start, line) = (end.span.end, self.first_line + end.line);
        }
        statements.extend(split(&self.sql[start..], line)?);
        Ok(statements)
    }

    /// Whether it holds only comments.
    pub fn is_blank(&self) -> bool {
        is_blank(&self.sql)
    }
}

/// Whether the text holds only comments. The engine is not known yet, so those of either family count.
pub(super) fn is_blank(text: &str) -> bool {
    [Dialect::Postgres, Dialect::Mysql].into_iter().any(|dialect| {
        sql::tokens(text, dialect).all(|token| {
            token.is_symbol(";")
                || token.text.chars().all(sql::is_false_space)
                || token.is_trivia() && !token.text.starts_with("/*!") && !token.text.starts_with("/*M!")
        })
    })
}
