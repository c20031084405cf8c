//! The shelf: what a step takes from the rows is set aside, and the opposite step brings it back.
//!
//! Take the migration `ALTER TABLE users ADD nickname text`, and a switch to a branch that lacks it.
//!
//! 1. [`take_snapshots_for`] copies `users`, because the undo takes a column from it.
//! 2. [`restore`] takes the schema to the one before the migration, which drops the column.
//! 3. [`save_after_undo`] compares the snapshot with the table. The nicknames are gone, so they become an
//!    [`Item`] of the kind `Values`, each with the key of its row, to be restored on the migration's next apply.
//!
//! On the switch back, the migration runs and adds the empty column. Then [`restore`] gets that item: `merge`
//! decides what each row should be, `write` makes it so, and `orphans` takes out the rows that have lost their
//! parent. What does not fit stays on the shelf.
//!
//! The shelf knows no runner. Its functions take the connection and the [`StepRows`] of one step, and the caller
//! holds the transaction.

mod browse;
mod constants;
mod edited_seeds;
mod items;
mod mapping;
mod merge;
mod orphans;
mod reshape;
mod restore;
mod rewind;
mod save;
mod seeds;
mod snapshots;
mod write;
mod written_values;

pub use browse::{discard, entries, list};
pub use constants::restore_constants;
pub use edited_seeds::remove_edited_seeds;
pub use items::{Owner, due_on_apply, due_on_undo, follow_renames};
pub use reshape::{reshape, take_snapshots_for};
pub use restore::{Restore, restore};
pub use rewind::{Displaced, rewind};
pub use save::{save_after_apply, save_after_undo};
pub use snapshots::Snapshots;
pub use written_values::save_migration_written_values;

use std::collections::{BTreeMap, BTreeSet};

use self::items::Tallies;
use self::orphans::ForeignKeys;
use crate::execute::Tally;
use crate::rows::Spool;
use crate::schema::{Catalog, Key};

/// What the shelf knows of the rows during one step.
pub struct StepRows {
    /// The rows as they were when the step began.
    pub snapshots: Snapshots,
    migration: String,
    /// The tables whose triggers and foreign keys are off, so that rows can be written.
    unguarded: BTreeSet<Key>,
    foreign_keys: ForeignKeys,
    /// The edited seeds that are out of their tables while the migration runs, by the tables' keys before it.
    removed_seeds: BTreeMap<Key, Spool<1>>,
    tallies: Tallies,
}

impl StepRows {
    /// For a step of `migration` that starts from the schema `before`.
    pub fn new(migration: &str, before: Catalog) -> Self {
        Self {
            snapshots: Snapshots::new(before),
            migration: migration.to_owned(),
            unguarded: BTreeSet::new(),
            foreign_keys: ForeignKeys::default(),
            removed_seeds: BTreeMap::new(),
            tallies: Tallies::default(),
        }
    }

    /// How much data has moved since the last call.
    pub fn take_tallies(&mut self) -> Vec<Tally> {
        self.tallies.take()
    }
}
