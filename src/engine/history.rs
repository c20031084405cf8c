//! Which part of a database a connection's ledger is about.
//!
//! A database has a default history. On PostgreSQL, each tenant schema can have one of its own.

use std::collections::BTreeSet;

use crate::schema::{Catalog, Key, Kind, Object};

/// The history that a connection reads and writes.
#[derive(Debug, Clone)]
pub struct History {
    /// The schema in which a migration's unqualified names are created, unless that is `public`.
    pub home: Option<String>,
    /// The schemas that it covers.
    pub schemas: Schemas,
    /// The extensions that an administrator installed, and that the ledger's owner can neither change nor drop.
    pub administered: BTreeSet<String>,
}

/// The schemas that a history covers.
#[derive(Debug, Clone)]
pub enum Schemas {
    /// The default history covers all but these: the tenants, and those that are closed to the ledger's owner.
    AllBut(BTreeSet<String>),
    /// A tenant's history covers its home schema, and those that its migrations created.
    Only(BTreeSet<String>),
}

impl History {
    /// The default history of a database with no tenants.
    pub const WHOLE: Self =
        Self { home: None, schemas: Schemas::AllBut(BTreeSet::new()), administered: BTreeSet::new() };

    /// The schema whose own history this is.
    pub fn tenant(&self) -> Option<&str> {
        self.home.as_deref().filter(|_| matches!(self.schemas, Schemas::Only(_)))
    }

    /// Whether it covers a schema, named as in a [`Key`].
    pub fn covers(&self, schema: &str) -> bool {
        match &self.schemas {
            Schemas::AllBut(others) => !others.contains(schema),
            Schemas::Only(own) => own.contains(schema),
        }
    }

    /// Whether a recorded object is in a schema that has left this history, as a new tenant leaves the default one.
    pub fn has_lost(&self, object: &Object) -> bool {
        let Schemas::AllBut(others) = &self.schemas else { return false };
        let is_other = |key: &Key| key.kind == Kind::Schema && others.contains(&key.name);
        match object.key.kind {
            Kind::Schema => is_other(&object.key),
            // Their keys name no schema.
            Kind::Extension | Kind::Other => object.needs.iter().any(|need| is_other(&need.key)),
            _ => others.contains(&object.key.schema),
        }
    }

    /// Whether an object is in a schema that `recorded` knows nothing of, while this history serves another one.
    /// Such a schema is a tenant that has had no deploy yet.
    pub fn is_in_new_tenant(&self, key: &Key, recorded: &Catalog) -> bool {
        let schema = if key.kind == Kind::Schema { &key.name } else { &key.schema };
        let is_new = !schema.is_empty() && recorded.get(&Key::new(Kind::Schema, schema)).is_none();
        is_new && self.home.as_ref().is_some_and(|home| home != schema)
    }

    /// Whether an administrator provides this object, so that no migration has to: an extension, or a tenant's schema.
    pub fn is_provided(&self, key: &Key) -> bool {
        match key.kind {
            Kind::Extension => self.administered.contains(&key.name),
            Kind::Schema => self.tenant() == Some(&key.name),
            _ => false,
        }
    }
}
