//! All the objects of one database.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Key, Kind, Object};
use crate::sql::Name;

/// A database's schema, without instep's own tables. A clone shares the objects.
#[derive(Debug, Clone, Default)]
pub struct Catalog {
    /// The objects, by key.
    pub objects: BTreeMap<Key, Arc<Object>>,
    /// What the database holds and the model does not cover, such as `publication audit`.
    pub uncovered: Vec<String>,
}

impl Catalog {
    /// The object with that key.
    pub fn get(&self, key: &Key) -> Option<&Object> {
        self.objects.get(key).map(Arc::as_ref)
    }

    /// Adds or replaces an object.
    pub fn insert(&mut self, object: impl Into<Arc<Object>>) {
        let object = object.into();
        self.objects.insert(object.key.clone(), object);
    }

    /// Every object, by kind and then by name.
    pub fn iter(&self) -> impl Iterator<Item = &Object> {
        self.objects.values().map(Arc::as_ref)
    }

    /// Every table, by name.
    pub fn tables(&self) -> impl Iterator<Item = &Object> {
        self.iter().filter(|object| object.key.kind == Kind::Table)
    }

    /// The objects that a statement may mean by `name`, whatever the search path and letter case.
    pub fn matching<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = &'a Object> {
        self.iter().filter(|object| {
            let schema = &object.key.schema;
            object.key.name.eq_ignore_ascii_case(&name.name)
                && (schema.is_empty() || name.schema.as_ref().is_none_or(|given| given == schema))
        })
    }

    /// The keys of the objects that one catalog lacks or that differ between the two.
    pub fn differing(&self, other: &Self) -> Vec<Key> {
        let changed = self.objects.iter().filter(|(key, ours)| {
            other.objects.get(key).is_none_or(|theirs| !Arc::ptr_eq(ours, theirs) && !ours.same(theirs))
        });
        let added = other.objects.iter().filter(|(key, _)| !self.objects.contains_key(key));
        let mut keys: Vec<Key> = changed.chain(added).map(|(key, _)| key.clone()).collect();
        keys.sort();
        keys
    }
}
