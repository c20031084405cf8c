//! An open database with its ledger: the lock, the dev mark, and what the ledger holds.

use std::path::Path;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::companion::OtherLedgers;
use super::{Event, LoadOptions, Settings};
use crate::engine::{self, Access, DatabaseUrl, Engine};
use crate::ledger::{Claims, Ledger, LogEntry, Record, Version};
use crate::migration::Migration;
use crate::protected::Protected;
use crate::schema::{Catalog, Effect};
use crate::sql::Dialect;
use crate::{Error, ErrorKind, Result};

pub(super) const DEV_DATABASE: &str = "dev_database";
pub(super) const DEV_WORKTREE: &str = "dev_worktree";
/// Set by the first write to a database that is not dev.
pub(super) const PROTECTED_USE: &str = "protected_use";

/// A connection to a database. Unless it is for reading, it holds the run lock until it is dropped.
pub struct Database {
    pub(crate) engine: Box<dyn Engine>,
    pub(crate) ledger: Ledger,
    pub(crate) settings: Settings,
    pub(super) dev: bool,
    pub(super) access: Access,
    pub(super) other_ledgers: OtherLedgers,
    /// The schema for the next inspection.
    pub(super) read_ahead: Option<Catalog>,
    url: DatabaseUrl,
}

/// An open database whose list of migrations has yet to be read.
pub struct Glance(Database);

impl Glance {
    /// A digest of all but the files that decides whether a load has work. Only a dev database has one,
    /// and none beside another tool's ledger.
    pub fn fingerprint(&mut self, options: &LoadOptions) -> Result<Option<String>> {
        let Database { engine, ledger, settings, dev, other_ledgers, .. } = &mut self.0;
        if !*dev || !other_ledgers.are_absent() {
            return Ok(None);
        }
        let (Settings { config, packages, is_narrowed, .. }, state) = (settings, ledger.state(engine.as_mut())?);
        Ok(Some(hex::encode(Sha256::digest(format!("{options:?} {config:?} {packages:?} {is_narrowed} {state}")))))
    }

    /// Reads that list.
    pub fn read(self) -> Result<Database> {
        let Self(mut database) = self;
        database.ledger.read_records(database.engine.as_mut()).map(|()| database)
    }
}

impl Database {
    /// Connects, waits for the run lock unless `access` is for reading, and reads the ledger.
    pub fn open(url: &DatabaseUrl, settings: &Settings, access: Access) -> Result<Self> {
        Self::glance(url, settings, access)?.read()
    }

    /// The same, short of reading the list of migrations.
    pub fn glance(url: &DatabaseUrl, settings: &Settings, access: Access) -> Result<Glance> {
        let mut engine = once_up(settings, || engine::connect(url, &settings.engine_options(), access))?;
        if access != Access::Read {
            lock(engine.as_mut(), url, settings)?;
            Claims::clear_away(url);
        }
        let ledger = Ledger::read_settings(engine.as_mut())?.covering(settings.packages.clone());
        let dev = !settings.worktree.is_empty()
            && ledger.meta(DEV_WORKTREE) == Some(&settings.worktree)
            && ledger.meta(DEV_DATABASE) == Some(&engine.identity()?);
        let (settings, other_ledgers) = (settings.for_history(engine.history()), OtherLedgers::default());
        let mut database =
            Self { engine, ledger, settings, dev, access, other_ledgers, read_ahead: None, url: url.clone() };
        database.find_companions()?;
        Ok(Glance(database))
    }

    /// A database over a connection that nobody else can have, such as one to a clone of `url`.
    pub(crate) fn over(mut engine: Box<dyn Engine>, url: &DatabaseUrl, settings: &Settings) -> Result<Self> {
        let ledger = Ledger::read(engine.as_mut())?.covering(settings.packages.clone());
        let (settings, other_ledgers, url) =
            (settings.for_history(engine.history()), OtherLedgers::default(), url.clone());
        let mut database =
            Self { engine, ledger, settings, dev: false, access: Access::Write, other_ledgers, read_ahead: None, url };
        database.find_companions()?;
        Ok(database)
    }

    /// An empty throwaway database beside the one at `url`. It behaves as a dev database, and goes when dropped.
    pub fn scratch(url: &DatabaseUrl, settings: &Settings) -> Result<Self> {
        let engine = once_up(settings, || engine::scratch(url, &settings.engine_options()))?;
        let settings = Settings { notify: None, schema_memo: None, ..settings.for_history(engine.history()) };
        let (ledger, other_ledgers) = (Ledger::empty(), OtherLedgers::of_scratch());
        Ok(Self {
            engine,
            ledger,
            settings,
            dev: true,
            access: Access::Write,
            other_ledgers,
            read_ahead: None,
            url: url.clone(),
        })
    }

    /// Stands in for a database that does not exist yet, so that it can be asked about without being created.
    pub fn absent(url: &DatabaseUrl, settings: &Settings) -> Result<Self> {
        // A scratch SQLite database needs no server and leaves no file.
        let empty = Self::scratch(&DatabaseUrl::of_file(Default::default()), &Settings::default())?;
        let ledger = Ledger::empty().covering(settings.packages.clone());
        Ok(Self { ledger, dev: false, access: Access::Read, url: url.clone(), settings: settings.clone(), ..empty })
    }

