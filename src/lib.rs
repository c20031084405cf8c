//! instep keeps a database in step with a git branch.

#[cfg(feature = "cli")]
pub mod author;
#[cfg(feature = "cli")]
pub mod cli;
pub mod config;
#[cfg(feature = "cli")]
pub mod conflict;
pub mod deploy;
pub mod engine;
pub mod error;
#[cfg(feature = "cli")]
pub mod git;
mod ledger;
pub mod migration;
#[cfg(feature = "cli")]
pub mod project;
mod rows;
pub mod schema;
pub mod sql;
pub mod sync;
mod words;

pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use include_dir;
pub use migration::Files;
