//! Migrations as files: decoding, layouts, order and checksums. No database.

mod backfill;
mod checksum;
mod decode;
mod directory;
mod document;
mod draft;
mod embedded;
mod group;
mod json;
pub mod language;
mod layout;
pub mod limits;
mod locate;
mod markers;
mod model;
mod order;
mod packages;
mod placeholders;
mod renumber;
mod replaced;
mod script;
mod set;
mod stamp;
mod unchanged;
mod usage;

pub use backfill::Backfill;
pub use checksum::Checksum;
pub use decode::decode;
pub(crate) use decode::{at_line, decode_where, line_after};
#[cfg(feature = "cli")]
pub use directory::may_matter;
pub use directory::read as read_files;
pub use document::{Document, Entry};
pub use embedded::Files;
pub use layout::Layout;
pub use limits::MAX_FILE_SIZE;
pub use model::{Migration, Operation, Role, SourceFile, Typed};
pub use packages::{MAIN, check_package_name, holds_migrations, join_name, split_name};
pub use placeholders::Placeholders;
pub use replaced::Replaced;
pub use script::Script;
pub use set::Set;
pub use stamp::{Dumps, Stamp, Stamped};
pub use unchanged::{Copies, stat as stat_files};
pub use usage::Usage;

#[cfg(test)]
mod tests;
