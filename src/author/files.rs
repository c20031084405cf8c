//! Writing and deleting files of a migrations directory, and never outside it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

use crate::git::resolve;
use crate::migration::Stamp;
use crate::{Error, Result, partial};

/// Where a migration's file goes. The name may come from a ledger, which anyone could have written.
pub(crate) fn place(dir: &Path, name: &str) -> Result<PathBuf> {
    let is_plain = |part| matches!(part, Component::Normal(part) if !part.eq_ignore_ascii_case(".git"));
    let path = dir.join(name);
    let is_inside = path.parent().is_some_and(|folder| resolve(folder).starts_with(dir));
    if !name.is_empty() && !name.contains('\0') && Path::new(name).components().all(is_plain) && is_inside {
        return Ok(path);
    }
    Err(Error::refused(format!("the file {name:?} would lie outside {}", dir.display())))
}

/// Where the stamp of the migration `name` goes, in the project at `root`.
pub(super) fn place_stamp(root: &Path, name: &str) -> Result<PathBuf> {
    place(root, &format!("{}/{}", Stamp::DIR, Stamp::file(name)))
}

/// Writes a whole file or none of it. A symbolic link is replaced, never followed.
pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    partial::write(path, bytes, partial::PLAIN).map_err(|cause| Error::io("write", path, cause))
}

/// Deletes a file if it is there, and the folders below `dir` that this leaves empty.
pub(crate) fn delete(dir: &Path, path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != ErrorKind::NotFound => return Err(Error::io("delete", path, cause)),
        _ => {}
    }
    let mut folders = path.ancestors().skip(1).take_while(|folder| *folder != dir);
    while folders.next().is_some_and(|folder| fs::remove_dir(folder).is_ok()) {}
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::place;

    #[test]
    fn a_name_cannot_leave_the_directory() {
        let folder = tempfile::tempdir().unwrap();
        let dir = folder.path().canonicalize().unwrap();
        for name in ["", "../x.sql", "a/../../x.sql", "/x.sql", ".git/hooks/x", "a/.GIT/x", "a\0b"] {
            assert!(place(&dir, name).is_err(), "{name:?}");
        }
        assert_eq!(place(&dir, "a b/up..sql").unwrap(), dir.join("a b/up..sql"));
    }
}
