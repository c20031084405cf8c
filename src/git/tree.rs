//! Reading files from a revision or from the index.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Component, Path, PathBuf};

use git2::{ErrorClass, ErrorCode, IndexEntryExtendedFlag, ObjectType, Oid, TreeWalkMode, TreeWalkResult};

use super::{Repository, command};
use crate::Result;
use crate::migration::{SourceFile, limits};

const SYMBOLIC_LINK: u32 = 0o120_000;
const SUBMODULE: u32 = 0o160_000;

/// The name of a commit, tree or blob, in either hash.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub(super) String);

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Where to read files from.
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
    mode: u32,
}

/// Files by their path from the top of the worktree.
pub(super) type Entries = BTreeMap<String, Entry>;

impl Repository {
    /// The commit that a revision names, if it names one.
    pub fn commit_id(&self, revision: &str) -> Result<Option<ObjectId>> {
        match self.with_library(|library| Ok(library.revparse_single(revision)?.peel_to_commit()?.id())) {
            Some(id) => Ok(Some(ObjectId(id.to_string()))),
            None => self.look_up(&format!("{revision}^{{commit}}")),
        }
    }

    /// The id of a directory at a revision. `None` when there is no such revision or directory.
    pub fn tree_id(&self, revision: &str, dir: &Path) -> Result<Option<ObjectId>> {
        let Some(name) = self.relative(dir) else { return Ok(None) };
        match self.with_library(|library| find(library, revision, &name)) {
            Some(found) => Ok(found.map(|entry| entry.id)),
            None => self.look_up(&format!("{revision}:{name}")),
        }
    }

    /// All files under a directory, named from it. A directory that is not there has none.
    pub fn files(&self, source: Source<'_>, dir: &Path) -> Result<Vec<SourceFile>> {
        let name = self.name(dir)?;
        let entries = self.entries(source, &name)?;
        let mut files = Vec::with_capacity(entries.len());
        for ((path, entry), bytes) in entries.iter().zip(self.blobs(&entries)?) {
            let bytes = if entry.mode == SYMBOLIC_LINK { self.follow(source, path, &bytes)? } else { Some(bytes) };
            if let (Some(path), Some(bytes)) = (below(path, &name), bytes) {
                files.push(SourceFile { path: path.to_owned(), bytes });
            }
        }
        Ok(files)
    }

    /// The contents of one file, if it is there.
    pub fn file(&self, source: Source<'_>, path: &Path) -> Result<Option<Vec<u8>>> {
        let name = self.name(path)?;
        let mut entries = self.entries(source, &name)?;
        entries.retain(|path, _| *path == name);
        Ok(self.blobs(&entries)?.pop())
    }

    /// The file that a symbolic link points at, where the same source holds it.
    fn follow(&self, source: Source<'_>, link: &str, target: &[u8]) -> Result<Option<Vec<u8>>> {
        // The folders on the way need not be on disk, so `..` is taken as text.
        let mut path = PathBuf::new();
        for part in self.worktree.join(link).with_file_name(&*String::from_utf8_lossy(target)).components() {
            match part {
                Component::ParentDir => _ = path.pop(),
                part => path.push(part),
            }
        }
        if path.starts_with(&self.worktree) { self.file(source, &path) } else { Ok(None) }
    }

    fn look_up(&self, name: &str) -> Result<Option<ObjectId>> {
        Ok(command::find(&mut self.git(&["rev-parse", "--quiet", "--verify", "--end-of-options", name]))?.map(ObjectId))
    }

    /// The file called `name`, or the files under it.
    pub(super) fn entries(&self, source: Source<'_>, name: &str) -> Result<Entries> {
        let mut entries = match source {
            Source::Revision(revision) => match self.with_library(|library| tree_entries(library, revision, name)) {
                Some(entries) => entries,
                None => self.list_tree(revision, name)?,
            },
            Source::Index => match self.with_library(|_| index_entries(&self.index_file(), name)) {
                Some(entries) => entries,
                None => self.list_index(name)?,
            },
        };
        entries.retain(|_, entry| entry.mode != SUBMODULE);
        Ok(entries)
    }

