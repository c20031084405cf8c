//! Sessions that outlive their connections, for a run over many tenants of one database.
//!
//! A new session takes longer to start, and to plan the catalog queries, than most migrations take to run.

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
    idle: Arc<Mutex<Vec<Connection>>>,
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

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set_ups(&self) -> MutexGuard<'_, Vec<Weak<SetUp>>> {
        let mut set_ups = self.set_ups.lock().unwrap_or_else(PoisonError::into_inner);
        set_ups.retain(|set_up| set_up.strong_count() > 0);
        set_ups
    }

    /// An idle session. The one with the most prepared queries goes first.
    pub(super) fn take(&self) -> Option<Connection> {
        loop {
            let mut session = {
                let mut idle = self.idle();
                idle.sort_by_key(|session| session.prepared.len());
                idle.pop()?
            };
            // This also shows that the server has not ended it meanwhile.
            if session.execute("").is_ok() {
                return Some(session);
            }
        }
    }

    pub(super) fn put(&self, mut session: Connection) {
        session.defer(String::new());
        if session.execute(RESET).is_ok() {
            self.idle().push(session);
        }
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pool")
    }
}

/// Sets a session of `pool` up, in one round trip if the tenant has a connection already.
pub(super) fn start_in(db: &mut Postgres, pool: &Pool, options: &Options) -> Result<()> {
    let url = db.server.url().clone();
    let known = pool.set_ups().iter().filter_map(Weak::upgrade).find(|set_up| set_up.url == url);
    // The settings of a reader would keep a writer from writing.
    if let Some(known) = known.filter(|known| known.access != Access::Read || db.access == Access::Read) {
        (db.history, db.role) = (known.history.clone(), known.role.clone());
        db.settings.adopt(&mut db.conn, db.access, &known.settings, options)?;
    } else {
        db.start(options, false)?;
        let (history, role, settings) = (db.history.clone(), db.role.clone(), db.settings.clone());
        let set_up = db.set_up.insert(Arc::new(SetUp { url, history, role, settings, access: db.access }));
        pool.set_ups().push(Arc::downgrade(set_up));
    }
    db.pool = Some(pool.clone());
    Ok(())
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let is_reusable = !self.conn.in_transaction && self.script.is_none() && !self.settings.stale;
        // The default history prepares other queries under the same names.
        let fits = self.history.tenant().is_some() || self.conn.prepared.is_empty();
        if let Some(pool) = self.pool.take().filter(|_| is_reusable && fits) {
            pool.put(self.conn.take());
        }
    }
}
