//! File operations that leave a whole file or none, and that last once they return.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::partial::{PLAIN, Partial};
use crate::{Error, Result};

/// Makes the file `path` from what `fill` writes, and the folders above it.
pub(super) fn write<T>(path: &Path, fill: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
    let failed = |cause| Error::io("write", path, cause);
    let folder = path.parent().unwrap_or(path);
    let mut partial = Partial::create(folder, PLAIN).map_err(failed)?;
    let value = fill(&mut partial.file)?;
    partial.file.sync_all().and_then(|()| partial.persist(path)).map_err(failed)?;
    // Not every system can sync a folder.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
    Ok(value)
}

pub(super) fn copy(from: &Path, to: &Path, permissions: Option<Permissions>) -> Result<()> {
    let mut source = File::open(from).map_err(|cause| Error::io("read", from, cause))?;
    write(to, |file| {
        let set = permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions));
        set.and_then(|()| io::copy(&mut source, file)).map(drop).map_err(|cause| Error::io("write", to, cause))
    })
}

/// Copies a file with its mode, and with its owner where this user may.
pub(super) fn copy_exactly(from: &Path, to: &Path) -> Result<()> {
    let metadata = from.metadata().map_err(|cause| Error::io("read", from, cause))?;
    copy(from, to, Some(metadata.permissions()))?;
    take_owner(to, &metadata);
    Ok(())
}

/// Moves a file, also to another file system.
pub(super) fn rename(from: &Path, to: &Path) -> Result<()> {
    match fs::create_dir_all(to.parent().unwrap_or(to)).and_then(|()| fs::rename(from, to)) {
        Err(cause) if cause.kind() == ErrorKind::CrossesDevices => copy_exactly(from, to).and_then(|()| remove(from)),
        moved => moved.map_err(|cause| Error::io("write", to, cause)),
    }
}

/// Removes a file, or a folder with all in it, if it is there.
pub(super) fn remove(path: &Path) -> Result<()> {
    match path.symlink_metadata() {
        Err(_) => Ok(()),
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
    }
    .map_err(|cause| Error::io("remove", path, cause))
}

pub(super) fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    write(path, |file| {
        let text = serde_json::to_string_pretty(value).map_err(io::Error::from);
        text.and_then(|text| writeln!(file, "{text}")).map_err(|cause| Error::io("write", path, cause))
    })
}

pub(super) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match fs::read(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
        bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)).map_err(|it| Error::io("read", path, it)),
    }
}

/// The entries of a folder, by name.
pub(super) fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = entries.map_err(|cause| Error::io("read the directory", folder, cause))?;
    paths.sort();
    Ok(paths)
}

pub(super) fn is_executable(metadata: &Metadata) -> bool {
    metadata.mode() & 0o100 != 0
}

/// `like`, which whoever may read may also run, or else nobody.
pub(super) fn with_execute(like: Permissions, on: bool) -> Permissions {
    let mode = like.mode() & 0o666;
    Permissions::from_mode(if on { mode | (mode & 0o444) >> 2 } else { mode })
}

/// Only root may give a file away, and root has to, or the site's own user loses it.
pub(super) fn take_owner(path: &Path, of: &Metadata) {
    let _ = std::os::unix::fs::chown(path, Some(of.uid()), Some(of.gid()));
}

pub(super) fn make_private(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(0o700))
}

pub(super) fn copy_link(from: &Path, to: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(from.read_link()?, to)
}
