//! A schema as a typed model, its dump, and the changes between two of them. Pure.

mod catalog;
mod change;
mod diff;
mod difference;
mod effect;
mod lineage;
mod metadata;
mod object;
mod order;
mod trace;

pub use catalog::Catalog;
pub use change::{Change, Rename};
pub use diff::{Rules, changes};
pub use difference::{Difference, line_diff};
pub use effect::{Effect, Transition};
pub use lineage::Lineage;
pub use metadata::{ColumnMetadata, EnumOption, Metadata, Relationship, TableName, Translator};
pub use object::{Column, Key, Kind, Need, Object, Part, PartKind, Reference, Table};
