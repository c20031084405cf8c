//! `deploy`: checks, backs up, and applies what is pending. It never undoes.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::gate::Gate;
use super::{Hold, Stamps, backup, stamps, tenant};
use crate::database::{Database, mark};
use crate::engine::backup_and_swap::{Recovery, Swap};
use crate::engine::{Access, DatabaseUrl};
use crate::execute::{Action, Event, LockRetry, Report, Settings};
use crate::lint::{Finding, Runs};
use crate::migration::{Migration, Set};
use crate::plan::LoadOptions;
use crate::protected::Hooks;
use crate::protected::unfinished::Settling;
use crate::schema::{Catalog, Key, Object};
use crate::site::BACKUPS;
use crate::sync::{self, RunOptions};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result, status};

/// How to deploy.
#[derive(Debug, Clone)]
pub struct DeployOptions {
    /// Report the plan with its SQL and hazards, and change nothing.
    pub dry_run: bool,
    /// The last migration to apply. Those after it stay pending.
    pub to: Option<String>,
    /// Refuse to start unless one transaction covers the run.
    pub atomic: bool,
    /// Commit each migration by itself.
    pub no_atomic: bool,
    /// Migrate a copy, and swap it in only when everything holds.
    pub clone: bool,
    /// With `clone`, end other sessions where the engine cannot copy a database that has any.
    pub disconnect: bool,
    /// Also run the migrations that a live node lacks, as far as they are harmless to it.
    pub expand: bool,
    /// The folder that gets the backup. `None` skips the backup.
    pub backup_dir: Option<PathBuf>,
    /// Let the run drop tables and columns that hold data.
    pub destructive_force: bool,
    /// Go on past drift in objects that no pending migration touches.
    pub allow_drift: bool,
    /// How long a statement may wait for a lock, and so keep the application waiting behind it.
    pub lock_timeout: Duration,
    /// How long to go on trying after the first such timeout.
    pub retry_for: Duration,
}

impl Default for DeployOptions {
    fn default() -> Self {
        Self {
            dry_run: false,
            to: None,
            atomic: false,
            no_atomic: false,
            clone: false,
            disconnect: false,
            expand: false,
            backup_dir: Some(BACKUPS.into()),
            destructive_force: false,
            allow_drift: false,
            lock_timeout: Duration::from_secs(1),
            retry_for: Duration::from_secs(30),
        }
    }
}

impl DeployOptions {
    fn load_options(&self, dry_run: bool) -> LoadOptions {
        let Self { atomic, no_atomic, destructive_force, .. } = *self;
        LoadOptions { dry_run, atomic, no_atomic, destructive_force, ..LoadOptions::default() }
    }

    fn run_options<'a>(&'a self, gate: &'a Gate) -> RunOptions<'a> {
        let hooks = Hooks { gate: Some(gate), ..Hooks::default() };
        RunOptions { hooks, retry_for: self.retry_for, to: self.to.as_deref(), ..RunOptions::default() }
    }
}

/// What a deploy did, or would do.
#[derive(Debug, Clone, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Deployment {
    /// Its steps and warnings.
    #[serde(flatten)]
    pub report: Report,
    /// The backup that it took.
    pub backup: Option<PathBuf>,
    /// After a clone and swap, the name or path of the database as it was. [`restore`](super::restore) takes it.
    pub kept: Option<String>,
    /// What live nodes keep from running. [`Hold::wait`] waits for them.
    pub held: Option<Hold>,
    /// In a dry run, what lint finds in the pending migrations.
    pub hazards: Vec<Finding>,
}

