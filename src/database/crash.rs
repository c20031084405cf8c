//! A step whose run was killed, or failed and could not be backed out.

use serde::Serialize;

use super::Database;
use crate::ledger::Direction;
use crate::words::shell_operand;
use crate::{Error, ErrorKind, Result};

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
    /// How the user ends it, where no command can.
    #[serde(skip)]
    by_hand: Option<String>,
}

impl Crash {
    /// The refusal of a command that cannot go on until the crash is repaired.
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

/// The step that a journal is left of, unless its run is still going or it is a backfill that can resume.
pub fn crash(db: &mut Database) -> Result<Option<Crash>> {
    let journal = db.ledger.journal();
    let (Some(step), None) = (journal.step()?, journal.progress()?) else { return Ok(None) };
    let checkpoint = journal.checkpoint()?;
    let reached = checkpoint.as_ref().map(|it| it.at.place.as_str()).or(journal.reached().map(|(_, place)| place));
    let crash = Crash {
        reached: reached.filter(|place| !place.is_empty()).map(str::to_owned),
        resumable: step.resumable,
        by_hand: checkpoint.as_ref().is_some_and(|it| it.upgrader.is_some()).then(|| step.by_hand()),
        migration: step.migration,
        direction: step.direction,
    };
    Ok(db.running()?.is_none().then_some(crash))
}

/// Fails if a migration has stopped half-way.
pub fn refuse_crash(db: &mut Database) -> Result<()> {
    crash(db)?.map_or(Ok(()), |crash| Err(crash.error()))
}
