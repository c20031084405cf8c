//! Where each package stands.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{State, Status};
use crate::database::Database;
use crate::migration::{MAIN, Role, Set, split_name};

/// One package in a database.
#[derive(Debug, Clone, Default, Serialize)]
pub struct PackageStatus {
    /// Its name, or `main`.
    pub name: String,
    /// Its last active migration, by its name within the package.
    pub version: Option<String>,
    /// How many of its migrations are applied.
    pub active: usize,
    /// How many are not.
    pub pending: usize,
    /// Whether the database has just its migrations, as they are now.
    pub in_step: bool,
    /// The tree or the settings lack it, so it is left alone.
    pub missing: bool,
}

impl PackageStatus {
    /// The line that reports a missing package.
    pub fn absence(&self) -> String {
        let applied = crate::words::count(self.active as u64, "applied migration");
        match self.active {
            0 => format!("the package {} has no migrations in the tree, and is left alone", self.name),
            _ => format!("the package {} is missing, and is left alone with its {applied}", self.name),
        }
    }
}

/// The packages that the database or the settings have, and that are being left alone.
pub fn missing_packages(db: &Database) -> Vec<PackageStatus> {
    let mut counts = db.records().left_alone();
    for name in db.settings.config.packages.keys().filter(|name| !db.records().covers(name)) {
        counts.entry(name.clone()).or_default();
    }
    let missing = |(name, active)| PackageStatus { name, active, missing: true, ..PackageStatus::default() };
    counts.into_iter().filter(|_| !db.settings.is_narrowed).map(missing).collect()
}

/// `status` by package: the main set first, and the missing ones last. It is empty where there are no packages.
pub fn by_package(db: &Database, set: &Set, status: &Status) -> Vec<PackageStatus> {
    let mut packages: BTreeMap<(bool, &str), PackageStatus> = BTreeMap::new();
    for listed in status.migrations.iter().filter(|listed| listed.state != State::Inactive) {
        let (name, own) = split_name(&listed.name);
        let new = || PackageStatus { name: name.to_owned(), in_step: true, ..PackageStatus::default() };
        let package = packages.entry((name != MAIN, name)).or_insert_with(new);
        let is_active = listed.state == State::Active;
        *if is_active { &mut package.active } else { &mut package.pending } += 1;
        package.in_step &= is_active && listed.in_directory && !listed.edited;
        if is_active && set.get(&listed.name).is_none_or(|file| file.role != Role::Repeatable) {
            package.version = Some(own.to_owned());
        }
    }
    let all: Vec<PackageStatus> = packages.into_values().chain(missing_packages(db)).collect();
    if all.iter().all(|package| package.name == MAIN) { Vec::new() } else { all }
}
