//! A schema as a typed model, its dump, and the changes between two of them. Pure.

mod catalog;
mod change;
mod constants;
mod diff;
mod difference;
mod edit;
mod effect;
mod key;
mod metadata;
mod naming;
mod object;
mod objects;
mod order;
mod outline;
mod renames;
mod trace;

pub use catalog::{Catalog, is_default_privileges};
pub use change::{Change, Rename};
pub use constants::{Cell, ConstantRow, Constants};
pub use diff::{Rules, changes};
pub use difference::{Difference, line_diff};
pub use edit::{ColumnDef, Edit, IndexColumn, IndexDef, Literal, SchemaDef, TableDef, Type};
pub use effect::{Effect, Transition};
pub use key::{DEFAULT_SCHEMA, Key, Kind, without_public};
pub use metadata::{ColumnMetadata, EnumOption, Metadata, Relationship, TableName, Translator};
pub(crate) use metadata::{quoted, spelled};
pub use naming::Naming;
pub use object::{Column, Dependency, Object, Part, PartKind, Reference, Table};
pub use objects::Objects;
pub use outline::Outline;

pub use renames::RenameMap;

/// For `skip_serializing_if`: what is stored leaves out each field that has its default.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
