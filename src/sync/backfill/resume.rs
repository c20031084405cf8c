//! A backfill that was interrupted: how it is reported, and what a run on a dev database does when it finds one.

use std::borrow::Cow;

use serde::Serialize;

use crate::Result;
use crate::execute::Plan;
use crate::migration::Migration;
use crate::sync::repair::schema_before;
use crate::sync::run::Run;
use crate::sync::{Action, Database, StepReport};
use crate::words::count;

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

impl Database {
    /// The backfill that has begun and not ended, if there is one.
    pub fn backfill(&mut self) -> Result<Option<Interrupted>> {
        let (Some(journal), Some(progress)) = (self.ledger.journal()?, self.ledger.progress()?) else {
            return Ok(None);
        };
        Ok(Some(Interrupted { migration: journal.migration, rows: progress.rows, running: self.running()?.is_some() }))
    }

    /// Backs out the interrupted migration of a dev database, unless the plan starts with it.
    pub(in crate::sync) fn face_backfill(&mut self, plan: &Plan, dry_run: bool) -> Result<Option<StepReport>> {
        let (Some(journal), Some(progress)) = (self.ledger.journal()?, self.ledger.progress()?) else {
            return Ok(None);
        };
        let name = &journal.migration;
        let is_it =
            |(first, _): &(Cow<Migration>, _)| first.name == *name && first.checksum.as_str() == progress.checksum;
        if plan.undo.is_empty() && plan.apply.first().is_some_and(is_it) {
            return Ok(None);
        } else if dry_run {
            return Ok(Some(StepReport::new(name, Action::Undo)));
        }
        self.ledger.set_progress(None)?;
        self.commit_ledger()?;
        let notes = vec!["its backfill was interrupted, and is backed out".to_owned()];
        Ok(self.back_out_crash()?.map(|step| StepReport { action: Action::Undo, notes, ..step }))
    }
}

impl Run<'_> {
    /// Makes the step that has just started the one that was interrupted, if one was.
    pub(in crate::sync) fn resume(&mut self) -> Result<()> {
        let (Some(journal), Some(progress)) = (self.ledger.journal()?, self.ledger.progress()?) else { return Ok(()) };
        self.step.before = schema_before(&journal, self.ledger.catalog(), &self.live);
        self.drifted = self.ledger.catalog().changed_keys(&self.step.before).into_iter().collect();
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
}
