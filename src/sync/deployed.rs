//! What a deploy checks before it starts, and the mark that it leaves in the ledger.

use super::Database;
use super::database::{DEV_DATABASE, DEV_WORKTREE, PROTECTED_USE};
use crate::schema::Kind;
use crate::words::count;
use crate::{Error, ErrorKind, Result};

impl Database {
    /// The worktree whose dev database this is, whoever asks.
    pub(crate) fn marked_worktree(&mut self) -> Result<Option<String>> {
        let Some(worktree) = self.ledger.meta(DEV_WORKTREE) else { return Ok(None) };
        Ok((self.ledger.meta(DEV_DATABASE) == Some(&self.engine.identity()?)).then(|| worktree.to_owned()))
    }

    /// Makes the database protected from the next write of the ledger on. Returns whether it had a dev mark.
    pub(crate) fn mark_deployed(&mut self) -> bool {
        let was_dev = self.ledger.meta(DEV_WORKTREE).is_some();
        if !self.ledger.meta(PROTECTED_USE).is_some_and(|what| what.starts_with("a deploy")) {
            self.ledger.set_meta(PROTECTED_USE, Some(format!("a deploy on {}", chrono::Utc::now().format("%Y-%m-%d"))));
        }
        self.ledger.set_meta(DEV_DATABASE, None);
        self.ledger.set_meta(DEV_WORKTREE, None);
        self.dev = false;
        was_dev
    }

    /// Refuses a database that has a crashed migration, or an object that was changed with no migration.
    pub(crate) fn refuse_drift(&mut self) -> Result<()> {
        if let Some(crash) = self.crash()?.filter(|crash| !crash.resumable) {
            return Err(crash.error());
        }
        if !self.ledger.exists() {
            return Ok(());
        }
        let (kept, live) = (self.read_ahead.clone(), self.inspect()?);
        self.read_ahead = kept;
        let mut drift = self.drift(&live)?;
        // An administrator often installs these first, for a migration to find with IF NOT EXISTS.
        drift.retain(|it| {
            it.difference.before.is_some() || !matches!(it.difference.key.kind, Kind::Schema | Kind::Extension)
        });
        if drift.is_empty() {
            return Ok(());
        }
        let objects = count(drift.len() as u64, "object");
        let message = format!("{} has drifted from its ledger in {objects} (- ledger, + database)", self.url());
        let error = drift.iter().fold(Error::new(ErrorKind::Drift, message), |error, drift| {
            error.detail(drift.to_string()).detail(drift.difference.to_string())
        });
        Err(error.detail("Nothing was changed.").hint(
            "take the change back, or list the table under `ignore` in instep.toml; --allow-drift deploys past what no pending migration touches",
        ))
    }

    /// The worktree that its dev mark names, which need not be this one.
    pub fn dev_worktree(&self) -> Option<&str> {
        self.ledger.meta(DEV_WORKTREE)
    }
}
