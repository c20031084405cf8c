//! The project as git has it.

use std::sync::Arc;

use super::Project;
use crate::config::Config;
use crate::git::{Repository, Source};
use crate::migration::{Migration, Set};
use crate::sync::Archive;
use crate::{Error, Result};

impl Project {
    /// The migrations and the settings at a revision.
    pub fn at_revision(&self, revision: &str) -> Result<(Set, Config)> {
        let repository = self.require_repository()?;
        if repository.commit_id(revision)?.is_none() {
            return Err(Error::input(format!("git knows no commit {revision}")));
        }
        self.in_git(Source::Revision(revision)).map_err(|error| error.context(revision))
    }

    /// The migrations and the settings at a revision or in the index.
    pub fn in_git(&self, source: Source<'_>) -> Result<(Set, Config)> {
        let (repository, config) = (self.require_repository()?, self.config_in(source)?);
        let files = self.directories_under(&config).read(|dir| repository.files(source, dir))?;
        Ok((Set::from_packages(files, &config.placeholders)?, config))
    }

    fn config_in(&self, source: Source<'_>) -> Result<Config> {
        match self.require_repository()?.file(source, &self.root.join(Config::FILE))? {
            Some(bytes) => Config::parse(&bytes),
            // The file need not be tracked.
            None => Ok(self.config.clone()),
        }
    }

    /// A line that is the same for revisions with the same migrations, and empty for one with no directory.
    pub fn tree_at(&self, revision: &str) -> Result<String> {
        let config = self.config_in(Source::Revision(revision)).map_err(|error| error.context(revision))?;
        self.directories_under(&config).ids(self.require_repository()?, revision)
    }

    /// The search through git for migrations that have left the directory.
    pub(super) fn archive(&self) -> Option<Archive> {
        let top = self.repository()?.worktree().to_owned();
        let (dir, placeholders) = (self.dir.clone(), self.config.placeholders.clone());
        Some(Arc::new(move |wanted, limit| {
            let Some(repository) = Repository::discover(&top)? else { return Ok(Vec::new()) };
            let commits = repository.earlier_files(&dir, wanted, limit)?.into_iter();
            // A commit whose files cannot be read is one that no tool has run.
            Ok(commits.filter_map(|files| Some(Set::from_files(files, &placeholders).ok()?.migrations)).collect())
        }))
    }

    /// Whether a commit on some branch or tag has this migration's files.
    pub fn git_has(&self, migration: &Migration) -> Result<bool> {
        let Some(repository) = self.repository() else { return Ok(false) };
        let Ok(dir) = self.dir_of(migration.package()) else { return Ok(false) };
        for file in &migration.files {
            if !repository.ever_held(&dir.join(&file.path), &file.bytes)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
