//! The file half of an install: staging, backing up, putting in place, and putting back.
//! Each step can be repeated after a kill.

use std::fs;
use std::path::{Path, PathBuf};

use super::archive::Bundle;
use super::plan::{Move, has_content};
use super::{Site, UPDATES, disk};
use crate::{Error, Result};

const STAGING: &str = "updates/staging";

impl Site<'_> {
    fn staged(&self, number: usize) -> PathBuf {
        self.root().join(STAGING).join(number.to_string())
    }

    pub(super) fn clear_staging(&self) -> Result<()> {
        disk::remove(&self.root().join(STAGING))
    }

    /// Unpacks beside the site. A file takes the mode and owner of the one that it replaces.
    pub(super) fn stage(&self, bundle: &mut Bundle, moves: &[Move]) -> Result<()> {
        self.clear_staging()?;
        for (number, Move { path, entry, .. }) in moves.iter().enumerate() {
            let Some((name, _)) = entry else { continue };
            let (staged, old) = (self.staged(number), self.root().join(path).metadata().ok());
            disk::write(&staged, |file| {
                let is_executable = bundle.extract(name, file)?;
                let like = old.clone().map_or_else(|| file.metadata(), Ok);
                like.and_then(|like| file.set_permissions(disk::with_execute(like.permissions(), is_executable)))
                    .map_err(|cause| Error::io("write", &staged, cause))
            })?;
            old.inspect(|old| disk::take_owner(&staged, old));
        }
        Ok(())
    }

    /// Copies the files that will change, or else all of the site, into `folder`.
    pub(super) fn back_up_files(&self, moves: &[Move], folder: &Path, all: bool) -> Result<()> {
        let made = fs::create_dir_all(folder).and_then(|()| disk::make_private(folder));
        made.map_err(|cause| Error::io("write", folder, cause))?;
        let mut queue = match all {
            true => disk::list(self.root())?,
            false => moves.iter().filter(|it| it.existed).map(|it| self.root().join(&it.path)).collect(),
        };
        while let Some(path) = queue.pop() {
            let copy = folder.join(path.strip_prefix(self.root()).unwrap_or(&path));
            let failed = |cause| Error::io("back up", &path, cause);
            if path == self.root().join(UPDATES) || self.is_database_file(&path) {
                continue;
            }
            match path.symlink_metadata().map_err(failed)?.file_type() {
                kind if kind.is_symlink() => disk::copy_link(&path, &copy).map_err(failed)?,
                kind if kind.is_file() => disk::copy_exactly(&path, &copy)?,
                kind if kind.is_dir() => {
                    fs::create_dir_all(&copy).map_err(failed)?;
                    queue.extend(disk::list(&path)?);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The folders that these moves will create, innermost first.
    pub(super) fn new_folders(&self, moves: &[Move]) -> Vec<PathBuf> {
        let above = moves.iter().flat_map(|it| Path::new(&it.path).ancestors().skip(1));
        let mut folders: Vec<PathBuf> = above.filter(|it| !self.root().join(it).exists()).map(Path::to_owned).collect();
        folders.sort_by(|a, b| b.cmp(a));
        folders.dedup();
        folders
    }

    pub(super) fn put_in_place(&self, moves: &[Move]) -> Result<()> {
        for (number, Move { path, entry, .. }) in moves.iter().enumerate() {
            let (target, staged) = (self.target(&self.root().join(path))?, self.staged(number));
            match entry {
                Some((_, content)) if !staged.exists() && has_content(&target, content) => {}
                Some(_) => disk::rename(&staged, &target)?,
                None => {
                    disk::remove(&target)?;
                    // A migration's own folder goes with its last file, and its directory stays.
                    let directories = self.project.directories();
                    let folder = target.parent().filter(|it| directories.0.values().all(|dir| dir != it));
                    let _ = folder.map(fs::remove_dir);
                }
            }
        }
        Ok(())
    }

    /// Makes the site's files what they were, from the copies in `folder`.
    pub(super) fn put_back(&self, moves: &[Move], folder: &Path, new_folders: &[PathBuf]) -> Result<()> {
        for (number, Move { path, entry, existed }) in moves.iter().enumerate() {
            let target = self.root().join(path);
            let is_untouched = match entry {
                Some((_, content)) => self.staged(number).exists() && !has_content(&target, content),
                None => target.exists(),
            };
            match existed {
                _ if is_untouched => {}
                true => disk::copy_exactly(&folder.join(path), &self.target(&target)?)?,
                false if target.is_file() => disk::remove(&self.target(&target)?)?,
                false => {}
            }
        }
        // One that is not empty has gained a file from someone else.
        new_folders.iter().for_each(|folder| drop(fs::remove_dir(self.root().join(folder))));
        Ok(())
    }
}
