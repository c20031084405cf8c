//! The shelf: what a step takes from the rows is set aside, and the opposite step brings it back.
//!
//! Take the migration `ALTER TABLE users ADD nickname text`, and a switch to a branch that lacks it.
//!
//! 1. [`at_risk_in`] names `users`, because the undo takes a column from it, and [`Snapshots::take`] copies it. Of a
//!    large table, [`narrow`] limits that to the rows that have a nickname.
//! 2. [`restore`] takes the schema to the one before the migration, which drops the column.
//! 3. [`save_after_undo`] compares the snapshot with the table. The nicknames are gone, so they become an
//!    [`Item`] of the kind `Values`, each with the key of its row, to be restored on the migration's next apply.
//!
//! On the switch back, the migration runs and adds the empty column. Then [`restore`] gets that item: `refill`
//! decides what each row should be, `write` makes it so, and `orphans` takes out the rows that have lost their
//! parent. What does not fit stays on the shelf.
//!
//! The shelf knows no runner. Its functions take the connection and the [`StepRows`] of one step, and the caller
//! holds the transaction.

mod browse;
mod by_hand;
mod constants;
mod digests;
mod edited_seeds;
mod foreign_keys;
mod identity;
mod inputs;
mod items;
mod keys;
mod mapping;
mod merge;
mod met;
mod orphans;
mod refill;
mod region;
mod reshape;
mod restore;
mod rewind;
mod save;
mod seeds;
mod snapshots;
mod statements;
mod wanted;
mod write;
mod written_values;

pub use browse::{discard, entries, list};
pub use by_hand::{aim, arrivals, preview_by_hand, restore_by_hand};
pub use constants::restore_constants;
pub use digests::{read_by, read_digests, save_digests};
pub use edited_seeds::remove_edited_seeds;
pub use identity::{Passage, follow_renames, identify, resolve, revive, save_identities};
pub use inputs::ChangedInputs;
pub use items::{Owner, due_on_apply, due_on_undo};
pub use keys::MovedKeys;
pub use met::sparing_met_rows;
pub use region::{Reach, narrow};
pub use reshape::{at_risk_in, reshape};
pub use restore::{place, restore};
pub use rewind::{Displaced, rewind};
pub use save::{save_after_apply, save_after_undo};
pub use snapshots::Snapshots;
pub use wanted::Restore;
pub use written_values::note_written_values;

use std::collections::{BTreeMap, BTreeSet};

use self::foreign_keys::ForeignKeys;
use self::items::Tallies;
use crate::execute::Tally;
use crate::ledger::Item;
use crate::rows::Spool;
use crate::schema::{Catalog, Key};

/// What the shelf knows of the rows during one step.
pub struct StepRows {
    /// The rows as they were when the step began.
    pub snapshots: Snapshots,
    /// The runner hands these from one apply to the next.
    pub moved_keys: MovedKeys,
    migration: String,
    /// The tables whose triggers and foreign keys are off, so that rows can be written.
    unguarded: BTreeSet<Key>,
    foreign_keys: ForeignKeys,
    /// The edited seeds that are out of their tables while the migration runs, by the tables' keys before it.
    removed_seeds: BTreeMap<Key, Spool<1>>,
    /// In an undo, the rows that are as the migration left them, by the tables' keys before it.
    untouched: BTreeMap<Key, digests::Untouched>,
    /// In an apply, the rows that the user wrote when the migration was last applied.
    users_rows: BTreeMap<Key, met::UsersRows>,
    /// In an apply, the items of rows that have met some of its statements and not others.
    still_met: Vec<Item>,
    /// What the script has put in new columns, until that is shelved.
    written_values: Vec<(Item, Spool<2>)>,
    /// The numbers of the items that the step has shelved.
    shelved: Vec<i64>,
    tallies: Tallies,
}

impl StepRows {
    /// For a step of `migration` that starts from the schema `before`.
    pub fn new(migration: &str, before: Catalog) -> Self {
        Self {
            snapshots: Snapshots::new(before),
            moved_keys: MovedKeys::default(),
            migration: migration.to_owned(),
            unguarded: BTreeSet::new(),
            foreign_keys: ForeignKeys::default(),
            removed_seeds: BTreeMap::new(),
            untouched: BTreeMap::new(),
            users_rows: BTreeMap::new(),
            still_met: Vec::new(),
            written_values: Vec::new(),
            shelved: Vec::new(),
            tallies: Tallies::default(),
        }
    }

    /// Frees what only the step itself needed. The snapshots stay, for a back-out.
    pub fn finish(&mut self) {
        (self.untouched, self.users_rows, self.moved_keys) = Default::default();
    }

    /// How much data has moved since the last call.
    pub fn take_tallies(&mut self) -> Vec<Tally> {
        self.tallies.take()
    }
}
