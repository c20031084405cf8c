//! An open database: a connection, the run lock and a ledger. Features are functions that take one.

mod connect;
mod crash;
pub mod mark;
mod other_ledgers;
pub mod prerequisites;

pub use connect::{connect_when_ready, lock};
pub use crash::{Crash, crash, refuse_crash};
pub use other_ledgers::OtherLedgers;

use std::fmt;

use sha2::{Digest, Sha256};

use crate::engine::{self, Access, DatabaseUrl, Engine};
use crate::execute::{RunContext, Settings, constants};
use crate::ledger::{Claims, DevMark, Ledger, LedgerHead, LogEntry, Records, Version};
use crate::migration::Migration;
use crate::schema::{Catalog, Effect};
use crate::sql::Dialect;
use crate::{Error, ErrorKind, Result};

/// What a database is for, which decides what a run may do to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// A developer's own. Nobody else writes to it, so rows are copied, shelved and put back.
    Dev,
    /// A throwaway database, on which runs work as on a dev database.
    Scratch,
    /// The application is writing, so what is committed stays.
    Protected,
    /// A copy of a protected database that nobody else uses, and that is thrown away after a failure.
    Clone,
}

impl Target {
    /// Whether runs copy, shelve and put back rows.
    pub fn is_dev(self) -> bool {
        matches!(self, Self::Dev | Self::Scratch)
    }
}

/// A connection to a database. Unless it is for reading, it holds the run lock until it is dropped.
pub struct Database {
    pub engine: Box<dyn Engine>,
    pub ledger: LedgerHead,
    pub settings: Settings,
    pub other_ledgers: OtherLedgers,
    url: DatabaseUrl,
    target: Target,
    access: Access,
    /// A schema that has been read and that the next inspection takes.
    read_ahead: Option<Catalog>,
    /// How many times the schema was changed outside a run.
    changes: usize,
}

/// An open database whose list of migrations has yet to be read.
pub struct DatabaseHead(Database);

impl DatabaseHead {
    /// Connects, waits for the run lock unless `access` is for reading, and reads the ledger's settings.
    pub fn open(url: &DatabaseUrl, settings: &Settings, access: Access) -> Result<Self> {
        let mut engine = connect_when_ready(settings, || engine::connect(url, &settings.engine_options(), access))?;
        if access != Access::Read {
            lock(engine.as_mut(), url, settings)?;
            Claims::clear_away(url);
        }
        let Self(mut db) = Self::over(Database::new(engine, url, settings, Target::Protected, access))?;
        let is_ours = |mark: DevMark| !settings.worktree.is_empty() && mark.worktree == settings.worktree;
        if db.ledger.meta().dev_mark().is_some_and(is_ours) && mark::marked_worktree(&mut db)?.is_some() {
            db.target = Target::Dev;
        }
        Ok(Self(db))
    }

    fn over(mut db: Database) -> Result<Self> {
        db.ledger = LedgerHead::read(db.engine.as_mut())?;
        db.ledger.records_mut().cover(db.settings.packages.clone());
        db.find_other_ledgers().map(|()| Self(db))
    }

    /// A digest of all that decides whether a load has work, apart from the files. `options` are the load's.
    /// Only a dev database has one, and none beside another tool's ledger.
    pub fn fingerprint(&mut self, options: &impl fmt::Debug) -> Result<Option<String>> {
        let Database { engine, ledger, settings, target, other_ledgers, .. } = &mut self.0;
        if !target.is_dev() || !other_ledgers.are_absent() {
            return Ok(None);
        }
        let (Settings { config, packages, is_narrowed, .. }, state) = (settings, ledger.fingerprint(engine.as_mut())?);
        Ok(Some(hex::encode(Sha256::digest(format!("{options:?} {config:?} {packages:?} {is_narrowed} {state}")))))
    }

    /// Reads the list of migrations.
    pub fn read(self) -> Result<Database> {
        let Self(mut db) = self;
        if db.has_ledger() {
            db.ledger.records_mut().read(db.engine.as_mut())?;
        }
        Ok(db)
    }
}

impl Database {
    fn new(engine: Box<dyn Engine>, url: &DatabaseUrl, settings: &Settings, target: Target, access: Access) -> Self {
        Self {
            settings: settings.for_history(engine.history()),
            engine,
            ledger: LedgerHead::default(),
            other_ledgers: OtherLedgers::default(),
            url: url.clone(),
            target,
            access,
            read_ahead: None,
            changes: 0,
        }
    }

    /// Connects, waits for the run lock unless `access` is for reading, and reads the list of migrations.
    pub fn open(url: &DatabaseUrl, settings: &Settings, access: Access) -> Result<Self> {
        DatabaseHead::open(url, settings, access)?.read()
    }

