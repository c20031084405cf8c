//! Reads the files of a migration directory from disk.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::{self, DirEntry};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::file::{SourceFile, has_known_ending, is_clutter};
use super::layouts::Layout;
use super::limits::{MAX_FILE_SIZE, read_limited};
use crate::{Error, Result};

const MAX_DEPTH: usize = 32;

/// How often links may lead to one folder. They can double the ways to it at every level.
const MAX_VISITS: usize = 1000;

/// Is given each file: its path from the directory, its entry, and whether it can be part of a migration.
pub type Visitor<'a> = dyn FnMut(String, &DirEntry, bool) -> Result<()> + 'a;

/// The files under `dir`. Those that cannot be part of a migration come without their bytes.
pub fn read(dir: &Path) -> Result<Vec<SourceFile>> {
    read_with(dir, |_, entry| read_file(&entry.path()))
}

/// The files under `dir`, with the bytes that `load` gives for each that can be part of a migration.
pub fn read_with(dir: &Path, mut load: impl FnMut(&str, &DirEntry) -> Result<Vec<u8>>) -> Result<Vec<SourceFile>> {
    let mut files = Vec::new();
    visit(dir, &mut |path, entry, wanted| {
        files.push(SourceFile { bytes: if wanted { load(&path, entry)? } else { Vec::new() }, path });
        Ok(())
    })?;
    Ok(files)
}

pub fn visit(dir: &Path, visitor: &mut Visitor) -> Result<()> {
    // git removes a directory with its last file. A broken link is another matter.
    match fs::symlink_metadata(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        _ => walk(dir, "", visitor, &mut HashMap::new()),
    }
}

fn walk(dir: &Path, prefix: &str, visitor: &mut Visitor, visits: &mut HashMap<PathBuf, usize>) -> Result<()> {
    if prefix.matches('/').count() > MAX_DEPTH {
        return Err(Error::input(format!("{} is more than {MAX_DEPTH} folders deep", dir.display())));
    }
    let named = |entries: fs::ReadDir| entries.map(|entry| entry.map(|entry| (entry.file_name(), entry))).collect();
    let entries: Vec<_> =
        fs::read_dir(dir).and_then(named).map_err(|error| Error::io("read the directory", dir, error))?;
    let is_migration =
        !prefix.is_empty() && entries.iter().any(|(name, _)| Layout::of_folder_with(&name.to_string_lossy()).is_some());
    for (raw_name, entry) in &entries {
        let name = raw_name.to_str().map_or_else(|| raw_name.to_string_lossy(), Cow::Borrowed);
        if is_clutter(&name) {
            continue;
        }
        let wanted = is_migration || has_known_ending(&name);
        let kind = match entry.file_type() {
            Ok(kind) if kind.is_symlink() => match fs::metadata(entry.path()) {
                Ok(target) if target.is_dir() && !follows(dir, &entry.path(), visits)? => continue,
                Ok(target) => target.file_type(),
                Err(_) if !wanted && !name.starts_with(|c: char| c.is_ascii_digit()) => continue,
                Err(error) => return Err(Error::io("follow the link", &entry.path(), error)),
            },
            other => other.map_err(|error| Error::io("read", &entry.path(), error))?,
        };
        if (wanted || kind.is_dir()) && raw_name.to_str().is_none() {
            return Err(Error::input(format!("the name of {} is not UTF-8", entry.path().display())).hint("rename it"));
        }
        if kind.is_dir() {
            walk(&entry.path(), &format!("{prefix}{name}/"), visitor, visits)?;
        } else if kind.is_file() {
            visitor([prefix, &name].concat(), entry, wanted)?;
        }
    }
    Ok(())
}

/// Whether to follow `link`. A link to a folder that the walk is already in would never end.
fn follows(dir: &Path, link: &Path, visits: &mut HashMap<PathBuf, usize>) -> Result<bool> {
    let Ok(target) = link.canonicalize() else { return Ok(false) };
    if dir.ancestors().filter_map(|folder| folder.canonicalize().ok()).any(|folder| folder.starts_with(&target)) {
        return Ok(false);
    }
    if *visits.entry(target.clone()).and_modify(|count| *count += 1).or_insert(1) > MAX_VISITS {
        return Err(Error::input(format!(
            "symbolic links lead to {} in more than {MAX_VISITS} ways",
            target.display()
        )));
    }
    Ok(true)
}

pub fn read_file(path: &Path) -> Result<Vec<u8>> {
    read_limited(path, MAX_FILE_SIZE)?.ok_or_else(|| Error::io("read", path, ErrorKind::NotFound.into()))
}
