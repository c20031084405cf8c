//! Copies of the rows and counters that a step puts at risk, taken before it touches them.

use std::collections::BTreeMap;

use super::foreign_keys::broken_keys;
use super::mapping::ColumnMapping;
use crate::config::Config;
use crate::engine::{Counters, Engine, Row, Value};
use crate::execute::RunContext;
use crate::execute::risk::Risk;
use crate::ledger::{self, SavedTable, StepJournal, Writes};
use crate::rows::{Image, Spool, UNSET, Writer};
use crate::schema::{Catalog, Key, Object, RenameMap};
use crate::{Error, Result};

/// The rows that a table had when a step began.
#[derive(Clone)]
pub(super) struct Snapshot {
    pub image: Image,
    /// What the step may do to them.
    pub writes: Writes,
    /// The foreign keys that these rows broke.
    pub broken_keys: Vec<String>,
    /// Where the ledger has them, if it does.
    blob: Option<i64>,
}

/// The schema, rows and counters that a step started from. Keys are those that the tables had then.
pub struct Snapshots {
    /// The schema before the step.
    pub before: Catalog,
    /// How the names in `before` lead to those in the database, once the step has changed the schema.
    pub renames: Option<RenameMap>,
    tables: BTreeMap<Key, Snapshot>,
    /// For a table of which the step can touch only some rows, the condition that picks them.
    regions: BTreeMap<Key, String>,
    counters: BTreeMap<Key, Counters>,
}

/// Reads all the rows of a table.
pub(super) fn read_table(engine: &mut dyn Engine, table: &Object) -> Result<Image> {
    read_matching(engine, table, None, u64::MAX)
}

/// Reads the rows of a table that match `filter`, and gives up past `limit` bytes.
pub(super) fn read_matching(
    engine: &mut dyn Engine,
    table: &Object,
    filter: Option<&str>,
    limit: u64,
) -> Result<Image> {
    let (columns, mut rows) = (table.stored_columns(), Writer::default());
    engine.scan(table, &columns, filter, &mut |row| {
        rows.push(&[row])?;
        if rows.size().bytes <= limit {
            return Ok(());
        }
        let (table, limit) = (&table.key, crate::words::bytes(limit));
        Err(Error::refused(format!("this needs a safety copy of {table}, which is larger than shelf_limit ({limit})"))
            .hint("raise shelf_limit in instep.toml"))
    })?;
    Ok(Image { columns, rows: rows.finish()? })
}

impl Snapshots {
    pub(super) fn new(before: Catalog) -> Self {
        Self { before, renames: None, tables: BTreeMap::new(), regions: BTreeMap::new(), counters: BTreeMap::new() }
    }

    /// The step's renames. There are none until it has changed the schema.
    pub fn renames(&self) -> RenameMap {
        self.renames.clone().unwrap_or_default()
    }

    pub(super) fn tables(&self) -> &BTreeMap<Key, Snapshot> {
        &self.tables
    }

    pub(super) fn counters(&self) -> &BTreeMap<Key, Counters> {
        &self.counters
    }

    /// Whether a table was copied because the step may change it.
    pub fn covers(&self, table: &Key) -> bool {
        self.tables.get(table).is_some_and(|snapshot| snapshot.writes != Writes::NONE)
    }

    /// Whether a table was copied, and had rows.
    pub fn had_rows(&self, table: &Key) -> bool {
        self.tables.get(table).is_some_and(|snapshot| !snapshot.image.rows.is_empty() || self.region(table).is_some())
    }

    /// Limits the snapshot of a table to the rows that `region` picks, unless it has been taken.
    pub(super) fn limit(&mut self, table: &Key, region: String) {
        if !self.tables.contains_key(table) {
            self.regions.insert(table.clone(), region);
        }
    }

    pub(super) fn region(&self, table: &Key) -> Option<&str> {
        self.regions.get(table).map(String::as_str)
    }

    /// Reads the rows that a table has now, within the region of its snapshot.
    pub(super) fn read_now(&self, engine: &mut dyn Engine, table: &Object) -> Result<Image> {
        let back = self.renames().reversed();
        read_matching(engine, table, back.key(&table.key).and_then(|old| self.region(old)), u64::MAX)
    }

    /// The present rows of a table that match `filter`, laid out as those of `old`. A column that is gone has `missing`.
    fn read_as_before(
        &self,
        cx: &mut RunContext,
        [old, table]: [&Object; 2],
        filter: Option<&str>,
        missing: &Value,
    ) -> Result<Image> {
        let (back, now, columns) =
            (self.renames().reversed(), read_matching(cx.engine, table, filter, u64::MAX)?, old.stored_columns());
        let place = |name: &String| now.columns.iter().position(|it| back.column(&table.key, it) == Some(name));
        let places: Vec<Option<usize>> = columns.iter().map(place).collect();
        let rows = now
            .rows
            .filter_map(|[row]| Some([places.iter().map(|it| it.map_or(missing, |at| &row[at]).clone()).collect()]))?;
        Ok(Image { columns, rows })
    }

    /// Adds to a table's snapshot the rows outside its region, before the shelf writes any. `key` is its present one.
    pub(super) fn widen(&mut self, cx: &mut RunContext, key: &Key) -> Result<()> {
        let (live, before, back) = (cx.live.clone(), self.before.clone(), self.renames().reversed());
        let (Some(table), Some(old)) = (live.get(key), back.successor(key, &before)) else { return Ok(()) };
        let Some(region) = self.regions.remove(&old.key).filter(|_| self.tables.contains_key(&old.key)) else {
            return Ok(());
        };
        let rest = self.read_as_before(cx, [old, table], Some(&format!("({region}) IS NOT TRUE")), &Value::Null)?;
        if let Some(snapshot) = self.tables.get_mut(&old.key) {
            let mut rows = Writer::default();
            snapshot.image.rows.iter().chain(rest.rows.iter()).try_for_each(|row| rows.push(&row?))?;
            (snapshot.image.rows, snapshot.blob) = (rows.finish()?, None);
        }
        self.update_journal(cx)
    }