/// Applies the migrations of `set` that the database lacks. After a failure, what was committed stays.
///
/// The database is treated as protected, and is so from then on. Each migration that has a fresh stamp in
/// `stamps` has to leave its tables as the stamp says.
pub fn deploy(
    url: &DatabaseUrl,
    set: &Set,
    stamps: &Stamps,
    settings: &Settings,
    options: &DeployOptions,
) -> Result<Deployment> {
    let started = Instant::now();
    let mut settings = Settings { worktree: String::new(), ..settings.clone() };
    settings.engine.lock_timeout = Some(options.lock_timeout);
    settings.engine.retry_for = options.retry_for;
    let mut recovered = if options.dry_run { Vec::new() } else { recover(url, &settings)? };
    let mut database = open(url, &settings, options)?;

    let how = Settling { dry_run: options.dry_run, took_effect: None };
    let retry = || LockRetry::new(options.retry_for);
    recovered.extend(retry().run(&settings, || sync::settle(&mut database, how))?);

    let mut followed =
        retry().run(&settings, || database.stating_outcome(|it| sync::follow(it, set, options.dry_run)))?;
    followed.warnings.splice(..0, recovered);

    let gate = Gate::new(&database);
    let plan = |database: &mut Database| {
        retry().run(&settings, || database.stating_outcome(|it| plan(it, set, &gate, options)))
    };
    let mut planned = plan(&mut database)?;
    if options.expand && gate.hold().is_some() {
        gate.expand(&mut database).map_err(|error| error.context("--expand rehearses on a scratch database"))?;
        database.forget_schema();
        planned = plan(&mut database)?;
    }
    let (wanted, mut plan) = planned;
    let mut deployment = if options.dry_run {
        let runs_sql = plan.steps.iter().any(|step| step.action == Action::Apply);
        if let Some(folder) = options.backup_dir.as_deref().filter(|_| runs_sql) {
            plan.warnings.extend(backup::obstacles(url, &settings, folder));
        }
        if options.clone && runs_sql {
            plan.warnings.extend(url.replica_warning(database.engine.as_mut())?);
        }
        preview(&mut database, &gate, plan)
    } else {
        Deploy { url, wanted: &wanted, stamps, settings: &settings, gate: &gate, options }.run(database, &plan)?
    };
    deployment.held = gate.hold();
    deployment.report = deployment.report.after(followed);
    deployment.report.elapsed = started.elapsed();
    Ok(deployment)
}

/// A plan with its hazards.
fn preview(database: &mut Database, gate: &Gate, mut report: Report) -> Deployment {
    let mut hazards = Vec::new();
    if gate.hold().is_some() || report.steps.iter().any(|step| step.action == Action::Apply) {
        match gate.rehearse(database) {
            Ok(rehearsal) => hazards = rehearsal.findings(Runs::Together),
            Err(error) => {
                report.warnings.push(format!("its hazards are not known: on a scratch database, {}", error.message()))
            }
        }
    }
    Deployment { report, hazards, ..Deployment::default() }
}

/// Completes or backs out a clone and swap that was cut short, and returns lines that say so.
pub fn recover(url: &DatabaseUrl, settings: &Settings) -> Result<Vec<String>> {
    Ok(match url.recover(&settings.engine_options(), settings.lock_wait)? {
        None => Vec::new(),
        Some(Recovery::BackedOut) => vec!["a clone and swap had been cut short, and is backed out".to_owned()],
        Some(Recovery::Completed(swapped)) => {
            let line =
                format!("a clone and swap had been cut short, and is completed; the old database is {}", swapped.kept);
            [vec![line], swapped.warnings].concat()
        }
    })
}

fn open(url: &DatabaseUrl, settings: &Settings, options: &DeployOptions) -> Result<Database> {
    let access = match (options.dry_run, url.file()) {
        (true, _) => Access::Read,
        (false, Some(_)) => Access::Create,
        (false, None) => Access::Write,
    };
    let (started, mut retry) = (Instant::now(), LockRetry::new(options.retry_for));
    loop {
        match Database::open(url, settings, access) {
            Err(error) if error.kind() == ErrorKind::NoDatabase && url.file().is_some() => {
                return Database::absent(url, settings);
            }
            // The wait for another run has a limit of its own.
            Err(error) if started.elapsed() < settings.lock_wait && retry.should_retry(&error, settings) => {}
            opened => return opened,
        }
    }
}

/// The migrations that the database is to have, and the steps to them. It refuses all that it can without writing.
fn plan<'a>(
    database: &mut Database,
    set: &'a Set,
    gate: &Gate,
    options: &DeployOptions,
) -> Result<(Vec<&'a Migration>, Report)> {
    let status = status::status(database, set)?;
    if let Some(crash) = status.crash.as_ref().filter(|crash| !crash.resumable) {
        return Err(crash.error());
    }
    database.ledger.check_creatable(database.engine.as_mut())?;
    let unknown = status.unknown();
    let wanted = set.effective(&|name| database.records().is_active(name));
    let extra = RunOptions { is_for_clone: options.clone, is_brief: !options.dry_run, ..options.run_options(gate) };
    let plan =
        sync::load_exactly(database, &wanted, &options.load_options(true), extra).map_err(|error| {
            match unknown.as_slice() {
                [_, ..] if error.reason() == Some(crate::error::Reason::WouldUndo) => Error::refused(format!(
                    "{} is ahead of this code, which lacks {}",
                    database.url(),
                    some_of(&unknown)
                ))
                .detail("A deploy never undoes or downgrades.")
                .hint("deploy the code that has them, or take their changes back in a new migration"),
                _ => error,
            }
        })?;
    if !options.allow_drift {
        status::refuse_drift(database)?;
    }
    if !options.destructive_force {
        tenant::refuse_shared_drops(database, &wanted, &plan)?;
    }
    Ok((wanted, plan))
}

