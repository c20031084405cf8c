//! The catalog queries. Each is prepared on first use, because planning costs more than running.

use std::fmt::Write;

use super::kept::WATCHED;
use crate::Result;
use crate::engine::postgres::Postgres;
use crate::engine::postgres::settings::Frame;
use crate::engine::postgres::wire::Record;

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

/// What `{tracked}` stands for: `o` is a relation that the model covers.
const TRACKED: &str = "o.relkind IN ('r', 'p', 'v', 'm', 'S') AND o.relpersistence <> 't' \
    AND o.relnamespace IS DISTINCT FROM (SELECT to_regnamespace('_instep')) AND {own}";

/// What `{own}` stands for: a user made `o`, and not as a piece of an extension or another object.
const OWN: &str = "o.oid >= 16384 AND NOT EXISTS (SELECT FROM pg_depend \
    WHERE classid = o.tableoid AND objid = o.oid AND objsubid = 0 AND deptype IN ('e', 'i') OFFSET 0)";

impl Postgres {
    /// Runs queries, each with its arguments as SQL, in one round trip. `is_last` says that no more are expected.
    pub(super) fn execute(
        &mut self,
        frame: &mut Frame,
        calls: &[(Query, &str)],
        is_last: bool,
    ) -> Result<std::vec::IntoIter<Vec<Record>>> {
        if calls.is_empty() {
            return Ok(Vec::new().into_iter());
        }
        let mut batch = frame.open().to_owned();
        if !batch.is_empty() && !calls.iter().all(|(Query(name, _), _)| self.prepared.contains(name)) {
            self.wire.execute(&std::mem::take(&mut batch))?;
        }
        let first = batch.matches(';').count();
        for &(query @ Query(name, _), arguments) in calls {
            self.prepare(query)?;
            let _ = match arguments {
                "" => write!(batch, "EXECUTE _instep_{name};"),
                _ => write!(batch, "EXECUTE _instep_{name}({arguments});"),
            };
        }
        if is_last {
            batch += frame.close();
        }
        Ok(self.wire.results(&batch)?.into_iter().skip(first).take(calls.len()).collect::<Vec<_>>().into_iter())
    }

    fn prepare(&mut self, Query(name, text): Query) -> Result<()> {
        if self.prepared.contains(name) {
            return Ok(());
        }
        let version = self.wire.version();
        let holes = [
            ("{watched}", format!("{{pg_catalog.{}}}", WATCHED.join(",pg_catalog."))),
            ("{tracked}", TRACKED.to_owned()),
            ("{own}", OWN.to_owned()),
            ("{compression}", if version >= 140_000 { "a.attcompression" } else { "''" }.to_owned()),
            ("{names_not_null}", (version >= 180_000).to_string()),
        ];
        let text = holes.iter().fold(text.to_owned(), |text, (hole, filling)| text.replace(hole, filling));
        self.wire.execute(&format!("PREPARE _instep_{name} AS\n{text}"))?;
        self.prepared.insert(name);
        Ok(())
    }
}

/// An array literal of object numbers.
pub(super) fn numbers(values: impl Iterator<Item = u32>) -> String {
    format!("'{{{}}}'", values.map(|value| value.to_string()).collect::<Vec<_>>().join(","))
}
