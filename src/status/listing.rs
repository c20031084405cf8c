//! The migrations of a directory and of a ledger, each with its state.

use std::collections::HashSet;
use std::fmt;

use serde::Serialize;

use super::squashes;
use crate::database::{self, Crash, Database};
use crate::ledger::{LogEntry, Outcome};
use crate::migration::Set;
use crate::words::count;
use crate::{Result, plan};

/// Where a migration stands in a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It is applied.
    Active,
    /// It is in the directory, and not applied.
    Pending,
    /// It was undone, and the directory lacks it.
    Inactive,
    /// It stopped half-way.
    Crashed,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Pending => "pending",
            Self::Inactive => "inactive",
            Self::Crashed => "crashed",
        })
    }
}

/// A migration of the directory or of the ledger.
#[derive(Debug, Clone, Serialize)]
pub struct Listed {
    /// Its whole name.
    pub name: String,
    /// Where it stands.
    pub state: State,
    /// Whether the directory has it.
    pub in_directory: bool,
    /// It is active, and its up is not the one that ran.
    pub edited: bool,
    /// When it was applied, if it is active.
    pub applied_at: Option<String>,
}

/// A migration whose backfill has begun and not ended.
#[derive(Debug, Clone, Serialize)]
pub struct Interrupted {
    /// Its name.
    pub migration: String,
    /// The rows that it has gone through.
    pub rows: u64,
    /// A run is at work on it now.
    pub running: bool,
}

impl fmt::Display for Interrupted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (migration, rows) = (&self.migration, count(self.rows, "row"));
        match self.running {
            true => write!(f, "the backfill of {migration} is under way, and has gone through {rows}"),
            false if self.rows == 0 => write!(f, "{migration} was interrupted; the next load or deploy resumes it"),
            false => write!(f, "the backfill of {migration} stopped after {rows}; the next load or deploy resumes it"),
        }
    }
}

/// Where a database stands against a set.
#[derive(Debug, Clone, Serialize)]
pub struct Status {
    /// The set in its order, and then what only the ledger has.
    pub migrations: Vec<Listed>,
    /// The migration that stopped half-way, if one did.
    pub crash: Option<Crash>,
    /// Who is running migrations right now.
    pub running: Option<String>,
    /// The step at which the last run was killed, where the engine rolled that run back.
    pub interrupted: Option<LogEntry>,
    /// The backfill that has begun and not ended.
    pub backfill: Option<Interrupted>,
}

impl Status {
    fn names(&self, chosen: impl Fn(&Listed) -> bool) -> Vec<String> {
        self.migrations.iter().filter(|listed| chosen(listed)).map(|listed| listed.name.clone()).collect()
    }

    /// What the directory has and the database lacks.
    pub fn pending(&self) -> Vec<String> {
        self.names(|listed| listed.state == State::Pending)
    }

    /// What the database has applied and the directory lacks.
    pub fn unknown(&self) -> Vec<String> {
        self.names(|listed| listed.state == State::Active && !listed.in_directory)
    }

    /// What was edited after it was applied.
    pub fn edited(&self) -> Vec<String> {
        self.names(|listed| listed.edited)
    }
}

/// The backfill that has begun and not ended, if there is one.
pub fn backfill(db: &mut Database) -> Result<Option<Interrupted>> {
    let (Some(journal), Some(progress)) = (db.ledger.journal().step()?, db.ledger.journal().progress()?) else {
        return Ok(None);
    };
    Ok(Some(Interrupted { migration: journal.migration, rows: progress.rows, running: db.running()?.is_some() }))
}

/// The highest of the database's active migrations.
pub fn version(db: &Database) -> Option<&str> {
    let numbers = |name: &str| {
        let version = name.trim_start_matches(['V', 'B']).split(char::is_alphabetic).next().unwrap_or_default();
        version.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect::<Vec<u128>>()
    };
    let names = db.records().active().into_iter().map(|record| record.name.as_str());
    names.max_by_key(|name| (numbers(name), *name))
}

/// Where the database stands against `set`.
pub fn status(db: &mut Database, set: &Set) -> Result<Status> {
    let (crash, running) = (database::crash(db)?, db.running()?);
    let files = set.effective(&|name| db.records().is_active(name));
    let (refilled, mut migrations) = (plan::with_other_placeholders(db, files.iter().copied())?, Vec::new());
    for file in &files {
        let record = db.records().get(&file.name).filter(|record| record.is_active);
        migrations.push(Listed {
            name: file.name.clone(),
            state: if record.is_some() { State::Active } else { State::Pending },
            in_directory: true,
            edited: record.is_some_and(|record| !record.ran(file)) || refilled.contains(&file.name),
            applied_at: record.map(|record| record.applied_at.clone()),
        });
    }
    let listed: HashSet<&str> = files.iter().map(|file| file.name.as_str()).collect();
    let absent = |name: &str, state, applied_at| Listed {
        name: name.to_owned(),
        state,
        in_directory: false,
        edited: false,
        applied_at,
    };
    for record in db.records().list().into_iter().filter(|record| !listed.contains(record.name.as_str())) {
        migrations.push(absent(
            &record.name,
            if record.is_active { State::Active } else { State::Inactive },
            record.is_active.then(|| record.applied_at.clone()),
        ));
    }
    squashes::correct_listing(db, &files, &mut migrations)?;
    if let Some(crash) = &crash {
        match migrations.iter_mut().find(|listed| listed.name == crash.migration) {
            Some(listed) => listed.state = State::Crashed,
            None => migrations.push(absent(&crash.migration, State::Crashed, None)),
        }
    }
    let last = db.log(Some(1))?.pop();
    let backfill = backfill(db)?;
    let interrupted = last.filter(|last| {
        last.outcome == Outcome::Unfinished && crash.is_none() && running.is_none() && backfill.is_none()
    });
    Ok(Status { migrations, crash, running, interrupted, backfill })
}
