//! Feeds the trace from SQLite's own hook, which sees every statement that a connection runs.

use std::collections::HashMap;
use std::time::Instant;

use rusqlite::Connection;
use rusqlite::trace::{TraceEvent, TraceEventCodes};

use crate::engine::trace;
use crate::sql::Dialect;

/// Installs the hook on a new connection, if a subscriber wants the trace.
pub fn traced(mut db: Connection) -> rusqlite::Result<Connection> {
    if trace::is_on() {
        // SQLite's own timing has whole milliseconds only.
        let mut running = HashMap::new();
        let hook = move |event: TraceEvent<'_>| match event {
            TraceEvent::Stmt(statement, _) => {
                running.entry(statement.sql().into_owned()).or_insert_with(Instant::now);
            }
            TraceEvent::Profile(statement, _) => {
                if let Some((sql, started)) = running.remove_entry(&*statement.sql()) {
                    trace::record(&sql, Dialect::Sqlite, started.elapsed());
                }
            }
            _ => {}
        };
        db.trace_v2(TraceEventCodes::SQLITE_TRACE_STMT | TraceEventCodes::SQLITE_TRACE_PROFILE, Some(hook))?;
    }
    Ok(db)
}

/// Traces a statement that SQLite could not compile, which the hook never sees.
pub fn rejected(sql: &str) {
    trace::record(sql, Dialect::Sqlite, std::time::Duration::ZERO);
}