    /// Reads now what `verify`, or a load with work to do, starts with. That has to be the next call.
    pub fn read_ahead(mut self) -> Result<Self> {
        // In the other cases, a load may change the schema before it plans.
        if self.other_ledgers.are_absent() && self.ledger.journal()?.is_none() && !self.ledger.active().is_empty() {
            self.ledger.read_rest(self.engine.as_mut())?;
            self.read_ahead = Some(self.recall()?);
        }
        Ok(self)
    }

    /// Has the next inspection ask the database, because the schema that was read ahead may be out of date.
    pub(crate) fn forget_schema(&mut self) {
        self.read_ahead = None;
    }

    /// The schema as the engine knows it, for a run that is about to change it.
    pub(super) fn recall(&mut self) -> Result<Catalog> {
        match (self.read_ahead.take(), &self.settings.schema_memo) {
            (Some(catalog), _) => Ok(catalog),
            (None, Some(file)) if self.dev && self.access != Access::Read => self.engine.inspect_cached(file),
            _ => self.engine.inspect(),
        }
    }

    /// The connection as a run on a protected database takes it. `live` is its schema, and the ledger is wholly read.
    pub(super) fn as_protected(&mut self, live: Catalog) -> Protected<'_> {
        Protected {
            engine: self.engine.as_mut(),
            ledger: &mut self.ledger,
            settings: &self.settings,
            url: &self.url,
            live,
        }
    }

    /// Where it is.
    pub fn url(&self) -> &DatabaseUrl {
        &self.url
    }

    /// The SQL that it speaks.
    pub fn dialect(&self) -> Dialect {
        self.url.dialect()
    }

    /// Whether `init` marked this very database for this worktree.
    pub fn is_dev(&self) -> bool {
        self.dev
    }

    /// Whether instep has ever written to it.
    pub fn has_ledger(&self) -> bool {
        self.ledger.exists()
    }

    /// Whether it has no ledger, and either no table or only empty ones that another tool has just made.
    pub fn is_empty(&mut self) -> Result<bool> {
        if self.ledger.exists() {
            return Ok(false);
        }
        let found = self.engine.inspect()?;
        Ok(found.tables().next().is_none() || self.was_reset(&found)?)
    }

    /// Whether its role may create the scratch databases that some commands need.
    pub fn may_create_databases(&mut self) -> Result<bool> {
        self.engine.may_create_databases()
    }

    /// Marks it as this worktree's dev database. `force` overrides the signs that it is someone else's.
    pub fn mark_dev(&mut self, force: bool) -> Result<()> {
        if self.dev {
            return Ok(());
        }
        // No copies were taken for it, so a dev database could not back it out.
        if let Some(journal) = self.ledger.journal()?.filter(|journal| journal.resumable) {
            return Err(Error::new(ErrorKind::Crashed, format!("{} is unfinished in {}", journal.migration, self.url))
                .hint(format!(
                    "finish it with `instep load` first; or {}",
                    crate::protected::unfinished::by_hand(&journal)
                )));
        }
        let identity = self.engine.identity()?;
        if !force {
            self.refuse_if_claimed()?;
        }
        if !self.ledger.exists() {
            let mut found = self.inspect()?;
            if self.was_reset(&found)? {
                // The next load adopts it.
                found = Catalog::default();
            }
            refuse_if_inhabited(&found, &self.url, &self.settings).map_err(|error| self.explain_strangers(error))?;
            self.create_ledger(&found)?;
        }
        self.ledger.set_meta(DEV_DATABASE, Some(identity));
        self.ledger.set_meta(DEV_WORKTREE, Some(self.settings.worktree.clone()));
        self.ledger.set_meta(PROTECTED_USE, None);
        self.commit_ledger()?;
        self.dev = true;
        Ok(())
    }

    fn refuse_if_claimed(&mut self) -> Result<()> {
        let url = &self.url;
        let node = crate::ledger::NodeRegistry::read(url, &self.settings.engine)?
            .pop()
            .map(|it| format!("the node {}", it.name));
        if let Some(what) = self.ledger.meta(PROTECTED_USE).or(node.as_deref()) {
            return Err(Error::refused(format!("{url} has been used as a protected database ({what})"))
                .detail("It may be production behind a tunnel. Nothing was changed.")
                .hint("if it is yours to develop on: instep init --dev"));
        }
        self.refuse_if_another_worktrees()
    }

    /// Refuses the dev database of another worktree, for as long as that one exists.
    pub fn refuse_if_another_worktrees(&mut self) -> Result<()> {
        let owner = self.ledger.meta(DEV_WORKTREE).filter(|owner| !self.dev && Path::new(owner).exists());
        let (url, identity) = (&self.url, owner.map(|_| self.engine.identity()).transpose()?);
        match owner.filter(|_| self.ledger.meta(DEV_DATABASE) == identity.as_deref()) {
            Some(owner) => Err(Error::refused(format!("{url} is the dev database of another worktree ({owner})"))
                .hint("give this worktree its own, as {worktree} in the URL does, or take this one over: instep init --dev")),
            None => Ok(()),
        }
    }

    /// Starts a ledger, in which the objects that are there already stand at version 0.
    pub(crate) fn create_ledger(&mut self, found: &Catalog) -> Result<()> {
        self.engine.begin()?;
        let created = self.ledger.create(self.engine.as_mut());
        self.end_transaction(created)?;
        for (key, object) in self.without_companions(found).objects.iter() {
            self.ledger.set_version(key, 0, Some(object.clone()));
        }
        Ok(())
    }

    /// Writes the ledger's edits in a transaction of their own.
    pub(crate) fn commit_ledger(&mut self) -> Result<()> {
        self.commit_ledger_and(|_, _| Ok(()))
    }

    /// The same, with more work in that transaction.
    pub(super) fn commit_ledger_and(
        &mut self,
        more: impl FnOnce(&mut Ledger, &mut dyn Engine) -> Result<()>,
    ) -> Result<()> {
        self.engine.begin()?;
        let engine = self.engine.as_mut();
        let written = self.ledger.write(engine).and_then(|()| more(&mut self.ledger, engine));
        let written = written.and_then(|()| self.ledger.sweep(engine));
        self.end_transaction(written)?;
        self.ledger.written();
        Ok(())
    }

    fn end_transaction(&mut self, outcome: Result<()>) -> Result<()> {
        if outcome.is_err() {
            // The first error is the one worth telling.
            let _ = self.engine.rollback();
        }
        outcome.and_then(|()| self.engine.commit())
    }

    /// The migrations that the ledger holds, in order of application.
    pub fn records(&self) -> Vec<&Record> {
        self.ledger.records()
    }

    /// The ledger's copy of a migration.
    pub fn stored(&mut self, name: &str) -> Result<Migration> {
        Ok(self.ledger.stored(self.engine.as_mut(), name)?.0)
    }

    /// What a migration did when it last ran here.
    pub fn effect(&mut self, name: &str) -> Result<Effect> {
        Ok(self.ledger.stored(self.engine.as_mut(), name)?.1)
    }

    /// The run log, or its last rows, oldest first.
    pub fn log(&mut self, limit: Option<u32>) -> Result<Vec<LogEntry>> {
        self.ledger.read_log(self.engine.as_mut(), limit)
    }

    /// The current version of each object, by kind and name.
    pub fn versions(&mut self) -> Result<Vec<Version>> {
        self.ledger.read_rest(self.engine.as_mut())?;
        Ok(self.ledger.versions().cloned().collect())
    }

    /// The recorded schema as text: each object's dump under its version.
    pub fn schema_dump(&mut self) -> Result<String> {
        Ok(self.versions()?.iter().map(Version::to_string).collect::<Vec<_>>().join("\n"))
    }
}

