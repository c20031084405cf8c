//! Sessions that outlive their connections, for a run over many tenants of one database.
//!
//! A new session takes longer to start, and to plan the catalog queries, than most migrations take to run.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Postgres;
use super::wire::Wire;

/// Takes a session back to how the server started it, short of its prepared statements.
const RESET: &str =
    "SET SESSION AUTHORIZATION DEFAULT; RESET ROLE; RESET ALL; SELECT pg_catalog.pg_advisory_unlock_all()";

/// Idle sessions. Every URL that is opened with one pool must differ only in its search path.
#[derive(Clone, Default)]
pub struct Pool(Arc<Mutex<Vec<Idle>>>);

/// A session that is no pooler's, with the catalog queries that it has prepared for tenants.
pub(super) struct Idle {
    pub wire: Wire,
    pub prepared: BTreeSet<&'static str>,
}

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<Idle>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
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
            if session.wire.execute("").is_ok() {
                return Some(session);
            }
        }
    }

    pub(super) fn put(&self, mut session: Idle) {
        session.wire.owe(String::new());
        if session.wire.execute(RESET).is_ok() {
            self.idle().push(session);
        }
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pool")
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let is_reusable = !self.in_transaction && self.script.is_none() && !self.settings.stale;
        // The default history prepares other queries under the same names.
        let fits = self.history.tenant().is_some() || self.prepared.is_empty();
        if let Some(pool) = self.pool.take().filter(|_| is_reusable && fits) {
            pool.put(Idle { wire: self.wire.take(), prepared: std::mem::take(&mut self.prepared) });
        }
    }
}
