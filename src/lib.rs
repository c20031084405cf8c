//! instep keeps a database in step with a git branch.

pub mod config;
pub mod engine;
pub mod error;
pub mod migration;
pub mod schema;
pub mod sql;

pub use error::{Error, ErrorKind, Result};
