//! The project as git has it.

use super::Project;
use crate::config::Config;
use crate::git::{self, Source};
use crate::migration::{Migration, Set};
use crate::{Error, Result};

/// The migrations and the settings at a revision.
pub fn at_revision(project: &Project, revision: &str) -> Result<(Set, Config)> {
    let repository = project.require_repository()?;
    if repository.commit_id(revision)?.is_none() {
        return Err(Error::input(format!("git knows no commit {revision}")));
    }
    in_git(project, Source::Revision(revision)).map_err(|error| error.context(revision))
}

/// The migrations and the settings at a revision or in the index.
pub fn in_git(project: &Project, source: Source<'_>) -> Result<(Set, Config)> {
    let (repository, config) = (project.require_repository()?, config_in(project, source)?);
    let files = project.directories_under(&config).read(|dir| repository.files(source, dir))?;
    Ok((Set::from_packages(files, &config.placeholders)?, config))
}

fn config_in(project: &Project, source: Source<'_>) -> Result<Config> {
    match project.require_repository()?.file(source, &project.root.join(Config::FILE))? {
        Some(bytes) => Config::parse(&bytes),
        // The file need not be tracked.
        None => Ok(project.config.clone()),
    }
}

/// A line that is the same for revisions with the same migrations, and empty for one with no directory.
pub fn tree_at(project: &Project, revision: &str) -> Result<String> {
    let config = config_in(project, Source::Revision(revision)).map_err(|error| error.context(revision))?;
    project.directories_under(&config).ids(project.require_repository()?, revision)
}

/// Whether a commit on some branch or tag has this migration's files.
pub fn git_has(project: &Project, migration: &Migration) -> Result<bool> {
    let Some(repository) = project.repository() else { return Ok(false) };
    let Ok(dir) = project.dir_of(migration.package()) else { return Ok(false) };
    for file in &migration.files {
        if !git::ever_held(repository, &dir.join(&file.path), &file.bytes)? {
            return Ok(false);
        }
    }
    Ok(true)
}
