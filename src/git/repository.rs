//! A worktree of a repository: where its folders are, and what its commits and its index hold.

use std::collections::BTreeMap;
use std::env;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use super::command;
use super::tree::{Entries, Entry, ObjectId, SUBMODULE, SYMBOLIC_LINK, Source};
use super::tree::{admits, below, fields, find, index_entries, pathspec, tree_entries};
use crate::migration::SourceFile;
use crate::{Error, Result};

/// One worktree of a repository. Its methods take absolute paths.
pub struct Repository {
    worktree: PathBuf,
    git_dir: PathBuf,
    common_dir: PathBuf,
    library: Option<git2::Repository>,
}

impl Repository {
    /// The worktree that holds the folder `start`, if any does.
    pub fn discover(start: &Path) -> Result<Option<Self>> {
        let named = env::var_os("GIT_DIR").map(|path| resolve(&start.join(path)));
        let ceilings = env::var_os("GIT_CEILING_DIRECTORIES").unwrap_or_default();
        match git2::Repository::open_ext(start, git2::RepositoryOpenFlags::CROSS_FS, env::split_paths(&ceilings)) {
            Ok(library) if named.as_ref().is_none_or(|named| *named == resolve(library.path())) => {
                let Some(worktree) = library.workdir().map(resolve) else { return Self::ask_git(start) };
                let (git_dir, common_dir) = (resolve(library.path()), resolve(library.commondir()));
                Ok(Some(Self { worktree, git_dir, common_dir, library: Some(library) }))
            }
            Err(error) if error.code() == git2::ErrorCode::NotFound && named.is_none() => Ok(None),
            _ => Self::ask_git(start),
        }
    }

    fn ask_git(start: &Path) -> Result<Option<Self>> {
        let ask = |args: &[&str]| command::text(command::git(start).arg("rev-parse").args(args));
        if ask(&["--is-inside-work-tree"])? != "true" {
            return Ok(None);
        }
        let paths = ask(&["--show-toplevel", "--git-dir", "--git-common-dir"])?;
        let mut paths = paths.lines().map(|path| resolve(&start.join(path)));
        match (paths.next(), paths.next(), paths.next()) {
            (Some(worktree), Some(git_dir), Some(common_dir)) => {
                Ok(Some(Self { worktree, git_dir, common_dir, library: None }))
            }
            _ => Err(command::error("git did not say where the repository is")),
        }
    }

    /// The repository's other worktrees that exist, the main one first.
    pub fn other_worktrees(&self) -> Result<Vec<Self>> {
        let linked = std::fs::read_dir(self.common_dir.join("worktrees")).into_iter().flatten().flatten();
        let linked = linked.filter_map(|entry| {
            let link = std::fs::read_to_string(entry.path().join("gitdir")).ok()?;
            Some((resolve(entry.path().join(link.trim_end()).parent()?), entry.path()))
        });
        // git lists the main one first. A bare repository's has nothing pinned.
        let list = command::text(&mut self.git(&["worktree", "list", "--porcelain"]))?;
        let main = list.lines().next().and_then(|line| line.strip_prefix("worktree "));
        let main = main.map(|path| (resolve(Path::new(path)), self.common_dir.clone()));
        let others = main.into_iter().chain(linked).filter(|(top, git_dir)| *git_dir != self.git_dir && top.is_dir());
        Ok(others
            .map(|(worktree, git_dir)| Self { worktree, git_dir, common_dir: self.common_dir.clone(), library: None })
            .collect())
    }

    /// The top folder of the worktree.
    pub fn worktree(&self) -> &Path {
        &self.worktree
    }

    /// The git directory of this worktree alone.
    pub fn git_dir(&self) -> &Path {
        &self.git_dir
    }

    /// The git directory that all worktrees share.
    pub fn common_dir(&self) -> &Path {
        &self.common_dir
    }

    /// The name that git has for a path: empty for the top folder, `None` outside the worktree.
    pub fn relative(&self, path: &Path) -> Option<String> {
        let parts: Option<Vec<&str>> =
            path.strip_prefix(&self.worktree).ok()?.iter().map(|part| part.to_str()).collect();
        Some(parts?.join("/"))
    }

    /// As [`relative`](Self::relative), and an error outside the worktree.
    pub(super) fn name(&self, path: &Path) -> Result<String> {
        self.relative(path).ok_or_else(|| Error::input(format!("{} is outside the git worktree", path.display())))
    }

    /// libgit2's answer. `None` means that the git command has to be asked.
    pub(super) fn with_library<T>(&self, ask: impl FnOnce(&git2::Repository) -> Result<T, git2::Error>) -> Option<T> {
        ask(self.library.as_ref()?).ok()
    }

    /// The index that git is working on, which is a temporary one under `commit -a` and `commit PATH`.
    pub(super) fn index_file(&self) -> PathBuf {
        env::var_os("GIT_INDEX_FILE").map_or_else(|| self.git_dir.join("index"), |path| self.worktree.join(path))
    }

    /// git with these arguments, for this worktree, whatever a calling git put in the environment.
    pub(super) fn git(&self, args: &[&str]) -> Command {
        let mut command = command::git(&self.worktree);
        command.env("GIT_DIR", &self.git_dir).env("GIT_WORK_TREE", &self.worktree);
        command.env("GIT_INDEX_FILE", self.index_file()).args(args);
        command
    }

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
    fn blobs(&self, entries: &Entries) -> Result<Vec<Vec<u8>>> {
        let sizes = entries.keys().zip(self.sizes(entries)?);
        let admitted = sizes.map(|(path, size)| admits(path, size)).collect::<Result<Vec<bool>>>()?;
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

    /// The contents of `entries`, which lie under the folder `dir`, with their paths from `dir`.
    pub(super) fn files_of(&self, entries: &Entries, dir: &str) -> Result<Vec<SourceFile>> {
        let files = entries.keys().zip(self.blobs(entries)?);
        Ok(files.filter_map(|(path, bytes)| Some(SourceFile { path: below(path, dir)?.to_owned(), bytes })).collect())
    }

    /// The folder from which git runs hooks, wherever `core.hooksPath` puts it.
    pub fn hooks_dir(&self) -> Result<PathBuf> {
        Ok(resolve(&self.worktree.join(command::text(&mut self.git(&["rev-parse", "--git-path", "hooks"]))?)))
    }

    /// Whether a setting comes from the user's or the system's configuration, and so holds for other repositories.
    pub fn is_set_globally(&self, key: &str) -> Result<bool> {
        let setting = command::find(&mut self.git(&["config", "--show-scope", "--get", key]))?;
        Ok(setting.is_some_and(|setting| setting.starts_with("global") || setting.starts_with("system")))
    }

    /// Whether `git worktree add` made this worktree.
    pub fn is_linked(&self) -> bool {
        self.git_dir != self.common_dir
    }

    /// The path of what git calls `name`.
    pub fn absolute(&self, name: &str) -> PathBuf {
        self.worktree.join(name).components().collect()
    }
}

/// An absolute path with its symbolic links followed, as far as it exists.
pub fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.to_owned(),
    })
}
