//! The migrations of a directory or a git tree.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::group::group;
use super::layouts::Found;
use super::model::{self, Migration, choose};
use super::{MAIN, Placeholders, SourceFile, order, replaced};
use crate::{Error, Result};

/// Migrations in running order.
#[derive(Debug, Clone, Default)]
pub struct Set {
    /// All of them, every baseline included.
    pub migrations: Vec<Migration>,
    /// One line for each file that looks like a migration and was skipped.
    pub warnings: Vec<String>,
    /// The package that a new migration joins, unless that is the main set.
    pub home: Option<String>,
}

impl Set {
    /// Reads all the files of a directory, given in any order.
    pub fn from_files(files: Vec<SourceFile>, placeholders: &Placeholders) -> Result<Self> {
        let Found { groups, mut warnings } = group(files)?;
        let mut paths = HashMap::new();
        for (name, file) in groups.iter().filter_map(|group| Some((&group.name, group.files.first()?))) {
            if let Some(first) = paths.insert(name, &file.path) {
                return Err(model::same_name(name, first, &file.path));
            }
        }
        let read = groups.into_iter().map(|it| Migration::from_files(&it.name, it.layout, it.files, placeholders));
        let mut migrations = read.collect::<Result<_>>()?;
        warnings.extend(replaced::drop_replaced(&mut migrations)?);
        warnings.extend(migrations.iter().filter_map(Migration::bare_cr_warning));
        Ok(Self { migrations: order::sort(migrations)?, warnings, home: None })
    }

    pub fn get(&self, name: &str) -> Option<&Migration> {
        self.migrations.iter().find(|migration| migration.name == name)
    }

    /// The migrations that a database should have, given those that it has.
    ///
    /// A new database takes the latest Flyway baseline in place of all up to its version. One that
    /// started from a baseline keeps that one, and one that started without never takes any.
    pub fn effective(&self, is_active: &dyn Fn(&str) -> bool) -> Vec<&Migration> {
        choose(&self.migrations, is_active)
    }

    /// Reads the files of the main directory and of each package, by name, as one set.
    pub fn from_packages(mut files: BTreeMap<String, Vec<SourceFile>>, placeholders: &Placeholders) -> Result<Self> {
        let main = files.remove_entry(MAIN);
        let (mut sets, mut warnings) = (Vec::new(), Vec::new());
        for (package, files) in main.into_iter().chain(files) {
            let place = (package != MAIN).then(|| format!("package {package}"));
            let set =
                Self::from_files(files, placeholders).map_err(|error| place.iter().fold(error, Error::context))?;
            let prefix = place.map(|place| place + ": ").unwrap_or_default();
            warnings.extend(set.warnings.iter().map(|warning| format!("{prefix}{warning}")));
            sets.push(set.migrations.into_iter().map(|migration| migration.in_package(&package)).collect());
        }
        Ok(Self { migrations: order::join(sets)?, warnings, home: None })
    }

    /// These migrations, of distinct whole names, in running order.
    pub fn of(migrations: Vec<Migration>) -> Result<Self> {
        let mut sets: BTreeMap<(bool, String), Vec<Migration>> = BTreeMap::new();
        for migration in migrations {
            sets.entry((migration.package() != MAIN, migration.package().to_owned())).or_default().push(migration);
        }
        let sorted = sets.into_values().map(order::sort).collect::<Result<_>>()?;
        Ok(Self { migrations: order::join(sorted)?, ..Self::default() })
    }

    /// The packages that have migrations in it, [`MAIN`] among them.
    pub fn packages(&self) -> BTreeSet<String> {
        self.migrations.iter().map(|migration| migration.package().to_owned()).collect()
    }

    /// The package that a new migration joins.
    pub fn home(&self) -> &str {
        self.home.as_deref().unwrap_or(MAIN)
    }

    /// Only the migrations of one package.
    #[must_use]
    pub fn only(mut self, package: &str) -> Self {
        self.migrations.retain(|migration| migration.package() == package);
        self
    }

    pub(super) fn in_package<'a>(&'a self, package: &'a str) -> impl Iterator<Item = &'a Migration> {
        self.migrations.iter().filter(move |migration| migration.package() == package)
    }
}
