//! What a migration was written on top of: the migrations that were beside it when it first appeared.
//!
//! A rebase hides that, so it is remembered from the first check. For a migration that no check has
//! seen, it is read from the oldest commit that has it, rewritten ones included.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::{Deserialize, Serialize};

use super::branches::{BranchMigrations, Tree};
use super::cache::{self, Cache};
use crate::Result;
use crate::git::Source;
use crate::migration::{Checksum, Migration, SourceFile};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Origin {
    /// The start of the checksum of each migration, by name.
    beside: BTreeMap<String, String>,
    /// An earlier text of the migration is known.
    pub is_edit: bool,
    /// Those of `beside` that an earlier text was written without.
    latecomers: BTreeSet<String>,
}

/// The origin of each text that a name has had.
type Memory = BTreeMap<Checksum, Origin>;

fn fingerprint(migration: &Migration) -> &str {
    migration.checksum.as_str().get(..12).unwrap_or_default()
}

impl Origin {
    pub fn among<'a>(others: impl IntoIterator<Item = &'a Migration>, migration: &Migration, is_edit: bool) -> Self {
        let others = others.into_iter().filter(|other| other.name != migration.name);
        let beside = others.flat_map(|it| {
            let replaced = it.replaces.iter().map(|name| (name.clone(), String::new()));
            replaced.chain([(it.name.clone(), fingerprint(it).to_owned())])
        });
        Self { beside: beside.collect(), is_edit, latecomers: BTreeSet::new() }
    }

    /// Whether `other` was there, itself or as all that it replaces.
    pub fn has(&self, other: &Migration) -> bool {
        self.beside.contains_key(&other.name)
            || !other.replaces.is_empty() && other.replaces.iter().all(|name| self.beside.contains_key(name))
    }

    /// Whether `other` came between an earlier text of the migration and this one.
    pub fn came_late(&self, other: &Migration) -> bool {
        self.latecomers.contains(&other.name)
    }

    /// Takes account of those that `tree` has under a new name.
    fn follow_renames(mut self, tree: &Tree) -> Self {
        let gone = self.beside.iter().filter(|(name, _)| tree.get(name).is_none());
        let gone: HashSet<String> = gone.map(|(_, print)| print.clone()).collect();
        let renamed = tree.set.migrations.iter().filter(|it| gone.contains(fingerprint(it)));
        self.beside.extend(renamed.map(|it| (it.name.clone(), fingerprint(it).to_owned())));
        self
    }
}

impl BranchMigrations<'_> {
    /// The origin of a migration of the tree under check that is not published.
    pub fn origin(&mut self, place: usize) -> Result<Origin> {
        let migration = self.entries[place].migration.clone();
        let memory = self.memory(&migration);
        let origin = match memory.get(&migration.checksum) {
            Some(origin) => origin.clone(),
            None => {
                let mut origin = self.search(&migration)?;
                origin.is_edit |= !memory.is_empty();
                let is_late = |name: &&String| memory.values().any(|earlier| !earlier.beside.contains_key(*name));
                origin.latecomers = origin.beside.keys().filter(is_late).cloned().collect();
                self.remember(&migration, &origin);
                origin
            }
        };
        Ok(origin.follow_renames(&self.tree))
    }

    /// Whether a check has seen this migration while it was new.
    pub fn is_remembered(&self, migration: &Migration) -> bool {
        self.memory(migration).contains_key(&migration.checksum)
    }

    pub fn remember(&self, migration: &Migration, origin: &Origin) {
        let mut memory = self.memory(migration);
        memory.insert(migration.checksum.clone(), origin.clone());
        Cache::of(self.project, "origins").put(&self.memory_key(migration), &memory);
    }

    fn memory(&self, migration: &Migration) -> Memory {
        Cache::of(self.project, "origins").get(&self.memory_key(migration)).unwrap_or_default()
    }

    fn memory_key(&self, migration: &Migration) -> String {
        cache::key(&[&self.shown(self.project.dir.clone()).to_string_lossy(), &migration.name])
    }

    fn search(&mut self, migration: &Migration) -> Result<Origin> {
        let project = self.project;
        let Some(repository) = project.repository().filter(|it| it.relative(&project.dir).is_some()) else {
            return Ok(Origin::among(&self.tree.set.migrations, migration, false));
        };
        let file = self.file(migration);
        let published = self.upstream.as_ref().map(|upstream| upstream.name.as_str());
        let (mut found, mut is_edit) = (Vec::new(), false);
        for (time, commit) in repository.changes_to(&file, &self.tips, published)? {
            match repository.file(Source::Revision(&commit), &file)? {
                Some(bytes) if is_text_of(migration, &bytes) => found.push((time, commit)),
                Some(_) => is_edit = true,
                None => {}
            }
        }
        // Of two commits in one second, the rewritten one has more migrations under it.
        let first = found.iter().map(|(time, _)| *time).min();
        let oldest = found.into_iter().filter(|(time, _)| Some(*time) == first);
        let trees = oldest.filter_map(|(_, commit)| self.branch(commit).ok()).map(|branch| branch.tree);
        let tree = trees.min_by_key(|tree| tree.set.migrations.len());
        Ok(Origin::among(&tree.as_ref().unwrap_or(&self.tree).set.migrations, migration, is_edit))
    }
}

/// Whether an up file with these bytes would give the migration its checksum.
fn is_text_of(migration: &Migration, bytes: &[u8]) -> bool {
    let files = migration.up_file().map(|file| SourceFile { path: file.path.clone(), bytes: bytes.to_vec() });
    let others = migration.files.iter().filter(|file| Some(*file) != migration.up_file()).cloned();
    let read = Migration::from_files(
        &migration.name,
        migration.layout,
        others.chain(files).collect(),
        &migration.placeholders,
    );
    read.is_ok_and(|read| read.checksum == migration.checksum)
}
