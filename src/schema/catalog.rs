//! All the objects of one database.

use std::sync::Arc;

use imbl::ordmap::DiffItem;

use super::{Key, Kind, Object, Objects, Rename};
use crate::sql::Name;

/// A database's schema, without instep's own tables. A clone shares the objects.
#[derive(Debug, Clone, Default)]
pub struct Catalog {
    /// The objects, by key.
    pub objects: Objects,
    /// What the database holds and the model does not cover, such as `publication audit`.
    pub uncovered: Vec<String>,
}

impl Catalog {
    /// How an entry of `uncovered` starts that names a kind of object which the role cannot list.
    pub const HIDDEN: &str = "hidden: ";

    /// The kinds of object that the role cannot list, such as `routines`.
    pub fn hidden(&self) -> impl Iterator<Item = &str> {
        self.uncovered.iter().filter_map(|entry| entry.strip_prefix(Self::HIDDEN))
    }

    /// A warning for each thing that the model does not cover.
    pub fn untracked_warnings(&self) -> impl Iterator<Item = String> {
        let uncovered = self.uncovered.iter().filter(|what| !what.starts_with(Self::HIDDEN));
        uncovered.map(|what| format!("instep does not track {what}, and cannot undo changes to it"))
    }

    /// The object with that key.
    pub fn get(&self, key: &Key) -> Option<&Object> {
        self.objects.get(key).map(Arc::as_ref)
    }

    /// Adds or replaces an object.
    pub fn insert(&mut self, object: impl Into<Arc<Object>>) {
        let object = object.into();
        self.objects.insert(object.key.clone(), object);
    }

    /// Adds, replaces or removes an object.
    pub fn set(&mut self, key: &Key, object: Option<Arc<Object>>) {
        match object {
            Some(object) => self.objects.insert(key.clone(), object),
            None => drop(self.objects.remove(key)),
        }
    }

    /// Every object, by kind and then by name.
    pub fn iter(&self) -> impl Iterator<Item = &Object> {
        self.objects.values().map(Arc::as_ref)
    }

    /// Every table, by name.
    pub fn tables(&self) -> impl Iterator<Item = &Object> {
        self.objects.of_kind(Kind::Table)
    }

    /// The objects that a statement may mean by `name`, whatever the search path and letter case.
    pub fn matching<'a>(&'a self, name: &'a Name) -> impl Iterator<Item = &'a Object> {
        self.objects.called(&name.name).filter(|object| {
            let schema = &object.key.schema;
            schema.is_empty() || name.schema.as_ref().is_none_or(|given| given == schema)
        })
    }

    /// The table that a statement most likely means by `name`.
    pub fn table_called<'a>(&'a self, name: &Name) -> Option<&'a Object> {
        let schema = name.schema.as_deref().unwrap_or_default();
        let exact = self.get(&Key { schema: schema.to_owned(), ..Key::new(Kind::Table, &name.name) });
        exact.or_else(|| self.get(&self.matching(name).find(|object| object.key.kind == Kind::Table)?.key))
    }

    /// A table, and the tables without rows of their own that it is a partition of.
    pub fn family<'a>(&'a self, key: &Key) -> impl Iterator<Item = &'a Key> + use<'a> {
        let parent = move |table: &&'a Object| {
            let mut parents = table.parents().iter().filter_map(|key| self.get(key));
            parents.find(|parent| !parent.holds_rows())
        };
        std::iter::successors(self.get(key), parent).map(|table| &table.key)
    }

    /// Whether what `rename` renames exists.
    pub fn has_source_of(&self, rename: &Rename) -> bool {
        match rename {
            Rename::Object { from, .. } => self.get(from).is_some(),
            Rename::Column { table, from, .. } => self.get(table).is_some_and(|table| table.column(from).is_some()),
            Rename::Label { key, from, .. } => self.get(key).is_some_and(|object| object.labels.contains(from)),
        }
    }

    /// The keys of the objects that one catalog lacks or that differ between the two.
    pub fn changed_keys(&self, other: &Self) -> Vec<Key> {
        self.keys_unless(other, Object::same)
    }

    /// The [changed keys](Self::changed_keys), and those of objects that differ only in spelling or in the order of parts.
    pub fn textually_changed_keys(&self, other: &Self) -> Vec<Key> {
        self.keys_unless(other, |a, b| a.same(b) && a.sql == b.sql && a.parts == b.parts)
    }

    fn keys_unless(&self, other: &Self, same: impl Fn(&Object, &Object) -> bool) -> Vec<Key> {
        let keys = self.objects.diff(&other.objects).filter_map(|item| match item {
            DiffItem::Add(key, _) | DiffItem::Remove(key, _) => Some(key),
            DiffItem::Update { old: (key, old), new: (_, new) } => (!same(old, new)).then_some(key),
        });
        keys.cloned().collect()
    }
}

impl FromIterator<Arc<Object>> for Catalog {
    fn from_iter<I: IntoIterator<Item = Arc<Object>>>(objects: I) -> Self {
        let mut catalog = Self::default();
        catalog.objects.extend(objects);
        catalog
    }
}
