//! Update bundles: zips that bring migrations and files to a site that has no git.

mod archive;
mod disk;
mod entry;
mod files;
mod index;
mod install;
mod journal;
mod manifest;
mod pack;
mod plan;
mod preview;
mod remote;

use std::path::Path;

pub use index::is_sha256;
pub use install::{InstallOptions, Installed, Progress};
pub use pack::PackOptions;
pub use preview::Preview;

use crate::engine::DatabaseUrl;
use crate::engine::file::is_part_of;
use crate::git::resolve;
use crate::project::Project;
use crate::site::{JOURNAL, PENDING, pending};
use crate::sync::Settings;
use crate::{Error, Result};

/// The folder of a site's bundles and backups.
const UPDATES: &str = "updates";

/// A project that makes bundles or takes them.
pub struct Site<'a> {
    project: &'a Project,
    url: DatabaseUrl,
    settings: Settings,
}

impl<'a> Site<'a> {
    /// The site of `project`, whose database is treated by `settings`.
    pub fn new(project: &'a Project, settings: Settings) -> Result<Self> {
        Ok(Self { project, url: project.url()?, settings })
    }

    /// Its database.
    pub fn url(&self) -> &DatabaseUrl {
        &self.url
    }

    fn root(&self) -> &Path {
        &self.project.root
    }

    /// A path under the root as bundles and journals write it.
    fn relative(&self, path: &Path) -> Result<String> {
        let parts = path.strip_prefix(self.root()).ok().and_then(|rest| rest.iter().map(|it| it.to_str()).collect());
        let parts: Vec<&str> =
            parts.ok_or_else(|| Error::input(format!("the name of {} is not UTF-8", path.display())))?;
        Ok(parts.join("/"))
    }

    /// Why no bundle may hold or write the file at this real path, if none may.
    fn why_forbidden(&self, path: &Path) -> Option<&'static str> {
        let Ok(inner) = path.strip_prefix(self.root()) else { return Some("lies outside the site") };
        if inner.iter().any(|part| part.eq_ignore_ascii_case(".git")) {
            Some("belongs to git")
        } else if inner.iter().next().is_some_and(|first| first.eq_ignore_ascii_case(UPDATES))
            || path.starts_with(resolve(&self.root().join(UPDATES)))
        {
            Some("is in the folder of updates and backups")
        } else if path.file_name().is_some_and(|name| name.eq_ignore_ascii_case(".env")) {
            Some("holds a site's own secrets")
        } else {
            self.is_database_file(path).then_some("is the database")
        }
    }

    /// Whether `path` is the SQLite file, or a journal or lock beside it.
    fn is_database_file(&self, path: &Path) -> bool {
        self.url.file().is_some_and(|file| is_part_of(path, &resolve(file)))
    }

    /// Has git ignore `updates/`, where the site is in a repository that can be written.
    fn hide_from_git(&self) {
        let _ = self.project.repository().map(|repository| repository.exclude(&self.root().join(UPDATES), &["/"]));
    }
}
