//! A database for each worktree: its name, and the databases that removed worktrees leave behind.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::pin::write_private;
use crate::ErrorKind;
use crate::engine::{self, Access, DatabaseUrl};
use crate::git::Repository;

/// What stands for the worktree's name in a URL.
pub(super) const PLACEHOLDER: &str = "{worktree}";

const MAIN: &str = "main";
/// Leaves room for the rest of a database's name, of which PostgreSQL keeps 63 bytes.
const LONGEST_NAME: usize = 30;
/// Under the shared git directory, which outlives a worktree's own.
const REGISTER: &str = "instep/databases";

/// A database that was pinned in some worktree.
#[derive(Serialize, Deserialize)]
struct Registered {
    url: String,
    root: PathBuf,
    git_dir: PathBuf,
}

/// A database whose worktree is gone.
pub struct Orphan {
    pub url: DatabaseUrl,
    /// Where its project was.
    pub root: PathBuf,
}

fn digest(text: &str, bytes: usize) -> String {
    hex::encode(&Sha256::digest(text)[..bytes])
}

fn plain(name: &str) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' }).collect()
}

/// What `{worktree}` stands for: `main`, or git's name for a linked worktree in a form fit for a database.
pub(super) fn name(repository: Option<&Repository>) -> String {
    let Some(repository) = repository.filter(|it| it.is_linked()) else { return MAIN.into() };
    let own = repository.git_dir().file_name().unwrap_or_default().to_string_lossy();
    let siblings = fs::read_dir(repository.common_dir().join("worktrees")).into_iter().flatten().flatten();
    let mut name = plain(&own);
    let namesakes = siblings.filter(|entry| plain(&entry.file_name().to_string_lossy()) == name).count();
    if namesakes > 1 || name == MAIN || name.len() > LONGEST_NAME {
        name.truncate(LONGEST_NAME - 7);
        name = format!("{name}_{}", digest(&own, 3));
    }
    name
}

/// Notes a pinned database where it will still be known when this worktree is gone.
pub(super) fn register(repository: &Repository, root: &Path, url: &DatabaseUrl) -> std::io::Result<()> {
    let entry = repository.common_dir().join(REGISTER).join(digest(&url.to_string(), 8));
    if !repository.is_linked() || url.file().is_some_and(|file| file.starts_with(root)) {
        return fs::remove_file(entry).or(Ok(()));
    }
    let registered = Registered { url: url.reveal(), root: root.into(), git_dir: repository.git_dir().into() };
    write_private(&entry, &registered)
}

/// The databases that were pinned in worktrees which no longer exist. One that has been dropped is forgotten.
pub fn orphans(repository: &Repository) -> Vec<Orphan> {
    let options = engine::Options { connect_timeout: Duration::from_secs(1), ..engine::Options::default() };
    let orphan = |entry: fs::DirEntry| {
        let Registered { url, root, git_dir } = serde_json::from_slice(&fs::read(entry.path()).ok()?).ok()?;
        // git keeps track of a worktree that it has moved.
        let link = fs::read_to_string(git_dir.join("gitdir"));
        let is_alive = link.is_ok_and(|link| git_dir.join(link.trim_end()).exists());
        let url = DatabaseUrl::parse(&url, &root).ok().filter(|_| !is_alive)?;
        if engine::connect(&url, &options, Access::Read).is_err_and(|error| error.kind() == ErrorKind::NoDatabase) {
            let _ = fs::remove_file(entry.path());
            return None;
        }
        Some(Orphan { url, root })
    };
    let entries = fs::read_dir(repository.common_dir().join(REGISTER)).into_iter().flatten().flatten();
    let mut orphans: Vec<Orphan> = entries.filter_map(orphan).collect();
    orphans.sort_by(|a, b| a.root.cmp(&b.root));
    orphans
}
