//! Where a database stands against a set of migrations, and against its own ledger. Nothing here writes.

mod drift;
mod listing;
mod packages;
mod squashes;
mod verify;

pub use drift::{Drift, drift, drift_in_view, drift_with_partitions, refuse_drift};
pub use listing::{Interrupted, Listed, State, Status, backfill, status, version};
pub use packages::{PackageStatus, by_package, missing_packages};
pub use squashes::active_as_in;
pub use verify::{Mismatch, Verification, verify};
