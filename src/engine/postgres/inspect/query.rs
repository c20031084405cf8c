//! The catalog queries. Each is prepared on first use, because planning costs more than running.

use std::fmt::Write;

use crate::Result;
use crate::engine::postgres::Postgres;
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
    FIND = "find",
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

/// What `{own}` stands for: a user made `o`, and not as a piece of an extension or another object.
const OWN: &str = "o.oid >= 16384 AND NOT EXISTS (SELECT FROM pg_depend \
    WHERE classid = o.tableoid AND objid = o.oid AND objsubid = 0 AND deptype IN ('e', 'i') OFFSET 0)";

impl Postgres {
    /// Runs queries, each with its arguments as SQL, in one round trip.
    pub(super) fn execute<const N: usize>(&mut self, calls: [(Query, &str); N]) -> Result<[Vec<Record>; N]> {
        let compression = if self.wire.version() >= 140_000 { "a.attcompression" } else { "''" };
        let mut batch = String::new();
        for (Query(name, text), arguments) in calls {
            if !self.prepared.contains(name) {
                let text = text.replace("{own}", OWN).replace("{compression}", compression);
                let text = text.replace("{names_not_null}", &(self.wire.version() >= 180_000).to_string());
                self.wire.execute(&format!("PREPARE _instep_{name} AS\n{text}"))?;
                self.prepared.insert(name);
            }
            let _ = match arguments {
                "" => write!(batch, "EXECUTE _instep_{name};"),
                _ => write!(batch, "EXECUTE _instep_{name}({arguments});"),
            };
        }
        let mut results = self.wire.results(&batch)?.into_iter();
        Ok(std::array::from_fn(|_| results.next().unwrap_or_default()))
    }
}

/// An array literal of object numbers.
pub(super) fn numbers(values: impl Iterator<Item = u32>) -> String {
    format!("'{{{}}}'", values.map(|value| value.to_string()).collect::<Vec<_>>().join(","))
}
