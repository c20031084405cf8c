//! The library's API: what an application calls as it starts.

mod check;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use crate::config::Config;
use crate::database::{Database, mark};
use crate::deploy::{self, DeployOptions, NodeGuard, Registration};
use crate::engine::{Access, DatabaseUrl};
use crate::execute::upgrade::{Model, Models, Upgrader};
use crate::execute::{Action, Event, Report, Settings};
use crate::migration::{Files, MAIN, Set, SourceFile, check_package_name};
use crate::plan::LoadOptions;
use crate::site::{BACKUPS, Waiting};
use crate::sync::{self, RepairOptions};
use crate::{Error, ErrorKind, Result, status};

pub use check::{Check, Problem, ProblemKind};

/// A database, and the schema that the application needs in it.
///
/// It holds no connection: each call opens its own. The calls block, and are safe inside an async runtime.
#[derive(Clone)]
#[must_use]
pub struct Instep {
    url: DatabaseUrl,
    config: Config,
    main: Option<Files>,
    packages: BTreeMap<String, Files>,
    stamps: Files,
    models: Models,
    site: PathBuf,
    rolling: bool,
    ignore_updates: bool,
    backup: bool,
    destructive_force: bool,
}

/// What [`Instep::deploy`] did.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Deployed {
    /// The migrations and then the upgraders that ran, in order.
    pub applied: Vec<String>,
    /// The migrations that wait for older nodes to go. While there are any, no upgrader runs.
    pub held_back: Vec<String>,
    /// The backup that was taken first.
    pub backup: Option<PathBuf>,
    /// What an administrator should know all the same.
    pub warnings: Vec<String>,
}

impl Deployed {
    fn add(&mut self, report: Report) {
        self.warnings.extend(report.steps.iter().flat_map(|step| &step.notices).map(ToString::to_string));
        let applied = report.steps.into_iter().filter(|step| step.action == Action::Apply);
        self.applied.extend(applied.map(|step| step.name));
        self.warnings.extend(report.warnings);
    }
}

impl Instep {
    /// The database at `url`. A relative SQLite path starts at the current folder. Nothing connects yet.
    pub fn new(url: &str) -> Result<Self> {
        let here =
            std::env::current_dir().map_err(|cause| Error::io("open", Path::new("the current folder"), cause))?;
        Ok(Self {
            url: DatabaseUrl::parse(url, &here)?,
            config: Config::default(),
            main: None,
            packages: BTreeMap::new(),
            stamps: Files::default(),
            models: Models::default(),
            site: here,
            rolling: false,
            ignore_updates: false,
            backup: true,
            destructive_force: false,
        })
    }

    /// The main migrations directory. Without one, the database's main migrations are left alone.
    pub fn migrations(mut self, files: Files) -> Self {
        self.main = Some(files);
        self
    }

    /// The directory of a package. A package that is not given is left alone.
    pub fn package(mut self, name: impl Into<String>, files: Files) -> Self {
        self.packages.insert(name.into(), files);
        self
    }

    /// The folder `.instep/stamps`, against which a deploy compares each migration's result.
    pub fn stamps(mut self, files: Files) -> Self {
        self.stamps = files;
        self
    }

    /// The text of `instep.toml`, for its `ignore`, `session_sql`, placeholders and the like.
    pub fn config(mut self, toml: &str) -> Result<Self> {
        self.config = Config::parse(toml.as_bytes())?;
        Ok(self)
    }

    /// Declares the version of a table that is versioned in code.
    pub fn model(mut self, model: Model) -> Self {
        self.models.models.push(model);
        self
    }

    /// Registers a way between two versions of a model's table.
    pub fn upgrader(mut self, upgrader: Upgrader) -> Self {
        self.models.upgraders.push(upgrader);
        self
    }

    /// The folder that holds `updates/`, with its bundles and backups. It is the current one by default.
    pub fn site(mut self, root: impl AsRef<Path>) -> Self {
        self.site = root.as_ref().to_owned();
        self
    }

    /// Has `verify` accept a database that older nodes hold back, or that is ahead by harmless migrations only.
    pub fn rolling(mut self, on: bool) -> Self {
        self.rolling = on;
        self
    }

    /// Has `verify` pass while an update bundle is pending.
    pub fn ignore_updates(mut self, on: bool) -> Self {
        self.ignore_updates = on;
        self
    }

