//! The `backfill` operation: an update of a whole table, in batches.

use serde::Deserialize;
use serde_json::{Map, Value as Json, json};

use crate::sql::{Dialect, TokenKind, code_tokens};
use crate::{Error, Result};

/// Sets columns of a table's rows, in short transactions.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Backfill {
    pub table: String,
    /// Each column with the SQL expression that it gets, in written order.
    #[serde(deserialize_with = "assignments")]
    pub set: Vec<(String, String)>,
    /// The SQL condition on the rows to change.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The rows that one transaction goes through. Without it, batches are sized by how long they take.
    pub batch: Option<u32>,
    #[serde(default)]
    pub pause_ms: u32,
    /// Add the column [`Backfill::MARK`] if the table lacks it.
    #[serde(default)]
    pub mark: bool,
    /// The path of its file, relative to the migration directory.
    #[serde(skip)]
    pub file: String,
    /// The line on which it starts, from 1.
    #[serde(skip)]
    pub line: usize,
}

fn assignments<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<(String, String)>, D::Error> {
    let assignment = |(column, value): (String, Json)| match value {
        Json::String(expression) => Ok((column, expression)),
        Json::Number(_) | Json::Bool(_) | Json::Null => Ok((column, value.to_string())),
        _ => Err(serde::de::Error::custom(format!("`{column}` needs a SQL expression in a string"))),
    };
    Map::deserialize(from)?.into_iter().map(assignment).collect()
}

impl Backfill {
    /// The column in which a changed row records the migration.
    pub const MARK: &str = "migration_version";

    /// What it does to rows, on one line. Its pace is left out, so that tuning it is no edit of the migration.
    pub fn text(&self) -> String {
        json!({ "op": "backfill", "table": self.table, "set": self.set, "where": self.condition, "mark": self.mark })
            .to_string()
    }

    /// The field that makes no sense, and why.
    pub(super) fn fault(&self) -> Option<(&'static str, &'static str)> {
        let faults = [
            (self.table.is_empty(), "table", "it is empty"),
            (self.set.is_empty(), "set", "it names no column"),
            (self.batch == Some(0), "batch", "it has to be at least 1"),
        ];
        faults.into_iter().find(|(holds, ..)| *holds).map(|(_, field, fault)| (field, fault))
    }

    /// Fails unless each piece of SQL is one expression, which cannot reach out of the parentheses that it gets.
    pub fn check(&self, dialect: Dialect) -> Result<()> {
        let set = self.set.iter().map(|(column, sql)| (format!("the value of {column}"), sql));
        for (what, sql) in set.chain(self.condition.iter().map(|sql| ("`where`".to_owned(), sql))) {
            let (tokens, mut depth) = (code_tokens(sql, dialect), 0);
            let stays_inside = tokens.iter().all(|token| {
                depth += i32::from(token.is_symbol("(")) - i32::from(token.is_symbol(")"));
                depth >= 0 && !token.is_symbol(";") && token.kind != TokenKind::Unterminated
            });
            if tokens.is_empty() || !stays_inside || depth != 0 {
                return Err(Error::input(format!(
                    "{}:{}: {what} is not one SQL expression: {sql}",
                    self.file, self.line
                ))
                .hint("close its quotes and parentheses, and leave out any semicolon; an empty text is ''"));
            }
        }
        Ok(())
    }
}
