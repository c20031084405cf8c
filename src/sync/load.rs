//! `load`: plans a run, and hands it to the runner for its kind of database.

use std::time::{Duration, Instant};

use super::follow::follow;
use super::preview::preview;
use super::squashes::{self, Crossing};
use super::{settle, unsaved};
use crate::database::{self, Database, Target, prerequisites};
use crate::execute::{Action, LockRetry, Report, StepReport};
use crate::migration::{Migration, Set};
use crate::plan::{self, LoadOptions, MigrationGate, Plan, RunPolicy};
use crate::protected::unfinished::{self, Settling};
use crate::protected::{self, Hooks};
use crate::schema::Catalog;
use crate::status::{self, PackageStatus};
use crate::{Result, dev};

/// What a deploy asks of a run beyond what a load does.
#[derive(Clone, Copy, Default)]
pub struct RunOptions<'a> {
    pub hooks: Hooks<'a>,
    /// How long to go on trying after a lock timeout.
    pub retry_for: Duration,
    /// The last migration to apply.
    pub to: Option<&'a str>,
    /// The run is planned for a clone of the database.
    pub is_for_clone: bool,
    /// Of a dry run only the list of steps is wanted, and the real run comes next.
    pub is_brief: bool,
}

/// Makes the database match `set`.
pub fn load(db: &mut Database, set: &Set, options: &LoadOptions) -> Result<Report> {
    load_with(db, set, options, RunOptions::default())
}

/// As [`load`], with a gate or the other things that a deploy asks.
pub fn load_with(db: &mut Database, set: &Set, options: &LoadOptions, extra: RunOptions) -> Result<Report> {
    db.stating_outcome(|db| {
        let followed = follow(db, set, options.dry_run)?;
        let wanted = set.effective(&|name| db.records().is_active(name));
        Ok(load_exactly(db, &wanted, options, extra)?.after(followed))
    })
}

/// Makes the database match these migrations, which are in order. It does not look at another tool's ledger.
pub fn load_exactly(
    db: &mut Database,
    wanted: &[&Migration],
    options: &LoadOptions,
    extra: RunOptions,
) -> Result<Report> {
    let target = if extra.is_for_clone { Target::Clone } else { db.target() };
    let policy = RunPolicy { retry_for: extra.retry_for, ..RunPolicy::new(target, options) };
    if !policy.is_dry_run {
        prerequisites::provide_schema(db, wanted)?;
    }
    let unsaved = unsaved::to_keep(db, wanted, policy.is_dry_run)?;
    let wanted: Vec<&Migration> = wanted.iter().copied().chain(&unsaved).collect();
    let outcome = squashes::cross(db, &wanted, &policy, Crossing::Load, |db, route| {
        plan_and_run(db, &policy, extra, |db| {
            let mut plan = plan::for_files(db, &route.files(), &policy)?;
            extra.to.map_or(Ok(()), |last| plan.stop_after(route, last)).map(|()| plan)
        })
    });
    outcome.map_err(|error| unsaved::explain(error, &unsaved))
}

/// Deals with what a killed run has left, has `make_plan` make the plan, and runs or previews it.
pub(super) fn plan_and_run<'a>(
    db: &mut Database,
    policy: &RunPolicy,
    extra: RunOptions,
    make_plan: impl FnOnce(&mut Database) -> Result<Plan<'a>>,
) -> Result<Report> {
    let (started, mut report) = (Instant::now(), Report { dry_run: policy.is_dry_run, ..Report::default() });
    match database::crash(db)? {
        None => {}
        Some(crash) if crash.resumable => {
            report.warnings = settle(db, Settling { dry_run: policy.is_dry_run, took_effect: None })?
        }
        Some(crash) if !policy.target.is_dev() => return Err(crash.error()),
        Some(crash) if policy.is_dry_run => report.steps.push(StepReport::new(&crash.migration, Action::Repair)),
        Some(_) => report.steps.extend(dev::back_out_crash(db)?),
    }
    if !policy.is_dry_run {
        prerequisites::enrol_constants(db)?;
    }
    let plan = make_plan(db)?;
    match policy.target {
        Target::Dev | Target::Scratch => run_on_dev(db, plan, policy, extra.hooks.gate, &mut report)?,
        Target::Protected | Target::Clone => run_on_protected(db, plan, policy, extra, &mut report)?,
    }
    report.warnings.extend(status::missing_packages(db).iter().map(PackageStatus::absence));
    report.elapsed += started.elapsed();
    Ok(report)
}

