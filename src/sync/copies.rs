//! Copies of the rows and counters that a step puts at risk, taken before it touches them.

use super::run::Run;
use crate::config::Config;
use crate::engine::Engine;
use crate::execute::risk::Risk;
use crate::ledger::{Ledger, SavedTable, StepJournal, Writes};
use crate::rows::{Image, Writer, project};
use crate::schema::{Key, Kind, Object};
use crate::{Error, Result};

/// The rows that a table had when a step began.
#[derive(Clone)]
pub(super) struct TableCopy {
    pub image: Image,
    pub writes: Writes,
    /// Where the ledger has it, if it does.
    pub blob: Option<i64>,
    /// The foreign keys that these rows broke.
    pub broken_keys: Vec<String>,
}

/// Reads the rows of a table that match `filter`, and gives up past `limit` bytes.
pub(super) fn read(engine: &mut dyn Engine, table: &Object, filter: Option<&str>, limit: u64) -> Result<Image> {
    let (columns, mut rows) = (table.stored_columns(), Writer::default());
    engine.scan(table, &columns, filter, &mut |row| {
        rows.push(&[row])?;
        if rows.size().bytes > limit { Err(too_large(&table.key, limit)) } else { Ok(()) }
    })?;
    Ok(Image { columns, rows: rows.finish()? })
}

fn too_large(table: &Key, limit: u64) -> Error {
    let limit = crate::words::bytes(limit);
    Error::refused(format!("this needs a safety copy of {table}, which is larger than shelf_limit ({limit})"))
        .hint("raise shelf_limit in instep.toml")
}

impl Run<'_> {
    /// Copies what is at risk, unless the step has it already. The step has changed nothing yet.
    pub(super) fn take_copies(&mut self, risk: &Risk) -> Result<()> {
        for (key, writes) in risk {
            let Some(object) = self.step.before.objects.get(key).cloned() else { continue };
            self.note_counters(&object)?;
            if let Some(copy) = self.step.copies.get_mut(key) {
                copy.writes = copy.writes.with(*writes);
            } else if object.holds_rows() {
                // A small limit is about what stays on the shelf, and most of a copy does not.
                let limit = self.settings.config.shelf_limit.max(Config::default().shelf_limit);
                let image = read(self.engine, &object, None, limit)?;
                let broken_keys = if image.rows.is_empty() { Vec::new() } else { self.broken_keys(&object)? };
                self.step.copies.insert(key.clone(), TableCopy { image, writes: *writes, blob: None, broken_keys });
            }
        }
        Ok(())
    }

    pub(super) fn note_counters(&mut self, object: &Object) -> Result<()> {
        let counts = object.key.kind == Kind::Sequence || object.columns().iter().any(|column| column.auto_increment);
        if counts && !self.step.counters.contains_key(&object.key) {
            let counters = self.engine.counters(object)?;
            if !counters.is_empty() {
                self.step.counters.insert(object.key.clone(), counters);
            }
        }
        Ok(())
    }

    /// Makes sure that the step has a copy of a table, given by its present key, that instep is about to write.
    pub(super) fn secure(&mut self, key: &Key) -> Result<()> {
        let back = self.step.lineage.clone().unwrap_or_default().reversed();
        let (Some(table), Some(old)) = (self.live.get(key), back.successor(key, &self.step.before)) else {
            return Ok(());
        };
        let is_news = match self.step.copies.get_mut(&old.key) {
            Some(copy) => std::mem::replace(&mut copy.writes, Writes::ALL) != Writes::ALL,
            None if old.holds_rows() && table.holds_rows() => {
                let (now, columns) = (read(self.engine, table, None, u64::MAX)?, old.stored_columns());
                let places =
                    columns.iter().map(|name| now.columns.iter().position(|c| back.column(key, c) == Some(name)));
                let places: Vec<Option<usize>> = places.collect();
                let image = Image { rows: now.rows.filter_map(|[row]| Some([project(&row, &places)]))?, columns };
                self.step.copies.insert(
                    old.key.clone(),
                    TableCopy { image, writes: Writes::ALL, blob: None, broken_keys: Vec::new() },
                );
                true
            }
            None => false,
        };
        if is_news && !self.is_transactional() { self.extend_journal() } else { Ok(()) }
    }

    /// Gives the step the copies that an earlier process put in the ledger.
    pub(super) fn load_copies(&mut self, journal: &StepJournal) -> Result<()> {
        for table in &journal.tables {
            let rows = Ledger::stored_rows(self.engine, table.blob, table.size)?;
            let image = Image { columns: table.columns.clone(), rows };
            let copy = TableCopy { image, writes: table.writes, blob: Some(table.blob), broken_keys: Vec::new() };
            self.step.copies.insert(table.key.clone(), copy);
        }
        Ok(())
    }

    /// Puts the step's copies in the ledger, where they outlive the process.
    pub(super) fn store_copies(&mut self) -> Result<Vec<SavedTable>> {
        let mut saved = Vec::new();
        for (key, copy) in &mut self.step.copies {
            let Image { columns, rows } = &copy.image;
            let blob = match copy.blob {
                Some(blob) => blob,
                None if rows.is_empty() => 0,
                None => *copy.blob.insert(self.ledger.store_rows(self.engine, rows)?),
            };
            saved.push(SavedTable {
                key: key.clone(),
                columns: columns.clone(),
                blob,
                size: rows.size(),
                writes: copy.writes,
            });
        }
        Ok(saved)
    }
}
