//! Looks inside a squash that hides migrations which the other side did not know of.
//!
//! As a whole, a squash only creates things. What was dropped, and which row or table changed after
//! the branches parted, shows in its originals alone.

use std::rc::Rc;

use super::branches::{BranchMigrations, Entry, Provenance, Tree};
use crate::Result;
use crate::migration::Migration;

/// Whether the tree has a migration of that name, in a file or in a squash.
fn holds(tree: &Tree, name: &str) -> bool {
    tree.get(name).is_some() || tree.set.migrations.iter().any(|it| it.replaces.iter().any(|old| old == name))
}

impl BranchMigrations<'_> {
    /// Puts the originals in the place of such a squash, and of each earlier one among them.
    pub fn expand_squashes(&mut self) -> Result<()> {
        let mut place = 0;
        while place < self.entries.len() {
            if self.entries[place].migration.replaced.versions.is_empty() || !self.hides_concurrent(place)? {
                place += 1;
                continue;
            }
            let entry = self.entries.remove(place);
            let squash = Rc::new(entry.migration.clone());
            let originals = squash.replaced.migrations.iter().map(|original| Entry {
                migration: original.clone(),
                provenance: self.provenance_within(&entry, original),
                elsewhere: entry.elsewhere.clone().filter(|_| !holds(&self.tree, &original.name)),
                stamp: None,
                is_stale: false,
                squash: entry.squash.clone().or_else(|| Some(Rc::clone(&squash))),
            });
            let originals: Vec<Entry> = originals.collect();
            self.entries.splice(place..place, originals);
            self.expanded.push(squash.name.clone());
        }
        Ok(())
    }

    /// What a new database runs of a tree, with the originals of each squash that is unfolded.
    pub fn sequence<'t>(&self, tree: &'t Tree) -> Vec<&'t Migration> {
        let mut sequence = tree.set.effective(&|_| false);
        while let Some(place) = sequence.iter().position(|it| self.expanded.contains(&it.name)) {
            let squash = sequence[place];
            sequence.splice(place..=place, &squash.replaced.migrations);
        }
        sequence
    }

    /// Whether the squash at `place` holds unpublished work that has yet to meet another side's,
    /// or what a new migration was written without.
    fn hides_concurrent(&mut self, place: usize) -> Result<bool> {
        let squash = self.entries[place].migration.clone();
        let meets_others = self.entries.iter().any(|it| it.provenance != Provenance::Own);
        let is_movable = |it: &Migration| self.provenance_within(&self.entries[place], it) >= Provenance::Incoming;
        if meets_others && squash.replaced.migrations.iter().any(is_movable) {
            return Ok(true);
        }
        for other in 0..self.entries.len() {
            if self.is_new(other) && !self.origin(other)?.has(&squash) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn provenance_within(&self, squash: &Entry, original: &Migration) -> Provenance {
        match self.upstream.iter().chain(&self.bases).any(|it| holds(&it.tree, &original.name)) {
            true if self.upstream.is_some() => Provenance::Published,
            true => Provenance::Settled,
            false => squash.provenance,
        }
    }
}
