//! A schema as a typed model, its dump, and the changes between two of them. Pure.

mod catalog;
mod change;
mod diff;
mod object;
mod order;

pub use catalog::Catalog;
pub use change::{Change, Rename};
pub use diff::{Rules, changes};
pub use object::{Column, Key, Kind, Need, Object, Part, PartKind, Reference, Table};
