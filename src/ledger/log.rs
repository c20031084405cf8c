//! The run log: a row for each migration applied or undone.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::tables::{Batch, LOG, text};
use crate::Result;
use crate::clock::now;
use crate::engine::Engine;

/// Which way a migration ran.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// It was applied.
    Up,
    /// It was undone.
    Down,
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Up { "up" } else { "down" })
    }
}

/// How a logged step ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It is running, or its run was killed.
    Unfinished,
    /// It succeeded.
    Done,
    /// It was recorded without being run.
    Falsified,
    /// Another tool ran it.
    Adopted,
    /// It stopped half-way, to be resumed.
    Interrupted,
    /// It failed.
    Failed,
    /// It was taken back, because its run failed or was killed.
    BackedOut,
}

impl Outcome {
    const NAMES: [(Self, &str); 7] = [
        (Self::Interrupted, "interrupted"),
        (Self::Unfinished, "unfinished"),
        (Self::Done, "done"),
        (Self::Falsified, "falsified"),
        (Self::Adopted, "adopted"),
        (Self::Failed, "failed"),
        (Self::BackedOut, "backed out"),
    ];
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES.iter().find(|(outcome, _)| outcome == self).map_or("", |(_, name)| name))
    }
}

/// One row of the log. Times are UTC, in RFC 3339.
#[derive(Debug, Clone, Serialize)]
pub struct LogEntry {
    /// Its place in the log, from 1.
    pub number: i64,
    /// The migration.
    pub name: String,
    /// Which way it ran.
    pub direction: Direction,
    /// When it started.
    pub started_at: String,
    /// When it ended, if it did.
    pub ended_at: Option<String>,
    /// The machine that ran it.
    pub host: String,
    /// How it ended.
    pub outcome: Outcome,
}

/// The log, or its last rows, oldest first.
pub(super) fn read(engine: &mut dyn Engine, limit: Option<u32>) -> Result<Vec<LogEntry>> {
    let limit = limit.map_or(String::new(), |limit| format!("LIMIT {limit}"));
    let columns = "number, name, direction, started_at, ended_at, host, outcome";
    let rows = LOG.select(engine, columns, &format!("ORDER BY number DESC {limit}"), &[])?;
    let entries = rows.into_iter().rev().map(|row| {
        let outcome = Outcome::NAMES.iter().find(|(_, name)| row[6].as_str() == Some(name));
        LogEntry {
            number: row[0].as_int().unwrap_or(0),
            name: text(&row[1]),
            direction: if row[2].as_str() == Some("up") { Direction::Up } else { Direction::Down },
            started_at: text(&row[3]),
            ended_at: Some(text(&row[4])).filter(|time| !time.is_empty()),
            host: text(&row[5]),
            outcome: outcome.map_or(Outcome::Unfinished, |(outcome, _)| *outcome),
        }
    });
    Ok(entries.collect())
}

/// Gives every stored row that is unfinished this outcome.
pub(super) fn close_unfinished(engine: &mut dyn Engine, outcome: Outcome) -> Result<()> {
    // To read the log is far quicker than to go through it with locks.
    let unfinished = [Outcome::Unfinished.to_string().into()];
    if LOG.select(engine, "1", "WHERE outcome = ? LIMIT 1", &unfinished)?.is_empty() {
        return Ok(());
    }
    let sql = format!("UPDATE {} SET outcome = ? WHERE outcome = ?", LOG.name(engine));
    engine.query(&sql, &[outcome, Outcome::Unfinished].map(|outcome| outcome.to_string().into())).map(drop)
}

/// The rows that this run has added to the log.
#[derive(Default)]
pub struct Log {
    entries: BTreeMap<i64, LogEntry>,
    /// The numbers of the rows that were added or closed since the last commit.
    unwritten: Vec<i64>,
    last_stored: i64,
}

impl Log {
    /// Adds an unfinished row, and returns its number.
    pub fn start(&mut self, engine: &mut dyn Engine, name: &str, direction: Direction) -> Result<i64> {
        if self.entries.is_empty() {
            self.last_stored = LOG.last(engine)?;
        }
        let number = self.entries.last_key_value().map_or(self.last_stored, |(number, _)| *number) + 1;
        let host = gethostname::gethostname().to_string_lossy().into_owned();
        let (name, outcome) = (name.to_owned(), Outcome::Unfinished);
        let entry = LogEntry { number, name, direction, started_at: now(), ended_at: None, host, outcome };
        self.entries.insert(number, entry);
        self.unwritten.push(number);
        Ok(number)
    }

    /// Closes a row of this run. One that is closed keeps its end time.
    pub fn end(&mut self, number: i64, outcome: Outcome) {
        if let Some(entry) = self.entries.get_mut(&number) {
            entry.ended_at.get_or_insert_with(now);
            entry.outcome = outcome;
            self.unwritten.push(number);
        }
    }

    /// Adds a closed row for a migration that is recorded and not run.
    pub fn add(&mut self, engine: &mut dyn Engine, name: &str, direction: Direction, outcome: Outcome) -> Result<()> {
        self.start(engine, name, direction).map(|number| self.end(number, outcome))
    }

    pub(super) fn committed(&mut self) {
        self.last_stored = self.unwritten.drain(..).fold(self.last_stored, i64::max);
    }

    pub(super) fn writes(&mut self, engine: &dyn Engine) -> Batch {
        self.unwritten.sort_unstable();
        self.unwritten.dedup();
        let rows = self.unwritten.iter().filter_map(|number| self.entries.get(number)).cloned().map(|entry| {
            let (direction, outcome) = (entry.direction.to_string(), entry.outcome.to_string());
            let texts =
                [entry.name, direction, entry.started_at, entry.ended_at.unwrap_or_default(), entry.host, outcome];
            std::iter::once(entry.number.into()).chain(texts.map(Into::into)).collect()
        });
        let stored = self.unwritten.iter().filter(|&&number| number <= self.last_stored);
        LOG.writes(engine, stored.map(|&number| number.into()), rows.collect())
    }
}
