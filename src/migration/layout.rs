//! The ways in which tools lay migrations out, and what a file's name says.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use super::Role;
use super::order::Version;
use crate::{Error, Result};

/// How a migration is laid out in files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// `NAME.sql`, or `NAME.up.sql` and `NAME.down.sql`: instep, sqlx, golang-migrate.
    Sql,
    /// `NAME.json`, a list of operations.
    Json,
    /// `NAME/up.sql`, `down.sql` and `metadata.toml`.
    Diesel,
    /// One file with `-- migrate:up` and `-- migrate:down`.
    Dbmate,
    /// One file with `-- +goose Up` and `-- +goose Down`, or sql-migrate's `-- +migrate Up`.
    Goose,
    /// `V1__name.sql`, with `U`, `B` and `R__` files.
    Flyway,
    /// `NAME/migration.sql`.
    Prisma,
}

impl Layout {
    const ALL: [Self; 7] = [Self::Sql, Self::Json, Self::Diesel, Self::Dbmate, Self::Goose, Self::Flyway, Self::Prisma];

    /// The name under which it is stored.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sql => "sql",
            Self::Json => "json",
            Self::Diesel => "diesel",
            Self::Dbmate => "dbmate",
            Self::Goose => "goose",
            Self::Flyway => "flyway",
            Self::Prisma => "prisma",
        }
    }

    /// Whether each migration is a folder.
    pub fn has_folders(self) -> bool {
        matches!(self, Self::Diesel | Self::Prisma)
    }

    /// What the file called `name` is to a migration of this layout.
    pub(super) fn part(self, name: &str) -> Part {
        let is = |other: &str| name.eq_ignore_ascii_case(other);
        match self {
            _ if super::replaced::is_archive(name) => Part::Other,
            Self::Diesel if is("up.sql") => Part::Up,
            Self::Prisma if is("migration.sql") => Part::Up,
            Self::Diesel | Self::Prisma if is("down.sql") => Part::Down,
            Self::Diesel | Self::Prisma => Part::Other,
            Self::Flyway if extension(name) == "conf" => Part::Other,
            Self::Flyway if name.starts_with('U') => Part::Down,
            Self::Sql if without_suffix(stem(name), DOWN_SUFFIXES).is_some() => Part::Down,
            _ => Part::Up,
        }
    }

    pub(super) fn role(self, name: &str) -> Role {
        match (self, name.chars().next()) {
            (Self::Flyway, Some('R')) => Role::Repeatable,
            (Self::Flyway, Some('B')) => Role::Baseline,
            _ => Role::Versioned,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|layout| layout.as_str() == name);
        found.ok_or_else(|| Error::input(format!("unknown migration layout `{name}`")))
    }
}

/// What a file is to its migration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Up,
    Down,
    Other,
}

pub(super) const UP_SUFFIXES: &[&str] = &[".up", "_up", ".do"];
pub(super) const DOWN_SUFFIXES: &[&str] = &[".down", "_down", ".undo", ".rollback"];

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

/// The extension in lower case.
pub(super) fn extension(name: &str) -> Cow<'_, str> {
    let extension = name.bytes().rposition(|byte| byte == b'.').map_or("", |dot| name[dot + 1..].trim_end());
    if extension.bytes().any(|byte| byte.is_ascii_uppercase()) {
        extension.to_ascii_lowercase().into()
    } else {
        extension.into()
    }
}

/// Whether the file makes its folder a migration.
pub(super) fn is_folder_up(name: &str) -> bool {
    [Layout::Diesel, Layout::Prisma].iter().any(|layout| layout.part(name) == Part::Up)
}

/// Whether it is hidden, or something that an editor, a merge or a file manager left behind.
pub(super) fn is_clutter(name: &str) -> bool {
    name.starts_with(['.', '#', '~'])
        || name.ends_with('~')
        || name.ends_with(":Zone.Identifier")
        || ["Thumbs.db", "desktop.ini", "__pycache__", "node_modules"].contains(&name)
        || matches!(&*extension(name), "bak" | "orig" | "rej" | "swp" | "swo" | "tmp")
}

/// Whether the stem is that of a Flyway `V`, `U`, `B` or `R` file.
pub(super) fn is_flyway(stem: &str) -> bool {
    let Some(rest) = stem.strip_prefix(['V', 'U', 'B']) else { return stem.starts_with("R__") };
    Version::of(stem)
        .is_some_and(|version| rest.len() == version.text.len() || rest[version.text.len()..].starts_with("__"))
}
