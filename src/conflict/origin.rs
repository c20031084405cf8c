//! What a migration was written on top of: the migrations that were beside it when it first appeared.
//!
//! A rebase hides that, so it is remembered from the first check. For a migration that no check has
//! seen, it is read from the oldest commit that has it, rewritten ones included.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::tree::Tree;
use crate::migration::{Checksum, Migration, SourceFile};
use crate::project::Project;
use crate::{Result, cache, partial};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Origin {
    /// The start of the checksum of each migration, by name.
    beside: BTreeMap<String, String>,
    /// An earlier text of the migration is known.
    pub is_edit: bool,
    /// The migrations of `beside` that an earlier text was written without.
    latecomers: BTreeSet<String>,
}

/// The origin of each text that a name has had.
type Origins = BTreeMap<Checksum, Origin>;

/// The origins that checks have seen, in the git directory that all worktrees share. Outside a repository it is empty.
///
/// It is no cache, since a verdict can depend on it. If it cannot be read or written, git's history has to do.
#[derive(Clone)]
pub(super) struct OriginStore {
    folder: Option<PathBuf>,
    /// The migration directory, from the top of the worktree.
    dir: String,
}

impl OriginStore {
    pub fn of(project: &Project) -> Self {
        let repository = project.repository();
        let dir = repository.and_then(|it| it.relative(&project.dir)).unwrap_or(project.dir.to_string_lossy().into());
        Self { folder: repository.map(|it| it.common_dir().join("instep/origins")), dir }
    }

    /// Whether a check has seen this migration while it was new.
    pub fn has(&self, migration: &Migration) -> bool {
        self.read(migration).contains_key(&migration.checksum)
    }

    /// The stored origin, or else the one that `search` finds, which is then stored.
    pub fn get_or_insert(&self, migration: &Migration, search: impl FnOnce() -> Result<Origin>) -> Result<Origin> {
        let mut earlier = self.read(migration);
        if let Some(origin) = earlier.remove(&migration.checksum) {
            return Ok(origin);
        }
        let mut origin = search()?;
        origin.is_edit |= !earlier.is_empty();
        let is_late = |name: &&String| earlier.values().any(|earlier| !earlier.beside.contains_key(*name));
        origin.latecomers = origin.beside.keys().filter(is_late).cloned().collect();
        self.insert(migration, &origin);
        Ok(origin)
    }

    pub fn insert(&self, migration: &Migration, origin: &Origin) {
        let Some(file) = self.file(migration) else { return };
        let mut origins = self.read(migration);
        origins.insert(migration.checksum.clone(), origin.clone());
        let _ = serde_json::to_vec(&origins).map(|json| partial::write(&file, &json, partial::PRIVATE));
    }

    fn read(&self, migration: &Migration) -> Origins {
        self.file(migration).and_then(|file| partial::read_json(&file).ok()?).unwrap_or_default()
    }

    fn file(&self, migration: &Migration) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(cache::file_name(&[&self.dir, &migration.name])))
    }
}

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

    /// Whether `other` was there, or is a squash of migrations that all were.
    pub fn has(&self, other: &Migration) -> bool {
        self.beside.contains_key(&other.name)
            || !other.replaces.is_empty() && other.replaces.iter().all(|name| self.beside.contains_key(name))
    }

    /// Whether `other` came between an earlier text of the migration and this one.
    pub fn came_late(&self, other: &Migration) -> bool {
        self.latecomers.contains(&other.name)
    }

    /// Adds the new names of the migrations beside it that `tree` has renamed.
    pub fn follow_renames(mut self, tree: &Tree) -> Self {
        let gone = self.beside.iter().filter(|(name, _)| tree.get(name).is_none());
        let gone: HashSet<String> = gone.map(|(_, print)| print.clone()).collect();
        let renamed = tree.set.migrations.iter().filter(|it| gone.contains(fingerprint(it)));
        self.beside.extend(renamed.map(|it| (it.name.clone(), fingerprint(it).to_owned())));
        self
    }
}

/// Whether an up file with these bytes would give the migration its checksum.
pub(super) fn is_text_of(migration: &Migration, bytes: &[u8]) -> bool {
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
