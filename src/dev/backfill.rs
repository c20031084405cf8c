//! Runs a migration that has a backfill: an operation at a time, each committed with its progress.
//!
//! Such a step has a journal. While the ledger also has its progress, a kill is no crash: the next run goes on from there.

use std::ops::Range;

use super::run::Run;
use super::script;
use super::step::Step;
use crate::engine::Mode;
use crate::execute::{Backfiller, LockRetry, ParsedMigration, RunContext};
use crate::ledger::{Journal, Progress};
use crate::migration::{Checksum, Migration, Operation};
use crate::sql::Hint;
use crate::words::count;
use crate::{ErrorKind, Result};

/// One operation, with the numbers of its statements.
type Stage<'a> = (&'a Operation, Range<usize>);

/// Makes the step that has just started the one that was interrupted, if one was.
pub(super) fn resume(run: &mut Run, step: &mut Step) -> Result<()> {
    let Some(progress) = run.cx.ledger.journal.progress()? else { return Ok(()) };
    let Some(journal) = run.cx.ledger.journal.step()? else { return Ok(()) };
    step.rows.snapshots.before = journal.schema_to_restore(run.cx.ledger.versions.catalog(), &run.cx.live);
    run.reset_drift(step.before());
    progress.metadata.iter().for_each(|(key, metadata)| run.cx.live.set_metadata(key, metadata.clone()));
    step.rows.snapshots.read_journal(run.cx.engine, &journal)?;
    step.journal = Some(journal);
    step.report.notes.push(match progress.rows {
        0 => "resumed".to_owned(),
        rows => format!("resumed after {}", count(rows, "row")),
    });
    Ok(())
}

/// Runs a migration's up. With a backfill, that is the operations that are not done yet, and `has_written` is set
/// if a batch has been committed.
pub(super) fn run_up(
    run: &mut Run,
    step: &mut Step,
    migration: &Migration,
    parsed: &ParsedMigration,
    has_written: &mut bool,
) -> Result<()> {
    if !parsed.has_backfill {
        return script::run(&mut run.cx, step, parsed, None);
    }
    let mut progress = run.cx.ledger.journal.progress()?.unwrap_or_default();
    progress.checksum = migration.checksum.to_string();
    progress.done_checksum = Checksum::of_first(&migration.up, progress.done).to_string();
    run.cx.ledger.journal.set_progress(Some(&progress))?;
    run.commit()?;
    let mut stages = migration.up.iter().zip(parsed.operations()).skip(progress.done);
    let outcome = stages.try_for_each(|stage| run_stage(run, step, (migration, parsed), &stage, &mut progress));
    *has_written = progress.has_written;
    // From here the shelf moves rows or the step is rewound, and neither can be resumed.
    run.cx.ledger.journal.set_progress(None)?;
    let ended = run.rollback().and_then(|()| run.commit());
    outcome.and(ended).and_then(|()| run.cx.mover().reread_constants())
}

fn run_stage(
    run: &mut Run,
    step: &mut Step,
    (migration, parsed): (&Migration, &ParsedMigration),
    stage: &Stage,
    progress: &mut Progress,
) -> Result<()> {
    script::note_reached(&mut run.cx, step, parsed, stage.1.start);
    let fits_transaction = run.cx.has_transactional_ddl()
        && stage.0.script().is_none_or(|script| script.transaction)
        && run.cx.engine.mode(&parsed.statements[stage.1.clone()], &run.cx.live) != Mode::Autocommit;
    if let Operation::Backfill(backfill) = stage.0 {
        let note = Backfiller::new(run.cx.mover(), LockRetry::default()).run(migration, backfill, progress)?;
        step.report.notes.extend(note);
    } else if fits_transaction {
        let ran = step.script.hints.len();
        step.needs_journal = false;
        let outcome = run.ensure_transaction().and_then(|()| run_operation(&mut run.cx, step, parsed, stage));
        step.needs_journal = true;
        let next = after_stage(&run.cx, step, migration, progress);
        let Err(error) = outcome.and_then(|()| save_progress(&mut run.cx, Some(&next))).and_then(|()| run.commit())
        else {
            *progress = next;
            return Ok(());
        };
        step.script.hints.truncate(ran);
        if error.kind() != ErrorKind::NeedsAutocommit {
            return Err(error);
        }
        run.rollback()?;
        run_without_transaction(run, step, parsed, stage, progress)?;
    } else {
        run_without_transaction(run, step, parsed, stage, progress)?;
    }
    *progress = after_stage(&run.cx, step, migration, progress);
    save_progress(&mut run.cx, Some(progress))
}

/// The progress once the operation at hand is done.
fn after_stage(cx: &RunContext, step: &Step, migration: &Migration, progress: &Progress) -> Progress {
    let changed = cx.live.changed_objects(step.before()).into_iter();
    Progress {
        done: progress.done + 1,
        done_checksum: Checksum::of_first(&migration.up, progress.done + 1).to_string(),
        checksum: progress.checksum.clone(),
        has_written: progress.has_written,
        metadata: changed.filter_map(|(key, now)| Some((key, now?.metadata.clone()))).collect(),
        ..Progress::default()
    }
}

/// Runs an operation that cannot commit together with its progress. A kill in there is a crash.
fn run_without_transaction(
    run: &mut Run,
    step: &mut Step,
    parsed: &ParsedMigration,
    stage: &Stage,
    progress: &Progress,
) -> Result<()> {
    let (ran, before) = (step.script.hints.len(), run.cx.live.clone());
    save_progress(&mut run.cx, None)?;
    let outcome = run_operation(&mut run.cx, step, parsed, stage);
    // A statement that fails changes nothing, unless it is code.
    let mut hints = parsed.statements[stage.1.clone()].iter().flat_map(|statement| &statement.hints);
    let is_untouched = match stage.0 {
        Operation::Typed(_) => before.changed_keys(&run.cx.live).is_empty(),
        _ => step.script.hints.len() == ran && !hints.any(Hint::is_opaque),
    };
    if outcome.is_err() && is_untouched {
        // If this fails the step counts as crashed, and the first error is the one to tell.
        let _ = run.rollback().and_then(|()| save_progress(&mut run.cx, Some(progress)));
    }
    outcome
}

fn run_operation(
    cx: &mut RunContext,
    step: &mut Step,
    parsed: &ParsedMigration,
    (operation, numbers): &Stage,
) -> Result<()> {
    match operation {
        Operation::Typed(typed) => script::run_typed(cx, step, parsed, &[(numbers.clone(), (**typed).clone())], None),
        _ => script::run_sql(cx, step, parsed, numbers.clone(), None),
    }
}

fn save_progress(cx: &mut RunContext, progress: Option<&Progress>) -> Result<()> {
    cx.engine.query(&Journal::progress_sql(cx.engine, progress)?, &[]).map(drop)
}
