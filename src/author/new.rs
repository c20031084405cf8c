//! Starting an empty migration.

use std::path::PathBuf;

use super::files;
use crate::project::Project;
use crate::{Error, Result};

/// Writes an empty SQL migration in the directory's own layout, and returns its name and its files.
pub fn new(project: &Project, description: &str) -> Result<(String, Vec<PathBuf>)> {
    let (dir, set) = (project.home()?, project.read_home()?);
    let mut migration = set.draft(description, chrono::Utc::now(), "", "")?;
    let up = migration.up_file().map(|file| file.path.clone());
    migration.files.sort_by_key(|file| Some(&file.path) != up.as_ref());
    let paths = migration.files.iter().map(|file| files::place(&dir, &file.path)).collect::<Result<Vec<_>>>()?;
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(Error::refused(format!("{} already exists", taken.display())).hint("choose another name"));
    }
    for (path, file) in paths.iter().zip(&migration.files) {
        files::write(path, &file.bytes)?;
    }
    Ok((project.name_at_home(&migration.name), paths))
}
