//! The packages that a command is about. The records of all others are left out of every list, so
//! no plan can take them for migrations that should be undone.

use std::collections::{BTreeMap, BTreeSet};

use super::{Ledger, State};
use crate::migration::split_name;

impl Ledger {
    /// Narrows the lists of records to these packages. `None` is all of them.
    pub fn covering(self, packages: Option<BTreeSet<String>>) -> Self {
        Self { packages, ..self }
    }

    pub fn covers(&self, package: &str) -> bool {
        self.packages.as_ref().is_none_or(|packages| packages.contains(package))
    }

    /// The names of the active migrations of every package, in order: all that it takes to rebuild the schema.
    pub fn everything_applied(&self) -> Vec<String> {
        let active = self.all_records().into_iter().filter(|record| record.state == State::Active);
        active.map(|record| record.name.clone()).collect()
    }

    /// How many active migrations each of the other packages has.
    pub fn left_alone(&self) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        let active = self.records.values().filter(|record| record.state == State::Active);
        for package in active.map(|record| split_name(&record.name).0).filter(|package| !self.covers(package)) {
            *counts.entry(package.to_owned()).or_default() += 1;
        }
        counts
    }

    /// The names of the active migrations, in the order in which they were applied.
    pub fn active_names(&self) -> Vec<String> {
        self.active().iter().map(|record| record.name.clone()).collect()
    }
}
