//! A copy of the schema in a file, which spares the next run from reading it while no catalog has changed.
//!
//! The copy is labelled with a digest of the transactions that wrote each catalog row. That is taken at the
//! end of a run, so it would also cover what others did during the run. There is no copy if anyone else committed.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::engine::postgres::Postgres;
use crate::engine::postgres::quote::literal;
use crate::schema::{Catalog, Object};
use crate::{Result, clock};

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

/// What else it depends on: the server, the database with its owner, the role, and the names of roles.
const SURROUNDINGS: &str = "extract(epoch FROM pg_postmaster_start_time()), current_user, \
    (SELECT (oid, datdba) FROM pg_database WHERE datname = current_database()), \
    (SELECT sum(hashtext((oid, rolname, rolsuper)::text)) FROM pg_roles)";

/// What has been committed since a run read the schema.
#[derive(Default)]
pub(in crate::engine::postgres) struct Vigil {
    /// The server's snapshot from just before that.
    since: Option<String>,
    /// The transactions of this connection.
    pub own: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Memo {
    uncovered: Vec<String>,
    /// Each with its number and those of its columns, which its JSON leaves out.
    objects: Vec<(Arc<Object>, Option<u64>, Vec<Option<u64>>)>,
}

impl Memo {
    fn of(catalog: &Catalog) -> Self {
        let numbered = |it: &Arc<Object>| (it.clone(), it.id, it.columns().iter().map(|column| column.id).collect());
        Self { uncovered: catalog.uncovered.clone(), objects: catalog.objects.values().map(numbered).collect() }
    }

    fn into_catalog(self) -> Catalog {
        let objects = self.objects.into_iter().map(|(mut shared, id, ids)| {
            let object = Arc::make_mut(&mut shared);
            object.id = id;
            let columns = object.table.iter_mut().flat_map(|table| &mut table.columns);
            columns.zip(ids).for_each(|(column, id)| column.id = id);
            shared
        });
        Catalog { uncovered: self.uncovered, ..objects.collect() }
    }
}

impl Postgres {
    /// The copy in `file` if it still holds, and otherwise what the catalogs say.
    pub(in crate::engine::postgres) fn recall_catalog(&mut self, file: &Path) -> Result<Catalog> {
        self.vigil = Vigil { since: self.wire.value("SELECT pg_catalog.pg_current_snapshot()")?, own: Vec::new() };
        let text = fs::read_to_string(file).unwrap_or_default();
        let memo = text.split_once('\n').filter(|(label, _)| self.label().is_ok_and(|now| now == *label));
        match memo.and_then(|(_, json)| serde_json::from_str(json).ok()) {
            Some(memo) => Ok(Memo::into_catalog(memo)),
            None => self.read_catalog(),
        }
    }

    /// Writes the copy. It only saves time, so nothing that goes wrong here is an error.
    pub(in crate::engine::postgres) fn memorize_catalog(&mut self, file: &Path, catalog: &Catalog) {
        let Some(since) = self.vigil.since.take() else { return };
        let label = self.atomically(|this| Ok((this.label()?, this.has_been_alone(&since)?)));
        let _ = match (label, serde_json::to_string(&Memo::of(catalog))) {
            (Ok((label, true)), Ok(json)) => fs::write(file, format!("{label}\n{json}")),
            _ => fs::remove_file(file),
        };
    }

    /// One line that changes with the schema, and with the program that reads it.
    fn label(&mut self) -> Result<String> {
        let digests = CATALOGS
            .map(|(name, rows)| format!("(SELECT sum(hashtext(xmin::text)) FROM pg_catalog.{name} WHERE {rows})"));
        let sql = format!("SELECT hashtextextended(({SURROUNDINGS}, {})::text, 0)", digests.join(", "));
        Ok(format!("{} {:?}", self.wire.value(&sql)?.unwrap_or_default(), clock::built()))
    }

    /// Whether no other transaction of the server has committed a write since a snapshot.
    fn has_been_alone(&mut self, since: &str) -> Result<bool> {
        let (since, own) = (literal(since), literal(&format!("{{{}}}", self.vigil.own.join(","))));
        let sql = format!(
            "SELECT FROM (
                 SELECT pg_snapshot_xip({since})
                 UNION ALL
                 SELECT generate_series(pg_snapshot_xmax({since})::text::int8,
                     pg_snapshot_xmax(pg_current_snapshot())::text::int8 - 1)::text::xid8
             ) later (id)
             WHERE id <> ALL ({own}::xid8[]) AND pg_xact_status(id) = 'committed' LIMIT 1"
        );
        Ok(self.wire.rows(&sql)?.is_empty())
    }
}
