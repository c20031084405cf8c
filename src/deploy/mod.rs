//! Production: the forward-only deploy, in place or by clone and swap, and backups.

mod backup;
mod run;
mod stamps;

pub use backup::{RestoreOptions, Restored, backup, restore};
pub use run::{DeployOptions, Deployment, deploy, recover};
pub use stamps::{Stamps, read_stamps};
