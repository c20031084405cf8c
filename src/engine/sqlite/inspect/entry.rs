//! A row of `sqlite_master`, and the object that its text gives before it is linked to the others.

use std::collections::BTreeSet;

use super::canonical::Scope;
use super::fact;
use crate::schema::{Dependency, Key, Kind, Object};
use crate::sql::Ident;

/// A row of `sqlite_master`.
pub struct Entry {
    pub kind: String,
    pub name: String,
    /// The table or view that it is or belongs to.
    pub owner: Ident,
    pub sql: String,
}

/// An object as its own text gives it. Its needs and references are names that may match nothing.
#[derive(Default)]
pub struct Parsed {
    pub object: Object,
    /// The names by which it may mean other objects.
    pub mentions: BTreeSet<Ident>,
    /// The tables in which a virtual table keeps its data.
    pub shadows: Vec<Ident>,
    pub uncovered: Option<String>,
}

impl Parsed {
    /// The object with the names of others as the catalog has them.
    pub fn linked<'a>(&self, find: &dyn Fn(&str) -> Option<&'a Object>) -> Object {
        let mut object = self.object.clone();
        let resolve = |need: &mut Dependency| find(&need.key.name).map(|found| need.key = found.key.clone()).is_some();
        object.needs.retain_mut(|need| resolve(need) && need.key != self.object.key);
        for part in &mut object.parts {
            part.needs.retain_mut(resolve);
            if let Some(reference) = &mut part.references
                && let Some(parent) = find(&reference.table.name)
            {
                reference.table = parent.key.clone();
                for name in &mut reference.columns {
                    if let Some(column) = Scope::of(parent).column(name) {
                        *name = column.to_owned();
                    }
                }
            }
        }
        object
    }
}

/// A dependency on whatever object has this name, to be resolved by [`Parsed::linked`].
pub fn need(name: &str) -> Dependency {
    Dependency::of(Key::new(Kind::Table, name))
}

/// Notes that `DROP COLUMN` may rewrite the object's text.
pub fn mark_quoted_strings(object: &mut Object) {
    object.facts.insert(fact::QUOTED_STRINGS.to_owned(), String::new());
}
