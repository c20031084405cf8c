//! Who keeps a statement waiting for a lock.
//!
//! The server knows that only while the statement waits, so a second connection asks it during a slow statement.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgConnection};
use sqlx::{AssertSqlSafe, Connection, Row};

use crate::engine::runtime::{block_on, block_on_beside};

/// A line for each session that blocks the one called `$waiter`. A session's query is left out, since it may hold
/// a secret. Process 0 is a prepared transaction.
const BLOCKERS: &str = "
    SELECT concat(
        CASE WHEN b.pid = 0 THEN 'a prepared transaction' ELSE 'session ' || b.pid END,
        ' (' || nullif(concat_ws(', ', a.usename, nullif(a.application_name, ''),
            nullif(a.backend_type, 'client backend')), '') || ')',
        ' is ' || a.state || coalesce(' since ' || date_trunc('second', a.xact_start), '') || ' and',
        CASE WHEN b.pid = 0 OR EXISTS (
            SELECT FROM locks h WHERE h.pid = b.pid AND h.granted
                AND (h.locktype, h.database, h.relation, h.page, h.tuple, h.virtualxid, h.transactionid::text, h.objid)
                IS NOT DISTINCT FROM
                (w.locktype, w.database, w.relation, w.page, w.tuple, w.virtualxid, w.transactionid::text, w.objid))
        THEN ' holds the lock' ELSE ' is ahead in the queue for the lock' END,
        ' on ' || coalesce(w.relation::regclass::text, CASE WHEN w.locktype = 'transactionid' THEN 'a row' END))
    FROM locks w CROSS JOIN LATERAL (SELECT DISTINCT unnest(pg_catalog.pg_blocking_pids(w.pid)) AS pid) b
        LEFT JOIN pg_catalog.pg_stat_activity a ON a.pid = b.pid
    WHERE w.pid = $waiter AND NOT w.granted ORDER BY a.xact_start LIMIT 5";

/// Watches one session.
pub(super) struct BlockerWatch {
    pub options: PgConnectOptions,
    /// False on a scratch database, which nobody else uses.
    pub is_wanted: bool,
    /// The process of the watched session, once it is known.
    pub waiter: Option<u32>,
    /// The time between two looks. `None` while the session has no lock timeout.
    pause: Option<Duration>,
    connection: Option<PgConnection>,
    seen: Vec<String>,
}

impl BlockerWatch {
    /// A watch that connects with `options`, as the watched session did.
    pub fn new(options: &PgConnectOptions) -> Self {
        Self {
            options: options.clone(),
            is_wanted: true,
            waiter: None,
            pause: None,
            connection: None,
            seen: Vec::new(),
        }
    }

    /// From now on, looks often enough to see a wait that lasts for `timeout`.
    pub fn expect(&mut self, timeout: Duration) {
        if !timeout.is_zero() {
            let pause = (timeout / 4).max(Duration::from_millis(10));
            self.pause = Some(self.pause.map_or(pause, |earlier| earlier.min(pause)));
        }
    }

    /// Waits for the session's answer. A look never delays it.
    pub fn wait_for<F: Future>(&mut self, answer: F) -> F::Output {
        block_on_beside(answer, self.watch())
    }

    async fn watch(&mut self) -> Option<()> {
        let (process, pause) = self.waiter.zip(self.pause)?;
        // To read `pg_locks` holds up the server's lock manager, so it is read only during a wait.
        let is_waiting =
            format!("SELECT FROM pg_catalog.pg_stat_get_activity({process}) WHERE wait_event_type = 'Lock'");
        let locks =
            format!("WITH locks AS MATERIALIZED (SELECT * FROM pg_catalog.pg_locks WHERE EXISTS ({is_waiting}))");
        let sql = locks + &BLOCKERS.replace("$waiter", &process.to_string());
        loop {
            tokio::time::sleep(pause).await;
            if self.connection.is_none() {
                self.connection = PgConnection::connect_with(&self.options).await.ok();
            }
            let _timer = crate::engine::trace::Timer::start(&sql, crate::sql::Dialect::Postgres);
            let rows = sqlx::raw_sql(AssertSqlSafe(sql.as_str())).fetch_all(self.connection.as_mut()?).await.ok()?;
            if !rows.is_empty() {
                self.seen = rows.iter().filter_map(|row| row.try_get(0).ok()).collect();
            }
        }
    }

    /// Ends the watch over a statement, and describes the sessions for which it last waited.
    pub fn finish(&mut self) -> Vec<String> {
        // One more session would keep the database from being cloned or dropped.
        if let Some(connection) = self.connection.take() {
            let _ = block_on(connection.close());
        }
        std::mem::take(&mut self.seen)
    }
}
