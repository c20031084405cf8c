//! The project's directories of migrations: the main one, and one for each package.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::config::Config;
use crate::git::{Repository, resolve};
use crate::migration::{MAIN, SourceFile, join_name};
use crate::{Error, Result};

/// The directory of each package, and of [`MAIN`].
#[derive(Debug, Clone)]
pub struct Directories(pub BTreeMap<String, PathBuf>);

impl Directories {
    /// The directories of the project at `root` under `config`, whose main directory is `main`.
    pub fn new(root: &Path, config: &Config, main: PathBuf) -> Self {
        let packages = config.packages.iter().map(|(name, dir)| (name.clone(), resolve(&root.join(dir))));
        Self(packages.chain([(MAIN.to_owned(), main)]).collect())
    }

    /// The tree ids of the directories that a revision has, as one line. Revisions with the same line have the same migrations.
    pub fn ids(&self, repository: &Repository, revision: &str) -> Result<String> {
        let mut ids = Vec::new();
        for (package, dir) in &self.0 {
            ids.extend(repository.tree_id(revision, dir)?.map(|id| join_name(package, &id.to_string())));
        }
        Ok(ids.join(" "))
    }

    /// The files of each directory, without those of a package that lies inside another directory.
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

    /// The innermost directory that holds `path`.
    pub fn holding(&self, path: &Path) -> Option<&PathBuf> {
        self.0.values().filter(|dir| path.starts_with(dir)).max()
    }
}
