//! All the objects of one database.

use std::borrow::Cow;
use std::sync::Arc;

use imbl::ordmap::DiffItem;

use super::{Key, Kind, Metadata, Object, Objects, Part, PartKind, Rename};
use crate::sql::Name;

/// A database's schema, without instep's own tables. A clone shares the objects.
#[derive(Debug, Clone, Default)]
pub struct Catalog {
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

    /// [`Self::changed_keys`], and the keys of objects that differ only in spelling or in the order of parts.
    pub fn textually_changed_keys(&self, other: &Self) -> Vec<Key> {
        self.keys_unless(other, |a, b| a.same(b) && a.sql == b.sql && a.parts == b.parts)
    }

    /// The objects that are [textually changed](Self::textually_changed_keys) in `other`, as they are here.
    pub fn changed_objects(&self, other: &Self) -> Vec<(Key, Option<Arc<Object>>)> {
        self.textually_changed_keys(other)
            .into_iter()
            .map(|key| (key.clone(), self.objects.get(&key).cloned()))
            .collect()
    }

    fn keys_unless(&self, other: &Self, same: impl Fn(&Object, &Object) -> bool) -> Vec<Key> {
        let keys = self.objects.diff(&other.objects).filter_map(|item| match item {
            DiffItem::Add(key, _) | DiffItem::Remove(key, _) => Some(key),
            DiffItem::Update { old: (key, old), new: (_, new) } => (!same(old, new)).then_some(key),
        });
        keys.cloned().collect()
    }

    /// The schema as the engine knows it: without metadata, nominal schemas or rows.
    pub fn bare(&self) -> Cow<'_, Self> {
        let mut bare = Cow::Borrowed(self);
        for object in self.iter().filter(|object| object.is_overlaid()) {
            let plain = Object { metadata: Metadata::default(), constants: None, ..object.clone() };
            bare.to_mut().set(&object.key, (!object.is_nominal()).then(|| plain.into()));
        }
        bare
    }

    /// Replaces the metadata of an object.
    pub fn set_metadata(&mut self, key: &Key, metadata: Metadata) {
        if let Some(object) = self.get(key).filter(|object| object.metadata != metadata) {
            self.insert(Object { metadata, ..object.clone() });
        }
    }

    /// Gives each object the metadata that its namesake has in `source`, and takes its nominal schemas.
    pub fn take_metadata(&mut self, source: &Self) {
        self.objects.retain(|_, object| !object.is_nominal());
        let described: Vec<Key> = self.iter().filter(|it| !it.metadata.is_empty()).map(|it| it.key.clone()).collect();
        for key in described.iter().filter(|key| source.get(key).is_none_or(|it| it.metadata.is_empty())) {
            self.set_metadata(key, Metadata::default());
        }
        for object in source.iter().filter(|object| object.is_overlaid()) {
            if object.is_nominal() && self.get(&object.key).is_none() {
                self.insert(object.clone());
            }
            let mut metadata = object.metadata.clone();
            metadata.columns.retain(|name, _| self.get(&object.key).is_some_and(|it| it.column(name).is_some()));
            self.set_metadata(&object.key, metadata);
        }
    }

    /// Whether it has any metadata.
    pub fn has_metadata(&self) -> bool {
        self.objects.has_metadata()
    }

    /// This schema without privileges, which administrators change without migrations, and which are never drift.
    pub fn without_privileges(&self) -> Self {
        let mut catalog = self.clone();
        for object in self.iter() {
            if object.key.kind == Kind::Other && is_default_privileges(&object.sql) {
                catalog.set(&object.key, None);
            } else if object.parts.iter().any(Part::is_grant) {
                let parts = object.parts.iter().filter(|part| !part.is_grant()).cloned().collect();
                catalog.insert(Object { parts, ..object.clone() });
            }
        }
        catalog
    }

    /// This recorded schema with the partitions that `live` has gained and lost.
    ///
    /// Jobs create and drop partitions at run time with no migration, and that is never drift. On PostgreSQL a
    /// partition is a table of its own. On MariaDB it is an entry in its table's definition.
    pub fn with_partitions_of(&self, live: &Self) -> Self {
        let mut expected = self.clone();
        for key in self.changed_keys(live).iter().filter(|key| key.kind == Kind::Table) {
            let (recorded, found) = (self.get(key), live.get(key));
            if let Some((recorded, list)) = recorded.zip(found.and_then(Object::partition_list)) {
                expected.insert(recorded.with_partition_list(|own| own.replaced_by(&list)));
            } else if self.is_maintained(key, live) {
                expected.set(key, live.objects.get(key).cloned());
                // A job may keep its partitions in a schema of its own.
                let schema = Key::new(Kind::Schema, &key.schema);
                if found.is_some() && self.get(&schema).is_none() {
                    expected.set(&schema, live.objects.get(&schema).cloned());
                }
            }
        }
        expected
    }

    /// Whether a job may have taken the partition `key` from what this schema records to what `live` has.
    fn is_maintained(&self, key: &Key, live: &Self) -> bool {
        let (recorded, found) = (self.get(key), live.get(key));
        let Some(recorded) = recorded else {
            let mut ancestors = live.family(key).skip(1);
            return found.is_some_and(|it| it.partition_of().is_some()) && ancestors.any(|it| self.get(it).is_some());
        };
        let Some(parent) = recorded.partition_of() else { return false };
        match found {
            None if live.get(parent).is_none() => self.is_maintained(parent, live),
            None => recorded.is_retirable(),
            Some(detached) if detached.partition_of().is_none() => recorded.is_retirable(),
            // A partition takes its columns and indexes from its parent. If the parent is as recorded and
            // the partition's bounds or share of the parent are not, it was dropped and created again.
            Some(found) => {
                let attachment = |table: &Object| {
                    let mut parts = table.parts.iter().filter(|part| part.kind == PartKind::Setting);
                    parts
                        .find(|it| it.needs.iter().any(|need| need.key == *parent))
                        .map(|it| it.definition().to_owned())
                };
                found.partition_of() == Some(parent)
                    && Object::both_same(self.get(parent), live.get(parent))
                    && (recorded.column_types() != found.column_types() || attachment(recorded) != attachment(found))
            }
        }
    }
}

impl FromIterator<Arc<Object>> for Catalog {
    fn from_iter<I: IntoIterator<Item = Arc<Object>>>(objects: I) -> Self {
        let mut catalog = Self::default();
        catalog.objects.extend(objects);
        catalog
    }
}

/// Whether the SQL of an object does nothing but give default privileges.
pub fn is_default_privileges(sql: &str) -> bool {
    sql.starts_with("ALTER DEFAULT PRIVILEGES")
}
