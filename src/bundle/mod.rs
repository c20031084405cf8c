//! Update bundles: zips that bring migrations and files to a site that has no git.

mod archive;
mod disk;
mod entry;
mod files;
mod index;
mod install;
mod journal;
mod manifest;
mod pack;
mod plan;
mod preview;
mod remote;
mod site;

pub use index::is_sha256;
pub use install::{InstallOptions, Progress, install};
pub use journal::Installed;
pub use pack::{PackOptions, pack};
pub use preview::{Preview, preview};
pub use remote::{check, fetch};
pub use site::Site;
