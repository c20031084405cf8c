//! Where each package stands, and the order between packages of which a run has only some.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Database, Drift, State, Status};
use crate::execute::Plan;
use crate::migration::{MAIN, Role, Set, split_name};
use crate::schema::Catalog;
use crate::{Error, ErrorKind, Result};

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

impl Database {
    /// Acts on these packages from now on, whatever the settings said.
    pub fn cover(&mut self, packages: BTreeSet<String>) {
        self.ledger = std::mem::take(&mut self.ledger).covering(Some(packages));
    }

    /// The packages that the database or the settings have, and that are being left alone.
    pub fn missing_packages(&self) -> Vec<PackageStatus> {
        let mut counts = self.ledger.left_alone();
        for name in self.settings.config.packages.keys().filter(|name| !self.ledger.covers(name)) {
            counts.entry(name.clone()).or_default();
        }
        let missing = |(name, active)| PackageStatus { name, active, missing: true, ..PackageStatus::default() };
        counts.into_iter().filter(|_| !self.settings.is_narrowed).map(missing).collect()
    }

    /// `standing` by package: the main set first, and the missing ones last. It is empty where there are no packages.
    pub fn by_package(&self, set: &Set, standing: &Status) -> Vec<PackageStatus> {
        let mut packages: BTreeMap<(bool, &str), PackageStatus> = BTreeMap::new();
        for listed in standing.migrations.iter().filter(|listed| listed.state != State::Inactive) {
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
        let all: Vec<PackageStatus> = packages.into_values().chain(self.missing_packages()).collect();
        if all.iter().all(|package| package.name == MAIN) { Vec::new() } else { all }
    }

    /// The drift to report. Narrowed to one package, that leaves out the objects which only the others have changed.
    pub fn drift_in_view(&mut self, live: &Catalog) -> Result<Vec<Drift>> {
        let mut drift = self.drift(live)?;
        if self.settings.is_narrowed && !drift.is_empty() {
            let history = self.history()?;
            drift.retain(|drift| {
                let owners = history.iter().filter(|(name, effect)| {
                    self.ledger.is_active(name) && effect.transitions.iter().any(|it| it.key == drift.difference.key)
                });
                let covered: Vec<bool> = owners.map(|(name, _)| self.ledger.covers(split_name(name).0)).collect();
                covered.is_empty() || covered.contains(&true)
            });
        }
        Ok(drift)
    }

    /// Refuses to apply a migration before one that it names in a package which this run leaves alone.
    pub(super) fn refuse_early_arrivals(&mut self, plan: &Plan) -> Result<()> {
        let waits = plan.apply.iter().flat_map(|(migration, _)| migration.after.iter().map(move |it| (migration, it)));
        for (migration, name) in waits {
            let package = split_name(name).0;
            if self.ledger.covers(package) || self.ledger.is_active(name) || self.is_in_active_squash(name)? {
                continue;
            }
            let message =
                format!("{} comes after {package}/{}, which is not applied", migration.name, split_name(name).1);
            return Err(Error::refused(message).in_migration(&migration.name).detail("Nothing was changed.").hint(
                match self.settings.is_narrowed {
                    true => "run this without --package".to_owned(),
                    false => format!("bring back the package {package}: its directory, and its line under [packages]"),
                },
            ));
        }
        Ok(())
    }

    /// Reminds a developer whose SQL failed in a run of several packages that one does not see the next.
    pub(super) fn suspect_order(&self, error: Error, plan: &Plan) -> Error {
        let packages: BTreeSet<&str> = plan.apply.iter().map(|(migration, _)| migration.package()).collect();
        if self.dev && packages.len() > 1 && error.kind() == ErrorKind::Sql && error.next_step().is_none() {
            return error.detail("If it needs another package's tables, give it `-- instep: after PACKAGE/NAME`.");
        }
        error
    }

    fn is_in_active_squash(&mut self, name: &str) -> Result<bool> {
        for other in self.ledger.everything_applied() {
            let is_candidate = split_name(&other).0 == split_name(name).0;
            if is_candidate && self.stored(&other)?.replaces.iter().any(|replaced| replaced == name) {
                return Ok(true);
            }
        }
        Ok(false)
    }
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
