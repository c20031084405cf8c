//! Tells whether the cached schema is current. It is while each catalog row was last written by the same transaction.
//!
//! The digest of those transactions is taken at the end of a run, so it would also cover what others did
//! during the run. There is no copy if anyone else committed.

use std::path::Path;

use crate::Result;
use crate::cache::schema as schema_cache;
use crate::engine::History;
use crate::engine::postgres::Postgres;
use crate::engine::postgres::connection::Connection;
use crate::engine::postgres::quote::literal;
use crate::schema::Catalog;

/// The catalogs that the text of any object depends on. The large ones have a condition for the users' rows.
const CATALOGS: [(&str, &str); 28] = [
    ("pg_class", "oid >= 16384"),
    ("pg_attribute", "attrelid >= 16384 AND attnum > 0"),
    ("pg_type", "oid >= 16384"),
    ("pg_proc", "oid >= 16384"),
    ("pg_operator", "oid >= 16384"),
    ("pg_collation", "oid >= 16384"),
    ("pg_depend", "objid >= 16384"),
    ("pg_description", "objoid >= 16384"),
    ("pg_index", "indisvalid"),
    ("pg_constraint", "true"),
    ("pg_attrdef", "true"),
    ("pg_inherits", "true"),
    ("pg_sequence", "true"),
    ("pg_trigger", "true"),
    ("pg_rewrite", "true"),
    ("pg_policy", "true"),
    ("pg_statistic_ext", "true"),
    ("pg_namespace", "true"),
    ("pg_extension", "true"),
    ("pg_enum", "true"),
    ("pg_cast", "true"),
    ("pg_opclass", "true"),
    ("pg_ts_config", "true"),
    ("pg_ts_config_map", "true"),
    ("pg_ts_dict", "true"),
    ("pg_event_trigger", "true"),
    ("pg_default_acl", "true"),
    ("pg_auth_members", "true"),
];

/// What else an object's text depends on: the server, the database with its owner, the role, and the names of roles.
const SURROUNDINGS: &str = "extract(epoch FROM pg_postmaster_start_time()), current_user, \
    (SELECT (oid, datdba) FROM pg_database WHERE datname = current_database()), \
    (SELECT sum(hashtext((oid, rolname, rolsuper)::text)) FROM pg_roles)";

/// What has been committed since a run read the schema.
#[derive(Default)]
pub(in crate::engine::postgres) struct CommitWatch {
    /// The server's snapshot from just before the schema was read.
    since: Option<String>,
    /// The transactions of this connection.
    pub own: Vec<String>,
}

impl CommitWatch {
    /// Whether no other transaction of the server has committed a write since a snapshot.
    fn has_been_alone(&self, conn: &mut Connection, since: &str) -> Result<bool> {
        let (since, own) = (literal(since), literal(&format!("{{{}}}", self.own.join(","))));
        let sql = format!(
            "SELECT FROM (
                 SELECT pg_snapshot_xip({since})
                 UNION ALL
                 SELECT generate_series(pg_snapshot_xmax({since})::text::int8,
                     pg_snapshot_xmax(pg_current_snapshot())::text::int8 - 1)::text::xid8
             ) later (id)
             WHERE id <> ALL ({own}::xid8[]) AND pg_xact_status(id) = 'committed' LIMIT 1"
        );
        Ok(conn.rows(&sql)?.is_empty())
    }
}

/// The copy in `file` if it still holds, and otherwise what the catalogs say.
pub(in crate::engine::postgres) fn read_catalog_cached(db: &mut Postgres, file: &Path) -> Result<Catalog> {
    db.commit_watch = CommitWatch { since: db.conn.value("SELECT pg_catalog.pg_current_snapshot()")?, own: Vec::new() };
    schema_cache::read(file, || label(&mut db.conn, &db.history).ok()).map_or_else(|| super::read_catalog(db), Ok)
}

pub(in crate::engine::postgres) fn save_catalog_cache(db: &mut Postgres, file: &Path, catalog: &Catalog) {
    let Some(since) = db.commit_watch.since.take() else { return };
    let label = |conn: &mut Connection| {
        let label = label(conn, &db.history)?;
        Ok(db.commit_watch.has_been_alone(conn, &since)?.then_some(label))
    };
    schema_cache::write(file, || db.conn.atomically(label).ok().flatten(), catalog);
}

/// Text that changes with the schema.
fn label(conn: &mut Connection, history: &History) -> Result<String> {
    let digests =
        CATALOGS.map(|(name, rows)| format!("(SELECT sum(hashtext(xmin::text)) FROM pg_catalog.{name} WHERE {rows})"));
    let sql = format!("SELECT hashtextextended(({SURROUNDINGS}, {})::text, 0)", digests.join(", "));
    Ok(format!("{} {:?}", conn.value(&sql)?.unwrap_or_default(), history.schemas))
}
