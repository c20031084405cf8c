//! Makes a scratch database stand in for a real one: for its tenant, and for a role with limited rights.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::fact::{self, Facts};
use super::history::name_set;
use super::quote::{literal, names, quote};
use super::settings::Purpose;
use super::{Postgres, ddl, history, inspect, role};
use crate::Result;
use crate::engine::{History, Options, Schemas};
use crate::schema::{Catalog, Key, Kind, Object};
use crate::sql::{Token, TokenSlice};

/// Gives this scratch database the history of `real`, and for a tenant the objects that all tenants share.
pub(super) fn stand_in_for(db: &mut Postgres, mut real: Postgres, options: &Options) -> Result<()> {
    let history = real.history.clone();
    db.history.administered.clone_from(&history.administered);
    let creators = creators(&mut real.conn, history.tenant().unwrap_or("public"))?;
    admit_creators(db, &creators)?;
    // The server of a scratch URL may lack the role.
    if let Some(role) = real.role.name()
        && db.conn.attempt(&format!("SET ROLE {}", quote(role)))?
    {
        db.role = real.role.clone();
        db.settings.init(&mut db.conn, &db.server, &db.role, db.access, options)?;
    }
    let Some(tenant) = history.tenant() else { return Ok(()) };
    let shared = creatable_part(&mut db.conn, &shared_objects(&mut real)?)?;
    let statements = ddl::statements(&Catalog::default(), &shared);
    // What fails here depends on a tenant or on a missing right. A migration that needs it will say so.
    db.settings.with(&mut db.conn, Purpose::Define, |conn| {
        statements.iter().try_for_each(|sql| conn.attempt(sql).map(drop))
    })?;
    db.conn.execute(&format!("CREATE SCHEMA IF NOT EXISTS {}", quote(tenant)))?;
    for role in &creators {
        db.conn.attempt(&format!("GRANT ALL ON SCHEMA {} TO {}", quote(tenant), quote(role)))?;
    }
    db.conn.deallocate()?;
    db.history = history;
    Ok(())
}

/// The roles that work on this database, where there is more to them than the one that logs in: that one,
/// and those that it may switch to and that may create objects in `schema`.
fn creators(conn: &mut Connection, schema: &str) -> Result<BTreeSet<String>> {
    let sql = format!(
        "SELECT rolname AS name FROM pg_catalog.pg_roles
         WHERE (SELECT NOT rolsuper FROM pg_catalog.pg_roles WHERE rolname = session_user) AND oid >= 16384 AND {}
             AND (rolname IN (session_user, current_user)
                 OR has_schema_privilege(oid, (SELECT oid FROM pg_catalog.pg_namespace WHERE nspname = {}), 'CREATE'))",
        role::may_switch_to(conn, "oid"),
        literal(schema)
    );
    let roles = name_set(&conn.rows(&sql)?);
    Ok(if roles.len() > 1 { roles } else { BTreeSet::new() })
}

/// Lets these roles create objects here, as they may in the real database.
fn admit_creators(db: &mut Postgres, roles: &BTreeSet<String>) -> Result<()> {
    if roles.is_empty() {
        return Ok(());
    }
    let (database, owner) = (quote(db.scratch.as_ref().map_or("", |scratch| &scratch.name)), "pg_database_owner");
    let lacking = format!(
        "SELECT rolname AS name FROM pg_catalog.pg_roles WHERE rolname = ANY ({}) AND NOT (
             has_database_privilege(oid, current_database(), 'CREATE') AND has_schema_privilege(oid, 'public', 'CREATE'))",
        names(roles.iter().map(String::as_str))
    );
    let back = db.role.name().map_or("NONE".to_owned(), quote);
    let creator =
        db.conn.value("SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()")?;
    let creator = quote(&creator.unwrap_or_default());
    for role in name_set(&db.conn.rows(&lacking)?).iter().map(|role| quote(role)) {
        // A role that inherits nothing has an owner's rights only after a switch, also on the schema public.
        db.conn.attempt(&format!("SET ROLE {creator}; GRANT ALL ON DATABASE {database} TO {role}; SET ROLE {back}"))?;
        db.conn.attempt(&format!("SET ROLE {owner}; GRANT ALL ON SCHEMA public TO {role}; SET ROLE {back}"))?;
    }
    Ok(())
}

/// What a tenant's database holds outside all tenants. It leaves the connection with the default history.
fn shared_objects(db: &mut Postgres) -> Result<Catalog> {
    let user = db.conn.value("SELECT current_user")?.unwrap_or_default();
    let (mut others, _) = history::beyond_reach(&mut db.conn, &user)?;
    if let Schemas::Only(own) = &db.history.schemas {
        others.extend(own.iter().cloned());
    }
    db.conn.deallocate()?;
    db.history = History { schemas: Schemas::AllBut(others), ..History::WHOLE };
    let mut shared = inspect::read_catalog(db)?;
    // The empty schemas are tenants that have had no deploy yet, and there may be thousands.
    let used: BTreeSet<Key> = shared.iter().flat_map(Object::all_needs).map(|need| need.key.clone()).collect();
    shared.objects.retain(|key, _| key.kind != Kind::Schema || used.contains(key));
    Ok(shared)
}

/// `catalog` without what only a superuser could create here and nothing else needs, and without the owners
/// that this role cannot give objects to.
pub(super) fn creatable_part(conn: &mut Connection, catalog: &Catalog) -> Result<Catalog> {
    let mut part = catalog.clone();
    if conn.value("SELECT current_setting('is_superuser')")?.as_deref() == Some("on") {
        return Ok(part);
    }
    let extensions = names(catalog.objects.of_kind(Kind::Extension).map(|it| it.key.name.as_str()));
    let trusted = name_set(&conn.rows(&format!(
        "SELECT name FROM pg_catalog.pg_available_extension_versions
         WHERE name = ANY ({extensions}) AND (trusted OR NOT superuser)"
    ))?);
    let roles = "SELECT rolname AS name FROM pg_catalog.pg_roles WHERE pg_catalog.pg_has_role(oid, 'MEMBER')";
    let roles = name_set(&conn.rows(roles)?);
    let mut removed = BTreeSet::new();
    for object in catalog.iter() {
        let is_reserved = match object.fact(fact::WORD) {
            "EXTENSION" => !trusted.contains(&object.key.name) && !catalog.iter().any(|it| it.depends_on(&object.key)),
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
pub(super) fn asks_for_administered(db: &Postgres, words: &[Token]) -> bool {
    let name = || words.get(5).and_then(|name| name.identifier());
    db.scratch.as_ref().is_some_and(|scratch| !scratch.is_clone())
        && words.starts("CREATE EXTENSION IF NOT EXISTS")
        && name().is_some_and(|name| db.history.administered.contains(&name))
}

/// Runs a statement that [`asks_for_administered`], if the role may.
/// On the real database it does nothing, and so needs no right.
pub(super) fn install_if_allowed(conn: &mut Connection, sql: &str) -> Result<()> {
    match conn.atomically(|conn| conn.execute(sql)) {
        Err(error) if error.code() == Some("42501") => Ok(()),
        ran => ran,
    }
}
