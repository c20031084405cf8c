//! What this process would leave behind if it ended now.
//!
//! Destructors clear up after an error, and none runs after a signal. So whatever needs clearing up is
//! also noted here for as long as it exists. The library only keeps the list, and the command line acts on it.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use serde::{Deserialize, Serialize};

/// Something that must not outlast its process. A URL here has its password.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Leftover {
    /// A temporary file.
    File(PathBuf),
    /// The files that a run keeps beside this SQLite database.
    Run(PathBuf),
    /// A scratch database on the server of `url`.
    Scratch { url: String, name: String },
    /// A clone and swap.
    Swap { url: String },
    /// Files that change together. That takes a moment, so Ctrl-C waits for it.
    HalfDone,
}

static WATCHER: OnceLock<fn(&[Leftover])> = OnceLock::new();
static NOTED: Mutex<Vec<Leftover>> = Mutex::new(Vec::new());

/// Keeps a leftover on the list until it is dropped.
pub(crate) struct Note(Leftover);

impl Leftover {
    /// Call it before making the thing, and drop the note after removing it.
    pub fn note(self) -> Note {
        edit(|list| list.push(self.clone()));
        Note(self)
    }
}

impl Drop for Note {
    fn drop(&mut self) {
        edit(|list| drop(list.iter().rposition(|it| *it == self.0).map(|place| list.remove(place))));
    }
}

fn edit(change: impl FnOnce(&mut Vec<Leftover>)) {
    let Some(watcher) = WATCHER.get() else { return };
    let mut list = NOTED.lock().unwrap_or_else(PoisonError::into_inner);
    change(&mut list);
    watcher(&list);
}

/// Has `watcher` called with the list after each change. No other change can come while it runs.
#[cfg(feature = "cli")]
pub(crate) fn watch(watcher: fn(&[Leftover])) {
    WATCHER.get_or_init(|| watcher);
}

/// Calls the watcher with the list as it is.
#[cfg(feature = "cli")]
pub(crate) fn review() {
    edit(|_| {});
}

/// Whether `path` still names this open file.
#[cfg(unix)]
pub(crate) fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    let open = file.metadata()?;
    Ok(path.metadata().is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino())))
}

#[cfg(not(unix))]
pub(crate) fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let open = file.metadata()?;
    Ok(path.metadata().is_ok_and(|named| named.created().ok() == open.created().ok()))
}
