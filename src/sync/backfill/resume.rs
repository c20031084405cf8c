//! A backfill that was interrupted: what a run does when it leaves one, and when it finds one.

use serde::Serialize;

use super::checksum_of_first;
use crate::ledger::{Outcome, Progress};
use crate::migration::{Migration, Operation};
use crate::sync::agenda::Agenda;
use crate::sync::repair::schema_before;
use crate::sync::run::Run;
use crate::sync::{Action, Database, Drift, StepReport};
use crate::words::{count, shell_operand};
use crate::{Error, Result};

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

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (migration, rows) = (&self.migration, count(self.rows, "row"));
        match self.running {
            true => write!(f, "the backfill of {migration} is under way, and has gone through {rows}"),
            false if self.rows == 0 => write!(f, "{migration} was interrupted; the next load or deploy resumes it"),
            false => write!(f, "the backfill of {migration} stopped after {rows}; the next load or deploy resumes it"),
        }
    }
}

/// Whether `migration` starts with what has been done. An expression that failed may have been mended.
fn continues(migration: &Migration, progress: &Progress) -> bool {
    let is_on_table =
        |operation: &Operation| matches!(operation, Operation::Backfill(it) if it.table == progress.table);
    checksum_of_first(migration, progress.done) == progress.done_checksum
        && migration.up.iter().any(|operation| matches!(operation, Operation::Backfill(_)))
        && (progress.table.is_empty() || migration.up.get(progress.done).is_some_and(is_on_table))
}

impl Database {
    /// The backfill that has begun and not ended, if there is one.
    pub fn backfill(&mut self) -> Result<Option<Interrupted>> {
        let (Some(journal), Some(progress)) = (self.ledger.journal()?, self.ledger.progress()?) else {
            return Ok(None);
        };
        Ok(Some(Interrupted { migration: journal.migration, rows: progress.rows, running: self.running()?.is_some() }))
    }

    /// Takes from `drift` what may be the work of an interrupted migration.
    pub(in crate::sync) fn without_backfill(&self, mut drift: Vec<Drift>) -> Result<Vec<Drift>> {
        if let (Some(journal), Some(_)) = (self.ledger.journal()?, self.ledger.progress()?) {
            let is_in_scope =
                |name: &str| journal.scope.as_ref().is_none_or(|scope| scope.iter().any(|it| name.starts_with(it)));
            drift.retain(|it| {
                let key = &it.difference.key;
                journal.drift.iter().any(|(older, _)| older == key) || !is_in_scope(&key.name.to_lowercase())
            });
        }
        Ok(drift)
    }

    /// Has the agenda start with the interrupted migration. A dev database that wants something else backs it out.
    pub(in crate::sync) fn face_backfill(&mut self, agenda: &mut Agenda, dry_run: bool) -> Result<Option<StepReport>> {
        let (Some(journal), Some(progress)) = (self.ledger.journal()?, self.ledger.progress()?) else {
            return Ok(None);
        };
        let name = &journal.migration;
        let turn = agenda.apply.iter().position(|(it, _)| it.name == *name && continues(it, &progress));
        let turn = turn.filter(|_| agenda.undo.is_empty());
        if self.dev {
            if turn == Some(0) && agenda.apply[0].0.checksum.as_str() == progress.checksum {
                return Ok(None);
            } else if dry_run {
                return Ok(Some(StepReport::new(name, Action::Undo)));
            }
            self.ledger.set_progress(None)?;
            self.commit_ledger()?;
            let notes = vec!["its backfill was interrupted, and is backed out".to_owned()];
            return Ok(self.back_out_crash()?.map(|step| StepReport { action: Action::Undo, notes, ..step }));
        }
        match turn {
            Some(turn) => agenda.apply[..=turn].rotate_right(1),
            None if agenda.is_empty() => {}
            None => {
                return Err(Error::refused(format!(
                    "the backfill of {name} was interrupted, and this run would not resume it"
                ))
                .detail("Its file is gone, or was changed in what has already run. Nothing was changed.")
                .hint(format!(
                    "restore the file; or, to leave the rows as they are: instep step --down --falsify {}",
                    shell_operand(name)
                )));
            }
        }
        Ok(None)
    }
}

impl Run<'_> {
    /// Makes the step that has just started the one that was interrupted, if one was.
    pub(in crate::sync) fn resume(&mut self) -> Result<()> {
        let (Some(journal), Some(progress)) = (self.ledger.journal()?, self.ledger.progress()?) else { return Ok(()) };
        self.step.before = schema_before(&journal, self.ledger.catalog(), &self.live);
        self.drifted = self.ledger.catalog().differing(&self.step.before).into_iter().collect();
        progress.metadata.iter().for_each(|(key, metadata)| self.live.set_metadata(key, metadata.clone()));
        self.step.counters = journal.counters.iter().cloned().collect();
        self.load_copies(&journal)?;
        (self.step.journal, self.step.is_armed) = (Some(journal), true);
        let note = if progress.rows == 0 {
            "resumed".to_owned()
        } else {
            format!("resumed after {}", count(progress.rows, "row"))
        };
        self.step.report.notes.push(note);
        Ok(())
    }

    /// After a failure, leaves the step interrupted if its backfill has changed rows for good.
    /// Returns the error to report then. Otherwise the step is to be backed out.
    pub(in crate::sync) fn suspend(&mut self, error: &Error) -> Option<Error> {
        if self.dev || !self.ledger.has_progress() {
            return None;
        }
        let stays = error.clone().detail(format!(
            "{} is interrupted. What its backfill has done is kept, and so is what ran before it.",
            self.step.report.name
        ));
        let stays = stays.hint("mend the cause and run this again: it goes on where it stopped");
        match self.rollback().and_then(|()| self.ledger.reread_progress(self.engine)) {
            Ok(Some(progress)) if progress.has_written => {
                self.ledger.revert(self.step.mark);
                self.step.log.into_iter().for_each(|number| self.ledger.log_end(number, Outcome::Interrupted));
                // Without this the log's row stays unfinished, as after a kill.
                let _ = self.commit();
                Some(stays)
            }
            Ok(_) => self.ledger.set_progress(None).err(),
            Err(_) => Some(stays),
        }
    }
}
