//! Decides what a run does, in what order, and in which transactions. Nothing here writes to a database.
//!
//! `order`, `footprint`, `policy` and `transactions` are pure. `build`, `squashes` and `refusals` read the ledger.

mod build;
mod footprint;
mod names;
pub mod order;
mod policy;
mod refusals;
pub mod squashes;
mod steps;
pub mod transactions;

pub use build::{Wanted, for_files, for_wanted, with_other_placeholders};
pub use names::full_name;
pub use policy::{Atomicity, LoadOptions, RunPolicy};
pub use steps::{MigrationGate, Plan};
