//! Copies a dev database, with its rows and its ledger, for a new worktree.
//!
//! A server's own way to copy a database needs it idle, or needs a client program. This needs neither.

use super::run::Run;
use super::{Database, Settings};
use crate::engine::{self, Access, DatabaseUrl, Engine, Row};
use crate::ledger::Ledger;
use crate::schema::{Key, Object, RenameMap};
use crate::{Error, Result};

/// The most rows, and roughly the most bytes, that are written at once.
const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 1 << 20;

impl Database {
    /// Copies this dev database to `url` as the dev database of the worktree in `settings`.
    /// Returns false, and changes nothing, where a database is there already and is not empty.
    pub fn copy_to(&mut self, url: &DatabaseUrl, settings: &Settings) -> Result<bool> {
        if !self.dev {
            return Err(Error::refused(format!("{} is not a dev database, so it is not copied", self.url())));
        }
        if let Some(file) = url.file() {
            if file.symlink_metadata().is_ok() {
                return Ok(false);
            }
            engine::file::copy_to(self.engine.as_mut(), file)?;
        } else {
            let mut copy = Self::open(url, settings, Access::Create)?;
            if copy.has_ledger() || copy.inspect()?.tables().next().is_some() {
                return Ok(false);
            }
            self.engine.begin()?;
            let filled = copy.fill_from(self.engine.as_mut());
            self.engine.rollback().and(filled)?;
        }
        Self::open(url, settings, Access::Write)?.mark_dev(true)?;
        Ok(true)
    }

    fn fill_from(&mut self, source: &mut dyn Engine) -> Result<()> {
        let (wanted, empty) = (source.inspect()?, self.engine.inspect()?);
        let tables: Vec<Key> = wanted.tables().filter(|table| table.holds_rows()).map(|it| it.key.clone()).collect();
        let mut run = Run::new(self.engine.as_mut(), &mut self.ledger, &self.settings, empty);
        run.cover()?;
        run.reshape(&wanted, &RenameMap::default(), &tables.iter().cloned().collect())?;
        for table in tables.iter().filter_map(|key| wanted.get(key)) {
            copy_rows(source, run.engine, table).map_err(|error| error.context(&table.key))?;
        }
        run.converge(&wanted)?;
        for object in wanted.iter() {
            run.note_counters_from(source, object)?;
        }
        run.engine.settle(&wanted, &tables)?;
        Ledger::copy(source, run.engine)?;
        run.engine.commit()
    }
}

impl Run<'_> {
    fn note_counters_from(&mut self, source: &mut dyn Engine, object: &Object) -> Result<()> {
        if object.key.kind != crate::schema::Kind::Sequence
            && !object.columns().iter().any(|column| column.auto_increment)
        {
            return Ok(());
        }
        self.engine.raise_counters(object, &source.counters(object)?)
    }
}

fn copy_rows(from: &mut dyn Engine, to: &mut dyn Engine, table: &Object) -> Result<()> {
    let (columns, mut batch, mut bytes) = (table.stored_columns(), Vec::<Row>::new(), 0);
    from.scan(table, &columns, None, &mut |row| {
        bytes += row.iter().filter_map(|value| value.as_bytes()).map(<[u8]>::len).sum::<usize>();
        batch.push(row);
        if batch.len() < BATCH_ROWS && bytes < BATCH_BYTES {
            return Ok(());
        }
        bytes = 0;
        to.insert(table, &columns, &std::mem::take(&mut batch))
    })?;
    if batch.is_empty() { Ok(()) } else { to.insert(table, &columns, &batch) }
}
