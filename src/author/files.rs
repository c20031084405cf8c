//! Writing and deleting files of a migrations directory, and never outside it.

use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::git::resolve;
use crate::{Error, Result};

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

/// Writes a whole file or none of it. A symbolic link is replaced, never followed.
pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    let attempt = || {
        fs::create_dir_all(folder)?;
        // Made by `File::create_new`, so that it gets the usual mode and not a temporary file's.
        let file = tempfile::Builder::new().make_in(folder, |path| fs::File::create_new(path))?;
        std::io::Write::write_all(&mut file.as_file(), bytes)?;
        Ok(file.into_temp_path().persist(path)?)
    };
    attempt().map_err(|cause| Error::io("write", path, cause))
}

/// Deletes a file, and the folders below `dir` that this leaves empty.
pub(crate) fn delete(dir: &Path, path: &Path) -> Result<()> {
    fs::remove_file(path).map_err(|cause| Error::io("delete", path, cause))?;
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
