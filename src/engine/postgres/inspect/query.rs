//! The catalog queries. Each is prepared on first use, because planning costs more than running.

use std::fmt::Write;

use super::row_cache::WATCHED;
use crate::Result;
use crate::engine::postgres::connection::{Connection, Record};
use crate::engine::postgres::quote::names;
use crate::engine::postgres::settings::Frame;
use crate::engine::{History, Schemas};

/// A query with its name.
#[derive(Clone, Copy)]
pub(super) struct Query(&'static str, &'static str);

macro_rules! queries {
    ($($constant:ident = $file:literal),+ $(,)?) => {$(
        pub(super) const $constant: Query = Query($file, include_str!(concat!("queries/", $file, ".sql")));
    )+};
}

queries! {
    SESSION = "session",
    FIND_ALL = "find_all",
    FIND_NAMED = "find_named",
    RELATIONS = "relations",
    COLUMNS = "columns",
    CONSTRAINTS = "constraints",
    INDEXES = "indexes",
    ATTACHMENTS = "attachments",
    NEEDS = "needs",
    COMMENTS = "comments",
    CONTAINERS = "containers",
    TYPES = "types",
    TYPE_PARTS = "type_parts",
    ROUTINES = "routines",
    OTHERS = "others",
    DEFAULT_PRIVILEGES = "default_privileges",
    UNCOVERED = "uncovered",
}

/// The queries about relations, in the order in which their rows are kept.
pub(super) const OF_RELATIONS: [Query; 5] = [RELATIONS, COLUMNS, CONSTRAINTS, INDEXES, ATTACHMENTS];

/// What `{tracked}` stands for: `o` is a relation that the model covers. An undo renames objects to `_instep_old_N`.
const TRACKED: &str = "o.relkind IN ('r', 'p', 'v', 'm', 'S') AND o.relpersistence <> 't' \
    AND o.relnamespace IS DISTINCT FROM (SELECT to_regnamespace('_instep')) \
    AND (NOT starts_with(o.relname, '_instep_') OR starts_with(o.relname, '_instep_old_')) AND {own}";

/// What `{own}` stands for: a user made `o`, and not as a piece of an extension or another object.
const OWN: &str = "o.oid >= 16384 AND {covered} AND NOT EXISTS (SELECT FROM pg_depend \
    WHERE classid = o.tableoid AND objid = o.oid AND objsubid = 0 AND deptype IN ('e', 'i') OFFSET 0)";

/// What `{covered}` stands for in a tenant's history: `o` is one of its schemas, or is in one. Most catalogs have
/// no index by schema, so this goes through `pg_depend`, and costs the same however many tenants there are.
const IN_TENANT: &str = "o.oid = ANY ({schemas} || ARRAY(SELECT objid FROM pg_depend \
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = ANY ({schemas})))";

/// What `{covered}` stands for in the default history: `o` is none of the schemas left out, and is in none.
const IN_DEFAULT: &str = "(cardinality({names}) = 0 OR o.oid <> ALL ({schemas}) AND NOT EXISTS (SELECT FROM pg_depend \
    WHERE classid = o.tableoid AND objid = o.oid AND objsubid = 0 \
        AND refclassid = 'pg_namespace'::regclass AND refobjid = ANY ({schemas}) OFFSET 0))";

/// What `{schemas}` stands for: the numbers of the schemas that the history lists.
const SCHEMAS: &str = "ARRAY(SELECT oid FROM pg_namespace WHERE nspname = ANY ({names}))";

impl Query {
    /// Whether it takes the names of the history's schemas, after its own arguments. With those as an argument,
    /// one prepared query serves every tenant.
    fn takes_schemas(self) -> bool {
        ["{tracked}", "{own}", "{covered}"].iter().any(|hole| self.1.contains(hole))
    }
}

/// Runs the catalog queries of one reading of the schema.
pub(super) struct Queries<'a> {
    pub conn: &'a mut Connection,
    pub history: &'a History,
    pub frame: &'a mut Frame,
}

impl Queries<'_> {
    /// Runs queries, each with its arguments as SQL, in one round trip. `is_last` says that no more are expected.
    pub fn execute(&mut self, calls: &[(Query, &str)], is_last: bool) -> Result<std::vec::IntoIter<Vec<Record>>> {
        if calls.is_empty() {
            return Ok(Vec::new().into_iter());
        }
        let mut batch = self.frame.open().to_owned();
        if !batch.is_empty() && !calls.iter().all(|(Query(name, _), _)| self.conn.prepared.contains(name)) {
            self.conn.execute(&std::mem::take(&mut batch))?;
        }
        let first = batch.matches(';').count();
        for &(query @ Query(name, _), arguments) in calls {
            self.prepare(query)?;
            let (Schemas::AllBut(schemas) | Schemas::Only(schemas)) = &self.history.schemas;
            let schemas = query.takes_schemas().then(|| names(schemas.iter().map(String::as_str)));
            let arguments = [arguments, schemas.as_deref().unwrap_or_default()].join(",");
            let _ = match arguments.trim_matches(',') {
                "" => write!(batch, "EXECUTE _instep_{name};"),
                arguments => write!(batch, "EXECUTE _instep_{name}({arguments});"),
            };
        }
        if is_last {
            batch += self.frame.close();
        }
        Ok(self.conn.results(&batch)?.into_iter().skip(first).take(calls.len()).collect::<Vec<_>>().into_iter())
    }

    fn prepare(&mut self, Query(name, text): Query) -> Result<()> {
        if self.conn.prepared.contains(name) {
            return Ok(());
        }
        let (version, is_whole) = (self.conn.version(), self.history.tenant().is_none());
        let holes = [
            ("{watched}", format!("{{pg_catalog.{}}}", WATCHED.join(",pg_catalog."))),
            ("{tracked}", TRACKED.to_owned()),
            ("{own}", OWN.to_owned()),
            ("{covered}", if is_whole { IN_DEFAULT } else { IN_TENANT }.to_owned()),
            ("{whole}", is_whole.to_string()),
            ("{schemas}", SCHEMAS.to_owned()),
            ("{names}", if text.contains("$1") { "$2::name[]" } else { "$1::name[]" }.to_owned()),
            ("{compression}", if version >= 140_000 { "a.attcompression" } else { "''" }.to_owned()),
            ("{names_not_null}", (version >= 180_000).to_string()),
        ];
        let text = holes.iter().fold(text.to_owned(), |text, (hole, filling)| text.replace(hole, filling));
        self.conn.execute(&format!("PREPARE _instep_{name} AS\n{text}"))?;
        self.conn.prepared.insert(name);
        Ok(())
    }
}

/// An array literal of object numbers.
pub(super) fn numbers(values: impl Iterator<Item = u32>) -> String {
    format!("'{{{}}}'", values.map(|value| value.to_string()).collect::<Vec<_>>().join(","))
}
