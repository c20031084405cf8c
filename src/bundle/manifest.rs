//! What a bundle says about itself, and the order of bundles.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::migration::{MAIN, Migration, Role, Set};
use crate::sql::{Dialect, Hint};
use crate::words::{bytes, count};
use crate::{Error, Result};

/// The manifest's name in the zip.
pub(super) const MANIFEST: &str = "manifest.json";
pub(super) const FORMAT: u32 = 1;

/// The most bytes that a zip may have.
pub(super) const MAX_ZIP: u64 = 1_000_000_000;
/// The most bytes that its files may have together.
pub(super) const MAX_UNPACKED: u64 = 2_000_000_000;
/// The most bytes that a manifest or an index may have.
pub(super) const MAX_JSON: u64 = 32_000_000;
/// The most files that a bundle may have.
const MAX_FILES: usize = 100_000;

/// What tells one bundle from another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub version: String,
    /// When it was made, in UTC. That orders the bundles of one version.
    pub created_at: String,
    /// The name of the main set's highest migration.
    #[serde(default)]
    pub migration: String,
    #[serde(default)]
    pub notes: String,
}

impl Release {
    /// Whether it comes before, with or after another.
    pub fn order(&self, other: &Self) -> Ordering {
        compare_versions(&self.version, &other.version).then_with(|| self.created_at.cmp(&other.created_at))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub format: u32,
    #[serde(flatten)]
    pub release: Release,
    /// The database changes, in running order.
    pub migrations: Vec<Change>,
    /// Every other entry of the zip, by name.
    pub files: BTreeMap<String, Content>,
}

/// What one migration does.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Change {
    pub name: String,
    /// Such as `creates users`.
    pub changes: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// In bytes.
    pub size: u64,
    /// In hexadecimal.
    pub sha256: String,
}

impl Content {
    /// Copies at most one byte more than `limit`, and describes what it copied.
    pub(super) fn copy(from: impl Read, to: &mut impl Write, limit: u64) -> io::Result<Self> {
        let (mut from, mut hash, mut size) = (from.take(limit.saturating_add(1)), Sha256::new(), 0);
        let mut buffer = vec![0; 1 << 16];
        loop {
            let piece = match from.read(&mut buffer) {
                Ok(0) => return Ok(Self { size, sha256: hex::encode(hash.finalize()) }),
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
                length => &buffer[..length?],
            };
            hash.update(piece);
            to.write_all(piece)?;
            size += piece.len() as u64;
        }
    }
}

pub(super) fn check_size(what: &str, size: u64, limit: u64) -> Result<()> {
    if size > limit {
        Err(Error::refused(format!("{what} is larger than the limit of {}", bytes(limit))))
    } else {
        Ok(())
    }
}

pub(super) fn check_count(files: usize) -> Result<()> {
    if files > MAX_FILES {
        return Err(Error::refused(format!(
            "the bundle has more than the limit of {}",
            count(MAX_FILES as u64, "file")
        )));
    }
    Ok(())
}

/// Refuses a version that is empty or very long, or has characters that would steer a terminal.
pub(super) fn check_version(version: &str) -> Result<()> {
    if (1..=300).contains(&version.len()) && !version.contains(char::is_control) {
        Ok(())
    } else {
        Err(Error::input(format!("{version:?} cannot be a version")))
    }
}

/// Numbers compare as numbers, and `2.0-rc1` comes before `2.0`.
pub(super) fn compare_versions(a: &str, b: &str) -> Ordering {
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    enum Piece<'a> {
        Prerelease,
        End,
        Word(&'a [u8]),
        Number(usize, &'a [u8]),
    }
    fn pieces(version: &str) -> Vec<Piece<'_>> {
        let bare = version.strip_prefix(['v', 'V']).filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
        let runs = bare.unwrap_or(version).as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        let pieces = runs.flat_map(|run| match run {
            [b'0'..=b'9', ..] => {
                let digits = &run[run.iter().take_while(|&&digit| digit == b'0').count()..];
                vec![Piece::Number(digits.len(), digits)]
            }
            [b'.' | b'-' | b'_'] => Vec::new(),
            [b'-', word @ ..] => vec![Piece::Prerelease, Piece::Word(word)],
            _ => vec![Piece::Word(run)],
        });
        pieces.chain([Piece::End]).collect()
    }
    pieces(a).cmp(&pieces(b))
}

/// The name of the main set's highest migration, or of the packages' where there is no main set.
pub(super) fn highest(set: &Set) -> String {
    let versioned = set.migrations.iter().filter(|migration| migration.role == Role::Versioned);
    let last = versioned.max_by(|a, b| {
        (a.package() == MAIN).cmp(&(b.package() == MAIN)).then_with(|| compare_versions(a.own_name(), b.own_name()))
    });
    last.map(|migration| migration.own_name().to_owned()).unwrap_or_default()
}

impl Change {
    /// What a migration's statements say that they do.
    pub(super) fn of(migration: &Migration, dialect: Dialect) -> Self {
        let mut changes = Vec::new();
        for operation in &migration.up {
            let statements = operation.script().and_then(|script| script.statements(dialect).ok()).unwrap_or_default();
            let typed = operation.script().is_none().then(|| {
                let json: serde_json::Value = serde_json::from_str(&operation.text()).unwrap_or_default();
                let words = ["op", "table", "name"].map(|field| json[field].as_str());
                words.into_iter().flatten().collect::<Vec<_>>().join(" ")
            });
            for change in statements.iter().flat_map(|statement| &statement.hints).filter_map(describe).chain(typed) {
                if !changes.contains(&change) {
                    changes.push(change);
                }
            }
        }
        Self { name: migration.name.clone(), changes }
    }
}

fn describe(hint: &Hint) -> Option<String> {
    Some(match hint {
        Hint::Create(_, name) => format!("creates {}", name.name),
        Hint::Alter(_, name) => format!("alters {}", name.name),
        Hint::Drop(_, name) => format!("drops {}", name.name),
        Hint::Rename { from, to, .. } => format!("renames {} to {}", from.name, to.name),
        Hint::RenameColumn { table, from, to } => format!("renames {}.{from} to {to}", table.name),
        Hint::DropColumn { table, column } => format!("drops {}.{column}", table.name),
        Hint::Insert(name) => format!("adds rows to {}", name.name),
        Hint::Update(name) => format!("updates rows of {}", name.name),
        Hint::Delete(name) => format!("deletes rows of {}", name.name),
        Hint::Code | Hint::Unknown => "runs code".to_owned(),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::compare_versions;

    #[test]
    fn versions_sort_as_people_mean_them() {
        let rising = ["1", "1_add_users", "1.2", "v1.9", "1.10-beta2", "1.10-rc1", "1.10", "1.10.1", "002_b", "10_a"];
        for (place, low) in rising.iter().enumerate() {
            assert!(rising[place + 1..].iter().all(|high| compare_versions(low, high).is_lt()), "{low}");
        }
        assert!(compare_versions("V01.2", "1.2").is_eq());
    }
}
