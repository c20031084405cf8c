//! Who keeps a database locked. SQLite does not know, and Linux does.

use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use super::file::beside;
use crate::{Error, ErrorKind};

/// The bytes of a database that a writer locks: the first while it waits for readers, the second all along.
const PENDING: u64 = 0x4000_0000;
const RESERVED: u64 = PENDING + 1;
/// The bytes of the `-shm` file that a writer of the log locks, and a process that recovers it.
const LOG_WRITER: u64 = 120;
const LOG_RECOVERY: u64 = 122;

/// A process's lock on part of a file.
struct Lock {
    process: u32,
    is_exclusive: bool,
    bytes: RangeInclusive<u64>,
}

impl Lock {
    fn excludes(&self, byte: u64) -> bool {
        self.is_exclusive && self.bytes.contains(&byte)
    }
}

/// Adds to a lock timeout the processes that caused it.
pub(super) fn name(error: impl Into<Error>, database: Option<&Path>) -> Error {
    let error = error.into();
    let Some(database) = database.filter(|_| error.kind() == ErrorKind::Locked) else { return error };
    let table = fs::read_to_string("/proc/locks").unwrap_or_default();
    let (own, log) = (locks(&table, database), locks(&table, &beside(database, "-shm")));
    let others = |locks: &mut dyn Iterator<Item = &Lock>| -> BTreeSet<u32> {
        locks.map(|lock| lock.process).filter(|process| ![0, std::process::id()].contains(process)).collect()
    };
    let log_writers = log.iter().filter(|lock| lock.excludes(LOG_WRITER) || lock.excludes(LOG_RECOVERY));
    let writers = others(&mut own.iter().filter(|lock| lock.is_exclusive).chain(log_writers));
    // Readers keep nobody from writing to a log, or from starting a transaction.
    let is_reserved = own.iter().any(|lock| lock.excludes(RESERVED) && !lock.excludes(PENDING));
    let (blockers, deed) = match writers.is_empty() && log.is_empty() && !is_reserved {
        true => (others(&mut own.iter()), "reading"),
        false => (writers, "writing to"),
    };
    blockers.into_iter().take(5).fold(error, |error, process| {
        let program = fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_else(|_| "unknown".to_owned());
        error.detail(format!("process {process} ({}) is {deed} it", program.trim_end()))
    })
}

/// The locks on a file. A line of the table is `1: POSIX ADVISORY WRITE PROCESS MAJOR:MINOR:INODE FROM TO`.
fn locks(table: &str, file: &Path) -> Vec<Lock> {
    let Some(id) = file_id(file) else { return Vec::new() };
    let inode = format!(":{}", id.1);
    let lock = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "POSIX", _, mode, process, file, from, to] if file.ends_with(&inode) => {
            let bytes = from.parse().ok()?..=to.parse().unwrap_or(u64::MAX);
            Some(Lock { process: process.parse().ok()?, is_exclusive: mode == "WRITE", bytes })
        }
        _ => None,
    };
    table.lines().filter_map(lock).filter(|lock| may_have_open(lock.process, id)).collect()
}

/// Files on two devices can share an inode number, and on some file systems the table has another device than
/// the file has. So the process's open files decide, where they can be read.
fn may_have_open(process: u32, id: (u64, u64)) -> bool {
    let Ok(open) = fs::read_dir(format!("/proc/{process}/fd")) else { return true };
    open.flatten().any(|entry| file_id(&entry.path()) == Some(id))
}

/// A file's device and inode.
#[cfg(unix)]
fn file_id(path: &Path) -> Option<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

#[cfg(not(unix))]
fn file_id(_: &Path) -> Option<(u64, u64)> {
    None
}
