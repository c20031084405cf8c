//! A database as a file, with the files that are kept beside it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::clock::free_timestamp;
use crate::engine::Engine;
use crate::error::Reason;
use crate::{Error, ErrorKind, Result};

/// What SQLite adds to a database's name for each of its files. The database itself comes last.
const ENDINGS: [&str; 4] = ["-wal", "-shm", "-journal", ""];

/// Whether `path` is the database `file`, or a file that SQLite or instep keeps beside it.
#[cfg(feature = "cli")]
pub(crate) fn is_part_of(path: &Path, file: &Path) -> bool {
    let rest = path.as_os_str().as_encoded_bytes().strip_prefix(file.as_os_str().as_encoded_bytes());
    rest.is_some_and(|rest| ENDINGS.iter().any(|ending| ending.as_bytes() == rest) || rest.starts_with(b"-instep"))
}

/// Whether opening a file failed because of what is in it.
pub(crate) fn is_damage(error: &Error) -> bool {
    error.kind() == ErrorKind::Input || error.reason() == Some(Reason::Corrupt)
}

/// Renames a damaged database with its journals, and returns its new name.
pub(crate) fn rename_damaged(file: &Path) -> Result<PathBuf> {
    let name = |time: &str| beside(file, &format!(".damaged-{time}"));
    let renamed = name(&free_timestamp(|time| Ok(name(time).exists()))?);
    for (part, to) in ENDINGS.iter().map(|ending| (beside(file, ending), beside(&renamed, ending))) {
        if part.exists() {
            fs::rename(&part, to).map_err(|cause| Error::io("rename", &part, cause))?;
        }
    }
    Ok(renamed)
}

/// Writes all of an open database to a new file.
pub(crate) fn copy_to(engine: &mut dyn Engine, file: &Path) -> Result<()> {
    let folder = file.parent().unwrap_or(file);
    fs::create_dir_all(folder).map_err(|cause| Error::io("create", folder, cause))?;
    engine.query("VACUUM INTO ?", &[file.to_string_lossy().as_ref().into()]).map(drop)
}

/// The path of a file that sits beside the database.
pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
