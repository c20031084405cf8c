//! A site: its database, the release that it has, and the paths that a bundle may write.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::entry::Entry;
use super::manifest::{Release, compare_versions, highest};
use crate::config::Config;
use crate::database::Database;
use crate::engine::file::is_part_of;
use crate::engine::{Access, DatabaseUrl};
use crate::execute::Settings;
use crate::git::{self, resolve};
use crate::migration::{Set, Stamp, read_files};
use crate::project::Project;
use crate::{Error, Result, partial};

/// The release that was installed last.
pub(super) const CURRENT: &str = "updates/installed.json";
/// The folder of a site's bundles and backups.
pub(super) const UPDATES: &str = "updates";

/// A project that makes bundles or takes them.
pub struct Site<'a> {
    pub(super) project: &'a Project,
    pub(super) url: DatabaseUrl,
    pub(super) settings: Settings,
}

impl<'a> Site<'a> {
    pub fn new(project: &'a Project, settings: Settings) -> Result<Self> {
        Ok(Self { project, url: project.url()?, settings })
    }

    pub fn url(&self) -> &DatabaseUrl {
        &self.url
    }

    pub(super) fn root(&self) -> &Path {
        &self.project.root
    }

    /// A path under the root as bundles and journals write it.
    pub(super) fn relative(&self, path: &Path) -> Result<String> {
        let parts = path.strip_prefix(self.root()).ok().and_then(|rest| rest.iter().map(|it| it.to_str()).collect());
        let parts: Vec<&str> =
            parts.ok_or_else(|| Error::input(format!("the name of {} is not UTF-8", path.display())))?;
        Ok(parts.join("/"))
    }

    /// Why no bundle may hold or write the file at this real path, if none may.
    pub(super) fn why_forbidden(&self, path: &Path) -> Option<&'static str> {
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
    pub(super) fn is_database_file(&self, path: &Path) -> bool {
        self.url.file().is_some_and(|file| is_part_of(path, &resolve(file)))
    }

    /// Has git ignore `updates/`, where the site is in a repository that can be written.
    pub(super) fn hide_from_git(&self) {
        let _ =
            self.project.repository().map(|repository| git::exclude(repository, &self.root().join(UPDATES), &["/"]));
    }

    pub(super) fn settings_for_all_packages(&self) -> Settings {
        Settings { worktree: String::new(), packages: None, ..self.settings.clone() }
    }

    pub(super) fn open_database(&self) -> Result<Database> {
        let access = if self.url.file().is_some() { Access::Create } else { Access::Write };
        Database::open(&self.url, &self.settings_for_all_packages(), access)
    }

    /// A name that identifies the database, and holds no password.
    pub(super) fn database_name(&self) -> String {
        let file = self.url.file().map(resolve);
        file.map_or_else(
            || self.url.to_string(),
            |it| it.strip_prefix(self.root()).unwrap_or(&it).display().to_string(),
        )
    }

    /// The migrations that the site has now. A new site has none.
    pub(super) fn own_set(&self) -> Result<Set> {
        Set::from_packages(self.project.directories().read(read_files)?, &self.project.config.placeholders)
    }

    /// The real place of a file that an update writes or removes.
    pub(super) fn target(&self, path: &Path) -> Result<PathBuf> {
        let real = resolve(path);
        let existing = real.ancestors().find(|part| part.symlink_metadata().is_ok()).unwrap_or(&real);
        let why = match self.why_forbidden(&real) {
            Some(why) => why,
            None if existing.is_symlink() => "lies behind a broken link",
            None if existing == real && !real.is_file() => "is a folder on this site",
            None if existing != real && !existing.is_dir() => "needs a folder where this site has a file",
            None => return Ok(real),
        };
        let shown = path.strip_prefix(self.root()).unwrap_or(path).display();
        Err(Error::refused(format!("it would write {shown}, which {why}")))
    }

    /// The release that was installed last, if any was.
    pub(super) fn current(&self) -> Result<Option<Release>> {
        partial::read_json(&self.root().join(CURRENT))
    }

    /// Refuses a release from before the installed one or, on a site that has had none, before its migrations.
    pub(super) fn refuse_older(&self, release: &Release) -> Result<()> {
        let newer = match self.current()? {
            Some(current) if release.order(&current).is_ge() => None,
            Some(current) if current.version == release.version => Some("a later build of that version".to_owned()),
            Some(current) => Some(format!("version {}", current.version)),
            None => Some(highest(&self.own_set()?))
                .filter(|ours| !ours.is_empty() && compare_versions(&release.migration, ours).is_lt())
                .map(|ours| format!("the migration {ours}")),
        };
        let version = &release.version;
        newer.map_or(Ok(()), |it| {
            Err(Error::refused(format!("version {version} is older than the site, which has {it}")))
        })
    }

    /// Tells whether a release has something that the site lacks.
    pub(super) fn newer_than_site(&self) -> Result<impl Fn(&Release) -> bool> {
        let current = self.current()?;
        let ours = if current.is_none() { highest(&self.own_set()?) } else { String::new() };
        Ok(move |release: &Release| match &current {
            Some(current) => release.order(current).is_gt(),
            // A version of its own may stand for new files on the same migrations.
            None if release.migration == ours => release.version != ours,
            None => compare_versions(&release.migration, &ours).is_gt(),
        })
    }

    /// The migrations, their stamps and the settings.
    pub(super) fn own_sources(&self, set: &Set) -> Result<Sources> {
        let mut sources = Sources::new();
        for migration in &set.migrations {
            let (package, stamp) = (migration.package(), Stamp::path(self.root(), &migration.name));
            let dir = self.project.dir_of(package)?;
            for file in &migration.files {
                sources.insert(Entry::Migration { package, path: &file.path }.name(), dir.join(&file.path));
            }
            if stamp.is_file() {
                sources.insert(Entry::Stamp(&Stamp::file(&migration.name)).name(), stamp);
            }
        }
        let config = Some(self.root().join(Config::FILE)).filter(|path| path.is_file());
        sources.extend(config.map(|path| (Entry::File(Config::FILE).name(), path)));
        Ok(sources)
    }
}

/// The file on disk for each entry's name.
pub(super) type Sources = BTreeMap<String, PathBuf>;
