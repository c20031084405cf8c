//! instep's own tables: the migrations that a database knows, its versions, its shelf and its log.
//!
//! A run edits the ledger in memory and writes the edits just before each commit. Edits can be
//! taken back, because a run that has committed may still have to be backed out.

mod blob;
mod checkpoint;
mod companion;
mod copy;
mod destroy;
mod item;
mod journal;
mod log;
mod nodes;
mod progress;
mod record;
mod scope;
mod tables;
mod tracked;
mod version;

use std::collections::BTreeSet;

pub(crate) use checkpoint::{Answer, Checkpoint, InFlight, Position};
pub use companion::{Choice, Companion, Tool};
pub(crate) use companion::{Entry, EntryState, Format, History};
pub use item::{Item, ItemKind, RestoreOn};
pub(crate) use journal::{SavedTable, StepJournal, Writes};
pub use log::{Direction, LogEntry, Outcome};
pub use nodes::Node;
pub(crate) use nodes::{Claim, Claims, NodeCode, NodeRegistry};
pub(crate) use progress::Progress;
pub use record::{Record, State};
pub use version::Version;

use self::tracked::Tracked;
use crate::engine::{Engine, Value};
use crate::schema::Key;
use crate::{Error, ErrorKind, Result};

/// The setting that changes with every write to the list of migrations.
const REVISION: &str = "revision";

/// The ledger of one database, as far as it has been read.
#[derive(Default)]
pub(crate) struct Ledger {
    exists: bool,
    meta: Tracked<String, String>,
    records: Tracked<String, Record>,
    versions: Tracked<Key, Version>,
    items: Tracked<i64, Item>,
    /// Whether `versions` and `items` were read. A run with nothing to do needs neither.
    complete: bool,
    /// The packages whose records are listed, unless all are.
    packages: Option<BTreeSet<String>>,
    last_position: i64,
    last_blob: Option<i64>,
    /// Whether a blob may have lost its last user.
    loose_blobs: bool,
    log: log::Pending,
    /// The other tool's ledger that every write keeps true.
    pub companion: Option<Companion>,
}

/// A point in a run to which the ledger can be taken back.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mark([usize; 3]);

fn damaged(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Input, format!("the ledger's {what} is damaged: {cause}"))
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn to_json(value: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| Error::input(format!("cannot store a ledger entry: {cause}")))
}

impl Ledger {
    /// That of a database which has none yet.
    pub fn empty() -> Self {
        Self { complete: true, ..Self::default() }
    }

    /// Reads the settings and the list of migrations. A database with no ledger gives an empty one.
    pub fn read(engine: &mut dyn Engine) -> Result<Self> {
        let mut ledger = Self::read_settings(engine)?;
        ledger.read_records(engine).map(|()| ledger)
    }

    /// The first half of that. [`Ledger::read_records`] is the second.
    pub fn read_settings(engine: &mut dyn Engine) -> Result<Self> {
        let mut ledger = Self::default();
        if engine.has_ledger()? {
            let rows = tables::META.select(engine, "name, value", "", &[]).map_err(|error| match error.kind() {
                ErrorKind::Sql => error.context("cannot read the ledger").hint(
                    "this role needs SELECT on the ledger's tables; on PostgreSQL: GRANT USAGE ON SCHEMA _instep TO ROLE; \
                     GRANT SELECT ON ALL TABLES IN SCHEMA _instep TO ROLE",
                ),
                _ => error,
            })?;
            ledger.meta = rows.iter().map(|row| (text(&row[0]), text(&row[1]))).collect();
            // The format is the last thing written, so without it the creation was cut short.
            if let Some(format) = ledger.meta("format") {
                tables::check_format(format)?;
                ledger.exists = true;
            }
        }
        ledger.complete = !ledger.exists;
        Ok(ledger)
    }

    /// Text that changes with the settings and with the list of migrations, which it does not read.
    pub fn state(&self, engine: &mut dyn Engine) -> Result<String> {
        // A release that keeps no revision still logs what it applies and undoes.
        Ok(format!("{:?} {}", self.meta.iter().collect::<Vec<_>>(), tables::LOG.last(engine)?))
    }

