//! Tells whether the cached schema is current. It is while the server has counted no DDL since it was saved.
//!
//! The server counts a statement when it starts, in whatever database. So there is no copy if one was
//! running when the schema was read, or if another session started one during the run.

use std::path::Path;

use crate::Result;
use crate::cache::schema as schema_cache;
use crate::engine::mysql::Mysql;
use crate::engine::mysql::connection::Settings;
use crate::engine::mysql::row::cell;
use crate::schema::{Catalog, Kind};

/// The status variables that count what can change a schema, a role's view of it, or these counts.
const COUNTERS: &str = "^Com_(alter|create|drop|rename|import|grant|revoke|flush)";
const RUNNING: &str = "Threads_running";

/// How many of the statements that [`COUNTERS`] count have started.
struct Counts {
    label: String,
    by_others: u64,
    /// No other session is in a statement.
    is_quiet: bool,
}

/// The copy in `file` if it still holds, and otherwise what the server says.
pub(in crate::engine::mysql) fn read_catalog_cached(db: &mut Mysql, file: &Path) -> Result<Catalog> {
    let counts = count_statements(db);
    let copy = counts.as_ref().and_then(|counts| schema_cache::read_if(file, &counts.label));
    db.by_others = counts.filter(|counts| counts.is_quiet || copy.is_some()).map(|counts| counts.by_others);
    copy.map_or_else(|| super::read_all(db), Ok)
}

pub(in crate::engine::mysql) fn save_catalog_cache(db: &mut Mysql, file: &Path, catalog: &Catalog) {
    // An event can drop or disable itself, which is no statement.
    let since = db.by_others.take().filter(|_| catalog.objects.of_kind(Kind::Event).next().is_none());
    let label = |since| Some(count_statements(db).filter(|counts| counts.by_others == since)?.label);
    schema_cache::write(file, || since.and_then(label), catalog);
}

fn count_statements(db: &mut Mysql) -> Option<Counts> {
    let status = |scope| format!("SHOW {scope} STATUS WHERE Variable_name REGEXP '{COUNTERS}|^{RUNNING}'");
    // The upper bits of `UUID_SHORT()` are the time at which the server started.
    let queries = [status("GLOBAL"), status("SESSION"), "SELECT UUID_SHORT() >> 24".to_owned()];
    let answers = db.conn.switch(Settings::Client).batch(&queries).ok()?;
    let [all, own, started] = answers.into_iter().map(Result::ok).collect::<Option<Vec<_>>>()?.try_into().ok()?;
    let sum = |rows: &[_], is_running: bool| -> Option<u64> {
        let rows = rows.iter().filter(|row: &&Vec<_>| (cell(row, 0) == RUNNING) == is_running);
        rows.map(|row| cell(row, 1).parse::<u64>().ok()).sum()
    };
    let (total, started) = (sum(&all, false).filter(|total| *total > 0)?, cell(started.first()?, 0));
    let label = format!("{started} {total} {} {}", db.server.definer, db.database);
    Some(Counts { label, by_others: total.checked_sub(sum(&own, false)?)?, is_quiet: sum(&all, true)? == 1 })
}
