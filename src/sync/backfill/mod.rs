//! Runs a migration that has a backfill on a dev database: an operation at a time, each committed with its progress.
//!
//! Such a step is exposed, and has a journal. While the ledger also has its progress, the next run
//! goes on from there.

mod resume;

pub use resume::Interrupted;

use std::ops::Range;

use super::run::Run;
use crate::engine::Mode;
use crate::execute::{Backfiller, LockRetry, ParsedMigration};
use crate::ledger::{Ledger, Progress};
use crate::migration::{Checksum, Migration, Operation};
use crate::sql::Hint;
use crate::{ErrorKind, Result};

/// One operation, with the numbers of its statements.
type Stage<'a> = (&'a Operation, Range<usize>);

fn stages<'a>(migration: &'a Migration, parsed: &ParsedMigration) -> Vec<Stage<'a>> {
    migration.up.iter().zip(parsed.operations()).collect()
}

/// The checksum of the first `count` operations.
fn checksum_of_first(migration: &Migration, count: usize) -> String {
    Checksum::of_operations(migration.up.get(..count).unwrap_or(&migration.up)).to_string()
}

impl Run<'_> {
    /// Whether an operation other than a backfill can share a transaction with its progress.
    fn is_atomic(&self, parsed: &ParsedMigration, (operation, numbers): &Stage) -> bool {
        self.engine.capabilities().transactional_ddl
            && operation.script().is_none_or(|script| script.transaction)
            && self.engine.mode(&parsed.statements[numbers.clone()], &self.live) != Mode::Autocommit
    }

    /// Runs a migration's up. With a backfill, that is the operations that are not done yet.
    pub(super) fn run_up(&mut self, migration: &Migration, parsed: &ParsedMigration) -> Result<()> {
        if !parsed.has_backfill {
            return self.run_program(parsed);
        }
        let mut progress = self.ledger.progress()?.unwrap_or_default();
        progress.checksum = migration.checksum.to_string();
        progress.done_checksum = checksum_of_first(migration, progress.done);
        self.ledger.set_progress(Some(&progress))?;
        self.commit()?;
        let outcome =
            (progress.done..migration.up.len()).try_for_each(|_| self.run_stage(migration, parsed, &mut progress));
        self.step.backfilled = progress.has_written;
        // From here the shelf moves rows or the step is rewound, and neither can be resumed.
        self.ledger.set_progress(None)?;
        let ended = self.rollback().and_then(|()| self.commit());
        outcome.and(ended).and_then(|()| self.mover().reread_constants())
    }

    /// Runs the operation that is next.
    fn run_stage(&mut self, migration: &Migration, parsed: &ParsedMigration, progress: &mut Progress) -> Result<()> {
        let stages = stages(migration, parsed);
        let stage = &stages[progress.done];
        self.note_progress(parsed, stage.1.start);
        if let Operation::Backfill(backfill) = stage.0 {
            let note = Backfiller::new(self.mover(), LockRetry::default()).run(migration, backfill, progress)?;
            self.step.report.notes.extend(note);
        } else if self.is_atomic(parsed, stage) {
            let ran = self.step.ran.len();
            self.step.exposed = false;
            let outcome = self.cover().and_then(|()| self.run_operation(parsed, stage));
            self.step.exposed = true;
            let next = self.after_stage(migration, progress);
            let Err(error) = outcome.and_then(|()| self.save_progress(Some(&next))).and_then(|()| self.commit()) else {
                *progress = next;
                return Ok(());
            };
            self.step.ran.truncate(ran);
            if error.kind() != ErrorKind::NeedsAutocommit {
                return Err(error);
            }
            self.rollback()?;
            self.run_uncovered(parsed, stage, progress)?;
        } else {
            self.run_uncovered(parsed, stage, progress)?;
        }
        *progress = self.after_stage(migration, progress);
        self.save_progress(Some(progress))
    }

    fn after_stage(&self, migration: &Migration, progress: &Progress) -> Progress {
        let changed = self.step.before.textually_changed_keys(&self.live);
        let changed = changed.iter().filter_map(|key| self.live.get(key));
        Progress {
            done: progress.done + 1,
            done_checksum: checksum_of_first(migration, progress.done + 1),
            checksum: progress.checksum.clone(),
            has_written: progress.has_written,
            metadata: changed.map(|object| (object.key.clone(), object.metadata.clone())).collect(),
            ..Progress::default()
        }
    }

    /// Runs an operation with no transaction around it. A kill in there is a crash.
    fn run_uncovered(&mut self, parsed: &ParsedMigration, stage: &Stage, progress: &Progress) -> Result<()> {
        let (ran, before) = (self.step.ran.len(), self.live.clone());
        self.save_progress(None)?;
        let outcome = self.run_operation(parsed, stage);
        // A statement that fails changes nothing, unless it is code.
        let mut hints = parsed.statements[stage.1.clone()].iter().flat_map(|statement| &statement.hints);
        let is_untouched = match stage.0 {
            Operation::Typed(_) => before.changed_keys(&self.live).is_empty(),
            _ => self.step.ran.len() == ran && !hints.any(Hint::is_opaque),
        };
        if outcome.is_err() && is_untouched {
            // If this fails the step counts as crashed, and the first error is the one to tell.
            let _ = self.rollback().and_then(|()| self.save_progress(Some(progress)));
        }
        outcome
    }

    fn run_operation(&mut self, parsed: &ParsedMigration, (operation, numbers): &Stage) -> Result<()> {
        match operation {
            Operation::Typed(typed) => self.run_typed(parsed, &[(numbers.clone(), (**typed).clone())], None),
            _ => self.run_script(parsed, numbers.clone(), None),
        }
    }

    fn save_progress(&mut self, progress: Option<&Progress>) -> Result<()> {
        let sql = Ledger::progress_sql(self.engine, progress)?;
        self.engine.query(&sql, &[]).map(drop)
    }
}
