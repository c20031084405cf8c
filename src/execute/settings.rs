//! How to treat a database, and what a run tells its caller while it goes on.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::Result;
use crate::config::Config;
use crate::engine::{self, typed};
use crate::migration::Migration;
use crate::schema::{Key, Kind, Naming, Object};
use crate::sql::Dialect;

/// Looks in version control for the migrations whose paths pass a test. It gives those of each
/// commit that changed one, newest first, for at most so many commits.
pub type Archive = Arc<dyn Fn(&dyn Fn(&str) -> bool, usize) -> Result<Vec<Vec<Migration>>> + Send + Sync>;

/// Something that the user may want to hear of while a run goes on.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// A backfill is about to run a batch.
    Backfill {
        /// Its table.
        table: String,
        /// The rows that it has gone through.
        done: u64,
        /// About how many there are.
        total: u64,
    },
    /// That backfill has finished or failed.
    BackfillEnded,
    /// A node's beat has failed, and will be tried again.
    BeatFailed {
        /// Why.
        error: crate::Error,
    },
    /// A backup has been taken without some of other roles' objects.
    BackupIncomplete {
        /// The schemas and tables that the role may not read.
        left_out: Vec<String>,
    },
    /// Another run has the lock.
    Waiting {
        /// Who that is.
        holder: String,
    },
    /// The server has said something about a statement.
    Notice(super::notices::StatementNotice),
    /// The server does not answer yet.
    Starting,
    /// A statement gave up waiting for another session's lock, and will be tried again.
    Retrying {
        /// What the engine said.
        cause: String,
    },
    /// A clone and swap has come this far.
    Swapping(engine::Stage),
}

/// A listener for [`Event`]s.
pub type Notify = Arc<dyn Fn(&Event) + Send + Sync>;

/// How to treat a database.
#[derive(Clone)]
pub struct Settings {
    /// The project's configuration.
    pub config: Config,
    /// The tables of other tools' ledgers, which are ignored like those that `config` lists.
    pub hidden_tables: Vec<Key>,
    /// The worktree that asks. A database is dev only for the one that marked it.
    pub worktree: String,
    /// The packages to act on, `main` among them, unless all are meant. The others are left alone.
    pub packages: Option<BTreeSet<String>>,
    /// The user chose `packages`, so the others are not missing.
    pub is_narrowed: bool,
    /// How to connect.
    pub engine: engine::Options,
    /// How long to wait for another run.
    pub lock_wait: Duration,
    /// How long to wait for a server that is still starting.
    pub server_wait: Duration,
    /// Where to look for a migration that another tool has run, and the directory lacks.
    pub archive: Option<Archive>,
    /// A file in which a dev database's schema may be kept from one run to the next.
    pub schema_memo: Option<PathBuf>,
    /// Who to tell of progress.
    pub notify: Option<Notify>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            config: Config::default(),
            hidden_tables: Vec::new(),
            worktree: String::new(),
            packages: None,
            is_narrowed: false,
            engine: engine::Options::default(),
            lock_wait: Duration::from_secs(60),
            server_wait: Duration::ZERO,
            archive: None,
            schema_memo: None,
            notify: None,
        }
    }
}

impl Settings {
    /// How this project's table names map to those of an engine.
    pub fn naming(&self, dialect: Dialect) -> Naming {
        Naming {
            has_schemas: typed::sql_writer(dialect).has_schemas(),
            default_schema: self.config.default_schema.clone(),
            tenant: self.config.tenant.clone(),
        }
    }

    /// Whether to leave an object alone: an ignored or hidden table, or a sequence of one.
    pub fn ignores(&self, key: &Key, object: Option<&Object>) -> bool {
        let is_listed = |key: &Key| self.hidden_tables.contains(key) || self.config.ignores(&key.to_string());
        let mut owners = object.iter().flat_map(|object| &object.parts).flat_map(|part| &part.needs);
        is_listed(key) || key.kind == Kind::Sequence && owners.any(|owner| is_listed(&owner.key))
    }

    pub(crate) fn tell(&self, event: &Event) {
        if let Some(notify) = &self.notify {
            notify(event);
        }
    }

    /// These settings for a connection that belongs to `history`.
    pub(crate) fn for_history(&self, history: &engine::History) -> Self {
        Self { config: Config { tenant: history.tenant().map(str::to_owned), ..self.config.clone() }, ..self.clone() }
    }

    pub(crate) fn engine_options(&self) -> engine::Options {
        let session_sql = self.engine.session_sql.clone().or_else(|| self.config.session_sql.clone());
        engine::Options { session_sql, ..self.engine.clone() }
    }
}
