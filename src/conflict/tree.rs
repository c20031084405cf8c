//! The migrations that one revision has.

use std::collections::HashMap;
use std::rc::Rc;

use crate::migration::{Migration, Role, Set};

/// The migrations of one git tree, with an index by name.
pub(super) struct Tree {
    pub set: Set,
    places: HashMap<String, usize>,
}

impl Tree {
    pub fn new(set: Set) -> Rc<Self> {
        Rc::new(Self { places: set.migrations.iter().map(|it| it.name.clone()).zip(0..).collect(), set })
    }

    pub fn get(&self, name: &str) -> Option<&Migration> {
        self.set.migrations.get(*self.places.get(name)?)
    }

    /// Whether it has this migration. A repeatable one counts only if it is unedited.
    pub fn has(&self, migration: &Migration) -> bool {
        self.get(&migration.name).is_some_and(|it| it.role != Role::Repeatable || it.checksum == migration.checksum)
    }

    /// Whether it has this migration as it is now.
    pub fn has_exactly(&self, migration: &Migration) -> bool {
        self.get(&migration.name).is_some_and(|it| it.checksum == migration.checksum)
    }

    /// Whether it has a migration of that name, in a file or in a squash.
    pub fn holds(&self, name: &str) -> bool {
        self.set.migrations.iter().flat_map(Migration::names).any(|held| held == name)
    }
}

/// A tree, and the revision that it was read from.
#[derive(Clone)]
pub(super) struct Branch {
    pub name: String,
    pub tree: Rc<Tree>,
}
