//! Version numbers that repeat, and giving a migration a later one.

use chrono::{DateTime, Utc};

use super::layout::{DOWN_SUFFIXES, Part, stem, without_suffix};
use super::order::Version;
use super::{Layout, Migration, Role, Set, SourceFile, join_name, split_name};
use crate::Result;

impl Migration {
    /// Its version in a form that is equal for equal versions, if its layout's own tool demands that
    /// no two migrations share one.
    pub fn exclusive_version(&self) -> Option<String> {
        let version = match self.layout {
            _ if self.role != Role::Versioned || !self.replaces.is_empty() => None,
            Layout::Json | Layout::Prisma => None,
            Layout::Diesel => self.version(),
            _ => Version::of(self.own_name())
                .map(|it| it.numbers().iter().flat_map(|(_, digits)| [digits, "."]).collect()),
        };
        version.map(|version| join_name(self.package(), &version))
    }

    /// Its name without the version.
    fn description(&self) -> &str {
        let Some(version) = Version::of(self.own_name()) else { return self.own_name() };
        let mut rest = &self.own_name()[version.prefix.len() + version.text.len()..];
        if version.text.len() == 4 && rest.starts_with('-') || self.layout == Layout::Diesel {
            rest = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '-');
        }
        Some(rest.trim_start_matches(['_', '-', '.'])).filter(|rest| !rest.is_empty()).unwrap_or("migration")
    }

    /// The path that one of its files has once the migration is called `name`.
    fn path_under(&self, file: &SourceFile, name: &str) -> String {
        if self.layout.has_folders() {
            return format!("{name}/{}", file.name());
        }
        let folder = file.path.strip_suffix(file.name()).unwrap_or_default();
        if self.layout == Layout::Flyway {
            let name = if file.name().starts_with('U') { name.replacen('V', "U", 1) } else { name.to_owned() };
            let ending = if self.layout.part(file.name()) == Part::Other { ".sql.conf" } else { ".sql" };
            return format!("{folder}{name}{ending}");
        }
        // A down may share only its version with its up.
        let old = without_suffix(stem(file.name()), DOWN_SUFFIXES).filter(|_| self.layout == Layout::Sql);
        format!("{folder}{name}{}", file.name().strip_prefix(old.unwrap_or(self.own_name())).unwrap_or(".sql"))
    }

    /// The same migration under a name that sorts after all of `others`, in their numbering.
    pub fn renamed_after(&self, others: &Set, now: DateTime<Utc>) -> Result<Self> {
        let others = Set { home: Some(self.package().to_owned()), ..others.clone() };
        let name = others.next_name(self.description(), now)?;
        let files = self
            .files
            .iter()
            .map(|it| SourceFile { path: self.path_under(it, split_name(&name).1), bytes: it.bytes.clone() });
        Self::from_files(&name, self.layout, files.collect(), &self.placeholders)
    }

    /// The same migration, set to come after `new` where it came after `old`.
    pub fn following(&self, old: &str, new: &str) -> Result<Self> {
        let (mut files, package) = (self.files.clone(), split_name(old).0);
        // As the file has them: bare within a package, and behind its name from outside.
        let prefix = if package == self.package() { String::new() } else { format!("{package}/") };
        let [old, new] = [old, new].map(|name| format!("{prefix}{}", split_name(name).1));
        for file in files.iter_mut().filter(|file| self.layout.part(file.name()) == Part::Up) {
            file.bytes = file.text()?.replace(&old, &new).into_bytes();
        }
        Self::from_files(&self.name, self.layout, files, &self.placeholders)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::migration::Placeholders;

    #[test]
    fn a_new_name_keeps_the_layout_and_its_numbering() {
        let set = |paths: &str| {
            let files = paths.split(' ').map(|path| SourceFile { path: path.into(), bytes: b"SELECT 1;".into() });
            Set::from_files(files.collect(), &Placeholders::new()).unwrap()
        };
        let now = "2026-03-04T05:06:07Z".parse().unwrap();
        for (others, old, new) in [
            ("0007_b.up.sql", "0007_a.up.sql 0007_other.down.sql", "0008_a.down.sql 0008_a.up.sql"),
            ("V1.9__b.sql", "x/V1.2__a_2.sql x/U1.2__a_2.sql", "x/U1.10__a_2.sql x/V1.10__a_2.sql"),
            ("2026-01-02-000000_b/up.sql", "2026-01-01-000000_a/up.sql", "2026-03-04-050607_a/up.sql"),
            ("20260102000000_b/migration.sql", "20260101000000_2fa/migration.sql", "20260304050607_2fa/migration.sql"),
        ] {
            let renamed = set(old).migrations[0].renamed_after(&set(others), now).unwrap();
            assert_eq!(renamed.files.iter().map(|file| file.path.as_str()).collect::<Vec<_>>().join(" "), new);
        }
    }
}
