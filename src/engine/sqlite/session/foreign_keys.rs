//! Finding the rows that a script left without a parent, since it ran with foreign keys off.

use rusqlite::Connection;

use std::collections::{BTreeMap, BTreeSet};

use super::mode::has_triggers;
use crate::engine::sqlite::inspect::Cache;
use crate::engine::sqlite::syntax::tokens;
use crate::schema::Catalog;
use crate::sql::{Hint, Ident, Statement, Subject, TokenSlice};
use crate::{Error, ErrorKind, Result};

/// How many rows of one table lack a parent, by parent table.
type Orphans = BTreeMap<String, i64>;

/// The broken keys that were there before a script.
#[derive(Default)]
pub struct Baseline {
    /// The tables whose rows the script may change.
    written: BTreeSet<Ident>,
    /// It may change any table.
    anything: bool,
    /// By child table. `None` where SQLite could not check it.
    orphans: BTreeMap<Ident, Option<Orphans>>,
}

impl Baseline {
    fn is_idle(&self) -> bool {
        self.written.is_empty() && !self.anything
    }

    /// The tables with a foreign key that has an end among the written ones.
    fn suspects<'a>(&self, catalog: &'a Catalog) -> Vec<&'a str> {
        let written = |name: &str| self.anything || self.written.contains(&Ident::new(name));
        let suspects = catalog.tables().filter(|table| {
            let mut references = table.references();
            references.any(|reference| written(&table.key.name) || written(&reference.table.name))
        });
        suspects.map(|table| table.key.name.as_str()).collect()
    }

    fn add(&mut self, statement: &Statement) {
        for hint in &statement.hints {
            let names = match hint {
                Hint::Insert(name) | Hint::Update(name) | Hint::Delete(name) | Hint::Drop(Subject::Table, name) => {
                    vec![name]
                }
                Hint::Rename { subject: Subject::Table, from, to } => vec![from, to],
                Hint::Alter(Subject::Table, name) if fills_a_key(statement) => vec![name],
                _ => Vec::new(),
            };
            self.written.extend(names.iter().map(|name| Ident::new(&name.name)));
            self.anything |= *hint == Hint::Unknown;
        }
    }
}

/// Whether a statement adds a referring column with a value in every row.
fn fills_a_key(statement: &Statement) -> bool {
    statement.starts_with("ALTER") && {
        let tokens = tokens(&statement.sql);
        tokens.has_outer("REFERENCES") && tokens.has_outer("DEFAULT")
    }
}

pub(super) fn violations_before(db: &Connection, schema: &mut Cache, script: &[Statement]) -> Result<Baseline> {
    let mut baseline = Baseline::default();
    script.iter().for_each(|statement| baseline.add(statement));
    if baseline.is_idle() {
        return Ok(baseline);
    }
    let catalog = schema.refresh(db)?;
    let is_written = |name: &str| baseline.written.contains(&Ident::new(name));
    baseline.anything |= catalog.iter().any(|object| has_triggers(object) && is_written(&object.key.name))
        || script.iter().any(|statement| statement.starts_with("CREATE TRIGGER"));
    for table in baseline.suspects(catalog) {
        baseline.orphans.insert(Ident::new(table), count_orphans(db, table)?);
    }
    // Rows that move to another table take their old faults along.
    for hint in script.iter().flat_map(|statement| &statement.hints) {
        if let Hint::Rename { subject: Subject::Table, from, to } | Hint::Copy { from, to, .. } = hint
            && let Some(orphans) = baseline.orphans.get(&Ident::new(&from.name)).cloned()
        {
            baseline.orphans.entry(Ident::new(&to.name)).or_insert(orphans);
        }
    }
    Ok(baseline)
}

pub(super) fn refuse_new_violations(db: &Connection, schema: &mut Cache, baseline: &Baseline) -> Result<()> {
    if baseline.is_idle() {
        return Ok(());
    }
    let catalog = schema.refresh(db)?;
    let none = Some(Orphans::new());
    for table in baseline.suspects(catalog) {
        let Some(before) = baseline.orphans.get(&Ident::new(table)).unwrap_or(&none) else { continue };
        let mut after = count_orphans(db, table)?.unwrap_or_default();
        after.retain(|parent, _| catalog.tables().any(|table| table.key.name.eq_ignore_ascii_case(parent)));
        // The totals decide, because a script may rename a parent or mend a reference to a lost one.
        if after.values().sum::<i64>() <= before.values().sum() {
            continue;
        }
        let mut added = after.iter().map(|(parent, count)| (parent, count - before.get(parent).unwrap_or(&0)));
        if let Some((parent, count)) = added.find(|(_, count)| *count > 0) {
            return Err(broken_key(table, parent, count));
        }
    }
    Ok(())
}

fn count_orphans(db: &Connection, table: &str) -> Result<Option<Orphans>> {
    let sql = "SELECT lower(parent), count(*) FROM pragma_foreign_key_check(?, 'main') GROUP BY 1";
    let mut statement = db.prepare_cached(sql)?;
    let counts = statement.query_map([table], |row| Ok((row.get(0)?, row.get(1)?))).and_then(Iterator::collect);
    match counts.map_err(Error::from) {
        Ok(counts) => Ok(Some(counts)),
        // A key that points at no unique index, or a collation that only the application has.
        Err(error) if error.kind() == ErrorKind::Sql => Ok(None),
        Err(error) => Err(error),
    }
}

fn broken_key(table: &str, parent: &str, count: i64) -> Error {
    let rows = if count == 1 { "row" } else { "rows" };
    Error::new(ErrorKind::Data, format!("a foreign key is broken: {count} {rows} of {table} with no row in {parent}"))
        .hint(format!(
            "make the migration delete or update those rows of {table}, \
             or start it with PRAGMA foreign_keys = ON so that its deletes cascade"
        ))
}
