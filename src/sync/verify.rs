//! Where a database stands against a set, and the check that an application runs at startup. It never writes.

use std::collections::HashSet;

use serde::Serialize;

use super::{Database, Direction, Drift, Interrupted, LogEntry, Outcome, State};
use crate::engine::Access;
use crate::migration::Set;
use crate::protected::unfinished::by_hand;
use crate::schema::{Kind, without_public};
use crate::words::shell_operand;
use crate::{Error, ErrorKind, Result};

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

/// A migration that stopped half-way.
#[derive(Debug, Clone, Serialize)]
pub struct Crash {
    /// Its name.
    pub migration: String,
    /// Which way it was going.
    pub direction: Direction,
    /// The last statement known to have started.
    pub reached: Option<String>,
    /// It is on a protected database, where it is not backed out: the next run goes on with it.
    pub resumable: bool,
    /// The way out, where that is the user's to take.
    #[serde(skip)]
    by_hand: Option<String>,
}

impl Crash {
    /// The refusal to go on before it is repaired.
    pub fn error(&self) -> Error {
        let doing = if self.direction == Direction::Up { "applied" } else { "undone" };
        let how = if self.resumable { "is unfinished: it stopped" } else { "crashed" };
        let error = Error::new(ErrorKind::Crashed, format!("{} {how} while it was being {doing}", self.migration));
        let error = self.reached.iter().fold(error, |error, place| error.detail(format!("It reached {place}")));
        error.hint(match (&self.by_hand, self.resumable, self.direction) {
            (Some(way_out), ..) => way_out.clone(),
            (None, true, Direction::Up) => "`instep deploy` goes on from there".to_owned(),
            (None, true, Direction::Down) => {
                format!("`instep step --down {}` goes on from there", shell_operand(&self.migration))
            }
            (None, false, _) => "back it out with `instep repair`".to_owned(),
        })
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

/// A table that is not at the version that the code expects.
#[derive(Debug, Clone, Serialize)]
pub struct Mismatch {
    /// The table.
    pub table: String,
    /// The version that the code expects.
    pub expected: u32,
    /// The version in the database.
    pub found: u32,
}

/// What [`Database::verify`] found.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Verification {
    /// What the code has and the database lacks.
    pub pending: Vec<String>,
    /// What the database has and the code lacks.
    pub unknown: Vec<String>,
    /// What was edited after it was applied.
    pub edited: Vec<String>,
    /// The tables at other versions than expected.
    pub mismatches: Vec<Mismatch>,
    /// The migration that stopped half-way, if one did.
    pub crash: Option<Crash>,
    /// The backfill that has begun and not ended. Its migration is pending.
    pub backfill: Option<Interrupted>,
    /// The objects that were changed with no migration.
    pub drift: Vec<Drift>,
    /// What the check could not see.
    pub unchecked: Vec<String>,
}

impl Verification {
    /// Whether code and database are at the same version.
    pub fn is_current(&self) -> bool {
        self.pending.is_empty() && self.unknown.is_empty() && self.edited.is_empty() && self.mismatches.is_empty()
    }

    /// Whether the database is what its ledger says.
    pub fn is_sound(&self) -> bool {
        self.crash.is_none() && self.drift.is_empty()
    }
}

impl Database {
    /// The step that a journal is left of. For a reader, its run may still be going.
    pub(super) fn crash(&mut self) -> Result<Option<Crash>> {
        let (Some(journal), None) = (self.ledger.journal()?, self.ledger.progress()?) else { return Ok(None) };
        let checkpoint = self.ledger.checkpoint()?;
        let reached =
            checkpoint.as_ref().map(|it| it.at.place.as_str()).or(self.ledger.reached().map(|(_, place)| place));
        let crash = Crash {
            reached: reached.filter(|place| !place.is_empty()).map(str::to_owned),
            resumable: journal.resumable,
            by_hand: checkpoint.as_ref().is_some_and(|it| it.upgrader.is_some()).then(|| by_hand(&journal)),
            migration: journal.migration,
            direction: journal.direction,
        };
        Ok(self.running()?.is_none().then_some(crash))
    }

