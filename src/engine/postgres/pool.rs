//! Sessions that outlive their connections, for a run over many tenants of one database.
//!
//! A new session takes longer to start, and to plan the catalog queries, than most migrations take to run.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use url::Url;

use super::Postgres;
use super::connection::Connection;
use super::role::Role;
use super::settings::Settings;
use crate::Result;
use crate::engine::{Access, History, Options};

/// Takes a session back to how the server started it, short of its prepared statements.
const RESET: &str =
    "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; SELECT pg_catalog.pg_advisory_unlock_all()";

/// Idle sessions. Every URL that is opened with one pool must differ only in its search path.
#[derive(Clone, Default)]
pub struct Pool {
    idle: Arc<Mutex<Vec<Idle>>>,
    /// The set-up of the first connection to each URL, for as long as that connection is open.
    set_ups: Arc<Mutex<Vec<Weak<SetUp>>>>,
}

/// What a connection found out when it started. A run's other connections to its tenant start from this.
pub(super) struct SetUp {
    url: Url,
    history: History,
    role: Role,
    settings: Settings,
    access: Access,
}

/// A session that is no pooler's, with the catalog queries that it has prepared for tenants.
pub(super) struct Idle {
    pub conn: Connection,
    pub prepared: BTreeSet<&'static str>,
}

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<Idle>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_ups(&self) -> MutexGuard<'_, Vec<Weak<SetUp>>> {
        let mut set_ups = self.set_ups.lock().unwrap_or_else(PoisonError::into_inner);
        set_ups.retain(|set_up| set_up.strong_count() > 0);
        set_ups
    }

    /// An idle session. The one with the most prepared queries goes first.
    pub(super) fn take(&self) -> Option<Idle> {
        loop {
            let mut session = {
                let mut idle = self.idle();
                idle.sort_by_key(|session| session.prepared.len());
                idle.pop()?
            };
            // This also shows that the server has not ended it meanwhile.
            if session.conn.execute("").is_ok() {
                return Some(session);
            }
        }
    }

    pub(super) fn put(&self, mut session: Idle) {
        session.conn.defer(String::new());
        if session.conn.execute(RESET).is_ok() {
            self.idle().push(session);
        }
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pool")
    }
}

impl Postgres {
    /// Sets a session of `pool` up, in one round trip if the tenant has a connection already.
    pub(super) fn start_in(&mut self, pool: &Pool, options: &Options) -> Result<()> {
        let url = self.server.url().clone();
        let known = pool.set_ups().iter().filter_map(Weak::upgrade).find(|set_up| set_up.url == url);
        // The settings of a reader would keep a writer from writing.
        if let Some(known) = known.filter(|known| known.access != Access::Read || self.access == Access::Read) {
            (self.history, self.role) = (known.history.clone(), known.role.clone());
            self.adopt_settings(&known.settings, options)?;
        } else {
            self.start(options, false)?;
            let (history, role, settings) = (self.history.clone(), self.role.clone(), self.settings.clone());
            let set_up = self.set_up.insert(Arc::new(SetUp { url, history, role, settings, access: self.access }));
            pool.set_ups().push(Arc::downgrade(set_up));
        }
        self.pool = Some(pool.clone());
        Ok(())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let is_reusable = !self.in_transaction && self.script.is_none() && !self.settings.stale;
        // The default history prepares other queries under the same names.
        let fits = self.history.tenant().is_some() || self.prepared.is_empty();
        if let Some(pool) = self.pool.take().filter(|_| is_reusable && fits) {
            pool.put(Idle { conn: self.conn.take(), prepared: std::mem::take(&mut self.prepared) });
        }
    }
}
