//! instep keeps a SQLite, PostgreSQL or MariaDB database in step with the code that uses it.
//!
//! Most of it is a command line. This library is for a Rust application that checks or migrates its
//! own database as it starts. It never prints and never exits. Turn off the default `cli` feature to
//! build it without clap and git2.
//!
//! ```no_run
//! use instep::{Instep, Model, Upgrader};
//!
//! # fn main() -> instep::Result<()> {
//! let instep = Instep::new("postgres://localhost/shop")?
//!     .migrations(instep::embed!("$CARGO_MANIFEST_DIR/examples/service/migrations"))
//!     .model(Model::new("visits", 1))
//!     .upgrader(Upgrader::new("visits", 0, 1, |db| db.execute("CREATE TABLE visits (path text)")));
//!
//! instep.deploy()?;
//! let check = instep.verify()?;
//! assert!(check.is_ok(), "{check}");
//! let _node = instep.register("web-1", |error| eprintln!("{error}"))?;
//! # Ok(())
//! # }
//! ```
//!
//! The items on this page are the whole API. The crate's hidden modules are public only for its own
//! binary and tests: they are not API, and may change in any release.

mod app;
mod aside;
mod clock;
mod error;
mod execute;
mod ledger;
mod leftover;
#[cfg(feature = "cli")]
mod partial;
mod plan;
mod protected;
mod rows;
mod site;
mod words;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod author;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod conflict;
#[doc(hidden)]
pub mod deploy;
#[doc(hidden)]
pub mod engine;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod git;
#[doc(hidden)]
pub mod migration;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod project;
#[doc(hidden)]
pub mod schema;
#[doc(hidden)]
pub mod sql;
#[doc(hidden)]
pub mod sync;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod update;

pub use app::{Check, Deployed, Instep, Problem, ProblemKind};
#[doc(inline)]
pub use deploy::NodeGuard;
#[doc(inline)]
pub use engine::{Row, Value};
pub use error::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use include_dir;
#[doc(inline)]
pub use migration::Files;
#[doc(inline)]
pub use sql::Dialect;
#[doc(inline)]
pub use sync::{Connection, Model, Upgrader};
