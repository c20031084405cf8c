//! Reads the files of a migration directory from disk.

use std::fs;
use std::io::{ErrorKind, Read};
use std::path::Path;

use super::SourceFile;
use super::layout::{extension, is_clutter, is_folder_up};
use crate::{Error, Result};

/// The size in bytes of the largest file that a migration may have.
pub const MAX_FILE_SIZE: u64 = 500_000_000;

const MAX_DEPTH: usize = 32;

/// The files under `dir`. Those that cannot be part of a migration come without their bytes.
pub fn read(dir: &Path) -> Result<Vec<SourceFile>> {
    let mut files = Vec::new();
    // git removes a directory with its last file. A broken link is another matter.
    if !fs::symlink_metadata(dir).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        walk(dir, "", &mut files)?;
    }
    Ok(files)
}

fn walk(dir: &Path, prefix: &str, files: &mut Vec<SourceFile>) -> Result<()> {
    if prefix.matches('/').count() > MAX_DEPTH {
        return Err(Error::input(format!("{} is more than {MAX_DEPTH} folders deep", dir.display())));
    }
    let entries: Vec<_> =
        fs::read_dir(dir).and_then(Iterator::collect).map_err(|error| Error::io("read the directory", dir, error))?;
    let is_migration = entries.iter().any(|entry| is_folder_up(&entry.file_name().to_string_lossy()));
    for entry in entries {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if is_clutter(&name) {
            continue;
        }
        let wanted = is_migration || matches!(extension(&name).as_str(), "sql" | "json" | "conf");
        let kind = match entry.file_type() {
            Ok(kind) if kind.is_symlink() => match fs::metadata(&path) {
                Ok(target) if target.is_dir() && leads_back(dir, &path) => continue,
                Ok(target) => target.file_type(),
                Err(_) if !wanted && !name.starts_with(|c: char| c.is_ascii_digit()) => continue,
                Err(error) => return Err(Error::io("follow the link", &path, error)),
            },
            other => other.map_err(|error| Error::io("read", &path, error))?,
        };
        if (wanted || kind.is_dir()) && entry.file_name().to_str().is_none() {
            return Err(Error::input(format!("the name of {} is not UTF-8", path.display())).hint("rename it"));
        }
        if kind.is_dir() {
            walk(&path, &format!("{prefix}{name}/"), files)?;
        } else if kind.is_file() {
            let bytes = if wanted { read_file(&path)? } else { Vec::new() };
            files.push(SourceFile { path: format!("{prefix}{name}"), bytes });
        }
    }
    Ok(())
}

/// Whether `link` points at a folder that the walk is already in.
fn leads_back(dir: &Path, link: &Path) -> bool {
    let Ok(target) = link.canonicalize() else { return true };
    dir.ancestors().filter_map(|folder| folder.canonicalize().ok()).any(|folder| folder.starts_with(&target))
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let failed = |error| Error::io("read", path, error);
    let file = fs::File::open(path).map_err(failed)?;
    let size = file.metadata().map_err(failed)?.len();
    check_size(&path.display(), size)?;
    let mut bytes = Vec::with_capacity(size as usize + 1);
    file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes).map_err(failed)?;
    Ok(bytes)
}

pub(super) fn check_size(path: &dyn std::fmt::Display, size: u64) -> Result<()> {
    if size > MAX_FILE_SIZE {
        let message = format!("{path} is larger than the limit of {} MB", MAX_FILE_SIZE / 1_000_000);
        return Err(Error::input(message).hint("split it into several migrations"));
    }
    Ok(())
}
