//! The caches on disk. Each only saves time, so one that cannot be read or written is never an error.
//!
//! Every file starts with a line that identifies the binary which wrote it, and any other binary ignores the file.
//! `INSTEP_NO_CACHE=1` turns them all off. `docs/performance.md` says for how long each one holds.

#[cfg(feature = "cli")]
pub mod files;
pub mod schema;

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use sha2::{Digest, Sha256};

/// The git trees of the last sync. It lets a hook finish without connecting to the database.
pub const SYNCED: &str = "synced";
/// The inputs of the last `load` that had nothing to do. It lets the next one finish without opening a migration.
pub const IDLE: &str = "idle";
/// Copies of the small migration files. See [`files`].
pub const FILES: &str = "files";
/// The schema of the dev database. See [`schema`].
pub const SCHEMA: &str = "schema";
/// A folder with what each migration did on a scratch database. It lets a conflict check skip most of the history.
pub const EFFECTS: &str = "effects";

/// The first line of each file. `None` when caching is off, or the binary cannot be identified.
static HEADER: LazyLock<Option<String>> = LazyLock::new(|| {
    let binary = env::current_exe().and_then(fs::metadata).ok().filter(|_| !is_switched_on("INSTEP_NO_CACHE"))?;
    // Some package managers give every file one and the same time of modification.
    #[cfg(unix)]
    let inode = std::os::unix::fs::MetadataExt::ino(&binary);
    #[cfg(not(unix))]
    let inode = 0;
    Some(format!("{inode} {} {:?}\n", binary.len(), binary.modified().ok()?))
});

/// What this binary wrote to `file`.
pub fn read(file: &Path) -> Option<Vec<u8>> {
    let (header, mut bytes) = (HEADER.as_ref()?, fs::read(file).ok()?);
    bytes.starts_with(header.as_bytes()).then(|| bytes.split_off(header.len()))
}

/// Replaces `file`, or removes it when caching is off. A kill can cut the file short, so readers check its contents.
pub fn write(file: &Path, bytes: &[u8]) {
    let Some(header) = HEADER.as_ref() else { return remove(file) };
    let folder = file.parent().map_or(Ok(()), fs::create_dir_all);
    let _ = folder.and_then(|()| fs::write(file, [header.as_bytes(), bytes].concat()));
}

pub fn remove(file: &Path) {
    let _ = fs::remove_file(file);
}

/// A file name that stands for these texts. Files that are not caches are named by it too, so it must never change.
pub fn file_name(parts: &[&str]) -> String {
    let hash = parts.iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0]));
    hex::encode(&hash.finalize()[..16])
}

/// Whether an environment variable has any value but `0` or an empty one.
pub fn is_switched_on(variable: &str) -> bool {
    env::var_os(variable).is_some_and(|value| !value.is_empty() && value != "0")
}
