//! Throwaway databases.

use std::hash::{BuildHasher, RandomState};

use super::quote::{literal, quote};
use super::server::Server;
use super::wire::Wire;
use crate::{Error, Result};

/// A database that is dropped with this value.
pub(super) struct Scratch {
    pub server: Server,
    pub name: String,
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

pub(super) fn create(server: &Server) -> Result<(Wire, Scratch)> {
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
    let created = admin.execute(&format!("CREATE DATABASE {} TEMPLATE template0 {locale}", quote(&name)));
    if admin.failed_with("42501") {
        return Err(Error::refused("cannot create a scratch database: the role may not create databases")
            .hint("give the role CREATEDB, or name a role that has it: instep init --scratch-url URL"));
    }
    created.map_err(|error| error.context("cannot create a scratch database"))?;
    let scratch = Scratch { server: server.clone(), name };
    Ok((server.open(&scratch.name)?, scratch))
}

impl Scratch {
    /// A clone is contained like a scratch database, and may outlive its connection.
    pub fn is_clone(&self) -> bool {
        self.name.starts_with(crate::engine::whole::CLONE_PREFIX)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if self.is_clone() {
            return;
        }
        // Whatever this leaves, the next scratch database sweeps away.
        if let Ok(mut admin) = self.server.open_any() {
            let drop = format!("DROP DATABASE IF EXISTS {}", quote(&self.name));
            let _ = admin.execute(&drop).or_else(|_| admin.execute(&format!("{drop} WITH (FORCE)")));
        }
    }
}
