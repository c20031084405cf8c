//! The names of a bundle's entries, which say what each file is and never lead outside a site.

use crate::migration::{MAIN, check_package_name};
use crate::{Error, Result};

/// What an entry is. The site decides where its migrations live, so only application files carry a site's path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Entry<'a> {
    /// A file of a package's directory, or of the main one.
    Migration { package: &'a str, path: &'a str },
    /// A file of the stamps folder.
    Stamp(&'a str),
    /// Any other file, from the site's root.
    File(&'a str),
}

impl<'a> Entry<'a> {
    pub fn parse(name: &'a str) -> Result<Self> {
        check_path(name)?;
        let entry = match name.split_once('/') {
            Some(("migrations", path)) => Some(Self::Migration { package: MAIN, path }),
            Some(("packages", rest)) => rest
                .split_once('/')
                .filter(|(package, _)| check_package_name(package).is_ok())
                .map(|(package, path)| Self::Migration { package, path }),
            Some(("stamps", path)) => Some(Self::Stamp(path)),
            Some(("files", path)) => Some(Self::File(path)),
            _ => None,
        };
        entry.ok_or_else(|| Error::refused(format!("{name:?} has no place in a bundle")))
    }

    pub fn name(self) -> String {
        match self {
            Self::Migration { package: MAIN, path } => format!("migrations/{path}"),
            Self::Migration { package, path } => format!("packages/{package}/{path}"),
            Self::Stamp(path) => format!("stamps/{path}"),
            Self::File(path) => format!("files/{path}"),
        }
    }
}

/// Refuses a path that is not plainly relative on every system.
pub(super) fn check_path(path: &str) -> Result<()> {
    let is_drive = |part: &str| matches!(part.as_bytes(), [letter, b':', ..] if letter.is_ascii_alphabetic());
    let is_plain = |part: &str| !matches!(part, "" | "." | "..") && !is_drive(part) && part.len() <= 255;
    if path.split('/').all(is_plain) && !path.contains(|c: char| c == '\\' || c.is_control()) {
        return Ok(());
    }
    Err(Error::refused(format!("the path {path:?} may lead outside the site")))
}

#[cfg(test)]
mod tests {
    use super::Entry;

    #[test]
    fn only_plain_paths_are_entries() {
        for name in ["migrations/1/up.sql", "packages/a/1.sql", "stamps/a/1.json", "files/é ..x"] {
            assert_eq!(Entry::parse(name).unwrap().name(), name);
        }
        for name in
            ["files/../x", "/files/x", "files//x", "files/a\\b", "files/C:x", "files/a\0", "x", "packages/main/1.sql"]
        {
            assert!(Entry::parse(name).is_err(), "{name:?}");
        }
    }
}
