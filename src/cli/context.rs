//! What every command starts from.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::output;
use crate::database::{Database, connect_when_ready};
use crate::engine::{self, Access, DatabaseUrl, Severity};
use crate::execute::{Event, Settings};
use crate::migration::Set;
use crate::project::{Overrides, Project, current_dir, database};
use crate::{Error, ErrorKind, Result};

/// The most skipped files to warn of. The wrong directory would give a warning for every file.
const MOST_WARNINGS: usize = 10;

/// The project, and how to print.
pub struct Context {
    pub project: Project,
    /// Standard output is one JSON value and nothing else.
    pub json: bool,
    /// The command sees only the package that `--package` names.
    pub narrows: bool,
}

impl Context {
    pub fn new(overrides: &Overrides, json: bool) -> Result<Self> {
        let project = Project::discover(&current_dir()?, overrides)?;
        // A URL that cannot be read is an error only for a command that needs it.
        let urls = [project.chosen_url().ok().flatten(), project.scratch_url()];
        urls.iter().flatten().flat_map(|url| url.warnings()).for_each(output::warn);
        Ok(Self { project, json, narrows: false })
    }

    /// The directory's migrations, after a warning for each file that was skipped.
    pub fn read_set(&self) -> Result<Set> {
        self.accept(self.project.read_set()?)
    }

    /// Warns of the files that `set` skipped, and narrows it to `--package`.
    pub fn accept(&self, set: Set) -> Result<Set> {
        set.warnings.iter().take(MOST_WARNINGS).for_each(output::warn);
        if set.warnings.len() > MOST_WARNINGS {
            let more = crate::words::count((set.warnings.len() - MOST_WARNINGS) as u64, "more file");
            output::warn(format!("{more} skipped; if this is the wrong directory, name another with --migration-dir"));
        }
        match self.only_package() {
            Some(package) if !self.project.present_packages().contains(package) => {
                let dir = output::short_path(&self.project.home()?);
                Err(Error::input(format!("the package {package} has no migrations at {dir}, so it is left alone")))
            }
            Some(package) => Ok(set.only(package)),
            None => Ok(set),
        }
    }

    fn only_package(&self) -> Option<&str> {
        self.project.package.as_deref().filter(|_| self.narrows)
    }

    /// The project's settings, for the packages that the command is about.
    pub fn settings(&self) -> Settings {
        let mut settings = settings_of(&self.project);
        if let Some(package) = self.only_package() {
            settings.packages.iter_mut().for_each(|packages| packages.retain(|name| name == package));
            settings.is_narrowed = true;
        } else {
            // A package's first migration may be about to be written.
            settings.packages.iter_mut().for_each(|packages| packages.extend(self.project.package.clone()));
        }
        settings
    }

    /// The database of a command that is meant for production. Such a command never creates `dev.db`,
    /// since it would report success while the real database is untouched.
    pub fn production_url(&self) -> Result<DatabaseUrl> {
        let url = self.project.url_to_write()?;
        if self.project.chosen_url()?.is_none() {
            if !url.file().is_some_and(Path::exists) {
                return Err(Error::input("no database is named")
                    .hint("pass --database-url, or set DATABASE_URL in the environment or in .env"));
            }
            output::warn(format!("no database is named, so this uses {url}; --database-url names another"));
        }
        self.await_server(&url).map(|()| url)
    }

    /// Honours `--wait` for a command whose first connection may be that of a dump program or a node.
    fn await_server(&self, url: &DatabaseUrl) -> Result<()> {
        let settings = self.settings();
        if settings.server_wait.is_zero() {
            return Ok(());
        }
        match connect_when_ready(&settings, || engine::connect(url, &settings.engine_options(), Access::Read)) {
            Err(error) if error.kind() == ErrorKind::Connection => Err(error),
            // Whatever else is wrong, the command knows best what to do about it.
            _ => Ok(()),
        }
    }

    /// The database, for reading. One that does not exist reads as empty, and is not created.
    pub fn read_database(&self) -> Result<Database> {
        read_database(&self.project.url()?, &self.settings())
    }

    /// Whether a message may point to `init`. A database that a URL names may be production behind a tunnel,
    /// which `init` would hand to the hooks. The file that a project without a URL falls back to is not.
    pub fn may_suggest_init(&self) -> bool {
        self.project.chosen_url().is_ok_and(|url| url.is_none_or(|url| self.project.is_pinned(&url)))
    }

    /// The command that applies pending migrations to this database, as a message names it.
    pub fn catch_up_command(&self, database: &Database) -> &'static str {
        let is_recreated = !database.has_ledger() && self.project.is_pinned(database.url());
        match database.is_dev() || is_recreated {
            true => "`instep load`",
            false if !database.has_ledger() && self.may_suggest_init() => "`instep init`",
            false => "`instep deploy`",
        }
    }

    /// The database, locked for writing. The pinned one is marked dev again if it was recreated empty.
    pub fn write_database(&self) -> Result<Database> {
        database::ready_to_write(&self.project, database::lock(&self.project, &self.settings())?)
    }
}

/// The database at `url`, as [`Context::read_database`] gives the project's.
pub fn read_database(url: &DatabaseUrl, settings: &Settings) -> Result<Database> {
    match Database::open(url, settings, Access::Read) {
        Err(error) if error.kind() == ErrorKind::NoDatabase => {
            output::warn(format!("{url} does not exist yet"));
            Database::absent(url, settings)
        }
        opened => opened,
    }
}

/// A project's settings, with a note on standard error for each event of a run.
pub fn settings_of(project: &Project) -> Settings {
    let notify = |event: &Event| match event {
        Event::Backfill { table, done, total } => super::progress::show(table, *done, *total),
        Event::BackfillEnded => super::progress::clear(),
        Event::BeatFailed { error } => output::warn(format!("the node's beat failed: {}", error.message())),
        Event::BackupIncomplete { left_out } => {
            output::warn(format!("the backup lacks what this role may not read: {}", crate::words::some_of(left_out)))
        }
        Event::Waiting { holder } => note!("instep: waiting for the lock, which {holder} holds"),
        Event::Notice(said) if said.notice.severity == Severity::Warning => output::warn(said),
        Event::Notice(said) => note!("{} {said}", output::paint(output::BOLD, "notice:")),
        Event::Starting => note!("instep: waiting for the server"),
        Event::Retrying { cause } => note!("instep: trying again after: {cause}"),
        Event::Swapping(stage) => super::progress::announce(*stage),
    };
    let mut settings = Settings { notify: Some(Arc::new(notify)), ..project.settings() };
    if let Some(seconds) = std::env::var("INSTEP_LOCK_TIMEOUT").ok().and_then(|text| text.trim().parse().ok()) {
        settings.lock_wait = Duration::from_secs(seconds);
    }
    settings
}
