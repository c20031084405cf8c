//! `load` and `step`: plans a run, checks that it is allowed, and hands it to the runner for its kind of database.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::agenda::{Wanted, full_name};
use super::database::PROTECTED_USE;
use super::squashes::Route;
use super::{Action, Database, Direction, PackageStatus, Report, StepReport, dev};
use crate::Result;
use crate::execute::{LockRetry, Plan};
use crate::migration::{Migration, Set};
use crate::plan::order::Strategy;
use crate::plan::{Atomicity, RunPolicy, Target};
use crate::protected::unfinished::{self, Settling};
use crate::protected::{self, Hooks};
use crate::schema::Catalog;
use crate::words::some_of;

/// How to load.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadOptions {
    /// Report the plan with its SQL, and change nothing.
    pub dry_run: bool,
    /// First go back to the longest prefix that database and directory share.
    pub common_prefix: bool,
    /// Refuse a run on a protected database unless one transaction covers it.
    pub atomic: bool,
    /// Commit each migration, so that those which succeeded before a failure are kept.
    pub no_atomic: bool,
    /// Let a protected database undo migrations.
    pub allow_undo: bool,
    /// Let a protected database drop tables and columns that hold data.
    pub destructive_force: bool,
    /// Record the migrations without running them.
    pub falsify: bool,
}

/// What a deploy asks of a run beyond what a load does.
#[derive(Clone, Copy, Default)]
pub(crate) struct RunOptions<'a> {
    pub hooks: Hooks<'a>,
    /// How long to go on trying after a lock timeout.
    pub retry_for: Duration,
    /// The last migration to apply.
    pub to: Option<&'a str>,
    /// The database is a clone that is thrown away after a failure.
    pub is_clone: bool,
    /// Of a dry run only the list of steps is wanted.
    pub is_brief: bool,
}

impl Database {
    /// Makes the database match `set`.
    pub fn load(&mut self, set: &Set, options: &LoadOptions) -> Result<Report> {
        self.follow_companion(&set.migrations, options)?;
        let wanted = set.effective(&|name| self.ledger.is_active(name));
        self.load_exactly(&wanted, options)
    }

    /// Makes the database match these migrations, which are in order.
    pub fn load_exactly(&mut self, wanted: &[&Migration], options: &LoadOptions) -> Result<Report> {
        self.load_on_terms(wanted, options, RunOptions::default())
    }

    pub(crate) fn load_on_terms(
        &mut self,
        wanted: &[&Migration],
        options: &LoadOptions,
        terms: RunOptions,
    ) -> Result<Report> {
        if !options.dry_run {
            self.provide_schema(wanted)?;
            self.provide_ledgers(wanted)?;
        }
        let unsaved = self.unsaved_beside(wanted, options.dry_run)?;
        let wanted: &[&Migration] = &wanted.iter().copied().chain(&unsaved).collect::<Vec<_>>();
        self.across_squashes(wanted, options, false, |database, route| {
            database.plan_and_run(options, terms, |database| {
                let mut plan = database.agenda_for(&route.files(), options)?;
                terms.to.map_or(Ok(()), |last| stop_after(&mut plan, route, last)).map(|()| plan)
            })
        })
        .map_err(|error| super::unsaved::explain(error, &unsaved))
    }

