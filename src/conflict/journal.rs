//! The changes that `resolve` makes to files, stored before the first is made, so that the next run can finish them.
//!
//! Half-way, a migration is there under both its names, and nothing in the directory says that they are one.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Moved;
use super::origin::{Origin, OriginStore};
use crate::author::files;
use crate::git;
use crate::project::Project;
use crate::{Error, Result, cache, partial};

#[derive(Serialize, Deserialize)]
pub(super) struct ResolveJournal {
    /// The commits that the worktree was on.
    tips: Vec<String>,
    /// New files come before old ones go, so that no migration is ever missing.
    edits: Vec<Edit>,
    placed: Vec<(Moved, Origin)>,
}

#[derive(Serialize, Deserialize)]
struct Edit {
    /// From the project's root, if it is inside.
    path: PathBuf,
    /// The digest of what the file held. `None`, here and in `after`, means no file.
    before: Option<String>,
    /// What it is to hold, in hexadecimal.
    after: Option<String>,
}

impl ResolveJournal {
    /// The edits that replace the files at `old` with `new`.
    pub fn new(
        project: &Project,
        old: BTreeSet<PathBuf>,
        new: BTreeMap<PathBuf, Vec<u8>>,
        placed: Vec<(Moved, Origin)>,
    ) -> Result<Self> {
        let edit = |path: &PathBuf| Edit {
            path: path.strip_prefix(&project.root).unwrap_or(path).to_owned(),
            before: fs::read(path).ok().map(digest),
            after: new.get(path).map(hex::encode),
        };
        let (reused, fresh): (Vec<_>, Vec<_>) = new.keys().partition(|path| old.contains(*path));
        let gone = old.iter().filter(|path| !new.contains_key(*path));
        let edits: Vec<Edit> = fresh.into_iter().chain(reused).chain(gone).map(edit).collect();
        edits.iter().try_for_each(|edit| edit.place(project).map(drop))?;
        Ok(Self { tips: tips(project)?, edits, placed })
    }

    /// Syncs it to disk, since it may soon have the only copy of a migration.
    pub fn store(self, project: &Project) -> Result<Self> {
        let written = partial::write_json(&place(project), &self, partial::PRIVATE);
        written.map(|()| self).map_err(|error| error.nothing_changed())
    }

    /// The journal of a run which was cut short, unless the user has since taken the worktree elsewhere.
    pub fn find(project: &Project) -> Result<Option<Self>> {
        let path = place(project);
        let read = partial::read_json::<Self>(&path).map_err(|error| error.hint("delete it, and look at `git status`"));
        let Some(journal) = read? else { return Ok(None) };
        if journal.tips == tips(project)? && journal.edits.iter().all(|edit| edit.is_before_or_after(project)) {
            return Ok(Some(journal));
        }
        journal.refuse_duplicates(project)?;
        files::delete(path.parent().unwrap_or(&path), &path).map(|()| None)
    }

    fn refuse_duplicates(&self, project: &Project) -> Result<()> {
        let set = project.read_set()?;
        let is_there = |name: &str| set.get(name).is_some();
        let is_given_out = |name: &str| self.placed.iter().any(|(moved, _)| moved.name == name);
        let renames = self.placed.iter().filter_map(|(moved, _)| Some((moved.renamed_from.as_ref()?, &moved.name)));
        let doubles = renames.filter(|(old, new)| is_there(old) && is_there(new) && !is_given_out(old));
        let lines: Vec<String> = doubles.map(|(old, new)| format!("{old} is also there as {new}")).collect();
        if lines.is_empty() {
            return Ok(());
        }
        Err(Error::refused("an earlier `instep resolve` was cut short, and the worktree has changed since")
            .detail(lines.join("\n"))
            .hint("delete the files of one of the two, and run `instep resolve` again"))
    }

    /// Makes the changes that are still to make, and stages them all.
    pub fn apply(self, project: &Project) -> Result<Vec<Moved>> {
        let unfinished = |error: Error| error.hint("when that is put right, `instep resolve` finishes its work");
        let paths = self.edits.iter().map(|edit| edit.make(project)).collect::<Result<Vec<_>>>().map_err(unfinished)?;
        let (set, origins) = (project.read_set()?, OriginStore::of(project));
        for (moved, origin) in &self.placed {
            set.get(&moved.name).into_iter().for_each(|migration| origins.insert(migration, origin));
        }
        if let Some(repository) = project.repository() {
            git::stage(repository, &paths).map_err(|error| {
                error.detail("The files are resolved, and not staged.").hint("stage them with `git add`")
            })?;
        }
        let path = place(project);
        files::delete(path.parent().unwrap_or(&path), &path)?;
        Ok(self.placed.into_iter().map(|(moved, _)| moved).collect())
    }
}

impl Edit {
    /// The directory that has the file, and the file.
    fn place(&self, project: &Project) -> Result<(PathBuf, PathBuf)> {
        let path = project.root.join(&self.path);
        let dir = project.directories().holding(&path).unwrap_or(&project.root).clone();
        let path = files::place(&dir, &path.strip_prefix(&dir).unwrap_or(&path).to_string_lossy())?;
        Ok((dir, path))
    }

    fn is_before_or_after(&self, project: &Project) -> bool {
        let now = fs::read(project.root.join(&self.path)).ok();
        now.as_ref().map(digest) == self.before || now.map(hex::encode) == self.after
    }

    fn make(&self, project: &Project) -> Result<PathBuf> {
        let (dir, path) = self.place(project)?;
        let after = self.after.as_ref().map(hex::decode).transpose();
        match after.map_err(|cause| Error::io("read", &place(project), io::Error::other(cause)))? {
            None => files::delete(&dir, &path)?,
            Some(bytes) if fs::read(&path).is_ok_and(|now| now == bytes) => {}
            Some(bytes) => {
                files::write(&path, &bytes)?;
                File::open(&path).and_then(|file| file.sync_all()).map_err(|cause| Error::io("write", &path, cause))?;
            }
        }
        Ok(path)
    }
}

fn digest(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn tips(project: &Project) -> Result<Vec<String>> {
    let Some(repository) = project.repository() else { return Ok(Vec::new()) };
    Ok(repository.commit_id("HEAD")?.iter().map(ToString::to_string).chain(git::merge_heads(repository)).collect())
}

/// Where a project's journal is kept.
fn place(project: &Project) -> PathBuf {
    let Some(repository) = project.repository() else { return project.root.join(".instep/resolving.json") };
    let name = cache::file_name(&[&repository.relative(&project.root).unwrap_or_default()]);
    repository.git_dir().join(format!("instep/resolving-{name}.json"))
}
