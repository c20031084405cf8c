//! The run lock: the operating system's lock on a file beside the database, which dies with its holder.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use crate::engine::sqlite::file::beside;
use crate::engine::sqlite::trace::traced;
use crate::leftover::{Leftover, Note, is_at};
use crate::{Error, Result};

const SUFFIX: &str = "-instep-lock";
const UNNAMED: &str = "another instep process";
const ATTEMPTS: usize = 20;

/// The run lock, held until it is dropped.
pub struct RunLock {
    path: PathBuf,
    _file: File,
    _note: Note,
}

impl RunLock {
    /// Takes the lock of `database`, or returns who holds it.
    pub fn take(database: &Path, holder: &str) -> Result<Result<Self, String>> {
        let path = beside(database, SUFFIX);
        Self::take_at(&path, database, holder).map_err(|cause| Error::io("lock", &path, cause))
    }

    fn take_at(path: &Path, database: &Path, holder: &str) -> io::Result<Result<Self, String>> {
        let note = Leftover::Run(database.to_owned()).note();
        for _ in 0..ATTEMPTS {
            // A branch can check out a link under this name, and the file behind it is not ours to empty.
            if path.is_symlink() {
                return Err(io::Error::other("it is a symbolic link"));
            }
            let mut file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
            match file.try_lock() {
                Ok(()) if is_at(&file, path)? => {
                    // A holder that ends by itself removes the file.
                    if file.metadata()?.len() > 0 {
                        clear_journal(database);
                    }
                    file.set_len(0)?;
                    // The text is a courtesy, and a full disk must not keep a repair from starting.
                    let _ = file.write_all(holder.as_bytes());
                    return Ok(Ok(Self { path: path.to_owned(), _file: file, _note: note }));
                }
                // The last holder removed this file between our open and our lock.
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => match holder_of(file)? {
                    Some(other) => return Ok(Err(other)),
                    // It was only someone asking who holds the lock.
                    None => std::thread::yield_now(),
                },
                Err(TryLockError::Error(cause)) => return Err(cause),
            }
        }
        Ok(Err(UNNAMED.to_owned()))
    }

    /// Who holds the lock of `database`. It creates no file.
    pub fn holder(database: &Path) -> Result<Option<String>> {
        let path = beside(database, SUFFIX);
        match File::open(&path).and_then(holder_of) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            result => result.map_err(|cause| Error::io("read", &path, cause)),
        }
    }
}

impl Drop for RunLock {
    /// Removes the file while it is still locked, so that whoever locks it next sees that it is gone.
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// SQLite removes a journal that was killed before it became valid only with the next write.
fn clear_journal(database: &Path) {
    if beside(database, "-journal").exists() {
        let write = "PRAGMA busy_timeout = 200; BEGIN IMMEDIATE; CREATE TABLE _instep_probe (n); ROLLBACK";
        // Whoever is in the way removes it too.
        let _ = rusqlite::Connection::open(database).and_then(traced).and_then(|db| db.execute_batch(write));
    }
}

fn holder_of(mut file: File) -> io::Result<Option<String>> {
    match file.try_lock_shared() {
        Ok(()) => file.unlock().map(|()| None),
        Err(TryLockError::WouldBlock) => {
            let mut text = String::new();
            let named = file.read_to_string(&mut text).is_ok_and(|length| length > 0);
            Ok(Some(if named { text } else { UNNAMED.to_owned() }))
        }
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}
