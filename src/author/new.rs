//! Starting an empty migration.

use std::path::PathBuf;

use super::written;
use crate::Result;
use crate::migration::draft;
use crate::project::Project;

/// Writes an empty SQL migration in the directory's own layout, and returns its name and its files.
pub fn new(project: &Project, description: &str) -> Result<(String, Vec<PathBuf>)> {
    let mut migration = draft::new(&project.read_home()?, description, chrono::Utc::now(), "", "")?;
    let up = migration.up_file().map(|file| file.path.clone());
    migration.files.sort_by_key(|file| Some(&file.path) != up.as_ref());
    let written = written::write(project, &migration, || Ok(()))?;
    Ok((project.name_at_home(&written.name), written.files))
}
