//! Throwaway databases.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use url::Url;

use super::connection::{Connection, failed_with};
use super::quote::{literal, quote};
use super::server::Server;
use crate::engine::{Options, borrowed_scratch};
use crate::leftover::{Leftover, Note};
use crate::{Error, Result};

/// A database that is dropped with this value.
pub(super) struct Scratch {
    pub server: Server,
    pub name: String,
    /// The session that holds a borrowed database, which is emptied and not dropped.
    pub lease: Option<Connection>,
    pub _note: Option<Note>,
}

/// Scratch databases with no session in them, and none that is about to enter.
const ABANDONED: &str = r"
    SELECT datname AS name FROM pg_catalog.pg_database d
    WHERE datname ~ '^_instep_scratch_[0-9a-f]{16}$' AND pg_catalog.pg_has_role(datdba, 'USAGE') AND NOT EXISTS (
        SELECT FROM pg_catalog.pg_stat_activity a
        WHERE a.datid = d.oid AND a.usesysid IS NOT NULL OR a.application_name = d.datname)";

/// The clauses that give a new database this one's encoding and locale.
const LOCALE: &str = "
    SELECT concat(format('ENCODING %L LC_COLLATE %L LC_CTYPE %L', pg_encoding_to_char(encoding), datcollate, datctype),
        CASE j ->> 'datlocprovider' WHEN 'i' THEN ' LOCALE_PROVIDER icu ICU_LOCALE '
            WHEN 'b' THEN ' LOCALE_PROVIDER builtin BUILTIN_LOCALE ' END
            || quote_literal(coalesce(j ->> 'datlocale', j ->> 'daticulocale')),
        CASE WHEN j ->> 'datlocprovider' = 'c' THEN ' LOCALE_PROVIDER libc' END)
    FROM pg_catalog.pg_database d, to_jsonb(d) j WHERE datname = current_database()";

/// Whose this database is, and whether it has anything that emptying it would remove.
const TENANCY: &str = "
    SELECT pg_has_role(datdba, 'USAGE') AS owned,
        EXISTS (SELECT FROM pg_tables WHERE (schemaname, tablename) = ('_instep', 'lent')) AS marked,
        EXISTS (
            SELECT FROM pg_namespace WHERE nspname !~ '^(pg_|(public|information_schema)$)'
            UNION ALL SELECT FROM pg_depend
                WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace('public') AND deptype = 'n'
            UNION ALL SELECT FROM pg_extension WHERE oid >= 16384
            UNION ALL SELECT FROM pg_largeobject_metadata
            UNION ALL SELECT FROM pg_publication
            UNION ALL SELECT FROM pg_foreign_data_wrapper
            UNION ALL SELECT FROM pg_db_role_setting WHERE setdatabase = d.oid AND setrole = 0) AS inhabited
    FROM pg_database d WHERE datname = current_database()";

pub(super) fn create(server: &Server, options: &Options) -> Result<(Connection, Scratch)> {
    let name = format!("_instep_scratch_{:016x}", RandomState::new().hash_one(std::process::id()));
    let mut admin = server.open_any()?;
    if server.shares_sessions(&mut admin)? {
        return Err(super::server::pooler_error().context("cannot create a scratch database"));
    }
    // The name keeps other processes from sweeping the database away before it has a session.
    admin.execute(&format!("SET application_name = {}; SET statement_timeout = 0", literal(&name)))?;
    for stale in admin.rows(ABANDONED)? {
        // Another process may be sweeping too, and a leftover harms nothing.
        let _ = admin.execute(&format!("DROP DATABASE IF EXISTS {}", quote(stale.text("name"))));
    }
    let locale = admin.value(LOCALE)?.unwrap_or_default();
    let note = Leftover::Scratch { url: server.url().to_string(), name: name.clone() }.note();
    let created = admin.execute(&format!("CREATE DATABASE {} TEMPLATE template0 {locale}", quote(&name)));
    if failed_with(&created, "42501") {
        if let Some(url) = borrowed_scratch::url(options) {
            return borrow(server, Server::new(url, options)?.home(), options);
        }
        return Err(Error::refused("cannot create a scratch database: the role may not create databases")
            .hint("give the role CREATEDB, or name an empty database that it owns with --scratch-url URL"));
    }
    created.map_err(|error| error.context("cannot create a scratch database"))?;
    let scratch = Scratch { server: server.clone(), name, lease: None, _note: Some(note) };
    Ok((server.open(&scratch.name)?, scratch))
}

/// Drops the scratch database of a process that has ended, whatever the server is still doing for it.
pub(super) fn discard(url: &Url, options: &Options, name: &str) -> Result<()> {
    let mut admin = Server::new(url, options)?.open_any()?;
    let creator = format!("SELECT 1 FROM pg_catalog.pg_stat_activity WHERE application_name = {}", literal(name));
    let started = Instant::now();
    while admin.value(&creator)?.is_some() && started.elapsed() < options.connect_timeout {
        std::thread::sleep(Duration::from_millis(10));
    }
    admin.execute(&format!("DROP DATABASE IF EXISTS {} WITH (FORCE)", quote(name)))
}

fn borrow(server: &Server, name: &str, options: &Options) -> Result<(Connection, Scratch)> {
    if name == server.home() {
        return Err(borrowed_scratch::unfit(name, "it is the project's own"));
    }
    let (mut lease, wait) = (server.open(name)?, options.connect_timeout.as_millis().max(1));
    let locked = lease.execute(&format!("SET lock_timeout = {wait}; SELECT pg_advisory_lock(1768846198, 25968)"));
    if failed_with(&locked, "55P03") {
        return Err(borrowed_scratch::busy(name));
    }
    locked?;
    let rows = lease.rows(TENANCY)?;
    let is = |column: &str| rows.first().is_some_and(|row| row.flag(column));
    if !is("owned") {
        return Err(borrowed_scratch::unfit(name, "another role owns it"));
    }
    if is("marked") {
        empty(&mut lease, name)?;
    } else if is("inhabited") {
        return Err(borrowed_scratch::unfit(name, "it is not empty"));
    }
    lease.execute("CREATE SCHEMA _instep; CREATE TABLE _instep.lent ()")?;
    let scratch = Scratch { server: server.clone(), name: name.to_owned(), lease: Some(lease), _note: None };
    Ok((server.open(name)?, scratch))
}

/// Removes everything, the mark too, in one transaction.
fn empty(conn: &mut Connection, name: &str) -> Result<()> {
    let (script, name) = (include_str!("empty.sql"), quote(name));
    conn.execute(&format!("{script} CREATE SCHEMA IF NOT EXISTS public; ALTER DATABASE {name} RESET ALL; COMMIT"))
}

impl Scratch {
    /// A clone is contained like a scratch database, and may outlive its connection.
    pub fn is_clone(&self) -> bool {
        self.name.starts_with(crate::engine::backup_and_swap::CLONE_PREFIX)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.is_clone() {
            return;
        }
        // Whatever this leaves, the next scratch database sweeps away.
        if let Some(lease) = &mut self.lease {
            let _ = empty(lease, &self.name);
        } else if let Ok(mut admin) = self.server.open_any() {
            let drop = format!("DROP DATABASE IF EXISTS {}", quote(&self.name));
            let _ = admin.execute(&drop).or_else(|_| admin.execute(&format!("{drop} WITH (FORCE)")));
        }
    }
}
