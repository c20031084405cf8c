//! The one wrapper around git. It asks libgit2 first, and the git command for whatever libgit2
//! cannot open or read: reftable, SHA-256, a split or sparse index, a partial clone's missing blobs.

mod command;
mod exclude;
mod history;
mod repository;
mod status;
mod tree;

pub use exclude::*;
pub use history::*;
pub use repository::{Repository, resolve};
pub use status::*;
pub use tree::{ObjectId, Source};
