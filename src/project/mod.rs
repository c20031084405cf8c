//! A project on disk: its root, settings, migrations directory and database.

mod find;
mod pin;
mod revision;
mod url;
mod worktree;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

pub use pin::Pin;
use pin::Store;
pub use worktree::Orphan;

use crate::config::Config;
use crate::engine::DatabaseUrl;
use crate::git::{ObjectId, Repository, resolve};
use crate::migration::Set;
use crate::sync::Settings;
use crate::{Error, Result};

const DEFAULT_DIR: &str = "migrations";

/// What the command line says in place of the project's own settings.
#[derive(Default, Clone)]
pub struct Overrides {
    /// The database. A relative SQLite path starts at the current folder.
    pub database_url: Option<String>,
    /// The migrations directory, from the current folder.
    pub migration_dir: Option<PathBuf>,
    /// How long to wait for a server that is still starting.
    pub wait: Duration,
}

/// A migrations directory with its settings. All paths are absolute.
pub struct Project {
    /// The folder that `instep.toml`, `.env` and `dev.db` are in.
    pub root: PathBuf,
    /// The settings from `instep.toml`.
    pub config: Config,
    /// The migrations directory, which may not exist.
    pub dir: PathBuf,
    repository: Option<Rc<Repository>>,
    store: Store,
    pin: Option<Pin>,
    /// The URL on the command line, and the folder that it was typed in.
    given: Option<(String, PathBuf)>,
    scratch_url: Option<DatabaseUrl>,
    wait: Duration,
    dir_is_given: bool,
}

impl Project {
    /// The project that the folder `cwd` belongs to, in a repository or not.
    pub fn discover(cwd: &Path, overrides: &Overrides) -> Result<Self> {
        let cwd = resolve(cwd);
        let mut project = Self::enclosing(&cwd, Repository::discover(&cwd)?.map(Rc::new))?;
        if let Some(text) = &overrides.database_url {
            project.given = Some((text.clone(), cwd.clone()));
            project.url()?;
        }
        project.wait = overrides.wait;
        if let Some(dir) = &overrides.migration_dir {
            project.dir = resolve(&cwd.join(dir));
            project.dir_is_given = true;
        }
        Ok(project)
    }

    /// Every project of a worktree in which `init` has run.
    pub fn all_pinned(repository: &Rc<Repository>) -> impl Iterator<Item = Result<Self>> {
        pin::roots(repository).into_iter().map(|root| Self::at(&root, Some(Rc::clone(repository))))
    }

    fn enclosing(cwd: &Path, repository: Option<Rc<Repository>>) -> Result<Self> {
        let top = repository.as_deref().map(Repository::worktree);
        let folders = || cwd.ancestors().take_while(|folder| top.is_none_or(|top| folder.starts_with(top)));
        let is_set_up =
            |folder: &&Path| folder.join(Config::FILE).is_file() || Store::of(folder, repository.as_deref()).has_pin();
        let bare = folders().take_while(|folder| !is_set_up(folder)).find(|folder| folder.join(DEFAULT_DIR).is_dir());
        let set_up = folders().find(is_set_up).map(|root| Self::at(root, repository.clone()));
        match (bare, set_up) {
            // From `db/`, the `db/migrations` of a project further up is not a project of its own.
            (Some(bare), Some(Ok(outer))) if outer.dir.starts_with(resolve(&bare.join(DEFAULT_DIR))) => Ok(outer),
            (None, Some(outer)) => outer,
            (bare, _) => Self::at(bare.or(top).unwrap_or(cwd), repository.clone()),
        }
    }

    fn at(root: &Path, repository: Option<Rc<Repository>>) -> Result<Self> {
        let config = Config::read(root)?;
        let store = Store::of(root, repository.as_deref());
        let pin = store.read_pin()?;
        let dir = resolve(&root.join(config.dir.as_deref().unwrap_or(Path::new(DEFAULT_DIR))));
        let (root, wait) = (root.to_owned(), Duration::ZERO);
        let mut project = Self {
            root,
            config,
            dir,
            repository,
            store,
            pin: None,
            given: None,
            scratch_url: None,
            wait,
            dir_is_given: false,
        };
        project.take_pin(pin);
        Ok(project)
    }

    /// The repository that the project is in, if any.
    pub fn repository(&self) -> Option<&Repository> {
        self.repository.as_deref()
    }

    /// The repository, for a command that cannot work without one.
    pub fn require_repository(&self) -> Result<&Repository> {
        self.repository().ok_or_else(|| {
            Error::refused(format!("{} is not in a git repository", self.root.display())).hint("run `git init` first")
        })
    }

    /// The migrations of the directory. A missing directory is an error, never an empty set.
    pub fn read_set(&self) -> Result<Set> {
        if !self.dir.is_dir() {
            return Err(Error::input(format!("there is no migrations directory at {}", self.dir.display()))
                .hint("name it with --migration-dir or `dir` in instep.toml, or start one with `instep init`"));
        }
        Set::read_dir(&self.dir, &self.config.placeholders)
    }

    /// What a dev database's mark is tied to. It is the root's path, so that neither a copy of the
    /// worktree nor another project in it can move the database.
    pub fn worktree_id(&self) -> String {
        self.root.to_string_lossy().into_owned()
    }

    /// How this project treats a database.
    pub fn settings(&self) -> Settings {
        let mut settings =
            Settings { config: self.config.clone(), worktree: self.worktree_id(), ..Settings::default() };
        (settings.server_wait, settings.archive) = (self.wait, self.archive());
        settings.engine.scratch_url = self.scratch_url.clone();
        settings
    }

    /// The directory's tree id at `HEAD`, if the files on disk are just that tree.
    pub fn clean_tree(&self) -> Result<Option<ObjectId>> {
        let Some(repository) = self.repository() else { return Ok(None) };
        match repository.tree_id("HEAD", &self.dir)? {
            Some(tree) if repository.is_clean(&self.dir)? => Ok(Some(tree)),
            _ => Ok(None),
        }
    }

    /// Whether the last sync of the pinned database was of this tree, and succeeded.
    pub fn was_synced(&self, tree: &ObjectId) -> bool {
        self.store.read_synced().is_some_and(|synced| synced == tree.to_string())
    }

    /// Lets hooks skip the database for as long as git stays on this tree.
    pub fn remember_sync(&self, tree: &ObjectId) {
        self.store.write_synced(Some(&tree.to_string()));
    }

    /// Makes the next hook ask the database. Call it before anything else moves the database.
    pub fn forget_sync(&self) {
        self.store.write_synced(None);
    }
}