    fn list_tree(&self, revision: &str, name: &str) -> Result<Entries> {
        let commit = self.commit_id(revision)?;
        let commit = commit.ok_or_else(|| command::error(format!("git knows no revision called {revision}")))?;
        let records = command::records(&mut self.git(&["ls-tree", "-rz", &commit.0, "--", pathspec(name)]))?;
        let entry = |record: &String| {
            let ([mode, _, id], path) = fields(record)?;
            Some((path.to_owned(), Entry::parse(mode, id)?))
        };
        Ok(records.iter().filter_map(entry).collect())
    }

    fn list_index(&self, name: &str) -> Result<Entries> {
        let list = |args: &[&str]| command::records(self.git(args).args(["-z", "--", pathspec(name)]));
        let intended = list(&["diff-files", "--name-only", "--diff-filter=A"])?;
        let entry = |record: &String| {
            let ([mode, id, stage], path) = fields(record)?;
            let staged = stage == "0" && !intended.iter().any(|other| other == path);
            staged.then_some((path.to_owned(), Entry::parse(mode, id)?))
        };
        Ok(list(&["ls-files", "--stage"])?.iter().filter_map(entry).collect())
    }

    /// The contents of the entries, in their order. Nothing is read of one that is too large.
    pub(super) fn blobs(&self, entries: &Entries) -> Result<Vec<Vec<u8>>> {
        let sizes = entries.keys().zip(self.sizes(entries)?);
        let admitted = sizes.map(|(path, size)| limits::admits(path, size)).collect::<Result<Vec<bool>>>()?;
        let small = entries.iter().zip(&admitted).filter_map(|(entry, is_admitted)| is_admitted.then_some(entry));
        let mut blobs = self.read_blobs(&small.collect())?.into_iter();
        Ok(admitted.iter().map(|is_admitted| is_admitted.then(|| blobs.next()).flatten().unwrap_or_default()).collect())
    }

    fn sizes(&self, entries: &Entries) -> Result<Vec<u64>> {
        let read = |library: &git2::Repository| {
            let objects = library.odb()?;
            entries.values().map(|entry| Ok(objects.read_header(entry.id.0.parse()?)?.0 as u64)).collect()
        };
        if let Some(sizes) = self.with_library(read) {
            return Ok(sizes);
        }
        let ids: String = entries.values().flat_map(|entry| [&entry.id.0, "\n"]).collect();
        let output = command::bytes(&mut self.git(&["cat-file", "--batch-check=%(objectsize)"]), ids.as_bytes())?;
        // An object that is missing is reported when it is read.
        Ok(String::from_utf8_lossy(&output).lines().map(|size| size.parse().unwrap_or(0)).collect())
    }

    fn read_blobs(&self, entries: &BTreeMap<&String, &Entry>) -> Result<Vec<Vec<u8>>> {
        let read = |library: &git2::Repository| {
            entries.values().map(|entry| Ok(library.find_blob(entry.id.0.parse()?)?.content().to_vec())).collect()
        };
        if let Some(blobs) = self.with_library(read) {
            return Ok(blobs);
        }
        let ids: String = entries.values().flat_map(|entry| [&entry.id.0, "\n"]).collect();
        let output = command::bytes(&mut self.git(&["cat-file", "--batch=%(objectsize)"]), ids.as_bytes())?;
        let mut rest = output.as_slice();
        let mut next = || {
            let header = rest.split(|&byte| byte == b'\n').next()?;
            let size: usize = str::from_utf8(header).ok()?.parse().ok()?;
            let (blob, after) = rest.get(header.len() + 1..)?.split_at_checked(size)?;
            rest = after.get(1..)?;
            Some(blob.to_vec())
        };
        entries.keys().map(|path| next().ok_or_else(|| command::error(format!("git cannot read {path}")))).collect()
    }
}

impl Entry {
    fn new(mode: u32, id: Oid) -> Self {
        Self { id: ObjectId(id.to_string()), mode }
    }

    fn parse(mode: &str, id: &str) -> Option<Self> {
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
fn fields(record: &str) -> Option<([&str; 3], &str)> {
    let (words, path) = record.split_once('\t')?;
    Some((words.split(' ').collect::<Vec<_>>().try_into().ok()?, path))
}

fn find(library: &git2::Repository, revision: &str, name: &str) -> Result<Option<Entry>, git2::Error> {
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

fn tree_entries(library: &git2::Repository, revision: &str, name: &str) -> Result<Entries, git2::Error> {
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

fn index_entries(index: &Path, name: &str) -> Result<Entries, git2::Error> {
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
