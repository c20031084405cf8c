//! instep keeps a database in step with a git branch.

#[cfg(feature = "cli")]
pub mod author;
#[cfg(feature = "cli")]
pub mod cli;
pub mod config;
pub mod engine;
pub mod error;
#[cfg(feature = "cli")]
pub mod git;
pub mod migration;
#[cfg(feature = "cli")]
pub mod project;
pub mod schema;
pub mod sql;

pub use error::{Error, ErrorKind, Result};
