//! What instep lays over the schema that an engine reports: metadata, and the rows of constants tables.

use std::borrow::Cow;

use super::{Catalog, DEFAULT_SCHEMA, Key, Kind, Metadata, Object, RenameMap, TableName};

/// How the table names of typed operations map to a database's keys.
#[derive(Debug, Clone, Default)]
pub struct Naming {
    /// The engine has schemas. Elsewhere `shop.orders` is the table `shop_orders`.
    pub has_schemas: bool,
    /// The schema that maps to plain names.
    pub default_schema: Option<String>,
    /// The tenant schema that plain names are in, in place of `public`.
    pub tenant: Option<String>,
}

impl Naming {
    /// Whether the tables of this schema have plain names.
    pub fn is_plain(&self, schema: &str) -> bool {
        [&self.default_schema, &self.tenant].iter().any(|plain| plain.as_deref() == Some(schema))
            || schema == DEFAULT_SCHEMA
    }

    /// The same name, without a schema that says nothing.
    pub fn shortest(&self, table: &TableName) -> TableName {
        TableName { schema: table.schema.clone().filter(|schema| !self.is_plain(schema)), name: table.name.clone() }
    }

    /// The key of a table.
    pub fn key(&self, table: &TableName) -> Key {
        match table.schema.as_ref().filter(|schema| !self.is_plain(schema)) {
            None => Key { schema: self.tenant.clone().unwrap_or_default(), ..Key::new(Kind::Table, &table.name) },
            Some(schema) if self.has_schemas => Key { schema: schema.clone(), ..Key::new(Kind::Table, &table.name) },
            Some(schema) => Key::new(Kind::Table, format!("{schema}_{}", table.name)),
        }
    }

    /// The key of a table that is written `table` or `schema.table`.
    pub fn key_of(&self, text: &str) -> Key {
        let (schema, name) =
            text.split_once('.').map_or((None, text), |(schema, name)| (Some(schema.to_owned()), name));
        self.key(&TableName { schema, name: name.to_owned() })
    }
}

impl Object {
    /// Whether it exists in the ledger alone, as a schema does on an engine that has none.
    pub fn is_nominal(&self) -> bool {
        self.key.kind == Kind::Schema && self.sql.is_empty()
    }

    fn is_overlaid(&self) -> bool {
        self.constants.is_some() || !self.metadata.is_empty() || self.is_nominal()
    }
}

impl Catalog {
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

    /// Takes the metadata of an earlier schema through its renames. What was dropped takes its own along,
    /// and ends the relationships that pointed at it.
    pub fn carry_metadata(&mut self, before: &Self, lineage: &RenameMap, naming: &Naming) {
        let mut carried: Self = before.objects.values().filter(|object| object.is_nominal()).cloned().collect();
        for old in before.iter().filter(|object| !object.metadata.is_empty()) {
            let Some(new) = lineage.successor(&old.key, self) else { continue };
            let columns = old.metadata.columns.iter().filter_map(|(name, column)| {
                let mut column = column.clone();
                column.references = column.references.take().and_then(|mut to| {
                    let key = naming.key(&to.table);
                    if before.get(&key).is_some_and(|parent| parent.column(&to.column).is_some()) {
                        let parent = lineage.successor(&key, self)?;
                        to.column = parent.column(lineage.column(&key, &to.column)?)?.name.clone();
                        if parent.key != key {
                            to.table = TableName::of(&parent.key);
                        }
                    }
                    Some(to)
                });
                Some((lineage.column(&old.key, name)?.to_owned(), column)).filter(|(_, column)| !column.is_empty())
            });
            let metadata = Metadata { display: old.metadata.display.clone(), columns: columns.collect() };
            carried.insert(Object { metadata, ..new.clone() });
        }
        self.take_metadata(&carried);
    }
}

/// A name that a user wrote, as a [`Key`] shows it: without the schema `public`.
pub fn without_public(name: &str) -> &str {
    name.strip_prefix("public.").unwrap_or(name)
}
