//! Makes a scratch database stand in for a real one: for its tenant, and for a role with limited rights.

use std::collections::BTreeSet;

use super::fact::{self, Facts};
use super::history::name_set;
use super::quote::{literal, names, quote};
use super::settings::Purpose;
use super::{Postgres, ddl};
use crate::engine::{History, Options, Schemas};
use crate::schema::{Catalog, Key, Kind, Object};
use crate::sql::{Token, TokenSlice};
use crate::{ErrorKind, Result};

impl Postgres {
    /// Gives this scratch database the history of `real`, and for a tenant the objects that all tenants share.
    pub(super) fn stand_in_for(&mut self, mut real: Self, options: &Options) -> Result<()> {
        let history = real.history.clone();
        self.history.administered.clone_from(&history.administered);
        let creators = real.creators(history.tenant().unwrap_or("public"))?;
        self.admit_creators(&creators)?;
        // The server of a scratch URL may lack the role.
        if let Some(role) = real.role.name()
            && self.attempt(&format!("SET ROLE {}", quote(role)))?
        {
            self.role = real.role.clone();
            self.init_settings(options)?;
        }
        let Some(tenant) = history.tenant() else { return Ok(()) };
        let shared = self.creatable_part(&real.shared_objects()?)?;
        let statements = ddl::statements(&Catalog::default(), &shared);
        // What fails here depends on a tenant or on a missing right. A migration that needs it will say so.
        self.with_settings(Purpose::Define, |this| statements.iter().try_for_each(|sql| this.attempt(sql).map(drop)))?;
        self.conn.execute(&format!("CREATE SCHEMA IF NOT EXISTS {}", quote(tenant)))?;
        for role in &creators {
            self.attempt(&format!("GRANT ALL ON SCHEMA {} TO {}", quote(tenant), quote(role)))?;
        }
        self.deallocate()?;
        self.history = history;
        Ok(())
    }

    /// The roles that work on this database, where there is more to them than the one that logs in: that one,
    /// and those that it may switch to and that may create objects in `schema`.
    fn creators(&mut self, schema: &str) -> Result<BTreeSet<String>> {
        let sql = format!(
            "SELECT rolname AS name FROM pg_catalog.pg_roles
             WHERE (SELECT NOT rolsuper FROM pg_catalog.pg_roles WHERE rolname = session_user) AND oid >= 16384 AND {}
                 AND (rolname IN (session_user, current_user)
                     OR has_schema_privilege(oid, (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = {}), 'CREATE'))",
            self.may_switch_to("oid"),
            literal(schema)
        );
        let roles = name_set(&self.conn.rows(&sql)?);
        Ok(if roles.len() > 1 { roles } else { BTreeSet::new() })
    }

