//! Work on a database as a whole: backing it up, restoring it, and replacing it with a migrated clone.

use std::path::Path;

use sha2::{Digest, Sha256};

use super::{DatabaseUrl, Engine, Options, mysql, postgres, sqlite};
use crate::clock::{free_timestamp, is_timestamp};
use crate::leftover::Leftover;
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
pub(crate) enum Recovery {
    BackedOut,
    Completed(Swapped),
}

/// A finished swap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Swapped {
    /// The name or path of the database as it was.
    pub kept: String,
    pub warnings: Vec<String>,
}

/// The caller's part in a clone and swap.
pub(crate) struct Swap<'a> {
    /// Migrates the clone, and hands its connection back.
    pub migrate: &'a mut dyn FnMut(Box<dyn Engine>) -> Result<Box<dyn Engine>>,
    /// Whether to try again to keep writers out, after this failure.
    pub retry: &'a mut dyn FnMut(&Error) -> bool,
    pub reached: &'a dyn Fn(Stage),
    /// End other sessions where the engine cannot clone a database that has any.
    pub disconnect: bool,
}

/// The name of the database at `url`, and the extension of its backups.
pub(crate) fn backup_name(url: &DatabaseUrl) -> Result<(String, &'static str)> {
    Ok(match url {
        DatabaseUrl::Sqlite(path) => (path.file_stem().unwrap_or_default().to_string_lossy().into_owned(), "db"),
        DatabaseUrl::Postgres(address) => {
            let tenant =
                url.search_path().and_then(|(_, path)| Some(format!("_{}", path.split(',').next()?.replace('"', ""))));
            (postgres::backup::database_name(address)? + &tenant.unwrap_or_default(), "dump")
        }
        DatabaseUrl::Mysql(url) => (mysql::backup::database_name(url)?, "sql"),
    })
}

/// Fails if a program that [`backup`] needs is missing, or older than the server.
pub(crate) fn check_backup_tools(url: &DatabaseUrl, options: &Options) -> Result<()> {
    match url {
        DatabaseUrl::Sqlite(_) => Ok(()),
        DatabaseUrl::Postgres(url) => postgres::backup::check_tools(url, options),
        DatabaseUrl::Mysql(url) => mysql::backup::check_tools(url, options),
    }
}

/// Writes a consistent backup to `file`, which exists and is empty. Returns the other roles' objects that it leaves out.
pub(crate) fn backup(url: &DatabaseUrl, options: &Options, file: &Path) -> Result<Vec<String>> {
    match url {
        DatabaseUrl::Sqlite(path) => sqlite::backup::write(path, options, file).map(|()| Vec::new()),
        DatabaseUrl::Postgres(url) => postgres::backup::write(url, options, file),
        DatabaseUrl::Mysql(url) => mysql::backup::write(url, options, file).map(|()| Vec::new()),
    }
}

/// Reads `file` to its end, and fails unless it is a whole backup for the engine of `url`.
pub(crate) fn check_backup(url: &DatabaseUrl, file: &Path) -> Result<()> {
    match url {
        DatabaseUrl::Sqlite(_) => sqlite::backup::check(file),
        DatabaseUrl::Postgres(_) => postgres::backup::check(file),
        DatabaseUrl::Mysql(_) => mysql::backup::check(file),
    }
}

/// Replaces all that the database holds with a backup. It is all or nothing where DDL is transactional.
pub(crate) fn restore(url: &DatabaseUrl, options: &Options, file: &Path) -> Result<()> {
    match url {
        DatabaseUrl::Sqlite(path) => sqlite::backup::restore(path, options, file),
        DatabaseUrl::Postgres(url) => postgres::backup::restore(url, options, file),
        DatabaseUrl::Mysql(url) => mysql::backup::restore(url, options, file),
    }
}

/// Clones the database, has the clone migrated, and swaps it in. `original` holds the run lock.
pub(crate) fn swap(url: &DatabaseUrl, options: &Options, mut original: Box<dyn Engine>, swap: Swap) -> Result<Swapped> {
    let of_replicas = replica_warning(url, original.as_mut())?;
    let _note = Leftover::Swap { url: url.reveal() }.note();
    let mut swapped = match url {
        DatabaseUrl::Sqlite(path) => sqlite::clone::swap(path, options, swap),
        DatabaseUrl::Postgres(url) => postgres::clone::swap(url, options, original, swap),
        DatabaseUrl::Mysql(url) => mysql::clone::swap(url, options, swap),
    }?;
    swapped.warnings.extend(of_replicas);
    Ok(swapped)
}

/// What a clone and swap does to the sessions on the server's replicas, if it has any.
pub(crate) fn replica_warning(url: &DatabaseUrl, engine: &mut dyn Engine) -> Result<Option<String>> {
    match url {
        DatabaseUrl::Sqlite(_) => Ok(None),
        DatabaseUrl::Postgres(_) => postgres::clone::replica_warning(engine),
        DatabaseUrl::Mysql(_) => mysql::clone::replica_warning(engine),
    }
}

/// Completes or backs out a clone and swap whose process is gone, waiting up to `wait` for one that is not.
pub(crate) fn recover(url: &DatabaseUrl, options: &Options, wait: std::time::Duration) -> Result<Option<Recovery>> {
    match url {
        DatabaseUrl::Sqlite(path) => sqlite::clone::recover(path),
        DatabaseUrl::Postgres(url) => postgres::clone::recover(url, options, wait),
        DatabaseUrl::Mysql(url) => mysql::clone::recover(url, options, wait),
    }
}

/// The database called `name` on the server of `url`, if that is the name of one that a swap kept.
pub(crate) fn kept_database(url: &DatabaseUrl, name: &str) -> Option<DatabaseUrl> {
    let mut kept = url.clone();
    let (DatabaseUrl::Postgres(address) | DatabaseUrl::Mysql(address)) = &mut kept else { return None };
    address.path_segments_mut().ok()?.clear().push(name);
    is_kept_name(name).then_some(kept)
}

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
