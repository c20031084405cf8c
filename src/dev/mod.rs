//! Runs on a dev or scratch database. Such a run is all or nothing: after a failure, schema and rows are put back.
//!
//! Take a switch on MariaDB from a branch with `3_nickname` to one with `3_tags`, whose second statement has a typo.
//!
//! 1. `undo` has the shelf take a snapshot of `users`. DDL commits by itself here, so [`Run`] first commits a journal
//!    with that snapshot. The column is dropped, and its values go to the shelf.
//! 2. `apply` commits a journal too, and `script` runs `3_tags` until the typo.
//! 3. [`Run::back_out`] rewinds `3_tags` and then the undo, each from its snapshots, and reverts the ledger.
//!
//! On SQLite and PostgreSQL both steps are in one transaction, there is no journal, and the back-out is a rollback.
//! After a kill the journal stays, and the next run calls [`back_out_crash`].

mod apply;
mod backfill;
mod by_hand;
mod rebuilds;
mod run;
mod script;
mod step;
mod transaction;
mod undo;
mod upgraders;
mod watch;

pub use by_hand::restore_items;
pub use script::rehearse;
pub use upgraders::upgrade;

use std::collections::BTreeSet;

use self::run::Run;
use self::step::Step;
use crate::database::Database;
use crate::engine::Mode;
use crate::execute::{Action, Report, StepReport};
use crate::plan::{MigrationGate, Plan, RunPolicy};
use crate::schema::Catalog;
use crate::shelf::Displaced;
use crate::{Error, ErrorKind, Result};

/// Takes the steps of the plan, and adds them to `report`. `live` is the schema as it is now.
/// The run starts again where the engine refuses a script inside a transaction.
pub fn run(
    db: &mut Database,
    plan: &mut Plan,
    mut live: Catalog,
    policy: &RunPolicy,
    gate: Option<&dyn MigrationGate>,
    report: &mut Report,
) -> Result<()> {
    loop {
        let mut run = Run::new(db.run_context(live)?);
        let outcome = take_steps(&mut run, plan, policy, gate);
        if let (Ok(()), Some(file)) = (&outcome, &run.cx.settings.schema_memo) {
            run.cx.engine.save_schema_cache(file, &run.cx.live);
        }
        let Err(error) = outcome.and_then(|()| run.final_commit()) else {
            report.warnings.extend(run.cx.live.untracked_warnings());
            report.steps.extend(run.into_reports());
            return Ok(());
        };
        let failed = run.failed_step();
        let error = run.back_out(error)?;
        let kept = run.into_reports();
        if error.kind() != ErrorKind::NeedsAutocommit
            || !failed.is_some_and(|(name, direction)| plan.take_out_of_transaction(&name, direction))
        {
            return Err(suspect_order(
                error.keeping(&kept.iter().map(|step| step.name.as_str()).collect::<Vec<_>>()),
                plan,
            ));
        }
        plan.skip(kept.len());
        report.steps.extend(kept);
        live = db.inspect()?;
    }
}

/// Reminds a developer whose SQL failed in a run of several packages that packages have no order unless they are given one.
fn suspect_order(error: Error, plan: &Plan) -> Error {
    let packages: BTreeSet<&str> = plan.apply.iter().map(|(migration, _)| migration.package()).collect();
    if packages.len() > 1 && error.kind() == ErrorKind::Sql && error.next_step().is_none() {
        return error.detail("If it needs another package's tables, give it `-- instep: after PACKAGE/NAME`.");
    }
    error
}

fn take_steps(run: &mut Run, plan: &Plan, policy: &RunPolicy, gate: Option<&dyn MigrationGate>) -> Result<()> {
    for applied in &plan.undo {
        let undone = if policy.records_only { undo::record_only(run, applied) } else { undo::undo(run, applied) };
        undone.map_err(|error| error.in_migration(&applied.migration.name))?;
        run.end_step(Mode::Shared, policy.atomicity)?;
    }
    let upcoming = plan.upcoming();
    let wanted = upcoming.iter().map(|it| (it.name.as_str(), it.checksum.as_str())).collect();
    for (number, (migration, parsed)) in plan.apply.iter().enumerate() {
        if !gate.map_or(Ok(true), |gate| gate.admit(&upcoming[number..]))? {
            break;
        }
        let mode = parsed.mode(run.cx.engine, &run.cx.live);
        let applied = match policy.records_only {
            true => apply::record_only(run, migration, parsed),
            false => apply::apply(run, migration, parsed, mode, &wanted),
        };
        applied.map_err(|error| error.in_migration(&migration.name))?;
        run.end_step(mode, policy.atomicity)?;
    }
    plan.restate.iter().try_for_each(|(name, migration)| run.restate(name, migration))
}

/// Puts a dev database back as it was before the step that its journal is open for.
pub fn back_out_crash(db: &mut Database) -> Result<Option<StepReport>> {
    let Some(journal) = db.ledger.journal().step()? else { return Ok(None) };
    let (reached, place) =
        db.ledger.journal().reached().map_or((0, String::new()), |(at, place)| (at, place.to_owned()));
    let before = journal.schema_to_restore(db.recorded_schema()?, &db.engine.inspect()?);
    let mut run = Run::new(db.run_context(before)?);
    let mut step = Step::new(&run.cx, StepReport::new(&journal.migration, Action::Repair), journal.direction);
    step.script.hints = journal.hints_until(reached, run.cx.dialect())?;
    step.assignments = journal.assignments.clone();
    step.rows.snapshots.read_journal(run.cx.engine, &journal)?;
    run.rewind(&mut step, Displaced::Shelve).map_err(|error| {
        error.context(format!("{} could not be backed out", journal.migration)).hint(
            "mend the schema by hand, then record the outcome with `instep step --up --falsify` or `--down --falsify`",
        )
    })?;
    run.cx.ledger.journal.close();
    run.cx.ledger.close_killed_runs(run.cx.engine)?;
    run.final_commit()?;
    let notes = Vec::from_iter((!place.is_empty()).then(|| format!("it had reached {place}")));
    Ok(Some(StepReport { notes, data: step.rows.take_tallies(), ..step.report }))
}
