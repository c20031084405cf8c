//! Makes a database match a set of migrations. The algorithm is written once, for every engine.

mod agenda;
mod apply;
mod backfill;
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
mod capture;
mod companion;
mod copies;
mod database;
mod deployed;
mod dev;
mod drift;
mod duplicate;
mod genesis;
mod history;
mod load;
mod old_crash;
mod overlay;
mod packages;
mod preview;
mod rebuilds;
mod repair;
mod reshape;
mod rewind;
mod run;
mod script;
#[cfg(feature = "cli")]
mod seed;
mod shelf;
mod squashes;
mod undo;
mod unsaved;
mod upgrade;
mod verify;

#[cfg(feature = "cli")]
pub(crate) use agenda::full_name;
pub use backfill::Interrupted;
pub use companion::LedgerDiff;
pub(crate) use database::lock;
#[cfg(feature = "cli")]
pub(crate) use database::once_up;
pub use database::{Database, Glance};
pub use drift::Drift;
#[cfg(feature = "cli")]
pub(crate) use genesis::{differences, from_nothing, with_differences};
pub use load::LoadOptions;
pub(crate) use load::RunOptions;
pub use packages::PackageStatus;
pub use repair::{MissingRows, RepairOptions};
pub use verify::{Listed, Mismatch, Status, Verification};

pub use crate::execute::upgrade::{Connection, Model, Models, Upgrader};
pub use crate::execute::{
    Action, Archive, DownFault, Event, LockReport, Movement, Report, Settings, StepReport, Tally,
};
pub use crate::ledger::{Choice, Tool};
pub use crate::ledger::{Direction, Item, ItemKind, LogEntry, Outcome, RestoreOn, State, Version};
