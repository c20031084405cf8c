//! The folder from which git runs a repository's hooks, and the files in it.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::hook::Hook;
use crate::Result;
use crate::git::Repository;

pub struct HooksFolder<'a> {
    pub(super) repository: &'a Repository,
    pub path: PathBuf,
    /// The sibling folder for the hooks that were there before instep's.
    pub(super) displaced: PathBuf,
}

impl<'a> HooksFolder<'a> {
    pub fn of(repository: &'a Repository) -> Result<Self> {
        Ok(Self::at(repository, repository.hooks_dir()?))
    }

    pub(super) fn at(repository: &'a Repository, path: PathBuf) -> Self {
        Self { repository, displaced: path.with_added_extension("before-instep"), path }
    }

    /// The file that git runs for a hook.
    pub(super) fn script(&self, hook: Hook) -> PathBuf {
        self.path.join(hook.name())
    }

    /// Where the hook that instep's script displaced is kept.
    pub(super) fn previous(&self, hook: Hook) -> PathBuf {
        self.displaced.join(hook.name())
    }

    /// Whether a setting from outside this repository has other repositories use it too.
    pub(super) fn is_global(&self) -> Result<bool> {
        let is_own =
            [self.repository.worktree(), self.repository.common_dir()].iter().any(|it| self.path.starts_with(it));
        Ok(!is_own && self.repository.is_set_globally("core.hooksPath")?)
    }

    /// Moves the hook at `path` to the folder of displaced hooks.
    pub(super) fn displace(&self, hook: Hook, path: &Path) -> io::Result<()> {
        let place = self.previous(hook);
        fs::create_dir_all(&self.displaced)?;
        // Another tool has written over instep's script. The hook from before that is kept, unused.
        if exists(&place) && read(&place) != read(path) {
            let mut names = (1..).map(|number| place.with_added_extension(format!("old{number}")));
            fs::rename(&place, names.find(|name| !exists(name)).unwrap_or_default())?;
        }
        fs::rename(path, place)
    }

    /// Links the files beside the hooks into the folder of displaced hooks, which may look for them there.
    pub(super) fn link_neighbours(&self) -> io::Result<()> {
        if !self.displaced.is_dir() {
            return Ok(());
        }
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            let link = self.displaced.join(&name);
            let text = name.to_string_lossy();
            let needless = Hook::named(&text).is_some() || text == ".gitignore" || text.ends_with(".sample");
            if !needless && !exists(&link) && !is_ours(&self.path.join(&name)) {
                symlink(self.link_target(&link), link)?;
            }
        }
        Ok(())
    }

    /// Removes the links of [`link_neighbours`](Self::link_neighbours), and the folder of displaced hooks if that leaves it empty.
    pub(super) fn unlink_neighbours(&self) -> io::Result<()> {
        if !self.displaced.is_dir() {
            return Ok(());
        }
        for entry in fs::read_dir(&self.displaced)? {
            let link = entry?.path();
            if fs::read_link(&link).is_ok_and(|target| target == self.link_target(&link)) {
                fs::remove_file(link)?;
            }
        }
        match fs::remove_dir(&self.displaced) {
            Err(cause) if cause.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(()),
            outcome => outcome,
        }
    }

    fn link_target(&self, link: &Path) -> PathBuf {
        Path::new("..").join(self.path.file_name().unwrap_or_default()).join(link.file_name().unwrap_or_default())
    }
}

/// How each of instep's scripts starts.
pub(super) const SIGNATURE: &str = "#!/bin/sh\n# Written by instep.";

/// Where the pre-commit framework moves the hook that it finds, and goes on running it.
pub(super) fn legacy(path: &Path) -> PathBuf {
    path.with_added_extension("legacy")
}

pub(super) fn read(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(super) fn is_ours(path: &Path) -> bool {
    read(path).starts_with(SIGNATURE)
}

/// Unlike [`Path::exists`], this is true of a broken symbolic link, whose target may be on another branch.
pub(super) fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}
