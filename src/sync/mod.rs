//! Makes a database match a set of migrations. The algorithm is written once, for every engine.

mod agenda;
mod apply;
mod backfill;
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
mod capture;
mod companion;
mod copies;
mod database;
mod deployed;
mod drift;
mod duplicate;
pub(crate) mod edit;
mod footprint;
mod genesis;
mod guard;
mod load;
mod overlay;
mod packages;
mod plan;
mod preview;
mod repair;
mod report;
mod reshape;
mod rewind;
mod risk;
mod run;
mod script;
#[cfg(feature = "cli")]
mod seed;
mod shelf;
mod squashes;
mod terms;
mod turnstile;
mod undo;
mod unsaved;
mod upgrade;
mod verify;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "cli")]
pub(crate) use agenda::full_name;
pub use backfill::Interrupted;
pub use companion::{Archive, News};
pub(crate) use database::lock;
pub use database::{Database, Glance};
pub use drift::Drift;
#[cfg(feature = "cli")]
pub(crate) use genesis::{differences, from_nothing, with_differences};
pub use load::LoadOptions;
#[cfg(feature = "cli")]
pub(crate) use overlay::values as constant_values;
pub use packages::PackageStanding;
pub use report::{Action, DownFault, Movement, Report, StepReport, Tally};
pub(crate) use terms::{Patience, Terms};
pub(crate) use turnstile::Turnstile;
pub use upgrade::{Connection, Model, Models, Upgrader};
pub use verify::{Crash, Listed, Mismatch, Standing, Verdict};

use crate::config::Config;
use crate::engine;
pub use crate::ledger::{Choice, Companion, Tool};
pub use crate::ledger::{Direction, Due, Item, ItemKind, LogEntry, Outcome, Record, State, Version};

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
    /// Another run has the lock.
    Waiting {
        /// Who that is.
        holder: String,
    },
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
    pub(crate) fn tell(&self, event: &Event) {
        if let Some(notify) = &self.notify {
            notify(event);
        }
    }

    pub(crate) fn engine_options(&self) -> engine::Options {
        let session_sql = self.engine.session_sql.clone().or_else(|| self.config.session_sql.clone());
        engine::Options { session_sql, ..self.engine.clone() }
    }
}
