//! Hiding instep's local files from git through `info/exclude`, so that no tracked file changes.

use std::path::Path;
use std::{fs, io};

use super::Repository;
use crate::{Error, Result};

/// Has git ignore a path of the worktree with each of these endings, which may be patterns.
pub fn exclude(repository: &Repository, path: &Path, endings: &[&str]) -> Result<()> {
    let Some(pattern) = pattern(repository, path) else { return Ok(()) };
    edit_excludes(repository, |lines| {
        for line in endings.iter().map(|ending| format!("{pattern}{ending}").into_bytes()) {
            if !lines.contains(&line) {
                lines.push(line);
            }
        }
    })
}

/// Takes back the exclusion of this path with no ending.
pub fn unexclude(repository: &Repository, path: &Path) -> Result<()> {
    let Some(pattern) = pattern(repository, path) else { return Ok(()) };
    edit_excludes(repository, |lines| lines.retain(|line| line != pattern.as_bytes()))
}

/// The pattern that matches this path alone. `None` where git would not look anyway.
fn pattern(repository: &Repository, path: &Path) -> Option<String> {
    let name = repository.relative(path).filter(|_| !path.starts_with(repository.common_dir()))?;
    let escaped = name.chars().flat_map(|c| r"\*?[ ".contains(c).then_some('\\').into_iter().chain([c]));
    Some(std::iter::once('/').chain(escaped).collect())
}

fn edit_excludes(repository: &Repository, edit: impl FnOnce(&mut Vec<Vec<u8>>)) -> Result<()> {
    let folder = repository.common_dir().join("info");
    let file = folder.join("exclude");
    let bytes = match fs::read(&file) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(Error::io("read", &file, cause)),
        bytes => bytes.unwrap_or_default(),
    };
    let mut lines: Vec<Vec<u8>> = bytes.split(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect();
    lines.pop_if(|last| last.is_empty());
    let count = lines.len();
    edit(&mut lines);
    if lines.len() == count {
        return Ok(());
    }
    lines.push(Vec::new());
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(&file, lines.join(&b'\n')))
        .map_err(|cause| Error::io("write", &file, cause))
}
