//! Copies a dev database, with its rows and its ledger, for a new worktree.
//!
//! A server's own way to copy a database needs it idle, or needs a client program. This needs neither.

use crate::database::{Database, mark};
use crate::engine::{self, Access, DatabaseUrl, Engine, Row};
use crate::execute::Settings;
use crate::schema::{Key, Object, RenameMap};
use crate::shelf::{self, StepRows};
use crate::{Error, Result, ledger};

/// The most rows, and roughly the most bytes, that are written at once.
const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 1 << 20;

/// Copies a dev database to `url` as the dev database of the worktree in `settings`.
/// Returns false, and changes nothing, where a database is there already and is not empty.
pub fn copy_to(db: &mut Database, url: &DatabaseUrl, settings: &Settings) -> Result<bool> {
    if !db.is_dev() {
        return Err(Error::refused(format!("{} is not a dev database, so it is not copied", db.url())));
    }
    if let Some(file) = url.file() {
        if file.symlink_metadata().is_ok() {
            return Ok(false);
        }
        engine::file::copy_to(db.engine.as_mut(), file)?;
    } else {
        let mut copy = Database::open(url, settings, Access::Create)?;
        if copy.has_ledger() || copy.inspect()?.tables().next().is_some() {
            return Ok(false);
        }
        db.engine.begin()?;
        let filled = fill(&mut copy, db.engine.as_mut());
        db.engine.rollback().and(filled)?;
    }
    mark::mark_dev(&mut Database::open(url, settings, Access::Write)?, true)?;
    Ok(true)
}

/// Gives an empty database the schema, rows, counters and ledger of `source`.
fn fill(db: &mut Database, source: &mut dyn Engine) -> Result<()> {
    let (wanted, empty) = (source.inspect()?, db.engine.inspect()?);
    let tables: Vec<Key> = wanted.tables().filter(|table| table.holds_rows()).map(|it| it.key.clone()).collect();
    let mut rows = StepRows::new("", empty.clone());
    db.run_context(empty)?.atomically(|cx| {
        shelf::reshape(cx, &mut rows, &wanted, &RenameMap::default(), &tables.iter().cloned().collect())?;
        for table in tables.iter().filter_map(|key| wanted.get(key)) {
            copy_rows(source, cx.engine, table).map_err(|error| error.context(&table.key))?;
        }
        cx.mover().converge(&wanted)?;
        for object in wanted.iter().filter(|object| object.has_counters()) {
            cx.engine.raise_counters(object, &source.counters(object)?)?;
        }
        cx.engine.settle(&wanted, &tables)?;
        ledger::copy(source, cx.engine)
    })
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
