//! Migrations as files: decoding, layouts, order and checksums. No database.

mod backfill;
mod checksum;
mod decode;
pub mod directory;
mod document;
pub mod draft;
mod embedded;
mod file;
mod group;
pub mod language;
mod layouts;
pub mod limits;
mod locate;
mod markers;
mod model;
mod operation;
mod order;
mod packages;
mod placeholders;
mod replaced;
mod script;
mod set;
mod stamp;
mod usage;
mod version;

pub use backfill::Backfill;
pub use checksum::Checksum;
pub use decode::decode;
pub(crate) use decode::{at_line, decode_where, line_after};
pub use directory::read as read_files;
pub use document::{Document, Entry};
pub use embedded::Files;
pub use file::{SourceFile, has_known_ending};
pub use group::holds_migrations;
pub use layouts::Layout;
pub use limits::MAX_FILE_SIZE;
pub use model::Migration;
pub use operation::{Operation, Typed};
pub use packages::{MAIN, check_package_name, join_name, split_name};
pub use placeholders::Placeholders;
pub use replaced::Replaced;
pub use script::Script;
pub use set::Set;
pub use stamp::{Dumps, Stamp, Stamped};
pub use usage::Usage;
pub use version::Role;

#[cfg(test)]
mod tests;
