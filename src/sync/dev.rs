//! A run on a dev database, which is all or nothing: after a failure, schema and rows are put back.

use super::run::Run;
use super::{Database, Report, StepReport};
use crate::engine::Mode;
use crate::execute::{MigrationGate, Plan};
use crate::ledger::Outcome;
use crate::plan::{Atomicity, RunPolicy};
use crate::schema::Catalog;
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

/// Takes the steps of the plan. It starts again where the engine refuses a script inside a transaction.
pub(super) fn run(
    database: &mut Database,
    plan: &mut Plan,
    mut live: Catalog,
    policy: &RunPolicy,
    gate: Option<&dyn MigrationGate>,
    report: &mut Report,
) -> Result<()> {
    loop {
        let mut run = Run::new(database.engine.as_mut(), &mut database.ledger, &database.settings, live);
        run.wanted = plan.apply.iter().map(|(it, _)| (it.name.clone(), it.checksum.to_string())).collect();
        let mut kept = 0;
        let outcome = take_steps(&mut run, plan, policy, gate, &mut kept);
        if let (Ok(()), Some(file)) = (&outcome, &run.settings.schema_memo) {
            run.engine.save_schema_cache(file, &run.live);
        }
        let Err(error) = outcome.and_then(|()| run.conclude()) else {
            report.warnings.extend(run.live.untracked_warnings());
            report.steps.extend(run.finished.into_iter().map(|finished| finished.step.report));
            return Ok(());
        };
        let (name, direction) = (run.step.report.name.clone(), run.step.direction);
        let survivors: Vec<String> = run.finished.iter().take(kept).map(|it| it.step.report.name.clone()).collect();
        let is_exposed = run.step.is_armed || run.committed > kept;
        if let Err(second) = run.back_out(kept) {
            // The lock that stopped the run can keep it from logging that too. The next try will.
            if is_exposed || second.kind() != ErrorKind::Locked || run.rollback().is_err() {
                return Err(stranded(error, &second, is_exposed));
            }
        }
        if error.kind() != ErrorKind::NeedsAutocommit || !plan.take_out_of_transaction(&name, direction) {
            return Err(match survivors.as_slice() {
                [] => error.detail("The database is as it was before this run."),
                _ => error.detail(format!("What ran before it is kept: {}.", some_of(&survivors))),
            });
        }
        plan.skip(kept);
        report.steps.extend(run.finished.into_iter().map(|finished| finished.step.report));
        live = database.inspect()?;
    }
}

/// The error of a run that could not be backed out.
pub(super) fn stranded(error: Error, second: &Error, is_exposed: bool) -> Error {
    if !is_exposed {
        return error.detail("Nothing was committed, so the database is as it was before this run.");
    }
    let error = error.with_kind(ErrorKind::Crashed).detail(format!("It could not be backed out: {}", second.message()));
    error
        .detail("The migration is marked crashed.")
        .hint("see where it stopped with `instep status`, then run `instep repair`")
}

/// Takes each step. `kept` counts the first steps that stay, whatever happens after them.
fn take_steps(
    run: &mut Run,
    plan: &Plan,
    policy: &RunPolicy,
    gate: Option<&dyn MigrationGate>,
    kept: &mut usize,
) -> Result<()> {
    // Commits between two steps where that is needed or wanted.
    let mut pause = |run: &mut Run, mode: Mode| -> Result<()> {
        let keeps_each = policy.atomicity == Atomicity::EachMigration;
        let was_exposed = run.finished.last().is_some_and(|finished| finished.step.exposed);
        if keeps_each || run.is_transactional() && (was_exposed || mode != Mode::Shared || run.engine.crowded()?) {
            run.commit()?;
        }
        if keeps_each {
            *kept = run.finished.len();
        }
        Ok(())
    };
    for applied in &plan.undo {
        let undone = if policy.records_only { run.falsify_undo(applied) } else { run.undo(applied) };
        undone.map_err(|error| error.in_migration(&applied.migration.name))?;
        pause(run, Mode::Shared)?;
    }
    let upcoming = plan.upcoming();
    for (number, (migration, parsed)) in plan.apply.iter().enumerate() {
        if !gate.map_or(Ok(true), |gate| gate.admit(&upcoming[number..]))? {
            break;
        }
        let mode = parsed.mode(run.engine, &run.live);
        let applied =
            if policy.records_only { run.falsify_apply(migration, parsed) } else { run.apply(migration, parsed) };
        applied.map_err(|error| error.in_migration(&migration.name))?;
        pause(run, mode)?;
    }
    for (name, migration) in &plan.restate {
        run.step.report = StepReport::restated(name, &migration.name);
        run.recorder().restated(name, migration)?;
        run.finish(Outcome::Done);
    }
    Ok(())
}
