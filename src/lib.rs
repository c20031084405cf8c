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
//! The items on this page are the whole API.

// To work on instep, start with docs/architecture.md, which follows one `git switch` through these modules.

// The engines and the runner have parts that only the command line calls. The default build finds what nothing calls.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod app;
mod cache;
mod clock;
mod companion;
mod config;
mod database;
mod deploy;
mod dev;
mod engine;
mod error;
mod execute;
mod ledger;
mod leftover;
mod lint;
mod migration;
mod parallel;
mod plan;
mod protected;
mod rows;
mod schema;
mod scratch;
mod shelf;
mod site;
mod sql;
mod status;
mod sync;
mod words;

#[cfg(feature = "cli")]
mod author;
#[cfg(feature = "cli")]
mod bundle;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod conflict;
#[cfg(feature = "cli")]
mod git;
#[cfg(feature = "cli")]
mod hooks;
#[cfg(feature = "cli")]
mod partial;
#[cfg(feature = "cli")]
mod project;

pub use app::{Check, Deployed, Instep, Problem, ProblemKind};
pub use deploy::NodeGuard;
pub use engine::{Row, Value};
pub use error::{Error, ErrorKind, Result};
pub use execute::upgrade::{Connection, Model, Upgrader};
#[doc(hidden)]
pub use include_dir;
pub use migration::Files;
pub use sql::Dialect;

/// What `main.rs` and `tests/suite` call. It is not API, and may change in any release.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod internals {
    pub use crate::cli::main;

    pub mod config {
        pub use crate::config::Config;
    }
    pub mod deploy {
        pub use crate::deploy::{DeployOptions, Registration, Stamps, deploy, nodes};
    }
    pub mod engine {
        pub use crate::engine::{Access, Counters, DatabaseUrl, Engine, Mode, Options, Row, Value, connect, scratch};
    }
    pub mod git {
        pub use crate::git::{Repository, Source};
    }
    pub mod migration {
        pub use crate::migration::{
            Document, Entry, MAX_FILE_SIZE, Migration, Placeholders, Role, Set, SourceFile, Stamp, Usage, draft,
            language, read_files,
        };
    }
    pub mod schema {
        pub use crate::schema::{Catalog, ColumnDef, Edit, IndexDef, Key, Kind, Object, PartKind, Rename, TableName};
    }
    pub mod sql {
        pub use crate::sql::{Dialect, Hint, KEEP_COMMENTS, MAX_NESTING, Statement, TokenKind, ValuesList};
        pub use crate::sql::{assignments, body_hints, is_false_space, mentions, split, tokens};
    }
    pub mod sync {
        pub use crate::execute::{Event, Settings};
    }
}