fn run_on_dev(
    db: &mut Database,
    mut plan: Plan,
    policy: &RunPolicy,
    gate: Option<&dyn MigrationGate>,
    report: &mut Report,
) -> Result<()> {
    plan.stop_at_gate(gate)?;
    report.steps.extend(back_out_unwanted_backfill(db, &plan, policy)?);
    if plan.is_empty() {
        return Ok(());
    }
    let live = db.inspect_for_run()?;
    if policy.is_dry_run {
        return preview(db, &plan, &live).map(|steps| report.steps.extend(steps));
    }
    open_ledger(db, &live, policy)?;
    dev::run(db, &mut plan, live, policy, gate, report)
}

/// Backs out a migration whose backfill was interrupted, unless the plan starts with it.
fn back_out_unwanted_backfill(db: &mut Database, plan: &Plan, policy: &RunPolicy) -> Result<Option<StepReport>> {
    let (Some(progress), Some(step)) = (db.ledger.journal().progress()?, db.ledger.journal().step()?) else {
        return Ok(None);
    };
    let first = plan.apply.first().filter(|_| plan.undo.is_empty());
    if first.is_some_and(|(first, _)| first.name == step.migration && first.checksum.as_str() == progress.checksum) {
        return Ok(None);
    } else if policy.is_dry_run {
        return Ok(Some(StepReport::new(&step.migration, Action::Undo)));
    }
    // Without its progress it is a crash, also if this run is killed in turn.
    db.load_ledger()?.0.journal.set_progress(None)?;
    db.commit_ledger()?;
    let notes = vec!["its backfill was interrupted, and is backed out".to_owned()];
    Ok(dev::back_out_crash(db)?.map(|step| StepReport { action: Action::Undo, notes, ..step }))
}

fn run_on_protected(
    db: &mut Database,
    mut plan: Plan,
    policy: &RunPolicy,
    extra: RunOptions,
    report: &mut Report,
) -> Result<()> {
    let (is_running, is_unfinished) = (db.running()?.is_some(), db.ledger.journal().is_open());
    if !is_running {
        unfinished::put_first(db.ledger.journal(), &mut plan)?;
    }
    plan.stop_at_gate(extra.hooks.gate)?;
    if plan.is_empty() {
        return Ok(());
    }
    // A deploy's drift check and its run come straight after its plan, and need not read the schema again.
    let live = if extra.is_brief && !is_unfinished { db.inspect_ahead()? } else { db.inspect_for_run()? };
    if policy.is_dry_run {
        report.steps.extend(preview(db, &plan, &live)?);
    }
    // What another run has yet to finish is not this one's to resume. A database that does not exist yet has a
    // stand-in, which knows nothing of its engine.
    if is_running && is_unfinished || db.engine.capabilities().dialect != db.dialect() {
        return Ok(());
    }
    let mut cx = db.run_context(live)?;
    let mut run = protected::Run::plan(&mut cx, &plan, *policy, extra.hooks)?;
    if policy.is_dry_run {
        return if extra.is_brief { Ok(()) } else { run.describe(&mut cx, report) };
    }
    run.check(&mut cx)?;
    let live = cx.live;
    open_ledger(db, &live, policy)?;
    db.ledger.meta_mut().note_protected_load();
    let mut cx = db.run_context(live)?;
    run.run(&mut cx, report)?;
    report.warnings.extend(cx.live.untracked_warnings());
    Ok(())
}

/// Creates the ledger, or closes the log's rows of killed runs.
fn open_ledger(db: &mut Database, live: &Catalog, policy: &RunPolicy) -> Result<()> {
    let (settings, has_ledger) = (db.settings.clone(), db.has_ledger());
    let opened = LockRetry::new(policy.retry_for).run(&settings, || match has_ledger {
        true => db.load_ledger().and_then(|(ledger, engine)| ledger.close_killed_runs(engine)),
        false => db.create_ledger(live),
    });
    opened.map_err(|error| error.keeping(&[]))
}
