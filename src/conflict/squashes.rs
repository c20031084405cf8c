//! Looks inside a squash that hides migrations which the other side did not know of.
//!
//! As a whole, a squash only creates things. What was dropped, and which row or table changed after
//! the branches parted, shows in its originals alone.

use std::rc::Rc;

use super::branches::{BranchMigrations, Entry, Provenance};
use crate::Result;
use crate::migration::Migration;

/// Puts the originals in the place of such a squash, and of each earlier one among them.
pub fn expand_squashes(branches: &mut BranchMigrations<'_>) -> Result<()> {
    let mut place = 0;
    while place < branches.entries.len() {
        if branches.entries[place].migration.replaced.versions.is_empty() || !hides_concurrent(branches, place)? {
            place += 1;
            continue;
        }
        let entry = branches.entries.remove(place);
        let squash = Rc::new(entry.migration.clone());
        let originals = squash.replaced.migrations.iter().map(|original| Entry {
            migration: original.clone(),
            provenance: provenance_within(branches, &entry, original),
            elsewhere: entry.elsewhere.clone().filter(|_| !branches.tree.holds(&original.name)),
            stamp: None,
            is_stale: false,
            squash: entry.squash.clone().or_else(|| Some(Rc::clone(&squash))),
        });
        let originals: Vec<Entry> = originals.collect();
        branches.entries.splice(place..place, originals);
        branches.expanded.push(squash.name.clone());
    }
    Ok(())
}

/// Whether the squash at `place` holds unpublished work that has yet to meet another side's,
/// or what a new migration was written without.
fn hides_concurrent(branches: &mut BranchMigrations<'_>, place: usize) -> Result<bool> {
    let squash = branches.entries[place].migration.clone();
    let meets_others = branches.entries.iter().any(|it| it.provenance != Provenance::Own);
    let is_movable = |it: &Migration| provenance_within(branches, &branches.entries[place], it) >= Provenance::Incoming;
    if meets_others && squash.replaced.migrations.iter().any(is_movable) {
        return Ok(true);
    }
    for other in 0..branches.entries.len() {
        if branches.is_new(other) && !branches.origin(other)?.has(&squash) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn provenance_within(branches: &BranchMigrations<'_>, squash: &Entry, original: &Migration) -> Provenance {
    match branches.upstream.iter().chain(&branches.bases).any(|it| it.tree.holds(&original.name)) {
        true if branches.upstream.is_some() => Provenance::Published,
        true => Provenance::Settled,
        false => squash.provenance,
    }
}