    /// Lets these roles create objects here, as they may in the real database.
    fn admit_creators(&mut self, roles: &BTreeSet<String>) -> Result<()> {
        if roles.is_empty() {
            return Ok(());
        }
        let (database, owner) = (quote(self.scratch.as_ref().map_or("", |scratch| &scratch.name)), "pg_database_owner");
        let lacking = format!(
            "SELECT rolname AS name FROM pg_catalog.pg_roles WHERE rolname = ANY ({}) AND NOT (
                 has_database_privilege(oid, current_database(), 'CREATE') AND has_schema_privilege(oid, 'public', 'CREATE'))",
            names(roles.iter().map(String::as_str))
        );
        let back = self.role.name().map_or("NONE".to_owned(), quote);
        let creator =
            self.conn.value("SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()")?;
        let creator = quote(&creator.unwrap_or_default());
        for role in name_set(&self.conn.rows(&lacking)?).iter().map(|role| quote(role)) {
            // A role that inherits nothing has an owner's rights only after a switch, also on the schema public.
            self.attempt(&format!("SET ROLE {creator}; GRANT ALL ON DATABASE {database} TO {role}; SET ROLE {back}"))?;
            self.attempt(&format!("SET ROLE {owner}; GRANT ALL ON SCHEMA public TO {role}; SET ROLE {back}"))?;
        }
        Ok(())
    }

    /// Runs statements outside a transaction, and says whether the server took them.
    fn attempt(&mut self, sql: &str) -> Result<bool> {
        match self.conn.execute(sql) {
            Err(error) if error.kind() == ErrorKind::Connection => Err(error),
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// What a tenant's database holds outside all tenants. It leaves the connection with the default history.
    fn shared_objects(&mut self) -> Result<Catalog> {
        let user = self.conn.value("SELECT current_user")?.unwrap_or_default();
        let (mut others, _) = self.beyond_reach(&user)?;
        if let Schemas::Only(own) = &self.history.schemas {
            others.extend(own.iter().cloned());
        }
        self.deallocate()?;
        self.history = History { schemas: Schemas::AllBut(others), ..History::WHOLE };
        let mut shared = self.read_catalog()?;
        // The empty schemas are tenants that have had no deploy yet, and there may be thousands.
        let used: BTreeSet<Key> = shared.iter().flat_map(Object::all_needs).map(|need| need.key.clone()).collect();
        shared.objects.retain(|key, _| key.kind != Kind::Schema || used.contains(key));
        Ok(shared)
    }

    /// `catalog` without what only a superuser could create here and nothing else needs, and without the owners
    /// that this role cannot give objects to.
    pub(super) fn creatable_part(&mut self, catalog: &Catalog) -> Result<Catalog> {
        let mut part = catalog.clone();
        if self.conn.value("SELECT current_setting('is_superuser')")?.as_deref() == Some("on") {
            return Ok(part);
        }
        let extensions = names(catalog.objects.of_kind(Kind::Extension).map(|it| it.key.name.as_str()));
        let trusted = name_set(&self.conn.rows(&format!(
            "SELECT name FROM pg_catalog.pg_available_extension_versions
             WHERE name = ANY ({extensions}) AND (trusted OR NOT superuser)"
        ))?);
        let roles = "SELECT rolname AS name FROM pg_catalog.pg_roles WHERE pg_catalog.pg_has_role(oid, 'MEMBER')";
        let roles = name_set(&self.conn.rows(roles)?);
        let mut removed = BTreeSet::new();
        for object in catalog.iter() {
            let is_reserved = match object.fact(fact::WORD) {
                "EXTENSION" => {
                    !trusted.contains(&object.key.name) && !catalog.iter().any(|it| it.depends_on(&object.key))
                }
                "EVENT TRIGGER" => true,
                "DEFAULT PRIVILEGES" => !object.has(fact::ALTERABLE),
                _ => false,
            };
            if is_reserved {
                removed.insert(&object.key);
            } else if object.has(fact::OWNER) && !roles.contains(object.fact(fact::OWNER)) {
                part.objects.edit(&object.key, |object| drop(object.facts.remove(fact::OWNER)));
            }
        }
        part.objects.retain(|key, _| !removed.contains(key));
        Ok(part)
    }

    /// Whether a statement on a scratch database asks for an extension that an administrator gave the real one.
    pub(super) fn asks_for_administered(&self, words: &[Token]) -> bool {
        let name = || words.get(5).and_then(|name| name.identifier());
        self.scratch.as_ref().is_some_and(|scratch| !scratch.is_clone())
            && words.starts("CREATE EXTENSION IF NOT EXISTS")
            && name().is_some_and(|name| self.history.administered.contains(&name))
    }

    /// Runs such a statement if the role may. On the real database it does nothing, and so needs no right.
    pub(super) fn install_if_allowed(&mut self, sql: &str) -> Result<()> {
        match self.atomically(|this| this.conn.execute(sql)) {
            Err(error) if error.code() == Some("42501") => Ok(()),
            ran => ran,
        }
    }
}
