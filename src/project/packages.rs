//! The project's directories of migrations: the main one, and one for each package.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::Project;
use crate::config::Config;
use crate::git::{Repository, resolve};
use crate::migration::{MAIN, Migration, Set, SourceFile, holds_migrations, join_name, read_files};
use crate::{Error, Result};

/// The directory of each package, and of [`MAIN`].
#[derive(Debug, Clone)]
pub struct Directories(pub BTreeMap<String, PathBuf>);

impl Directories {
    /// Those of the project at `root` under `config`, whose main directory is `main`.
    pub fn new(root: &Path, config: &Config, main: PathBuf) -> Self {
        let packages = config.packages.iter().map(|(name, dir)| (name.clone(), resolve(&root.join(dir))));
        Self(packages.chain([(MAIN.to_owned(), main)]).collect())
    }

    /// The ids of those that a revision has, as one line. Revisions with the same line have the same migrations.
    pub(super) fn ids(&self, repository: &Repository, revision: &str) -> Result<String> {
        let mut ids = Vec::new();
        for (package, dir) in &self.0 {
            ids.extend(repository.tree_id(revision, dir)?.map(|id| join_name(package, &id.to_string())));
        }
        Ok(ids.join(" "))
    }

    /// The files of each, without those of a package that lies inside another directory.
    pub fn read(
        &self,
        mut read: impl FnMut(&Path) -> Result<Vec<SourceFile>>,
    ) -> Result<BTreeMap<String, Vec<SourceFile>>> {
        let each = self.0.iter().map(|(package, dir)| {
            if let Some((twin, _)) = self.0.iter().find(|(other, theirs)| *other != package && *theirs == dir) {
                return Err(Error::input(format!("{package} and {twin} have the same directory, {}", dir.display()))
                    .hint("give each entry of [packages] a directory of its own"));
            }
            let inner: Vec<&Path> = self.0.values().filter_map(|other| other.strip_prefix(dir).ok()).collect();
            let is_theirs = |path: &str| inner.iter().any(|it| *it != Path::new("") && Path::new(path).starts_with(it));
            let mut files = read(dir)?;
            files.retain(|file| !is_theirs(&file.path));
            Ok((package.clone(), files))
        });
        each.collect()
    }
}

impl Project {
    /// Where the migrations are.
    pub fn directories(&self) -> Directories {
        Directories::new(&self.root, &self.config, self.dir.clone())
    }

    /// Where they are under other settings, such as those of a revision or of an update.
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

    /// Whether any of the directories is there.
    pub fn has_directory(&self) -> bool {
        self.directories().0.values().any(|dir| dir.exists())
    }

    /// The directory of a migration. That of a package which only another branch lists is a guess.
    pub fn dir_for(&self, migration: &Migration) -> PathBuf {
        self.dir_of(migration.package()).unwrap_or_else(|_| self.root.join(migration.package()))
    }

    /// The whole name of a migration in the package that the command is about.
    pub fn name_at_home(&self, own_name: &str) -> String {
        join_name(self.package.as_deref().unwrap_or(MAIN), own_name)
    }

    /// The directory that new migrations go to.
    pub fn home(&self) -> Result<PathBuf> {
        self.dir_of(self.package.as_deref().unwrap_or(MAIN))
    }

    /// The migrations of that directory alone, under their own names.
    pub fn read_home(&self) -> Result<Set> {
        let files = self.directories().read(read_files)?.remove(self.package.as_deref().unwrap_or(MAIN));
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
}
