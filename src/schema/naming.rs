//! How the names that users write map to the keys of a catalog.

use super::{DEFAULT_SCHEMA, Key, Kind, TableName};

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

    /// The table's name, without its schema if that maps to plain names.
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