    fn agenda_for<'a>(&mut self, wanted: &[&'a Migration], options: &LoadOptions) -> Result<Plan<'a>> {
        if !self.dev {
            self.refuse_rewriting_history(wanted, options)?;
        }
        let strategy = match (options.common_prefix, self.dev) {
            (true, _) => Strategy::CommonPrefix,
            (false, true) => Strategy::Exact,
            (false, false) => Strategy::Least,
        };
        let plan = self.plan(&wanted.iter().copied().map(Wanted::File).collect::<Vec<_>>(), strategy)?;
        if !self.dev && !options.allow_undo && !plan.undo.is_empty() {
            let names: Vec<&str> = plan.undo.iter().map(|applied| applied.migration.name.as_str()).collect();
            return Err(self
                .protected(&format!("this would undo {}", some_of(&names)))
                .with_reason(crate::error::Reason::WouldUndo)
                .hint("to do that, add --allow-undo"));
        }
        Ok(plan)
    }

    /// Applies or undoes one migration: the one named, or else the first pending or the last applied.
    pub fn step(
        &mut self,
        set: &Set,
        direction: Direction,
        name: Option<&str>,
        options: &LoadOptions,
    ) -> Result<Report> {
        if let Some(report) = self.falsify_crash(set, direction, name, options)? {
            return Ok(report);
        }
        self.follow_companion(&set.migrations, options)?;
        let files = set.effective(&|name| self.ledger.is_active(name));
        self.across_squashes(&files, options, true, |database, route| {
            database.plan_and_run(options, RunOptions::default(), |database| {
                let wanted = database.wanted_after_step(route, direction, name, options)?;
                let strategy = match (options.falsify, database.dev && direction == Direction::Up) {
                    (true, _) => Strategy::Alone,
                    (false, true) => Strategy::Exact,
                    (false, false) => Strategy::Least,
                };
                database.plan(&wanted, strategy)
            })
        })
    }

    fn policy(&self, options: &LoadOptions, terms: &RunOptions) -> RunPolicy {
        RunPolicy {
            target: match (self.dev, terms.is_clone) {
                (true, _) => Target::Dev,
                (false, true) => Target::Clone,
                (false, false) => Target::Protected,
            },
            atomicity: match (options.atomic, options.no_atomic) {
                (true, _) => Atomicity::WholeRun,
                (false, true) => Atomicity::EachMigration,
                (false, false) => Atomicity::Automatic,
            },
            may_drop_data: options.destructive_force,
            records_only: options.falsify,
            retry_for: terms.retry_for,
        }
    }

    fn plan_and_run<'a>(
        &mut self,
        options: &LoadOptions,
        terms: RunOptions,
        plan: impl FnOnce(&mut Self) -> Result<Plan<'a>>,
    ) -> Result<Report> {
        let (started, policy) = (Instant::now(), self.policy(options, &terms));
        let mut report = Report { dry_run: options.dry_run, ..Report::default() };
        match self.crash()? {
            None => {}
            Some(crash) if crash.resumable => {
                report.warnings = self.settle(Settling { dry_run: options.dry_run, took_effect: None })?
            }
            Some(crash) if policy.target != Target::Dev => return Err(crash.error()),
            Some(crash) if options.dry_run => report.steps.push(StepReport::new(&crash.migration, Action::Repair)),
            Some(_) => report.steps.extend(self.back_out_crash()?),
        }
        if !options.dry_run {
            self.enrol_constants()?;
        }
        let mut plan = plan(self)?;
        self.report_noticed(&mut report);
        if policy.target != Target::Dev && self.running()?.is_none() {
            unfinished::put_first(&self.ledger, &mut plan)?;
        }
        plan.stop_at(terms.hooks.gate)?;
        if policy.target == Target::Dev {
            report.steps.extend(self.face_backfill(&plan, options.dry_run)?);
        }
        if !plan.is_empty() {
            self.ledger.read_rest(self.engine.as_mut())?;
            let found = self.recall()?;
            let (live, is_followed) =
                (self.overlaid(found.clone())?, terms.is_brief && self.ledger.journal()?.is_none());
            if options.dry_run {
                report.steps.extend(self.preview(&plan, &live)?);
            }
            if policy.target != Target::Dev {
                self.run_protected(&plan, live, policy, terms, &mut report)?;
                // A deploy's drift check and its run come straight after its plan, and need not read the schema again.
                self.read_ahead = is_followed.then_some(found);
            } else if !options.dry_run {
                self.open_ledger(&live, &policy)?;
                let outcome = dev::run(self, &mut plan, live, &policy, terms.hooks.gate, &mut report);
                outcome.map_err(|error| self.suspect_order(error, &plan))?;
            }
        }
        report.warnings.extend(self.missing_packages().iter().map(PackageStatus::absence));
        report.elapsed += started.elapsed();
        Ok(report)
    }

    /// Runs the plan on a protected database. Where `report` is of a dry run, it only describes the run there.
    fn run_protected(
        &mut self,
        plan: &Plan,
        live: Catalog,
        policy: RunPolicy,
        terms: RunOptions,
        report: &mut Report,
    ) -> Result<()> {
        // What another run has yet to finish is not this one's to resume.
        let is_busy = self.running()?.is_some() && self.ledger.journal()?.is_some();
        // A database that does not exist yet has a stand-in, which knows nothing of its engine.
        if is_busy || self.engine.capabilities().dialect != self.dialect() {
            return Ok(());
        }
        let mut db = self.as_protected(live);
        let mut run = protected::Run::plan(&mut db, plan, policy, terms.hooks)?;
        if report.dry_run {
            return if terms.is_brief { Ok(()) } else { run.describe(&mut db, report) };
        }
        run.check(&mut db)?;
        let live = db.live;
        self.open_ledger(&live, &policy)?;
        if self.ledger.meta(PROTECTED_USE).is_none() {
            self.ledger.set_meta(PROTECTED_USE, Some(format!("a load on {}", chrono::Utc::now().format("%Y-%m-%d"))));
        }
        let mut db = self.as_protected(live);
        run.run(&mut db, report)?;
        report.warnings.extend(db.live.untracked_warnings());
        Ok(())
    }

    /// Creates the ledger, or closes the log's rows of killed runs.
    fn open_ledger(&mut self, live: &Catalog, policy: &RunPolicy) -> Result<()> {
        let (settings, has_ledger) = (self.settings.clone(), self.ledger.exists());
        let opened = LockRetry::new(policy.retry_for).run(&settings, || match has_ledger {
            true => self.ledger.log_backed_out(self.engine.as_mut()),
            false => self.create_ledger(live),
        });
        opened.map_err(|error| error.detail("The database is as it was before this run."))
    }
}

/// Leaves out the migrations that come after `last`.
fn stop_after(plan: &mut Plan, route: &Route, last: &str) -> Result<()> {
    let files = route.files();
    let squashes = route.merges.iter().map(|swap| &swap.squash);
    let known: Vec<&str> = files.iter().copied().chain(squashes).map(|file| file.name.as_str()).collect();
    let parts = route.parts(full_name(last, &known)?);
    let end = files.iter().rposition(|file| parts.contains(&file.name)).map_or(0, |at| at + 1);
    let later: HashSet<&str> = known[end..files.len()].iter().copied().collect();
    plan.apply.retain(|(migration, _)| !later.contains(migration.name.as_str()));
    Ok(())
}