    /// The clone of the database at `url` that `engine` is connected to.
    pub fn of_clone(engine: Box<dyn Engine>, url: &DatabaseUrl, settings: &Settings) -> Result<Self> {
        DatabaseHead::over(Self::new(engine, url, settings, Target::Clone, Access::Write))?.read()
    }

    /// Creates an empty database beside the one at `url`, which is dropped with this value.
    pub fn create_scratch(url: &DatabaseUrl, settings: &Settings, history: Option<&engine::History>) -> Result<Self> {
        let engine = connect_when_ready(settings, || engine::scratch_for(url, &settings.engine_options(), history))?;
        let settings = Settings { notify: None, schema_memo: None, ..settings.clone() };
        Ok(Self::new(engine, url, &settings, Target::Scratch, Access::Write))
    }

    /// Stands in for a database that does not exist yet, so that it can be asked about without being created.
    pub fn absent(url: &DatabaseUrl, settings: &Settings) -> Result<Self> {
        // A scratch SQLite database needs no server and leaves no file.
        let engine = engine::scratch(&DatabaseUrl::of_file(Default::default()), &Default::default())?;
        let mut db = Self::new(engine, url, settings, Target::Protected, Access::Read);
        db.ledger.records_mut().cover(settings.packages.clone());
        Ok(db)
    }

    pub fn url(&self) -> &DatabaseUrl {
        &self.url
    }

    pub fn dialect(&self) -> Dialect {
        self.url.dialect()
    }

    pub fn target(&self) -> Target {
        self.target
    }

    /// Whether `init` marked this very database for this worktree, or it is a scratch database.
    pub fn is_dev(&self) -> bool {
        self.target.is_dev()
    }

    /// Who holds the run lock, if this connection is for reading and another one does.
    pub fn running(&mut self) -> Result<Option<String>> {
        if self.access == Access::Read { self.engine.lock_holder() } else { Ok(None) }
    }

    /// Finds other tools' ledgers, whose tables are then ignored.
    pub fn find_other_ledgers(&mut self) -> Result<()> {
        self.other_ledgers = OtherLedgers::find(self.engine.as_mut(), &mut self.ledger, &self.settings.config)?;
        self.settings.hidden_tables = self.other_ledgers.tables();
        Ok(())
    }

    /// Whether instep has ever written to it.
    pub fn has_ledger(&self) -> bool {
        self.ledger.meta().exists()
    }

    pub fn records(&self) -> &Records {
        self.ledger.records()
    }

    /// The ledger's copy of a migration, and what that did when it last ran here.
    pub fn stored_with_effect(&mut self, name: &str) -> Result<(Migration, Effect)> {
        self.ledger.records_mut().stored(self.engine.as_mut(), name)
    }

    /// The ledger's copy of a migration.
    pub fn stored(&mut self, name: &str) -> Result<Migration> {
        Ok(self.stored_with_effect(name)?.0)
    }

    /// The ledger's copies of these migrations.
    pub fn all_stored(&mut self, names: &[String]) -> Result<Vec<Migration>> {
        names.iter().map(|name| self.stored(name)).collect()
    }

    /// What a migration did when it last ran here.
    pub fn effect(&mut self, name: &str) -> Result<Effect> {
        Ok(self.stored_with_effect(name)?.1)
    }

    /// What each migration in the ledger did, by name: the inactive ones, and then the active ones in order.
    pub fn history(&mut self) -> Result<Vec<(String, Effect)>> {
        self.ledger.records_mut().effects(self.engine.as_mut())
    }

    /// The run log, or its last rows, oldest first.
    pub fn log(&mut self, limit: Option<u32>) -> Result<Vec<LogEntry>> {
        self.ledger.read_log(self.engine.as_mut(), limit)
    }

    /// The whole ledger, with the connection that edits of it need.
    pub fn load_ledger(&mut self) -> Result<(&mut Ledger, &mut dyn Engine)> {
        Ok((self.ledger.load(self.engine.as_mut())?, self.engine.as_mut()))
    }

    /// The current version of each object, by kind and name.
    pub fn versions(&mut self) -> Result<Vec<Version>> {
        Ok(self.load_ledger()?.0.versions.iter().cloned().collect())
    }

    /// The schema that the ledger says the database has.
    pub fn recorded_schema(&mut self) -> Result<Catalog> {
        Ok(self.load_ledger()?.0.versions.catalog())
    }

