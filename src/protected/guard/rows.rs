//! Counts the rows in a place that is to be dropped, and words the refusal.

use super::target::Target;
use crate::engine::{Engine, Value};
use crate::words::{count, thousands};
use crate::{Error, ErrorKind, Result};

/// Counting stops here.
const MOST_COUNTED: u64 = 1_000_000;

/// What is known of the data in a place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rows {
    Counted(u64),
    /// The role cannot see them all, so there are taken to be some.
    Hidden,
}

impl Rows {
    pub const NONE: Self = Self::Counted(0);

    /// The rows of `target`, whose names are those that the database has now.
    pub fn of(engine: &mut dyn Engine, target: &Target) -> Result<Self> {
        let Some(table) = target.table() else {
            let Target::Database(name) = target else { return Ok(Self::Hidden) };
            let sql = "SELECT 1 FROM information_schema.tables WHERE table_schema = ? LIMIT 1";
            return Ok(if engine.query(sql, &[name.as_str().into()])?.is_empty() { Self::NONE } else { Self::Hidden });
        };
        if engine.hides_rows(table)? {
            return Ok(Self::Hidden);
        }
        let partition = if let Target::Partition(_, name) = target { Some(name.as_str()) } else { None };
        let rows = engine.own_rows(&engine.qualify(table), partition);
        // A composite value with some NULL fields is neither `IS NULL` nor `IS NOT NULL`.
        let condition = match target {
            Target::Column(_, column) => format!(" WHERE NOT ({} IS NULL)", engine.quote(column)),
            Target::Attribute(_, column, name) => {
                format!(" WHERE NOT (({}).{} IS NULL)", engine.quote(column), engine.quote(name))
            }
            _ => String::new(),
        };
        let sql = format!("SELECT count(*) FROM (SELECT 1 FROM {rows}{condition} LIMIT {MOST_COUNTED}) counted");
        match engine.query_in_script(&sql) {
            Err(error) if error.kind() == ErrorKind::Sql => Ok(Self::Hidden),
            rows => Ok(Self::Counted(rows?.concat().first().and_then(Value::as_int).map_or(0, i64::unsigned_abs))),
        }
    }
}

/// One line for each place that holds data.
pub fn describe<'a>(losses: impl IntoIterator<Item = (&'a Target, Rows)>) -> Vec<String> {
    let lines = losses.into_iter().filter(|(_, rows)| *rows != Rows::NONE).map(|(target, rows)| {
        let kind = if matches!(target, Target::Column(..) | Target::Attribute(..)) { " with a value" } else { "" };
        match rows {
            Rows::Counted(MOST_COUNTED) => format!("{target}: {} rows{kind} or more", thousands(MOST_COUNTED)),
            Rows::Counted(rows) => format!("{target}: {}{kind}", count(rows, "row")),
            Rows::Hidden => format!("{target}: its rows cannot be counted from here, so it is taken to have some"),
        }
    });
    lines.collect()
}

/// Fails if any of these places holds data.
pub fn refuse<'a>(losses: impl IntoIterator<Item = (&'a Target, Rows)>) -> Result<()> {
    let lines = describe(losses);
    if lines.is_empty() {
        return Ok(());
    }
    Err(Error::refused(REFUSAL).detail(lines.join("\n")).hint(FORCE))
}

/// Fails if a tenant's run drops any of these places, which lie outside the tenant.
pub fn refuse_shared(places: &[String]) -> Result<()> {
    if places.is_empty() {
        return Ok(());
    }
    Err(Error::refused("this run would drop data outside the tenant's schema, which the tenant's backup does not hold")
        .detail(places.join("\n"))
        .hint("if that is intended, back the whole database up and add --destructive-force"))
}

pub const REFUSAL: &str = "this run would drop data from a protected database";
pub const FORCE: &str = "if that is intended, take a backup and add --destructive-force";
