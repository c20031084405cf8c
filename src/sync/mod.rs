//! The commands that change a database to match migrations: `load`, `step`, `repair` and their like.
//!
//! Each follows another tool's ledger, crosses squashes, makes a plan, and hands that to the runner for its
//! kind of database, `dev` or `protected`. [`load`] is the place to start reading.

mod by_hand;
mod copy;
mod follow;
mod genesis;
mod load;
mod models;
mod old_crash;
mod preview;
mod repair;
mod squashes;
mod step;
pub mod unsaved;

pub use by_hand::{discard, record_applied, recorded_and_drifted};
pub use copy::copy_to;
pub use follow::{LedgerDiff, adopt, companion_diff, follow, track_idle_ledgers};
pub use genesis::{adopt_genesis, differences, forget, with_differences};
pub use load::{RunOptions, load, load_exactly, load_with};
pub use models::{check_models, upgrade};
pub use old_crash::MissingRows;
pub use repair::{RepairOptions, repair, settle};
pub use step::step;