    pub(super) fn running(&mut self) -> Result<Option<String>> {
        if self.access == Access::Read { self.engine.lock_holder() } else { Ok(None) }
    }

    /// The highest of its active migrations.
    pub fn version(&self) -> Option<&str> {
        let numbers = |name: &str| {
            let version = name.trim_start_matches(['V', 'B']).split(char::is_alphabetic).next().unwrap_or_default();
            version.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect::<Vec<u128>>()
        };
        let names = self.ledger.active().into_iter().map(|record| record.name.as_str());
        names.max_by_key(|name| (numbers(name), *name))
    }

    /// Where the database stands against `set`.
    pub fn standing(&mut self, set: &Set) -> Result<Status> {
        let (crash, running) = (self.crash()?, self.running()?);
        let files = set.effective(&|name| self.ledger.is_active(name));
        let (refilled, mut migrations) = (self.with_other_placeholders(files.iter().copied())?, Vec::new());
        for file in &files {
            let record = self.ledger.record(&file.name).filter(|record| record.state == State::Active);
            migrations.push(Listed {
                name: file.name.clone(),
                state: if record.is_some() { State::Active } else { State::Pending },
                in_directory: true,
                edited: record.is_some_and(|record| record.checksum != file.checksum) || refilled.contains(&file.name),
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
        for record in self.ledger.records().into_iter().filter(|record| !listed.contains(record.name.as_str())) {
            migrations.push(absent(
                &record.name,
                record.state,
                (record.state == State::Active).then(|| record.applied_at.clone()),
            ));
        }
        self.list_across_squashes(&files, &mut migrations)?;
        if let Some(crash) = &crash {
            match migrations.iter_mut().find(|listed| listed.name == crash.migration) {
                Some(listed) => listed.state = State::Crashed,
                None => migrations.push(absent(&crash.migration, State::Crashed, None)),
            }
        }
        let last = self.ledger.read_log(self.engine.as_mut(), Some(1))?.pop();
        let backfill = self.backfill()?;
        let interrupted = last.filter(|last| {
            last.outcome == Outcome::Unfinished && crash.is_none() && running.is_none() && backfill.is_none()
        });
        Ok(Status { migrations, crash, running, interrupted, backfill })
    }

    /// Checks the database against the code's migrations, if it has any, and its expected table versions.
    pub fn verify(&mut self, set: Option<&Set>, expected: &[(String, u32)]) -> Result<Verification> {
        let mut verdict = Verification { crash: self.crash()?, backfill: self.backfill()?, ..Verification::default() };
        let mut is_moving = false;
        if let Some(set) = set {
            let standing = self.standing(set)?;
            (verdict.pending, verdict.unknown, verdict.edited) =
                (standing.pending(), standing.unknown(), standing.edited());
            is_moving = standing.running.is_some() && self.ledger.journal()?.is_some();
        }
        self.ledger.read_rest(self.engine.as_mut())?;
        for (table, expected) in expected {
            let name = without_public(table);
            let at_home = self.engine.history().home.as_ref().map(|home| format!("{home}.{name}"));
            let is_named = |key: String| key == name || Some(key) == at_home;
            let named = self.ledger.versions().filter(|version| is_named(version.object.key.to_string()));
            let found =
                named.max_by_key(|version| version.object.key.kind == Kind::Table).map_or(0, |version| version.number);
            if found != *expected {
                verdict.mismatches.push(Mismatch { table: table.clone(), expected: *expected, found });
            }
        }
        // Half a migration is no drift, and neither is a database that instep has never seen.
        if self.ledger.exists() && verdict.crash.is_none() && !is_moving {
            let live = self.inspect()?;
            verdict.drift = self.drift_in_view(&live)?;
            verdict.unchecked = live.uncovered;
        }
        Ok(verdict)
    }
}