struct Deploy<'a> {
    url: &'a DatabaseUrl,
    wanted: &'a [&'a Migration],
    stamps: &'a Stamps,
    settings: &'a Settings,
    gate: &'a Gate,
    options: &'a DeployOptions,
}

impl Deploy<'_> {
    fn retry(&self) -> LockRetry {
        LockRetry::new(self.options.retry_for)
    }

    fn run(&self, mut database: Database, plan: &Report) -> Result<Deployment> {
        let runs_sql = plan.steps.iter().any(|step| step.action == Action::Apply);
        let folder = self.options.backup_dir.as_deref().filter(|_| runs_sql);
        let take = |folder| self.retry().run(self.settings, || backup::take(self.url, self.settings, folder));
        let backup = folder.map(take).transpose().map_err(|error| error.detail("Nothing was deployed."))?;
        if backup.is_some() {
            database.forget_schema();
        }
        // An empty database has nothing to protect, and nothing to keep.
        let outcome = if self.options.clone
            && runs_sql
            && (database.has_ledger() || database.inspect()?.tables().next().is_some())
        {
            self.gate.settle().and_then(|()| self.through_clone(database))
        } else {
            let report = self.apply(&mut database);
            self.gate.close();
            report.map(|report| Deployment { report, ..Deployment::default() })
        };
        match (outcome, backup) {
            (Ok(deployment), backup) => Ok(Deployment { backup, ..deployment }),
            (Err(error), Some(file)) => {
                Err(error.detail(format!("The backup from before this deploy is {}.", file.display())))
            }
            (Err(error), _) => Err(error),
        }
    }

    fn through_clone(&self, database: Database) -> Result<Deployment> {
        let (mut report, mut retry) = (Report::default(), self.retry());
        let swap = Swap {
            migrate: &mut |engine| {
                let mut clone = Database::of_clone(engine, self.url, self.settings)?;
                report = self.apply(&mut clone)?;
                Ok(clone.engine)
            },
            retry: &mut |error| retry.should_retry(error, self.settings),
            reached: &|stage| self.settings.tell(&Event::Swapping(stage)),
            disconnect: self.options.disconnect,
        };
        let swapped = self.url.clone_and_swap(&self.settings.engine_options(), database.engine, swap)?;
        report.warnings.extend(swapped.warnings);
        Ok(Deployment { report, kept: Some(swapped.kept), ..Deployment::default() })
    }

    /// Runs the pending migrations, on the database itself or on its clone.
    fn apply(&self, database: &mut Database) -> Result<Report> {
        let (warnings, history) = (RefCell::new(Vec::new()), database.engine.history().clone());
        let check = |migration: &Migration, changed: &[(Key, Option<Arc<Object>>)], live: &Catalog| {
            let Some(stamp) = self.stamps.get(&migration.name) else { return Ok(()) };
            let stamp = &tenant::stamp_at_home(stamp, migration, &history, changed, live);
            warnings.borrow_mut().extend(stamps::check(migration, stamp, self.url.dialect(), changed, live)?);
            Ok(())
        };
        let was_dev = mark::mark_deployed(database);
        let is_stamped = |name: &str| self.stamps.get(name).is_some_and(|it| it.engines.contains(&self.url.dialect()));
        let mut extra = self.options.run_options(self.gate);
        extra.hooks = Hooks { check: Some(&check), is_checked: Some(&is_stamped), ..extra.hooks };
        let options = self.options.load_options(false);
        let mut report = database.stating_outcome(|it| sync::load_exactly(it, self.wanted, &options, extra))?;
        if report.is_empty() && database.has_ledger() {
            self.retry().run(self.settings, || database.commit_ledger())?;
        }
        let mut warnings = warnings.into_inner();
        // A rehearsal or a retry has checked some migrations twice.
        warnings.sort();
        warnings.dedup();
        report.warnings.extend(warnings);
        if was_dev {
            let url = self.url;
            report
                .warnings
                .push(format!("{url} was a dev database, and is protected now; `instep init --dev` marks it again"));
        }
        Ok(report)
    }
}
