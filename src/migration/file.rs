//! A file of a migration directory, and what its name says.

use std::borrow::Cow;

use super::decode::{decode_where, is_ascii_outside_comments};
use super::limits::{MAX_FILE_SIZE, check_size};
use crate::Result;

/// The file, or the ending of the file, in which a squash keeps the migrations that it replaces.
pub(super) const ARCHIVE: &str = "replaced.json";

/// What may end the stem of a file's name to mark it as an up or a down.
pub(super) const UP_SUFFIXES: &[&str] = &[".up", "_up", ".do"];
pub(super) const DOWN_SUFFIXES: &[&str] = &[".down", "_down", ".undo", ".rollback"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SourceFile {
    /// Relative to the directory, with `/` between folders.
    pub path: String,
    pub bytes: Vec<u8>,
}

impl SourceFile {
    /// The last part of its path.
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// The folders of its path, with the last `/`.
    pub(super) fn folder(&self) -> &str {
        &self.path[..self.path.len() - self.name().len()]
    }

    pub(super) fn text(&self) -> Result<String> {
        check_size(&self.path, self.bytes.len() as u64, MAX_FILE_SIZE)?;
        decode_where(&self.path, &self.bytes, |text| match extension(self.name()).as_ref() {
            "sql" => is_ascii_outside_comments(text),
            // Of a file of options, only a few words are read.
            other => other == "toml" || other == "conf",
        })
    }

    /// Whether this file of `key = value` lines sets `key` to false.
    pub(super) fn turns_off(&self, key: &str) -> Result<bool> {
        let text = self.text()?;
        let mut settings = text.lines().filter_map(|line| line.split('#').next()?.split_once('='));
        Ok(settings.any(|(name, value)| name.trim() == key && value.trim().eq_ignore_ascii_case("false")))
    }
}

/// `text` without the first of the suffixes that it has, in any letter case.
pub(super) fn without_suffix<'a>(text: &'a str, suffixes: &[&str]) -> Option<&'a str> {
    suffixes.iter().find_map(|suffix| {
        let (head, tail) = text.split_at_checked(text.len().checked_sub(suffix.len())?)?;
        (tail.eq_ignore_ascii_case(suffix) && !head.is_empty()).then_some(head)
    })
}

pub(super) fn stem(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(stem, _)| stem)
}

/// The extension in lower case, without its dot.
pub(super) fn extension(name: &str) -> Cow<'_, str> {
    let extension = name.bytes().rposition(|byte| byte == b'.').map_or("", |dot| name[dot + 1..].trim_end());
    if extension.bytes().any(|byte| byte.is_ascii_uppercase()) {
        extension.to_ascii_lowercase().into()
    } else {
        extension.into()
    }
}

/// Whether a file or folder is hidden, or something that an editor, a merge or a file manager left behind.
pub(super) fn is_clutter(name: &str) -> bool {
    name.starts_with(['.', '#', '~'])
        || name.ends_with('~')
        || name.ends_with(":Zone.Identifier")
        || ["Thumbs.db", "desktop.ini", "__pycache__", "node_modules"].contains(&name)
        || matches!(&*extension(name), "bak" | "orig" | "rej" | "swp" | "swo" | "tmp")
}

/// Whether a file of this name is a squash's [`ARCHIVE`].
pub(super) fn is_archive(name: &str) -> bool {
    name == ARCHIVE || archive_owner(name).is_some()
}

/// The squash that the file `NAME.replaced.json` belongs to.
pub(super) fn archive_owner(name: &str) -> Option<&str> {
    name.strip_suffix(ARCHIVE)?.strip_suffix('.')
}

/// Whether a file with this ending can be part of a migration that is not a folder.
pub fn has_known_ending(name: &str) -> bool {
    matches!(&*extension(name), "sql" | "json" | "conf")
}
