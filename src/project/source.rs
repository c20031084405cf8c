//! Reads a project's migration files. Unlike a project, it can be sent to another thread.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::SystemTime;

use sha2::{Digest, Sha256};

use super::directories::Directories;
use crate::Result;
use crate::cache::files::{FileCache, signature};
use crate::migration::{Placeholders, Set, SourceFile, directory, read_files};

pub struct Source {
    pub(super) directories: Directories,
    pub(super) placeholders: Placeholders,
    pub(super) home: Option<String>,
    pub(super) cache_file: PathBuf,
}

impl Source {
    /// The migrations of the directory and of the packages.
    pub fn read(&self) -> Result<Set> {
        self.set_of(self.directories.read(read_files)?)
    }

    /// As [`read`](Self::read), and opens only the files that have changed since the last call.
    pub fn read_cached(&self) -> Result<Set> {
        let (mut cache, now) = (FileCache::open(&self.cache_file), SystemTime::now());
        let files = self.directories.read(|dir| {
            directory::read_with(dir, |path, entry| {
                cache.get(signature(dir, path, entry, now), || directory::read_file(&entry.path()))
            })
        })?;
        cache.save(&self.cache_file);
        self.set_of(files)
    }

    fn set_of(&self, files: BTreeMap<String, Vec<SourceFile>>) -> Result<Set> {
        Ok(Set { home: self.home.clone(), ..Set::from_packages(files, &self.placeholders)? })
    }

    /// A digest that changes with any of the files, of which it opens none. `None` while one has no [`signature`].
    pub fn fingerprint(&self) -> Option<String> {
        let (mut digest, now, mut is_whole) = (Sha256::new(), SystemTime::now(), true);
        for (package, dir) in &self.directories.0 {
            digest.update(format!("{package:?} {dir:?} {}", dir.exists()));
            let walked = directory::visit(dir, &mut |path, entry, _| {
                is_whole &= signature(dir, &path, entry, now).inspect(|it| digest.update(it)).is_some();
                Ok(())
            });
            walked.ok()?;
        }
        is_whole.then(|| hex::encode(digest.finalize()))
    }
}
