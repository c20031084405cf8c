//! The migrations of a directory or a git tree.

use std::collections::HashMap;
use std::path::Path;

use super::group::{Grouped, group};
use super::order::{self, Version};
use super::{Migration, Placeholders, Role, SourceFile, directory, model, replaced};
use crate::Result;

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
    /// Reads a directory. One that does not exist is empty, as on a branch that has no migrations.
    pub fn read_dir(dir: &Path, placeholders: &Placeholders) -> Result<Self> {
        Self::from_files(directory::read(dir)?, placeholders)
    }

    /// Reads all the files of a directory, given in any order.
    pub fn from_files(files: Vec<SourceFile>, placeholders: &Placeholders) -> Result<Self> {
        let Grouped { groups, mut warnings } = group(files)?;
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

    /// The migration of that name.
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
}

/// See [`Set::effective`].
pub(super) fn choose<'a>(migrations: &'a [Migration], is_active: &dyn Fn(&str) -> bool) -> Vec<&'a Migration> {
    let is_begun = |migration: &Migration| migration.replaces.iter().chain([&migration.name]).any(|it| is_active(it));
    let baselines = || migrations.iter().rev().filter(|migration| migration.role == Role::Baseline);
    let started_without = |baseline| migrations.iter().any(|it| covers(baseline, it) && is_begun(it));
    let baseline_of = |package: &str| {
        let own = || baselines().filter(|baseline| baseline.package() == package);
        own().find(|it| is_active(&it.name)).or_else(|| own().next().filter(|latest| !started_without(latest)))
    };
    let chosen: Vec<&Migration> = baselines().filter_map(|baseline| baseline_of(baseline.package())).collect();
    let wanted = |migration: &&Migration| match chosen.iter().find(|baseline| covers(baseline, migration)) {
        Some(baseline) => migration.name == baseline.name,
        None => migration.role != Role::Baseline,
    };
    migrations.iter().filter(wanted).collect()
}

fn covers(baseline: &Migration, migration: &Migration) -> bool {
    match (Version::of(migration.own_name()), Version::of(baseline.own_name())) {
        (Some(version), Some(limit)) => {
            migration.package() == baseline.package() && version.numbers() <= limit.numbers()
        }
        _ => false,
    }
}
