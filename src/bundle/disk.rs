//! File operations that leave a whole file or none, and that last once they return.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::partial::{PLAIN, write_synced};
use crate::{Error, Result};

pub(super) fn copy(from: &Path, to: &Path, permissions: Option<Permissions>) -> Result<()> {
    let mut source = File::open(from).map_err(|cause| Error::io("read", from, cause))?;
    write_synced(to, PLAIN, |file| {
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

/// The permissions `like`, with execution allowed for all who may read if `on`, and otherwise for nobody.
pub(super) fn with_execute(like: Permissions, on: bool) -> Permissions {
    let mode = like.mode() & 0o666;
    Permissions::from_mode(if on { mode | (mode & 0o444) >> 2 } else { mode })
}

/// Gives a file the owner of another. Only root can, and root has to, or the site's own user would lose the file.
pub(super) fn take_owner(path: &Path, of: &Metadata) {
    let _ = std::os::unix::fs::chown(path, Some(of.uid()), Some(of.gid()));
}

pub(super) fn make_private(folder: &Path) -> io::Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(0o700))
}

pub(super) fn copy_link(from: &Path, to: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(from.read_link()?, to)
}
