//! The steps that take one catalog to another.

use serde::{Deserialize, Serialize};

use super::{Key, Object, Part};

/// One step between two catalogs. Inline parts travel with their object.
#[derive(Debug, Clone, Copy)]
pub enum Change<'a> {
    Create(&'a Object),
    /// Change an object in place. A table keeps its rows.
    Alter {
        from: &'a Object,
        to: &'a Object,
    },
    Drop(&'a Object),
    /// Create a part that is not inline.
    CreatePart(&'a Object, &'a Part),
    /// Drop a part that is not inline.
    DropPart(&'a Object, &'a Part),
}

/// A change of name. A comparison of two catalogs cannot see one, so it is recorded apart.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "of", rename_all = "snake_case")]
pub enum Rename {
    /// Of a table, type, sequence or schema, or its move to another schema.
    Object { from: Key, to: Key },
    /// Of a column.
    Column { table: Key, from: String, to: String },
    /// Of a label of an enum type.
    Label { key: Key, from: String, to: String },
}

impl Rename {
    /// This rename, with the key of the column's or label's owner changed.
    pub fn owned_by(&self, owner: impl Fn(&Key) -> Key) -> Self {
        let mut rename = self.clone();
        if let Self::Column { table: key, .. } | Self::Label { key, .. } = &mut rename {
            *key = owner(key);
        }
        rename
    }

    /// The rename that moves whatever has this one's new name out of the way, to `spare`.
    pub fn to_temp_name(&self, spare: String) -> Self {
        match self.clone() {
            Self::Object { to, .. } => Self::Object { to: Key { name: spare, ..to.clone() }, from: to },
            Self::Column { table, to, .. } => Self::Column { table, from: to, to: spare },
            Self::Label { key, to, .. } => Self::Label { key, from: to, to: spare },
        }
    }

    /// Takes account of `earlier`, if that has renamed the same thing.
    pub fn follow(&mut self, earlier: &Self) {
        match (self, earlier) {
            (Self::Object { from, .. }, Self::Object { from: old, to }) if from == old => from.clone_from(to),
            (Self::Column { table: key, from, .. }, Self::Column { table: owner, from: old, to })
            | (Self::Label { key, from, .. }, Self::Label { key: owner, from: old, to })
                if key == owner && from == old =>
            {
                from.clone_from(to);
            }
            _ => {}
        }
    }
}
