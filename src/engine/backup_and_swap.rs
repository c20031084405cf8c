//! Work on a database as a whole: backing it up, restoring it, and replacing it with a migrated clone.

use std::path::Path;
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{Engine, Options};
use crate::clock::{free_timestamp, is_timestamp};
use crate::{Error, Result};

/// What the name of every clone on a server starts with.
pub(super) const CLONE_PREFIX: &str = "_instep_clone_";

/// How far a clone and swap has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Writers are kept out.
    Blocked,
    /// The clone has all the rows.
    Copied,
    /// The clone is migrated, and passed every check.
    Migrated,
    /// One more part of the swap is done, which can still be backed out.
    Moved,
    /// The clone is the database now.
    Swapped,
}

/// What became of a clone and swap that had been cut short.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Recovery {
    BackedOut,
    Completed(Swapped),
}

/// A finished swap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Swapped {
    /// The name or path of the database as it was.
    pub kept: String,
    pub warnings: Vec<String>,
}

/// The caller's part in a clone and swap.
pub struct Swap<'a> {
    /// Migrates the clone, and hands its connection back.
    pub migrate: &'a mut dyn FnMut(Box<dyn Engine>) -> Result<Box<dyn Engine>>,
    /// Whether to try again to keep writers out, after this failure.
    pub retry: &'a mut dyn FnMut(&Error) -> bool,
    pub reached: &'a dyn Fn(Stage),
    /// End other sessions where the engine cannot clone a database that has any.
    pub disconnect: bool,
}

/// Backups of a database. Each engine has it in `backup.rs`.
pub trait Backups {
    /// The name of the database, and the extension of its backups.
    fn backup_name(&self) -> Result<(String, &'static str)>;

    /// Fails if a program that a backup needs is missing, or older than the server.
    fn check_backup_tools(&self, _options: &Options) -> Result<()> {
        Ok(())
    }

    /// Writes a consistent backup to `file`, which exists and is empty.
    /// Returns the other roles' objects that it leaves out.
    fn backup(&self, options: &Options, file: &Path) -> Result<Vec<String>>;

    /// Reads `file` to its end, and fails unless it is a whole backup for this engine.
    fn check_backup(&self, file: &Path) -> Result<()>;

    /// Replaces all that the database holds with a backup. It is all or nothing where DDL is transactional.
    fn restore(&self, options: &Options, file: &Path) -> Result<()>;
}

/// Replacing a database with a migrated clone. Each engine has it in `clone`.
pub trait CloneAndSwap {
    /// The engine's part of `DatabaseUrl::clone_and_swap`.
    fn swap(&self, options: &Options, original: Box<dyn Engine>, swap: Swap) -> Result<Swapped>;

    /// What a clone and swap does to the sessions on the server's replicas, if it has any.
    fn replica_warning(&self, _engine: &mut dyn Engine) -> Result<Option<String>> {
        Ok(None)
    }

    /// Completes or backs out a clone and swap whose process is gone, waiting up to `wait` for one that is not.
    fn recover(&self, options: &Options, wait: Duration) -> Result<Option<Recovery>>;
}

/// Whether a database has the name under which a swap keeps the old one.
pub(super) fn is_kept_name(name: &str) -> bool {
    name.rsplit_once("_old_").is_some_and(|(_, time)| is_timestamp(time))
}

/// A free `NAME_old_TIMESTAMP` of at most `longest` bytes.
pub(super) fn kept_name(name: &str, longest: usize, mut is_taken: impl FnMut(&str) -> Result<bool>) -> Result<String> {
    let kept = |time: &str| {
        let suffix = format!("_old_{time}");
        format!("{}{suffix}", &name[..name.floor_char_boundary(longest - suffix.len())])
    };
    free_timestamp(|time| is_taken(&kept(time))).map(|time| kept(&time))
}

/// The name of a database's clone. It is always the same, so that the next run finds one that was left.
pub(super) fn clone_name(database: &str) -> String {
    format!("{CLONE_PREFIX}{}", hex::encode(&Sha256::digest(database)[..8]))
}

/// The refusal of a statement that a scratch database would pass over.
pub(super) fn outside_clone() -> Error {
    Error::refused("this statement acts outside the database, so it cannot run on a clone")
        .hint("deploy this migration without --clone")
}

/// Says what a failure before the swap has left, given how the cleaning up went.
pub(super) fn abandoned(error: Error, cleaned: Result<()>) -> Error {
    match cleaned {
        Ok(()) => error.detail("The database is untouched, and the clone is gone."),
        Err(second) => error
            .detail(format!("Clearing up after it failed too: {}", second.message()))
            .hint("run `instep repair`, which completes the swap or backs it out"),
    }
}

/// The refusal to go on while another process has a clone.
pub(super) fn still_swapping() -> Error {
    Error::new(crate::ErrorKind::Locked, "another `instep deploy --clone` is still at work on this database")
        .hint("let it finish, and try again")
}
