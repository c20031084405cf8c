//! The entries of git's trees and of its index.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use git2::{ErrorClass, ErrorCode, IndexEntryExtendedFlag, ObjectType, Oid, TreeWalkMode, TreeWalkResult};

use crate::Result;
use crate::migration::has_known_ending;
use crate::migration::limits::{MAX_FILE_SIZE, MAX_SETTINGS_SIZE, check_size};

pub(super) const SYMBOLIC_LINK: u32 = 0o120_000;
pub(super) const SUBMODULE: u32 = 0o160_000;

/// The name of a commit, tree or blob, in either hash.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub(super) String);

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Debug, Clone, Copy)]
pub enum Source<'a> {
    /// A commit, named in any way that git takes.
    Revision(&'a str),
    /// What a commit made now would hold.
    Index,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Entry {
    pub id: ObjectId,
    pub mode: u32,
}

/// Files by their path from the top of the worktree.
pub(super) type Entries = BTreeMap<String, Entry>;

impl Entry {
    fn new(mode: u32, id: Oid) -> Self {
        Self { id: ObjectId(id.to_string()), mode }
    }

    pub fn parse(mode: &str, id: &str) -> Option<Self> {
        Some(Self { id: ObjectId(id.to_owned()), mode: u32::from_str_radix(mode, 8).ok()? })
    }
}

/// A name as the git command takes it, for which the top folder is a dot.
pub(super) fn pathspec(name: &str) -> &str {
    if name.is_empty() { "." } else { name }
}

/// The rest of a path that lies under the folder `dir`.
pub(super) fn below<'a>(path: &'a str, dir: &str) -> Option<&'a str> {
    if dir.is_empty() { Some(path) } else { path.strip_prefix(dir)?.strip_prefix('/') }
}

/// The three words and the path in a record of `ls-tree` or `ls-files --stage`.
pub(super) fn fields(record: &str) -> Option<([&str; 3], &str)> {
    let (words, path) = record.split_once('\t')?;
    Some((words.split(' ').collect::<Vec<_>>().try_into().ok()?, path))
}

pub(super) fn find(library: &git2::Repository, revision: &str, name: &str) -> Result<Option<Entry>, git2::Error> {
    let top = library.revparse_single(revision)?.peel_to_tree()?;
    if name.is_empty() {
        return Ok(Some(Entry::new(git2::FileMode::Tree.into(), top.id())));
    }
    match top.get_path(Path::new(name)) {
        Ok(entry) => Ok(Some(Entry::new(entry.filemode().cast_unsigned(), entry.id()))),
        // Another class of `NotFound` is an object that a partial clone has yet to fetch.
        Err(error) if error.code() == ErrorCode::NotFound && error.class() == ErrorClass::Tree => Ok(None),
        Err(error) => Err(error),
    }
}

pub(super) fn tree_entries(library: &git2::Repository, revision: &str, name: &str) -> Result<Entries, git2::Error> {
    let mut entries = Entries::new();
    match find(library, revision, name)? {
        Some(found) if found.mode == u32::from(git2::FileMode::Tree) => {
            let prefix = if name.is_empty() { String::new() } else { format!("{name}/") };
            library.find_tree(found.id.0.parse()?)?.walk(TreeWalkMode::PreOrder, |folder, entry| {
                if entry.kind() == Some(ObjectType::Blob) {
                    let path = format!("{prefix}{folder}{}", String::from_utf8_lossy(entry.name_bytes()));
                    entries.insert(path, Entry::new(entry.filemode().cast_unsigned(), entry.id()));
                }
                TreeWalkResult::Ok
            })?;
        }
        found => entries.extend(found.map(|file| (name.to_owned(), file))),
    }
    Ok(entries)
}

pub(super) fn index_entries(index: &Path, name: &str) -> Result<Entries, git2::Error> {
    const STAGE: u16 = 0x3000;
    let mut entries = Entries::new();
    for entry in git2::Index::open(index)?.iter() {
        let path = String::from_utf8_lossy(&entry.path);
        let intended = IndexEntryExtendedFlag::from_bits_truncate(entry.flags_extended).is_intent_to_add();
        if (path == name || below(&path, name).is_some()) && entry.flags & STAGE == 0 && !intended {
            entries.insert(path.into_owned(), Entry::new(entry.mode, entry.id));
        }
    }
    Ok(entries)
}

/// Whether to read a blob of this size. One that is too large is an error if instep needs files of its kind,
/// and is otherwise skipped, as it is on disk.
pub(super) fn admits(path: &str, size: u64) -> Result<bool> {
    if path.rsplit('/').next() == Some("instep.toml") {
        check_size(&path, size, MAX_SETTINGS_SIZE)?;
    } else if has_known_ending(path) {
        check_size(&path, size, MAX_FILE_SIZE)?;
    }
    Ok(size <= MAX_FILE_SIZE)
}