    /// Whether `deploy` takes a backup before it changes anything, as it does by default.
    /// On a server that needs `pg_dump` or `mariadb-dump`.
    pub fn backup(mut self, on: bool) -> Self {
        self.backup = on;
        self
    }

    /// Lets the migrations of a `deploy` drop tables and columns that hold data.
    pub fn destructive_force(mut self, on: bool) -> Self {
        self.destructive_force = on;
        self
    }

    /// Compares the database with the code, and never writes. A mismatch is no error: see [`Check::is_ok`].
    pub fn verify(&self) -> Result<Check> {
        off_runtime(|| {
            let (set, settings) = self.read()?;
            let mut database = match Database::open(&self.url, &settings, Access::Read) {
                Err(error) if error.kind() == ErrorKind::NoDatabase => Database::absent(&self.url, &settings),
                opened => opened,
            }?;
            let verdict = status::verify(&mut database, Some(&set), &self.models.expected())?;
            let is_excused = self.rolling && deploy::verify_rolling(&mut database, &set, &verdict)?.accepted;
            let mut check = Check::new(&verdict, is_excused);
            check.add_updates(&Waiting::at(&self.site)?, self.ignore_updates);
            check.add_notes(
                set.warnings.into_iter().chain(status::missing_packages(&database).iter().map(|it| it.absence())),
            );
            Ok(check)
        })
    }

    /// Applies the pending migrations, and then runs the upgraders. It never undoes or downgrades.
    ///
    /// After a failure, what was committed stays, and the next call goes on from there.
    /// Several processes may call it at once: they take turns.
    pub fn deploy(&self) -> Result<Deployed> {
        off_runtime(|| {
            let (set, settings) = self.read()?;
            let mut database = self.open(&settings)?;
            let upgrades = sync::check_models(&mut database, &self.models)?;
            if let Some(worktree) = mark::marked_worktree(&mut database)? {
                drop(database);
                return self.deploy_to_dev(&set, &Settings { worktree, ..settings });
            }
            // The lock is let go, since a deploy takes it itself.
            let was_empty = mark::is_empty(&mut database)?;
            drop(database);
            let folder = (self.backup && !was_empty).then(|| self.site.join(BACKUPS));
            let mut deployed = self.migrate(&set, &settings, folder.clone())?;
            if upgrades && deployed.held_back.is_empty() {
                if let Some(folder) = folder.filter(|_| deployed.backup.is_none()) {
                    deployed.backup = Some(deploy::backup(&self.url, &settings, &folder)?);
                }
                let mut database = self.open(&settings)?;
                mark::mark_deployed(&mut database);
                self.upgrade(&mut database, &mut deployed)?;
            }
            Ok(deployed)
        })
    }

    /// Deals with a migration or upgrader that a killed process left half done. Returns the names of what it mended.
    ///
    /// On a dev database that is backed out. On a protected one it finds out whether the statement in flight took
    /// effect, as the next `deploy` would. Where that takes a person, it fails with [`ErrorKind::Crashed`].
    pub fn repair(&self) -> Result<Vec<String>> {
        self.repair_with(&RepairOptions::default())
    }

    /// As [`Instep::repair`], with the answer for a statement of which the catalog cannot say whether it took effect.
    pub fn repair_knowing(&self, took_effect: bool) -> Result<Vec<String>> {
        self.repair_with(&RepairOptions { took_effect: Some(took_effect), ..RepairOptions::default() })
    }

    fn repair_with(&self, options: &RepairOptions) -> Result<Vec<String>> {
        off_runtime(|| {
            let settings = self.read()?.1;
            let worktree =
                mark::marked_worktree(&mut Database::open(&self.url, &settings, Access::Write)?)?.unwrap_or_default();
            let report = sync::repair(
                &mut Database::open(&self.url, &Settings { worktree, ..settings }, Access::Write)?,
                options,
            )?;
            Ok(report.steps.into_iter().map(|step| step.name).collect())
        })
    }

