//! A project's migration files as a job for another thread, and the memos that spare a sync from reading them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use sha2::{Digest, Sha256};

use super::{Directories, Project};
use crate::migration::{Copies, MAIN, Placeholders, Set, SourceFile, read_files, stat_files};
use crate::{Error, Result, clock};

const IDLE_FILE: &str = "idle";
const COPIES_FILE: &str = "files";

/// All that it takes to read a project's migrations.
pub struct Source {
    directories: Directories,
    placeholders: Placeholders,
    home: Option<String>,
    copies: PathBuf,
}

impl Source {
    /// The migrations of the directory and of the packages.
    pub fn read(&self) -> Result<Set> {
        self.set_of(self.directories.read(read_files)?)
    }

    /// The same for a sync of the pinned database, which opens only the files that have changed.
    pub fn recall(&self) -> Result<Set> {
        let mut copies = Copies::open(&self.copies);
        let files = self.directories.read(|dir| copies.read(dir))?;
        copies.save(&self.copies);
        self.set_of(files)
    }

    fn set_of(&self, files: BTreeMap<String, Vec<SourceFile>>) -> Result<Set> {
        Ok(Set { home: self.home.clone(), ..Set::from_packages(files, &self.placeholders)? })
    }

    /// A digest that changes with any of the files, and with the program that reads them. It opens no file.
    /// There is none while a file is so new that a second edit might not show in its times.
    pub fn fingerprint(&self) -> Option<String> {
        let mut digest = Sha256::new_with_prefix(format!("{:?}", clock::built()?));
        for (package, dir) in &self.directories.0 {
            digest.update(format!("{package:?} {dir:?} {}", dir.exists()));
            stat_files(dir, &mut digest)?;
        }
        Some(hex::encode(digest.finalize()))
    }
}

/// What the last `load` that had nothing to do was given.
#[derive(PartialEq)]
pub struct Idle {
    /// The fingerprint of the files.
    pub files: String,
    /// That of the ledger, the settings and the options.
    pub database: String,
}

impl Project {
    /// Where the migrations come from. A missing directory is an error, never an empty set.
    pub fn source(&self) -> Result<Source> {
        if !self.dir.is_dir() && self.present_packages().contains(MAIN) {
            return Err(Error::input(format!("there is no migrations directory at {}", self.dir.display()))
                .hint("create it, or name it with --migration-dir or `dir` in instep.toml"));
        }
        let (placeholders, home) = (self.config.placeholders.clone(), self.package.clone());
        Ok(Source { directories: self.directories(), placeholders, home, copies: self.store.memo(COPIES_FILE) })
    }

    /// The migrations of the directory and of the packages.
    pub fn read_set(&self) -> Result<Set> {
        self.source()?.read()
    }

    /// What was last remembered.
    pub fn last_idle(&self) -> Option<Idle> {
        let memo = self.store.read_memo(IDLE_FILE)?;
        memo.split_once(' ').map(|(files, database)| Idle { files: files.to_owned(), database: database.to_owned() })
    }

    /// Lets a `load` that is given just the same end without reading a file.
    pub fn remember_idle(&self, Idle { files, database }: &Idle) {
        self.store.write_memo(IDLE_FILE, Some(&format!("{files} {database}")));
    }
}