    /// Copies what is at risk and has not been copied. The step must not have changed it yet.
    pub fn take(&mut self, cx: &mut RunContext, risk: &Risk) -> Result<()> {
        for (key, &writes) in risk {
            let Some(object) = self.before.get(key) else { continue };
            if object.has_counters() && !self.counters.contains_key(key) {
                self.counters.extend(Some((key.clone(), cx.engine.counters(object)?)).filter(|(_, it)| !it.is_empty()));
            }
            if let Some(snapshot) = self.tables.get_mut(key) {
                snapshot.writes = snapshot.writes.with(writes);
            } else if object.holds_rows() {
                // A small limit is about what stays on the shelf, and most of a snapshot does not.
                let limit = cx.settings.config.shelf_limit.max(Config::default().shelf_limit);
                let image = read_matching(cx.engine, object, self.region(key), limit)?;
                let broken_keys = if image.rows.is_empty() { Vec::new() } else { broken_keys(cx, object)? };
                self.tables.insert(key.clone(), Snapshot { image, writes, broken_keys, blob: None });
            }
        }
        Ok(())
    }

    /// Makes sure that there is a snapshot of a table that the shelf is about to write. `key` is its present one.
    pub(super) fn ensure(&mut self, cx: &mut RunContext, key: &Key) -> Result<()> {
        let (live, before, back) = (cx.live.clone(), self.before.clone(), self.renames().reversed());
        let (Some(table), Some(old)) = (live.get(key), back.successor(key, &before)) else { return Ok(()) };
        let is_changed = match self.tables.get_mut(&old.key) {
            Some(snapshot) => std::mem::replace(&mut snapshot.writes, Writes::ALL) != Writes::ALL,
            None if old.holds_rows() && table.holds_rows() => {
                self.regions.remove(&old.key);
                let image = self.read_as_before(cx, [old, table], None, &UNSET)?;
                self.tables.insert(
                    old.key.clone(),
                    Snapshot { image, writes: Writes::ALL, broken_keys: Vec::new(), blob: None },
                );
                true
            }
            None => false,
        };
        if is_changed { self.update_journal(cx) } else { Ok(()) }
    }

    /// Commits the snapshots with the open journal, where no rollback will take the shelf's writes back. The items that
    /// the step has taken off the shelf have to stay there until it is done, so nothing else is committed.
    fn update_journal(&mut self, cx: &mut RunContext) -> Result<()> {
        if !cx.has_transactional_ddl()
            && let Some(journal) = cx.ledger.journal.step()?
        {
            cx.engine.begin()?;
            self.open_journal(cx, journal)?;
            cx.ledger.commit_journal(cx.engine)?;
        }
        Ok(())
    }

    /// Opens `journal` in the ledger with these snapshots, so that they outlive the process. The caller commits.
    pub fn open_journal(&mut self, cx: &mut RunContext, journal: StepJournal) -> Result<()> {
        let mut tables = Vec::new();
        for (key, snapshot) in &mut self.tables {
            let Image { columns, rows } = &snapshot.image;
            let blob = match snapshot.blob {
                Some(blob) => blob,
                None if rows.is_empty() => 0,
                None => *snapshot.blob.insert(cx.ledger.blobs.store_rows(cx.engine, rows)?),
            };
            tables.push(SavedTable {
                key: key.clone(),
                columns: columns.clone(),
                blob,
                size: rows.size(),
                writes: snapshot.writes,
                region: self.regions.get(key).cloned(),
            });
        }
        cx.ledger.journal.open(&StepJournal {
            tables,
            counters: self.counters.clone().into_iter().collect(),
            ..journal
        })
    }

    /// Reads the snapshots that an earlier process put in its journal.
    pub fn read_journal(&mut self, engine: &mut dyn Engine, journal: &StepJournal) -> Result<()> {
        self.counters = journal.counters.iter().cloned().collect();
        for SavedTable { key, columns, blob, size, writes, region } in journal.tables.iter().cloned() {
            self.regions.extend(region.map(|region| (key.clone(), region)));
            let image = Image { columns, rows: ledger::read_rows(engine, blob, size)? };
            self.tables.insert(key, Snapshot { image, writes, broken_keys: Vec::new(), blob: Some(blob) });
        }
        Ok(())
    }

    /// Pairs the rows that a table has `now` with those of its snapshot. Also returns the key that it had then.
    pub(super) fn align(&self, table: &Object, now: &Image) -> Result<(ColumnMapping, Spool<2>, Option<Key>)> {
        let renames = self.renames();
        let old = renames.reversed().successor(&table.key, &self.before);
        let Some((old, snapshot)) = old.and_then(|old| Some((old, self.tables.get(&old.key)?))) else {
            return Ok((ColumnMapping::fresh(table, now), now.rows.filter_map(|[row]| Some([Row::new(), row]))?, None));
        };
        let region = self.regions.get(&old.key).cloned();
        let mapping = ColumnMapping { region, ..ColumnMapping::new(old, &snapshot.image, table, now, &renames) };
        let pairs = mapping.align(&snapshot.image, now)?;
        Ok((mapping, pairs, Some(old.key.clone())))
    }
}