    /// Registers this process as the node `name`, so that no deploy applies a migration which its code lacks.
    ///
    /// A thread renews that until the guard is dropped. It calls `on_error` when a renewal fails, and tries again.
    /// Code that is too old for the database gets [`ErrorKind::Outdated`].
    pub fn register(&self, name: &str, on_error: impl Fn(&Error) + Send + Sync + 'static) -> Result<NodeGuard> {
        let notify = move |event: &Event| {
            if let Event::BeatFailed { error } = event {
                on_error(error);
            }
        };
        off_runtime(|| {
            let (set, settings) = self.read()?;
            Registration::new(&self.url, &Settings { notify: Some(Arc::new(notify)), ..settings }, name, &set)?.hold()
        })
    }

    fn read(&self) -> Result<(Set, Settings)> {
        if self.main.is_none() && self.packages.is_empty() && self.models.models.is_empty() {
            return Err(Error::new(ErrorKind::Usage, "instep was given no migrations, package or model"));
        }
        self.models.check()?;
        let mut files: BTreeMap<String, Vec<SourceFile>> = BTreeMap::new();
        for (name, Files(own)) in &self.packages {
            check_package_name(name)?;
            files.insert(name.clone(), own.clone());
        }
        if let Some(Files(main)) = &self.main {
            // A package's directory may lie inside the main one, and was then embedded with it.
            let dir = self.config.dir.as_deref().unwrap_or(Path::new("migrations"));
            let inner: Vec<&Path> = self.config.packages.values().filter_map(|it| it.strip_prefix(dir).ok()).collect();
            let own = main.iter().filter(|file| !inner.iter().any(|it| Path::new(&file.path).starts_with(it)));
            files.insert(MAIN.to_owned(), own.cloned().collect());
        }
        let set = Set::from_packages(files, &self.config.placeholders)?;
        let packages = set.packages().into_iter().chain(self.main.as_ref().map(|_| MAIN.to_owned())).collect();
        Ok((set, Settings { config: self.config.clone(), packages: Some(packages), ..Settings::default() }))
    }

    fn open(&self, settings: &Settings) -> Result<Database> {
        Database::open(&self.url, settings, if self.url.file().is_some() { Access::Create } else { Access::Write })
    }

    fn migrate(&self, set: &Set, settings: &Settings, backup_dir: Option<PathBuf>) -> Result<Deployed> {
        let mut deployed =
            Deployed { warnings: [self.url.warnings(), set.warnings.clone()].concat(), ..Deployed::default() };
        if self.main.is_none() && self.packages.is_empty() {
            return Ok(deployed);
        }
        let options = DeployOptions { backup_dir, destructive_force: self.destructive_force, ..Default::default() };
        let deployment = deploy::deploy(&self.url, set, &deploy::stamps_in(&self.stamps.0, set)?, settings, &options)?;
        deployed.add(deployment.report);
        let held_back = deployment.held.map(|hold| hold.migrations).unwrap_or_default();
        Ok(Deployed { held_back, backup: deployment.backup, ..deployed })
    }

    fn upgrade(&self, database: &mut Database, deployed: &mut Deployed) -> Result<()> {
        let report = sync::upgrade(database, &self.models).map_err(|error| match deployed.applied.as_slice() {
            [] => error,
            names => error.detail(format!("The migrations that ran first stay: {}.", crate::words::some_of(names))),
        })?;
        deployed.add(report);
        Ok(())
    }

    /// A developer's own run of the application must not take the database away from the hooks.
    fn deploy_to_dev(&self, set: &Set, settings: &Settings) -> Result<Deployed> {
        let (mut database, mut deployed) = (self.open(settings)?, Deployed::default());
        let status = status::status(&mut database, set)?;
        let stale = [status.unknown(), status.edited()].concat();
        if !stale.is_empty() {
            let names = crate::words::some_of(&stale);
            return Err(Error::refused(format!(
                "{} has applied what this build lacks or has changed: {names}",
                self.url
            ))
            .hint("it is a dev database: run `instep load`, and build again"));
        }
        deployed.add(sync::load(&mut database, set, &LoadOptions::default())?);
        self.upgrade(&mut database, &mut deployed).map(|()| deployed)
    }
}

/// Does `work` on a thread of its own. The drivers block on a runtime, which tokio forbids inside another.
fn off_runtime<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    const STACK: usize = 8 << 20;
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("instep".to_owned()).stack_size(STACK).spawn_scoped(scope, work);
        let thread = thread.map_err(|cause| Error::new(ErrorKind::Io, format!("cannot start a thread: {cause}")))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
