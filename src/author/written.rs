//! Putting a generated migration into the directory, all of it or none.

use std::path::PathBuf;

use serde::Serialize;

use super::files;
use crate::database::Database;
use crate::migration::{Migration, Set, draft};
use crate::project::Project;
use crate::{Error, Result, status};

/// A migration that a command has written.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Written {
    pub name: String,
    /// Its files, as absolute paths.
    #[serde(skip)]
    pub files: Vec<PathBuf>,
    /// What the user should know before committing it.
    pub warnings: Vec<String>,
}

/// Writes the files of a new migration, and then does `record`. If either fails, no file stays.
pub(super) fn write(project: &Project, migration: &Migration, record: impl FnOnce() -> Result<()>) -> Result<Written> {
    let dir = project.home()?;
    let paths = migration.files.iter().map(|file| files::place(&dir, &file.path));
    let paths = paths.collect::<Result<Vec<_>>>()?;
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(Error::refused(format!("{} already exists", taken.display())).hint("choose another name"));
    }
    let wrote = paths.iter().zip(&migration.files).try_for_each(|(path, file)| files::write(path, &file.bytes));
    if let Err(error) = wrote.and_then(|()| record()) {
        // Some of them were never written.
        paths.iter().for_each(|path| drop(files::delete(&dir, path)));
        return Err(error);
    }
    Ok(Written { name: migration.name.clone(), files: paths, warnings: Vec::new() })
}

/// The error of a migration that failed on a scratch database.
pub(super) fn unproven(what: &str, error: Error) -> Error {
    let error =
        error.with_kind(crate::ErrorKind::Refused).context(format!("{what} failed its proof on a scratch database"));
    error.detail("No file was changed.")
}

/// A name after those of the directory, and those that only the ledger has.
pub(super) fn next_name(database: &mut Database, set: &Set, description: &str) -> Result<String> {
    let mut all = set.clone();
    for name in status::status(database, set)?.unknown() {
        all.migrations.push(database.stored(&name)?);
    }
    draft::next_name(&all, description, chrono::Utc::now())
}
