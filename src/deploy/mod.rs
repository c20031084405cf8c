//! Production: the forward-only deploy, in place or by clone and swap, and backups.

mod backup;
mod fleet;
mod gate;
mod node;
mod restore;
mod rolling;
mod run;
mod stamps;
mod tenant;

pub use crate::ledger::Node;
pub use backup::{backup, check_backup_folder};
pub use fleet::{Fleet, Target};
pub use gate::{Hold, load_gated};
pub use node::{NodeGuard, Registration, leave, nodes};
pub use restore::{RestoreOptions, restore};
pub use rolling::{Rolling, verify_rolling};
pub use run::{DeployOptions, Deployment, deploy, recover};
pub use stamps::{Stamps, read_stamps, stamps_in};
