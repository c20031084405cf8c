//! Clone and swap. The clone's pages are written into the original file in one transaction, because a
//! rename would leave every open connection writing to the old file.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use super::backup;
use super::file::beside;
use super::location::DatabaseFile;
use super::session::{RunLock, open};
use crate::engine::backup_and_swap::{Backups, CloneAndSwap, Recovery, Stage, Swap, Swapped, abandoned, kept_name};
use crate::engine::sqlite::trace::traced;
use crate::engine::url::Location;
use crate::engine::{Access, Engine, Options};
use crate::{Error, Result};

const CLONE: &str = "-instep-clone";
/// The copy that is to be kept, until the swap is done.
const OLD: &str = "-instep-old";

impl CloneAndSwap for DatabaseFile {
    fn swap(&self, options: &Options, _original: Box<dyn Engine>, mut swap: Swap) -> Result<Swapped> {
        let path = canonical(&self.0)?;
        replace(&path, options, &mut swap).map_err(|error| abandoned(error, clear(&path)))?;
        (swap.reached)(Stage::Swapped);
        complete(&path).map_err(|error| error.detail("The swap itself is done.").hint("run `instep repair`"))
    }

    /// SQLite's journal makes the swap all or nothing, and the length of the run log tells which it was.
    fn recover(&self, _: &Options, _: Duration) -> Result<Option<Recovery>> {
        let Some(path) = canonical(&self.0).ok().filter(|path| beside(path, CLONE).exists()) else { return Ok(None) };
        let Ok(_lock) = RunLock::take(&path, "instep")? else { return Ok(None) };
        if !beside(&path, OLD).exists() {
            return clear(&path).map(|()| None);
        }
        let [now, old, clone] = ["", OLD, CLONE].map(|suffix| log_length(&beside(&path, suffix)));
        if now == clone && clone > old {
            complete(&path).map(|swapped| Some(Recovery::Completed(swapped)))
        } else {
            clear(&path).map(|()| Some(Recovery::BackedOut))
        }
    }
}

fn log_length(path: &Path) -> Option<i64> {
    Connection::open(path)
        .and_then(traced)
        .and_then(|db| db.query_row("SELECT count(*) FROM _instep_log", [], |row| row.get(0)))
        .ok()
}

fn complete(path: &Path) -> Result<Swapped> {
    let kept = kept_path(path)?;
    fs::rename(beside(path, OLD), &kept).map_err(|cause| Error::io("create", &kept, cause))?;
    clear(path)?;
    Ok(Swapped { kept: DatabaseFile(kept).to_string(), warnings: Vec::new() })
}

fn replace(path: &Path, options: &Options, swap: &mut Swap) -> Result<()> {
    let (clone, old) = (beside(path, CLONE), beside(path, OLD));
    let mut original = open::open(path, options, Access::Write)?;
    let mode: String = original.db.query_row("PRAGMA journal_mode", [], |row| row.get(0))?;
    let page_size: i64 = original.db.query_row("PRAGMA page_size", [], |row| row.get(0))?;
    create_like(path, &clone)?;
    create_like(path, &old)?;
    let source = Connection::open(&clone).and_then(traced)?;
    // With no page at all, the first step of the swap would be its last.
    source.execute_batch(&format!("PRAGMA page_size = {page_size}; PRAGMA user_version = 1"))?;

    // The write lock has to last into the swap, which cannot start inside a transaction. Under a
    // rollback journal a connection can keep its lock; under a log, the swap's own lock lets readers in.
    if mode != "wal" {
        persist(swap, || original.execute("BEGIN IMMEDIATE; PRAGMA locking_mode = EXCLUSIVE; ROLLBACK"))?;
    }
    let pages = Backup::new(&source, &mut original.db)?;
    if mode == "wal" {
        persist(swap, || if pages.step(0)? == StepResult::More { Ok(()) } else { Err(backup::busy()) })?;
    }
    (swap.reached)(Stage::Blocked);
    DatabaseFile(path.to_owned()).backup(options, &old)?;
    // The way back has to be on disk before the swap is.
    fs::File::open(&old).and_then(|file| file.sync_all()).map_err(|cause| Error::io("write", &old, cause))?;
    let clone = DatabaseFile(clone);
    clone.restore(options, &old)?;
    (swap.reached)(Stage::Copied);
    drop((swap.migrate)(clone.connect(options, Access::Write)?)?);
    (swap.reached)(Stage::Migrated);
    persist(swap, || backup::finish(&pages))
}

fn persist(swap: &mut Swap, mut work: impl FnMut() -> Result<()>) -> Result<()> {
    loop {
        match work() {
            Err(error) if (swap.retry)(&error) => {}
            outcome => return outcome,
        }
    }
}

fn canonical(path: &Path) -> Result<PathBuf> {
    path.canonicalize().map_err(|cause| Error::io("find", path, cause))
}

/// `app_old_TIMESTAMP.db` for `app.db`.
fn kept_path(path: &Path) -> Result<PathBuf> {
    let extension = path.extension().map(|it| format!(".{}", it.to_string_lossy())).unwrap_or_default();
    let at = |name: &str| path.with_file_name(format!("{name}{extension}"));
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    Ok(at(&kept_name(&stem, 200, |name| Ok(at(name).exists()))?))
}

/// Creates an empty file that nobody can read who cannot read the original.
fn create_like(original: &Path, path: &Path) -> Result<()> {
    let created = fs::File::create(path).and_then(|file| file.set_permissions(original.metadata()?.permissions()));
    created.map_err(|cause| Error::io("create", path, cause))
}

/// The clone itself goes last, since it is the sign that there is something to clear.
fn clear(path: &Path) -> Result<()> {
    for copy in [OLD, CLONE] {
        for suffix in ["-journal", "-wal", "-shm", ""] {
            let file = beside(path, &format!("{copy}{suffix}"));
            match fs::remove_file(&file) {
                Err(cause) if cause.kind() != NotFound => return Err(Error::io("remove", &file, cause)),
                _ => {}
            }
        }
    }
    Ok(())
}