    /// Starts a ledger, in which the objects of `found` stand at version 0. The next commit completes it.
    pub fn create_ledger(&mut self, found: &Catalog) -> Result<()> {
        let found = self.other_ledgers.strip(found);
        let (ledger, engine) = self.load_ledger()?;
        engine.begin()?;
        ledger.create(engine).and_then(|()| engine.commit()).inspect_err(|_| drop(engine.rollback()))?;
        found.objects.iter().for_each(|(key, object)| ledger.versions.set(key, 0, Some(object.clone())));
        Ok(())
    }

    /// Commits the ledger's edits in a transaction of their own.
    pub fn commit_ledger(&mut self) -> Result<()> {
        let (ledger, engine) = self.load_ledger()?;
        engine.begin()?;
        ledger.final_commit(engine).inspect_err(|_| drop(engine.rollback()))
    }

    /// The schema as it is now, with its metadata and the rows of its constants tables.
    pub fn inspect(&mut self) -> Result<Catalog> {
        let found = self.read_ahead.take().map_or_else(|| self.engine.inspect(), Ok)?;
        self.overlay(found)
    }

    /// As [`Database::inspect`], for a run that is about to change the schema. A dev database may have it cached.
    pub fn inspect_for_run(&mut self) -> Result<Catalog> {
        let found = self.inspect_cached()?;
        self.overlay(found)
    }

    /// Reads the schema now, and keeps it for the next inspection. Nothing may change the schema in between.
    pub fn inspect_ahead(&mut self) -> Result<Catalog> {
        let found = self.inspect_cached()?;
        self.read_ahead = Some(found.clone());
        self.overlay(found)
    }

    /// Reads now what `verify`, or a load with work to do, starts with. One of those has to be the next call.
    pub fn read_ahead(mut self) -> Result<Self> {
        // In the other cases, a load may change the schema before it plans.
        if self.other_ledgers.are_absent() && !self.ledger.journal().is_open() && !self.records().active().is_empty() {
            self.load_ledger()?;
            self.read_ahead = Some(self.inspect_cached()?);
        }
        Ok(self)
    }

    /// Has the next inspection ask the database, because the schema that was read ahead may be out of date.
    pub fn forget_schema(&mut self) {
        self.read_ahead = None;
    }

    fn inspect_cached(&mut self) -> Result<Catalog> {
        match (self.read_ahead.take(), &self.settings.schema_memo) {
            (Some(catalog), _) => Ok(catalog),
            (None, Some(file)) if self.is_dev() && self.access != Access::Read => self.engine.inspect_cached(file),
            _ => self.engine.inspect(),
        }
    }

    fn overlay(&mut self, mut found: Catalog) -> Result<Catalog> {
        found.take_metadata(&self.recorded_schema()?);
        constants::read(self.engine.as_mut(), &self.settings.config, &mut found)?;
        Ok(found)
    }

    /// The schema as it is now, without what the settings ignore.
    pub fn tracked_schema(&mut self) -> Result<Catalog> {
        let mut live = self.inspect()?;
        live.objects.retain(|key, object| !self.settings.ignores(key, Some(object)));
        Ok(live)
    }

    /// What a run takes. `live` is the schema as it is now.
    pub fn run_context(&mut self, live: Catalog) -> Result<RunContext<'_>> {
        let ledger = self.ledger.load(self.engine.as_mut())?;
        Ok(RunContext { engine: self.engine.as_mut(), ledger, settings: &self.settings, url: &self.url, live })
    }

    /// Inspects the schema, and returns the [context](Self::run_context) of a run that starts from it.
    pub fn inspected_context(&mut self) -> Result<RunContext<'_>> {
        self.inspect().and_then(|live| self.run_context(live))
    }

    /// Changes the schema outside a run, as to create what the first migration needs.
    pub fn change_schema(&mut self, change: impl FnOnce(&mut dyn Engine) -> Result<()>) -> Result<()> {
        (self.read_ahead, self.changes) = (None, self.changes + 1);
        change(self.engine.as_mut())
    }

    /// Does `work`. If that is refused before anything has been committed, the error says that nothing was changed.
    pub fn stating_outcome<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = (self.changes, self.ledger.commits());
        work(self).map_err(|error| match error.kind() {
            ErrorKind::Refused | ErrorKind::Drift | ErrorKind::Crashed
                if before == (self.changes, self.ledger.commits()) =>
            {
                error.nothing_changed()
            }
            _ => error,
        })
    }

    /// The refusal of something that only a dev database allows.
    pub fn protected_error(&self, what: &str) -> Error {
        Error::refused(format!("{} is protected, and {what}", self.url))
            .detail("Every database is protected, apart from a developer's own.")
    }

    /// Refuses what only a dev database allows.
    pub fn require_dev(&self, what: &str) -> Result<()> {
        if self.is_dev() { Ok(()) } else { Err(self.protected_error(what).nothing_changed()) }
    }
}
