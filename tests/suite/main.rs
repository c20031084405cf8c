//! The integration tests, linked once.

#[macro_use]
#[allow(dead_code, unused_imports, unused_macros)]
mod support;

mod adopt;
mod alter;
mod authoring;
mod bundles;
mod cell_walk;
mod compat;
mod conflict;
mod crash;
mod deploy;
mod engine_mysql;
mod engine_postgres;
mod engine_sqlite;
#[cfg(target_os = "linux")]
mod faults;
mod git;
mod hints;
mod hooks;
mod init;
mod input;
mod layers;
mod library;
mod load;
mod packages;
mod partitions;
mod returns;
mod rolling;
mod save;
#[cfg(target_os = "linux")]
mod schema_memo;
mod shelf;
mod trace;
mod undo;
mod undo_schema;
mod versions;
mod walk;
