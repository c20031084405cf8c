//! Who keeps a database locked. SQLite does not know, and Linux does.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::connect::beside;
use crate::{Error, ErrorKind};

/// Adds to a lock timeout the processes that may have caused it.
pub(super) fn name(error: impl Into<Error>, database: Option<&Path>) -> Error {
    let error = error.into();
    let Some(database) = database.filter(|_| error.kind() == ErrorKind::Locked) else { return error };
    let files: Vec<String> = ["", "-shm"].iter().filter_map(|suffix| inode(&beside(database, suffix))).collect();
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    // Under a write-ahead log every open connection has a read lock, so writers tell more.
    let found = ["WRITE", "READ"].into_iter().map(|mode| holders(&locks, mode, &files)).find(|it| !it.is_empty());
    found.into_iter().flatten().take(3).fold(error, |error, process| {
        let program = fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_else(|_| "unknown".to_owned());
        error.detail(format!("process {process} ({}) has a lock on it", program.trim_end()))
    })
}

/// A line is `1: POSIX ADVISORY WRITE PROCESS MAJOR:MINOR:INODE FROM TO`.
fn holders(locks: &str, mode: &str, files: &[String]) -> BTreeSet<u32> {
    let holder = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "POSIX", _, held, process, file, ..] if held == mode && files.iter().any(|it| file.ends_with(it)) => {
            process.parse().ok()
        }
        _ => None,
    };
    locks.lines().filter_map(holder).filter(|process| ![0, std::process::id()].contains(process)).collect()
}

#[cfg(unix)]
fn inode(path: &Path) -> Option<String> {
    Some(format!(":{}", std::os::unix::fs::MetadataExt::ino(&path.metadata().ok()?)))
}

#[cfg(not(unix))]
fn inode(_: &Path) -> Option<String> {
    None
}
