//! A backfill against the table as it is: its key, its mark, and the SQL of a batch.

use crate::engine::pagination::KeysetPagination;
use crate::engine::{Engine, TypeName, driver};
use crate::migration::{Backfill, Migration};
use crate::schema::{Catalog, Column, Naming, Object};
use crate::sql::Dialect;
use crate::{Error, Result};

pub(super) struct Plan {
    pub pagination: &'static dyn KeysetPagination,
    /// The table, as SQL.
    pub table: String,
    /// The columns that order its rows, as SQL.
    pub key: Vec<String>,
    /// Changed rows record the migration.
    pub is_marked: bool,
    assignments: String,
    /// The conditions on a row that is still to be changed.
    conditions: Vec<String>,
}

pub(super) fn table<'a>(catalog: &'a Catalog, name: &str, naming: &Naming) -> Result<&'a Object> {
    let (key, names) = (naming.key_of(name), catalog.tables().map(|table| table.key.name.as_str()));
    let is_alike = |table: &&Object| table.key.to_string().eq_ignore_ascii_case(&key.to_string());
    let found = catalog.get(&key).or_else(|| catalog.tables().find(is_alike));
    found.ok_or_else(|| Error::input(format!("there is no table {name}")).suggest(name, names))
}

impl Plan {
    /// `turn` counts the migration's earlier backfills of the same table.
    pub fn new(
        engine: &mut dyn Engine,
        table: &Object,
        backfill: &Backfill,
        migration: &Migration,
        turn: usize,
    ) -> Result<Self> {
        let dialect = engine.capabilities().dialect;
        let pagination = driver(dialect).pagination;
        let (mut assignments, mut written) = (Vec::new(), Vec::new());
        for (name, sql) in &backfill.set {
            let names = table.columns().iter().map(|column| column.name.as_str());
            let column = table
                .column_like(name)
                .ok_or_else(|| Error::input(format!("there is no column {name}")).suggest(name, names))?;
            // The line end closes a comment.
            let value = if sql.trim().eq_ignore_ascii_case("default") { sql.clone() } else { format!("({sql}\n)") };
            assignments.push(format!("{} = {value}", engine.quote(&column.name)));
            written.push(&column.name);
        }
        let mut conditions: Vec<String> = backfill.condition.iter().map(|sql| format!("({sql}\n)")).collect();
        let mark = table.column_like(Backfill::MARK).filter(|mark| !written.contains(&&mark.name));
        if let Some(mark) = mark {
            let (name, value) = (engine.quote(&mark.name), mark_value(dialect, mark, migration, turn)?);
            assignments.push(format!("{name} = {value}"));
            conditions.push(format!("({name} IS NULL OR {name} <> {value})"));
        } else if !pagination.rolls_back(table) && (!backfill.mark || table.column_like(Backfill::MARK).is_some()) {
            return Err(Error::refused("its storage engine has no transactions, so a kill could change a row twice")
                .hint("add \"mark\": true, or convert the table to InnoDB"));
        }
        let key = key(engine, pagination, table, &written)?;
        let (table, assignments) = (engine.qualify(&table.key), assignments.join(", "));
        Ok(Self { pagination, table, key, is_marked: mark.is_some(), assignments, conditions })
    }

    /// The conditions that a row comes after `from` and no later than `to`. An empty key is no limit.
    pub fn between(&self, from: &[String], to: &[String]) -> Vec<String> {
        let after = (!from.is_empty()).then(|| self.pagination.after(&self.key, from));
        after.into_iter().chain((!to.is_empty()).then(|| self.pagination.up_to(&self.key, to))).collect()
    }

    /// `range`, and that the row is still to be changed.
    pub fn pending(&self, range: Vec<String>) -> Vec<String> {
        range.into_iter().chain(self.conditions.iter().cloned()).collect()
    }

    pub fn update(&self, range: Vec<String>) -> String {
        format!("UPDATE {} SET {}{}", self.table, self.assignments, filter(&self.pending(range)))
    }

    /// The query for the keys of the rows that meet `conditions`, in order.
    pub fn keys(&self, conditions: &[String], limit: &str) -> String {
        let key = self.key.join(", ");
        format!("SELECT {key} FROM {}{} ORDER BY {key} {limit}", self.table, filter(conditions))
    }

    pub fn last_key(&self) -> String {
        format!("SELECT {} FROM {} ORDER BY {} DESC LIMIT 1", self.key.join(", "), self.table, self.key.join(" DESC, "))
    }

    pub fn count(&self, conditions: &[String]) -> String {
        format!("SELECT count(*) FROM {}{}", self.table, filter(conditions))
    }
}

fn filter(conditions: &[String]) -> String {
    if conditions.is_empty() { String::new() } else { format!(" WHERE {}", conditions.join(" AND ")) }
}

/// The first key that has no NULLs and that the backfill leaves alone.
fn key(
    engine: &mut dyn Engine,
    pagination: &dyn KeysetPagination,
    table: &Object,
    written: &[&String],
) -> Result<Vec<String>> {
    for key in table.keys().filter(|key| !key.iter().any(|name| written.contains(&name))) {
        let columns: Vec<&Column> = key.iter().filter_map(|name| table.column(name)).collect();
        // SQLite lets a primary key hold NULLs.
        let open = columns
            .iter()
            .filter(|it| !it.not_null && !it.auto_increment)
            .map(|it| format!("{} IS NULL", engine.quote(&it.name)));
        let open = open.collect::<Vec<_>>().join(" OR ");
        let probe = format!("{} WHERE {open}", engine.qualify(&table.key));
        if columns.len() == key.len() && (open.is_empty() || !engine.has_any(&probe)?) {
            return Ok(columns.into_iter().map(|column| pagination.key(column)).collect());
        }
    }
    match table.table.as_ref().and_then(|table| table.row_id.clone()) {
        Some(row_id) => Ok(vec![row_id]),
        None if table.keys().next().is_some() => {
            Err(Error::refused("it sets a column of the key by which it goes through the rows")
                .hint("fill a new column instead, or use a plain UPDATE"))
        }
        None => Err(Error::refused("the table has no primary key, and no unique key without NULLs")
            .hint("add one, or use a plain UPDATE")),
    }
}

/// What a changed row records: the migration's name or, in a column of numbers, its version.
fn mark_value(dialect: Dialect, mark: &Column, migration: &Migration, turn: usize) -> Result<String> {
    let kind = TypeName::parse(&mark.data_type, dialect);
    // A mark that the server cuts short never matches, so each sweep would change every row again.
    let fitting = |value: String| {
        if kind.has_room_for(&value) {
            return Ok(value);
        }
        Err(Error::refused(format!("{} is {}, which has no room for the mark {value}", mark.name, mark.data_type))
            .hint("widen that column first: VARCHAR(255) holds a name, and BIGINT a version"))
    };
    if !["int", "numeric", "decimal"].iter().any(|number| kind.base.contains(number)) {
        let name = if turn == 0 { migration.name.clone() } else { format!("{}#{}", migration.name, turn + 1) };
        return Ok(driver(dialect).pagination.literal(&fitting(name)?.into()));
    }
    let version = migration.version().and_then(|version| version.parse::<i64>().ok()).filter(|_| turn == 0);
    let version = version.ok_or_else(|| {
        Error::refused(format!("{} holds numbers, and this backfill has none of its own to record there", mark.name))
            .hint("give each backfill of the table a migration whose name starts with a number")
    })?;
    fitting(version.to_string())
}
