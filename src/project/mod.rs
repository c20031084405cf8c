//! A project on disk: its root, settings, migrations directory and database.

pub mod database;
mod directories;
mod dotenv;
pub mod find;
mod pin;
pub mod revision;
mod source;
mod url;
pub mod worktree;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use self::directories::Directories;
use self::pin::{Pin, Store};
use self::source::Source;
use self::worktree::PLACEHOLDER;
use crate::config::Config;
use crate::engine::DatabaseUrl;
use crate::execute::{Archive, Settings};
use crate::git::{self, Repository, resolve};
use crate::migration::{MAIN, Migration, Set, holds_migrations, join_name, read_files};
use crate::site::PENDING;
use crate::{Error, Result, cache};

const DEFAULT_DIR: &str = "migrations";
const DEFAULT_DATABASE: &str = "dev.db";

/// What the command line says in place of the project's own settings.
#[derive(Default, Clone)]
pub struct Overrides {
    /// The database. A relative SQLite path starts at the current folder.
    pub database_url: Option<String>,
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

    /// This project with its settings read again.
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
        settings.schema_memo = self.pin.as_ref().map(|_| self.cache_file(cache::SCHEMA));
        settings.engine.scratch_url = self.scratch_url();
        settings
    }

    /// The path of one of this project's [caches](cache).
    pub fn cache_file(&self, name: &str) -> PathBuf {
        self.store.folder.join(name)
    }

    /// Makes the next hook ask the database. Call it before anything else moves the database.
    pub fn forget_sync(&self) {
        cache::remove(&self.cache_file(cache::SYNCED));
    }

    pub fn directories(&self) -> Directories {
        Directories::new(&self.root, &self.config, self.dir.clone())
    }

    /// The directories under other settings, such as those of a revision or of an update.
    pub fn directories_under(&self, config: &Config) -> Directories {
        let has_moved = config.dir != self.config.dir && !self.dir_is_given;
        let moved = config.dir.as_ref().filter(|_| has_moved).map(|dir| self.root.join(dir));
        Directories::new(&self.root, config, moved.unwrap_or_else(|| self.dir.clone()))
    }

    /// The directory of a package, or of [`MAIN`].
    pub fn dir_of(&self, package: &str) -> Result<PathBuf> {
        let Directories(mut all) = self.directories();
        all.remove(package).ok_or_else(|| {
            let names: Vec<&str> = all.keys().map(String::as_str).collect();
            Error::input(format!("{} has no package named {package}", Config::FILE))
                .hint(format!("choose from {}", names.join(", ")))
                .suggest(package, names)
        })
    }

    pub fn has_directory(&self) -> bool {
        self.directories().0.values().any(|dir| dir.exists())
    }

    /// The directory of a migration. For a package that only another branch lists, it is a guess.
    pub fn dir_for(&self, migration: &Migration) -> PathBuf {
        self.dir_of(migration.package()).unwrap_or_else(|_| self.root.join(migration.package()))
    }

    /// The package that the command is about, or [`MAIN`].
    pub fn home_package(&self) -> &str {
        self.package.as_deref().unwrap_or(MAIN)
    }

    /// The whole name of a migration in the package that the command is about.
    pub fn name_at_home(&self, own_name: &str) -> String {
        join_name(self.home_package(), own_name)
    }

    /// The directory that new migrations go to.
    pub fn home(&self) -> Result<PathBuf> {
        self.dir_of(self.home_package())
    }

    /// The migrations of [`home`](Self::home) alone, without the package in their names.
    pub fn read_home(&self) -> Result<Set> {
        let files = self.directories().read(read_files)?.remove(self.home_package());
        Set::from_files(files.unwrap_or_default(), &self.config.placeholders)
    }

    /// The packages whose directories hold migrations, and [`MAIN`] unless it alone has no directory.
    pub fn present_packages(&self) -> BTreeSet<String> {
        let mut packages = self.directories();
        packages.0.remove(MAIN);
        // What cannot be read counts as there, and reading the set then says what is wrong.
        let mut present: BTreeSet<String> = match packages.read(read_files) {
            Ok(files) => {
                files.into_iter().filter_map(|(name, files)| holds_migrations(files).then_some(name)).collect()
            }
            Err(_) => packages.0.into_keys().collect(),
        };
        if present.is_empty() || self.dir.is_dir() {
            present.insert(MAIN.to_owned());
        }
        present
    }

    /// Where the migrations come from. A missing directory is an error, never an empty set.
    pub fn source(&self) -> Result<Source> {
        if !self.dir.is_dir() && self.present_packages().contains(MAIN) {
            return Err(Error::input(format!("there is no migrations directory at {}", self.dir.display()))
                .hint("create it, or name it with --migration-dir or `dir` in instep.toml"));
        }
        let (placeholders, home) = (self.config.placeholders.clone(), self.package.clone());
        Ok(Source { directories: self.directories(), placeholders, home, cache_file: self.cache_file(cache::FILES) })
    }

    /// The migrations of the directory and of the packages.
    pub fn read_set(&self) -> Result<Set> {
        self.source()?.read()
    }

    /// The first of `--database-url`, `DATABASE_URL`, the pinned URL, `DATABASE_URL` in `.env`, and
    /// `dev.db`. Except on the command line, a relative SQLite path starts at the project's root.
    pub fn url(&self) -> Result<DatabaseUrl> {
        let url = self.chosen_url()?.unwrap_or_else(|| {
            let file = self.root.join(DEFAULT_DATABASE);
            // A read-only checkout must still be able to look at its database.
            let _ = self.hide_from_git(&file);
            DatabaseUrl::of_file(file)
        });
        match self.given_scratch_url.as_ref().filter(|scratch| scratch.dialect() != url.dialect()) {
            Some(scratch) => Err(Error::input(format!("the scratch URL {scratch} is not of the same engine as {url}"))
                .hint("name both on one engine, with --database-url and --scratch-url")),
            None => Ok(url),
        }
    }

    /// The database that the user has named or pinned. `None` means that [`Project::url`] falls back to `dev.db`.
    pub fn chosen_url(&self) -> Result<Option<DatabaseUrl>> {
        self.named_url(&self.worktree_name())?.map_or_else(|| self.pinned_url(), |url| Ok(Some(url)))
    }

    /// Whether the command line or the environment names a scratch URL.
    pub fn is_scratch_url_given(&self) -> bool {
        self.given_scratch_url.is_some()
    }

    /// The scratch URL that is given, or else the pinned one.
    pub fn scratch_url(&self) -> Option<DatabaseUrl> {
        let pinned = || DatabaseUrl::parse(self.pin.as_ref()?.scratch_url.as_ref()?, &self.root).ok();
        self.given_scratch_url.clone().or_else(pinned)
    }

    /// As [`Project::url`], and has git ignore what a run puts beside a SQLite file: instep's own files, which a
    /// kill leaves behind, and the databases that `deploy --clone` keeps. The file itself may be meant for git.
    pub fn url_to_write(&self) -> Result<DatabaseUrl> {
        let url = self.url()?;
        if let Some((repository, file)) = self.repository().zip(url.file().map(resolve)) {
            // A read-only checkout must still be able to deploy.
            let _ = git::exclude(repository, &file, &["-instep-*"]);
            let _ = git::exclude(repository, &file.with_extension(""), &[&format!("_old_{}*", "[0-9]".repeat(14))]);
        }
        Ok(url)
    }

    /// The form of `url` with `{worktree}` in it, if it was given or pinned so.
    fn template_of(&self, url: &DatabaseUrl) -> Result<Option<String>> {
        // Braces do not survive the parsing of a URL, so a plain word stands in.
        const WORD: &str = "instepworktreename";
        let named = self.named_url(WORD)?.map(|url| self.portable(&url)).filter(|text| text.contains(WORD));
        let pinned = self.pin.as_ref().filter(|_| self.is_pinned(url)).and_then(|pin| pin.template.clone());
        Ok(named.map(|text| text.replace(WORD, PLACEHOLDER)).or(pinned))
    }

    /// The database that `init` pinned, which is the only one that hooks touch.
    pub fn pinned_url(&self) -> Result<Option<DatabaseUrl>> {
        self.pin.as_ref().map(|pin| DatabaseUrl::parse(&pin.url, &self.root)).transpose()
    }

    /// Whether this is the database that `init` pinned.
    pub fn is_pinned(&self, url: &DatabaseUrl) -> bool {
        let Ok(Some(pinned)) = self.pinned_url() else { return false };
        // `init` pinned the real path, so a link that is there now came later, perhaps with a branch.
        url.file().map(resolve).map_or(pinned == *url, |file| pinned.file() == Some(&file) && !file.is_symlink())
    }

    /// Has git ignore a SQLite file, and the journal, log and lock beside it.
    fn hide_from_git(&self, file: &Path) -> Result<()> {
        self.repository().map_or(Ok(()), |repository| git::exclude(repository, file, &["", "-*"]))
    }

    pub fn has_pin(&self) -> bool {
        self.pin.is_some()
    }

    /// See [`Pin::restore_environment`].
    pub fn restore_environment(&self) {
        self.pin.iter().for_each(Pin::restore_environment);
    }

    /// Lets a pin's settings take the place of the project's own.
    fn take_pin(&mut self, pin: Option<Pin>) {
        if let Some(pin) = &pin {
            if let Some(dir) = pin.dir.as_ref().filter(|_| !self.dir_is_given) {
                self.dir = resolve(&self.root.join(dir));
            }
            self.config.companion = self.config.companion.take().or(pin.companion.clone());
        }
        self.pin = pin;
    }

    /// Makes this the database of the project's hooks, and remembers what the command line said:
    /// the directory, the scratch URL and `companion`.
    pub fn set_pin(&mut self, url: &DatabaseUrl, companion: Option<&str>) -> Result<()> {
        let scratch_url = self.scratch_url().as_ref().map(|url| url.reveal());
        let (template, name, old) = (self.template_of(url)?, self.worktree_name(), self.pin.take());
        let (dir, remembered) = old.map(|old| (old.dir, old.companion)).unwrap_or_default();
        self.pin = Some(Pin {
            url: self.portable(url),
            dir: if self.dir_is_given { Some(self.inside(&self.dir)) } else { dir },
            environment: Pin::present_environment(),
            template,
            worktree: Some(name),
            companion: companion.map(str::to_owned).or(remembered),
            scratch_url,
        });
        self.save_pin(url)
    }

    /// Writes the pin that is in memory, whose database is `url`.
    pub fn save_pin(&self, url: &DatabaseUrl) -> Result<()> {
        self.forget_sync();
        let written = self.pin.iter().try_for_each(|pin| self.store.write_pin(pin));
        let written =
            written.and_then(|()| self.repository().map_or(Ok(()), |it| worktree::register(it, &self.root, url)));
        written.map_err(|cause| Error::io("write to", &self.store.folder, cause))?;
        url.file().map_or(Ok(()), |file| self.hide_from_git(&resolve(file)))
    }

    /// The URL as a pin holds it.
    fn portable(&self, url: &DatabaseUrl) -> String {
        url.file().map_or_else(|| url.reveal(), |file| DatabaseUrl::of_file(self.inside(&resolve(file))).reveal())
    }

    fn inside(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.root).unwrap_or(path).to_owned()
    }

    /// The same project in the main worktree, or else in another that has it pinned.
    pub fn origin(&self) -> Result<Option<Self>> {
        let Some(repository) = self.repository().filter(|it| it.is_linked()) else { return Ok(None) };
        let Some(name) = repository.relative(&self.root) else { return Ok(None) };
        for other in repository.other_worktrees()? {
            let project = Self::at(&other.absolute(&name), Some(Rc::new(other)))?;
            if project.pin.is_some() {
                return Ok(Some(project));
            }
        }
        Ok(None)
    }

    /// The projects of a new worktree that are pinned elsewhere and not yet here.
    pub fn all_unpinned(repository: &Rc<Repository>) -> Result<Vec<Self>> {
        let others = repository.other_worktrees()?;
        let names =
            others.iter().flat_map(|other| pin::roots(other).into_iter().filter_map(|root| other.relative(&root)));
        let roots: BTreeSet<PathBuf> = names.map(|name| repository.absolute(&name)).collect();
        let projects =
            roots.iter().filter(|root| root.is_dir()).map(|root| Self::at(root, Some(Rc::clone(repository))));
        projects.filter(|project| !project.as_ref().is_ok_and(|project| project.pin.is_some())).collect()
    }

    /// Takes over, in memory, a pin that gives each worktree a database of its own. Returns whether it does.
    pub fn inherit(&mut self, origin: &Self) -> Result<bool> {
        let (None, Some(theirs)) = (&self.pin, &origin.pin) else { return Ok(false) };
        let name = self.worktree_name();
        let url = match &theirs.template {
            Some(template) => template.replace(PLACEHOLDER, &name),
            None if DatabaseUrl::parse(&theirs.url, Path::new(""))?.file().is_some_and(Path::is_relative) => {
                theirs.url.clone()
            }
            None => return Ok(false),
        };
        self.take_pin(Some(Pin { url, worktree: Some(name), ..theirs.clone() }));
        Ok(true)
    }

    /// Whether `url` follows the worktree, by `{worktree}` or as a file in it.
    pub fn is_per_worktree(&self, url: &DatabaseUrl) -> Result<bool> {
        Ok(self.template_of(url)?.is_some() || url.file().is_some_and(|file| file.starts_with(&self.root)))
    }

    /// A function that searches git's history for migrations that have left the directory.
    fn archive(&self) -> Option<Archive> {
        let top = self.repository()?.worktree().to_owned();
        let (dir, placeholders) = (self.dir.clone(), self.config.placeholders.clone());
        Some(Arc::new(move |wanted, limit| {
            let Some(repository) = Repository::discover(&top)? else { return Ok(Vec::new()) };
            let commits = git::earlier_files(&repository, &dir, wanted, limit)?.into_iter();
            // A commit whose files cannot be read is one that no tool has run.
            Ok(commits.filter_map(|files| Some(Set::from_files(files, &placeholders).ok()?.migrations)).collect())
        }))
    }

    /// The database that the user names, where that comes before the pin, for the worktree called `worktree`.
    fn named_url(&self, worktree: &str) -> Result<Option<DatabaseUrl>> {
        match &self.given {
            Some((text, cwd)) => DatabaseUrl::parse(&text.replace(PLACEHOLDER, worktree), cwd).map(Some),
            None => url::from_environment(&self.root, self.pin.is_some(), worktree),
        }
    }

    /// What `{worktree}` stands for here.
    fn worktree_name(&self) -> String {
        self.pin.as_ref().and_then(|pin| pin.worktree.clone()).unwrap_or_else(|| worktree::name(self.repository()))
    }
}

pub fn current_dir() -> Result<PathBuf> {
    std::env::current_dir().map_err(|cause| Error::io("open", Path::new("the current folder"), cause))
}
