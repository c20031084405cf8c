//! A database for each worktree: its name, the project that it is copied from, and those left behind.

use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::pin::write_private;
use super::{Pin, Project};
use crate::Result;
use crate::engine::DatabaseUrl;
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
    /// The database, which may have been dropped since.
    pub url: DatabaseUrl,
    /// Where its project was.
    pub root: PathBuf,
    entry: PathBuf,
}

impl Orphan {
    /// Stops listing it.
    pub fn forget(&self) {
        // It is only listed again.
        let _ = fs::remove_file(&self.entry);
    }
}

fn digest(text: &str, bytes: usize) -> String {
    hex::encode(&Sha256::digest(text)[..bytes])
}

fn plain(name: &str) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' }).collect()
}

impl Project {
    /// What `{worktree}` stands for here: `main`, or git's name for a linked worktree in a form fit for a database.
    pub(super) fn worktree_name(&self) -> String {
        if let Some(name) = self.pin.as_ref().and_then(|pin| pin.worktree.clone()) {
            return name;
        }
        let Some(repository) = self.repository().filter(|it| it.git_dir() != it.common_dir()) else {
            return MAIN.into();
        };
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

    /// The same project in the main worktree, or else in another that has it pinned.
    pub fn origin(&self) -> Result<Option<Self>> {
        let Some(repository) = self.repository().filter(|it| it.git_dir() != it.common_dir()) else { return Ok(None) };
        let Some(name) = repository.relative(&self.root) else { return Ok(None) };
        for other in repository.other_worktrees()? {
            let root: PathBuf = other.worktree().join(&name).components().collect();
            let project = Self::at(&root, Some(Rc::new(other)))?;
            if project.pin.is_some() {
                return Ok(Some(project));
            }
        }
        Ok(None)
    }

    /// The projects of a new worktree that are pinned elsewhere and not yet here.
    pub fn all_unpinned(repository: &Rc<Repository>) -> Result<Vec<Self>> {
        let others = repository.other_worktrees()?;
        let names = others
            .iter()
            .flat_map(|other| super::pin::roots(other).into_iter().filter_map(|root| other.relative(&root)));
        let mut roots: Vec<PathBuf> =
            names.map(|name| repository.worktree().join(name).components().collect()).collect();
        roots.sort();
        roots.dedup();
        let projects =
            roots.iter().filter(|root| root.is_dir()).map(|root| Self::at(root, Some(Rc::clone(repository))));
        projects.filter(|project| !project.as_ref().is_ok_and(|project| project.pin.is_some())).collect()
    }

    /// Takes over, in memory, a pin that gives each worktree a database of its own. Returns whether it does.
    pub fn inherit(&mut self, origin: &Self) -> Result<bool> {
        let (None, Some(theirs)) = (&self.pin, &origin.pin) else { return Ok(false) };
        let name = self.worktree_name();
        let url = match &theirs.template {
            Some(template) => template.replace(PLACEHOLDER, &name),
            None if DatabaseUrl::parse(&theirs.url, Path::new(""))?.file().is_some_and(Path::is_relative) => {
                theirs.url.clone()
            }
            None => return Ok(false),
        };
        self.take_pin(Some(Pin { url, worktree: Some(name), ..theirs.clone() }));
        Ok(true)
    }

    /// Whether `url` follows the worktree, by `{worktree}` or as a file in it.
    pub fn is_per_worktree(&self, url: &DatabaseUrl) -> Result<bool> {
        Ok(self.template_of(url)?.is_some() || url.file().is_some_and(|file| file.starts_with(&self.root)))
    }

    /// Notes a pinned database where it will still be known when this worktree is gone.
    pub(super) fn register(&self, url: &DatabaseUrl) -> std::io::Result<()> {
        let Some(repository) = self.repository() else { return Ok(()) };
        let entry = repository.common_dir().join(REGISTER).join(digest(&url.to_string(), 8));
        if repository.git_dir() == repository.common_dir()
            || url.file().is_some_and(|file| file.starts_with(&self.root))
        {
            return fs::remove_file(entry).or(Ok(()));
        }
        let registered =
            Registered { url: url.reveal(), root: self.root.clone(), git_dir: repository.git_dir().into() };
        write_private(&entry, &registered)
    }

    /// The databases that were pinned in worktrees which no longer exist.
    pub fn orphans(&self) -> Vec<Orphan> {
        let Some(repository) = self.repository() else { return Vec::new() };
        let orphan = |entry: fs::DirEntry| {
            let Registered { url, root, git_dir } = serde_json::from_slice(&fs::read(entry.path()).ok()?).ok()?;
            // git keeps track of a worktree that it has moved.
            let link = fs::read_to_string(git_dir.join("gitdir"));
            let is_alive = link.is_ok_and(|link| git_dir.join(link.trim_end()).exists());
            let url = DatabaseUrl::parse(&url, &root).ok().filter(|_| !is_alive)?;
            Some(Orphan { url, root, entry: entry.path() })
        };
        let entries = fs::read_dir(repository.common_dir().join(REGISTER)).into_iter().flatten().flatten();
        let mut orphans: Vec<Orphan> = entries.filter_map(orphan).collect();
        orphans.sort_by(|a, b| a.root.cmp(&b.root));
        orphans
    }
}
