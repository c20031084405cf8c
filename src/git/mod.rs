//! The one wrapper around git. It asks libgit2 first, and the git command for whatever libgit2
//! cannot open or read: reftable, SHA-256, a split or sparse index, a partial clone's missing blobs.

mod archive;
mod command;
mod exclude;
mod history;
mod hook;
mod install;
mod manager;
mod operation;
mod tree;
mod worktree;

use std::env;
use std::path::{Path, PathBuf};

pub use history::Authorship;
pub use hook::Hook;
pub use install::{HookState, Hooks};
pub use manager::{Addition, Manager};
pub use operation::Operation;
pub use tree::{ObjectId, Source};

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

    fn name(&self, path: &Path) -> Result<String> {
        self.relative(path).ok_or_else(|| Error::input(format!("{} is outside the git worktree", path.display())))
    }

    /// libgit2's answer. `None` means that the git command has to be asked.
    fn with_library<T>(&self, ask: impl FnOnce(&git2::Repository) -> Result<T, git2::Error>) -> Option<T> {
        ask(self.library.as_ref()?).ok()
    }

    /// The index that git is working on, which is a temporary one under `commit -a` and `commit PATH`.
    fn index_file(&self) -> PathBuf {
        env::var_os("GIT_INDEX_FILE").map_or_else(|| self.git_dir.join("index"), |path| self.worktree.join(path))
    }
}

/// An absolute path with its symbolic links followed, as far as it exists.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.to_owned(),
    })
}