    /// Reads the versions and the shelf too.
    pub fn read_rest(&mut self, engine: &mut dyn Engine) -> Result<()> {
        if !self.complete {
            self.read_versions(engine)?;
            self.read_items(engine)?;
            self.complete = true;
        }
        Ok(())
    }

    pub fn exists(&self) -> bool {
        self.exists
    }

    /// Refuses now what [`Ledger::create`] would refuse later: tables that would stop a replication subscriber.
    pub fn check_creatable(&self, engine: &mut dyn Engine) -> Result<()> {
        if self.exists { Ok(()) } else { tables::refuse_if_published(engine) }
    }

    /// Creates the tables. The next [`Ledger::write`] completes the ledger.
    pub fn create(&mut self, engine: &mut dyn Engine) -> Result<()> {
        tables::create(engine)?;
        self.set_meta("format", Some(tables::FORMAT.to_string()));
        // The engine reads this to tell which search path the ledger serves, until a migration has made a table there.
        let home = engine.history().home.clone().unwrap_or_else(|| crate::schema::DEFAULT_SCHEMA.to_owned());
        self.set_meta("home_schema", engine.ledger_schema().map(|_| home));
        self.exists = true;
        Ok(())
    }

    pub fn meta(&self, name: &str) -> Option<&str> {
        self.meta.get(name).map(String::as_str)
    }

    pub fn set_meta(&mut self, name: &str, value: Option<String>) {
        if self.meta(name) != value.as_deref() {
            self.meta.set(name.to_owned(), value);
        }
    }

    pub fn mark(&self) -> Mark {
        Mark([self.records.mark(), self.versions.mark(), self.items.mark()])
    }

    /// Takes back every edit to migrations, versions and the shelf since `mark`.
    pub fn revert(&mut self, Mark([records, versions, items]): Mark) {
        self.records.revert(records);
        self.versions.revert(versions);
        self.items.revert(items);
    }

    /// Writes the edits. The caller holds a transaction, and calls [`Ledger::written`] once it commits.
    pub fn write(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let batch = self.writes(engine)?;
        engine.write_all(&batch)?;
        self.write_companion(engine)
    }

    /// The same, with the commit.
    pub fn commit(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let batch = self.writes(engine)?;
        self.write_companion(engine)?;
        engine.commit_with(batch)
    }

    fn writes(&mut self, engine: &mut dyn Engine) -> Result<tables::Batch> {
        let mut batch = self.record_writes(engine)?;
        if !batch.is_empty() {
            self.set_meta(REVISION, Some(format!("{} {}", crate::clock::now(), self.records.mark())));
        }
        batch.extend(self.version_writes(engine)?.into_iter().chain(self.item_writes(engine)?));
        batch.extend(self.log_writes(engine).into_iter().chain(self.meta_writes(engine)));
        Ok(batch)
    }

    /// Commits the journal and the other settings, and none of the edits of the step that is under way.
    pub fn commit_meta(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let batch = self.meta_writes(engine);
        engine.commit_with(batch)?;
        self.meta.written();
        Ok(())
    }

    fn meta_writes(&self, engine: &dyn Engine) -> tables::Batch {
        let rows = self.meta.edited().map(|(name, value)| vec![name.as_str().into(), value.as_str().into()]);
        tables::META.writes(engine, self.meta.outdated().map(|name| name.as_str().into()), rows.collect())
    }

    /// Notes that the last [`Ledger::write`] was committed.
    pub fn written(&mut self) {
        self.meta.written();
        self.records.written();
        self.versions.written();
        self.items.written();
        self.log.written();
    }

    /// Deletes the blobs that nothing uses. Nothing can be taken back after this.
    pub fn sweep(&mut self, engine: &mut dyn Engine) -> Result<()> {
        if !std::mem::take(&mut self.loose_blobs) {
            return Ok(());
        }
        let mut used: BTreeSet<i64> = self.items.values().map(|item| item.id).collect();
        used.extend(self.journal()?.iter().flat_map(|journal| &journal.tables).map(|table| table.blob));
        self.delete_blobs_except(engine, &used)
    }
}
