//! A project on disk: its root, settings, migrations directory and database.

mod dotenv;
mod find;
mod packages;
mod pin;
mod revision;
mod source;
mod url;
mod worktree;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

pub use packages::Directories;
pub use pin::Pin;
use pin::Store;
pub use source::Idle;
pub use worktree::Orphan;

use crate::config::Config;
use crate::engine::DatabaseUrl;
use crate::git::{Repository, resolve};
use crate::migration::Set;
use crate::site::PENDING;
use crate::sync::Settings;
use crate::{Error, Result};

const DEFAULT_DIR: &str = "migrations";
const SCHEMA_FILE: &str = "schema";
const SYNCED_FILE: &str = "synced";

/// What the command line says in place of the project's own settings.
#[derive(Default, Clone)]
pub struct Overrides {
    /// The database. A relative SQLite path starts at the current folder.
    pub database_url: Option<String>,
    /// Where to make scratch databases.
    pub scratch_url: Option<String>,
    /// The migrations directory, from the current folder.
    pub migration_dir: Option<PathBuf>,
    /// The package that the command is about.
    pub package: Option<String>,
    /// How long to wait for a server that is still starting.
    pub wait: Duration,
    /// The command can work without the repository, if its database is named.
    pub git_is_optional: bool,
}

/// A migrations directory with its settings. All paths are absolute.
pub struct Project {
    /// The folder that `instep.toml`, `.env` and `dev.db` are in.
    pub root: PathBuf,
    /// The settings from `instep.toml`.
    pub config: Config,
    /// The migrations directory, which may not exist.
    pub dir: PathBuf,
    /// The package that the command is about, and that new migrations join.
    pub package: Option<String>,
    repository: Option<Rc<Repository>>,
    store: Store,
    pin: Option<Pin>,
    /// The URL on the command line, and the folder that it was typed in.
    given: Option<(String, PathBuf)>,
    /// The scratch URL of the command line or the environment.
    given_scratch_url: Option<DatabaseUrl>,
    wait: Duration,
    dir_is_given: bool,
}

impl Project {
    /// The project that the folder `cwd` belongs to, in a repository or not.
    pub fn discover(cwd: &Path, overrides: &Overrides) -> Result<Self> {
        let cwd = resolve(cwd);
        let repository = match Repository::discover(&cwd) {
            // git refuses another user's checkout, which is what a deploy often runs in.
            Err(_) if overrides.git_is_optional && url::is_given(overrides.database_url.as_deref()) => None,
            found => found?,
        };
        let mut project = Self::enclosing(&cwd, repository.map(Rc::new))?;
        if let Some(text) = &overrides.database_url {
            project.given = Some((text.clone(), cwd.clone()));
            project.url()?;
        }
        project.given_scratch_url = url::given_scratch_url(overrides.scratch_url.as_deref(), &cwd)?;
        project.wait = overrides.wait;
        if let Some(dir) = &overrides.migration_dir {
            project.dir = resolve(&cwd.join(dir));
            project.dir_is_given = true;
        }
        project.package.clone_from(&overrides.package);
        project.home()?;
        Ok(project)
    }

    /// The same project, after its settings may have changed.
    pub fn reread(&self) -> Result<Self> {
        let mut project = Self::at(&self.root, self.repository.clone())?;
        if self.dir_is_given {
            (project.dir, project.dir_is_given) = (self.dir.clone(), true);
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
        // A new site has nothing but the bundle that will fill it.
        let is_bare = |folder: &&Path| folder.join(DEFAULT_DIR).is_dir() || folder.join(PENDING).is_dir();
        let bare = folders().take_while(|folder| !is_set_up(folder)).find(is_bare);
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
            package: None,
            repository,
            store,
            pin: None,
            given: None,
            given_scratch_url: None,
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
        settings.packages = Some(self.present_packages());
        settings.schema_memo = self.pin.as_ref().map(|_| self.store.memo(SCHEMA_FILE));
        settings.engine.scratch_url = self.scratch_url();
        settings
    }

    /// The ids at `HEAD` of the directories that it has, and the placeholders that fill their files, as one line.
    pub fn head_tree(&self) -> Result<String> {
        let (ids, values) = (self.directories().ids(self.require_repository()?, "HEAD")?, &self.config.placeholders);
        Ok(if ids.is_empty() || values.is_empty() { ids } else { format!("{ids} {values:?}") })
    }

    /// [`Project::head_tree`], if `set`, which has just been read from disk, is that of `HEAD`.
    pub fn clean_tree(&self, set: &Set) -> Result<Option<String>> {
        let Some(repository) = self.repository() else { return Ok(None) };
        for (package, dir) in &self.directories().0 {
            let files = || set.migrations.iter().filter(|it| it.package() == package).flat_map(|it| &it.files);
            let is_clean = match repository.tree_id("HEAD", dir)? {
                Some(tree) => {
                    repository.tree_matches(&tree, files())
                        || repository.is_clean(dir)? && repository.notices_changes_to(dir, files())?
                }
                None => !dir.exists(),
            };
            if !is_clean {
                return Ok(None);
            }
        }
        Ok(Some(self.head_tree()?).filter(|tree| !tree.is_empty()))
    }

    /// Whether the last sync of the pinned database was of this tree, and succeeded.
    pub fn was_synced(&self, tree: &str) -> bool {
        self.store.read_memo(SYNCED_FILE).is_some_and(|synced| synced == tree)
    }

    /// Lets hooks skip the database for as long as git stays on this tree.
    pub fn remember_sync(&self, tree: &str) {
        self.store.write_memo(SYNCED_FILE, Some(tree));
    }

    /// Makes the next hook ask the database. Call it before anything else moves the database.
    pub fn forget_sync(&self) {
        self.store.write_memo(SYNCED_FILE, None);
    }
}
