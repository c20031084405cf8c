//! The file half of an install: staging, backing up, putting in place, and putting back.
//! Each step can be repeated after a kill.

use std::fs;
use std::path::{Path, PathBuf};

use super::archive::Bundle;
use super::disk;
use super::plan::{Move, has_content};
use super::site::{Site, UPDATES};
use crate::{Error, Result, partial};

const STAGING: &str = "updates/staging";

fn staged_file(site: &Site<'_>, number: usize) -> PathBuf {
    site.root().join(STAGING).join(number.to_string())
}

pub(super) fn clear_staging(site: &Site<'_>) -> Result<()> {
    disk::remove(&site.root().join(STAGING))
}

/// Unpacks beside the site. A file takes the mode and owner of the one that it replaces.
pub(super) fn stage(site: &Site<'_>, bundle: &mut Bundle, moves: &[Move]) -> Result<()> {
    clear_staging(site)?;
    for (number, Move { path, entry, .. }) in moves.iter().enumerate() {
        let Some((name, _)) = entry else { continue };
        let (staged, old) = (staged_file(site, number), site.root().join(path).metadata().ok());
        partial::write_synced(&staged, partial::PLAIN, |file| {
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
pub(super) fn back_up_files(site: &Site<'_>, moves: &[Move], folder: &Path, all: bool) -> Result<()> {
    let made = fs::create_dir_all(folder).and_then(|()| disk::make_private(folder));
    made.map_err(|cause| Error::io("write", folder, cause))?;
    let mut queue = match all {
        true => disk::list(site.root())?,
        false => moves.iter().filter(|it| it.existed).map(|it| site.root().join(&it.path)).collect(),
    };
    while let Some(path) = queue.pop() {
        let copy = folder.join(path.strip_prefix(site.root()).unwrap_or(&path));
        let failed = |cause| Error::io("back up", &path, cause);
        if path == site.root().join(UPDATES) || site.is_database_file(&path) {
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
pub(super) fn new_folders(site: &Site<'_>, moves: &[Move]) -> Vec<PathBuf> {
    let above = moves.iter().flat_map(|it| Path::new(&it.path).ancestors().skip(1));
    let mut folders: Vec<PathBuf> = above.filter(|it| !site.root().join(it).exists()).map(Path::to_owned).collect();
    folders.sort_by(|a, b| b.cmp(a));
    folders.dedup();
    folders
}

pub(super) fn put_in_place(site: &Site<'_>, moves: &[Move]) -> Result<()> {
    for (number, Move { path, entry, .. }) in moves.iter().enumerate() {
        let (target, staged) = (site.target(&site.root().join(path))?, staged_file(site, number));
        match entry {
            Some((_, content)) if !staged.exists() && has_content(&target, content) => {}
            Some(_) => disk::rename(&staged, &target)?,
            None => {
                disk::remove(&target)?;
                // A migration's own folder goes with its last file, and its directory stays.
                let directories = site.project.directories();
                let folder = target.parent().filter(|it| directories.0.values().all(|dir| dir != it));
                let _ = folder.map(fs::remove_dir);
            }
        }
    }
    Ok(())
}

/// Makes the site's files what they were, from the copies in `folder`.
pub(super) fn put_back(site: &Site<'_>, moves: &[Move], folder: &Path, new_folders: &[PathBuf]) -> Result<()> {
    for (number, Move { path, entry, existed }) in moves.iter().enumerate() {
        let target = site.root().join(path);
        let is_untouched = match entry {
            Some((_, content)) => staged_file(site, number).exists() && !has_content(&target, content),
            None => target.exists(),
        };
        match existed {
            _ if is_untouched => {}
            true => disk::copy_exactly(&folder.join(path), &site.target(&target)?)?,
            false if target.is_file() => disk::remove(&site.target(&target)?)?,
            false => {}
        }
    }
    // One that is not empty has gained a file from someone else.
    new_folders.iter().for_each(|folder| drop(fs::remove_dir(site.root().join(folder))));
    Ok(())
}