/// Connects, and for as long as the settings allow tries again while the server does not answer.
pub(crate) fn once_up(settings: &Settings, connect: impl Fn() -> Result<Box<dyn Engine>>) -> Result<Box<dyn Engine>> {
    let (started, mut told) = (Instant::now(), false);
    loop {
        match connect() {
            Err(error)
                if error.reason() == Some(crate::error::Reason::ServerUnavailable)
                    && !settings.server_wait.is_zero() =>
            {
                if started.elapsed() >= settings.server_wait {
                    let waited = format!("It was given {} s to start.", settings.server_wait.as_secs());
                    return Err(error.detail(waited).hint("check the server's log, and the host and port in the URL"));
                }
            }
            outcome => return outcome,
        }
        if !std::mem::replace(&mut told, true) {
            settings.tell(&Event::Starting);
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

fn refuse_if_inhabited(found: &Catalog, url: &DatabaseUrl, settings: &Settings) -> Result<()> {
    let names: Vec<String> = found.tables().map(|table| table.key.to_string()).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).filter(|name| !settings.config.ignores(name)).collect();
    if names.is_empty() {
        return Ok(());
    }
    Err(Error::refused(format!("{url} already has tables, and no instep ledger: {}", crate::words::some_of(&names)))
        .detail("instep cannot tell which migrations made them. Nothing was changed.")
        .hint("record them as the first migration with `instep bootstrap`; or give init an empty database with --database-url, or list foreign tables under `ignore` in instep.toml"))
}

pub(crate) fn lock(engine: &mut dyn Engine, url: &DatabaseUrl, settings: &Settings) -> Result<()> {
    let us = format!("instep on {}, process {}", gethostname::gethostname().to_string_lossy(), std::process::id());
    let (started, mut pause, mut told) = (Instant::now(), Duration::from_millis(5), false);
    while let Some(holder) = engine.try_lock(&us)? {
        if started.elapsed() >= settings.lock_wait {
            let waited = settings.lock_wait.as_secs();
            return Err(Error::new(ErrorKind::Locked, format!("{url} is still locked after {waited} s by {holder}"))
                .detail("Nothing was changed.")
                .hint("let that run finish, or end it, and try again"));
        }
        if !std::mem::replace(&mut told, true) {
            settings.tell(&Event::Waiting { holder });
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
    Ok(())
}
