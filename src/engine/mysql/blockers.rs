//! Who keeps a statement waiting for a lock.
//!
//! The server knows that only while the statement waits, so a second connection asks it during a slow statement.
//! It tells who holds a row. It tells who holds a table only with the performance schema's instrument for
//! metadata locks; without that, a session is named only if no other is in fetch.

use std::collections::BTreeSet;
use std::time::Duration;

use sqlx::mysql::MySqlConnectOptions;
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, MySqlConnection};

use super::row::{cell, values};
use crate::Error;
use crate::engine::Row;
use crate::engine::runtime::{block_on, block_on_beside};

/// Queries for the sessions that block `$waiter`, each with what it holds. A server has some of these tables.
const HOLDERS: [&str; 3] = [
    "SELECT b.trx_mysql_thread_id, 'a row' FROM information_schema.innodb_lock_waits
     JOIN information_schema.innodb_trx w ON w.trx_id = requesting_trx_id
     JOIN information_schema.innodb_trx b ON b.trx_id = blocking_trx_id WHERE w.trx_mysql_thread_id = $waiter",
    "SELECT b.processlist_id, 'a row' FROM performance_schema.data_lock_waits
     JOIN performance_schema.threads w ON w.thread_id = requesting_thread_id
     JOIN performance_schema.threads b ON b.thread_id = blocking_thread_id WHERE w.processlist_id = $waiter",
    // A wanted lock conflicts with the held ones that the CASE lets through.
    "SELECT b.processlist_id, COALESCE(held.object_name, held.object_schema, 'the server')
     FROM performance_schema.metadata_locks wanted
     JOIN performance_schema.metadata_locks held ON held.object_type = wanted.object_type
         AND held.object_schema <=> wanted.object_schema AND held.object_name <=> wanted.object_name
     JOIN performance_schema.threads w ON w.thread_id = wanted.owner_thread_id
     JOIN performance_schema.threads b ON b.thread_id = held.owner_thread_id
     WHERE w.processlist_id = $waiter AND b.processlist_id <> $waiter
         AND wanted.lock_status = 'PENDING' AND held.lock_status = 'GRANTED'
         AND (held.lock_type = 'EXCLUSIVE' OR CASE wanted.lock_type
             WHEN 'EXCLUSIVE' THEN TRUE
             WHEN 'SHARED_NO_READ_WRITE' THEN held.lock_type NOT IN ('SHARED', 'SHARED_HIGH_PRIO')
             WHEN 'SHARED_NO_WRITE' THEN held.lock_type RLIKE 'WRITE|UPGRADABLE'
             WHEN 'SHARED_UPGRADABLE' THEN held.lock_type RLIKE '_NO_|UPGRADABLE'
             WHEN 'SHARED_READ_ONLY' THEN held.lock_type IN ('SHARED_WRITE', 'SHARED_NO_READ_WRITE')
             WHEN 'SHARED_WRITE' THEN held.lock_type RLIKE '_NO_|READ_ONLY'
             WHEN 'SHARED_READ' THEN held.lock_type = 'SHARED_NO_READ_WRITE' END)",
];

/// The transactions in the database of `$waiter`, or in none, while it waits for a table. There is none if a table
/// there is not InnoDB's, because a transaction that holds such a table is not listed.
const TRANSACTIONS: &str = "
    SELECT other.id, trx_started FROM information_schema.innodb_trx
    JOIN information_schema.processlist other ON other.id = trx_mysql_thread_id
    JOIN information_schema.processlist w ON w.id = $waiter AND w.state = 'Waiting for table metadata lock'
    WHERE other.id <> w.id AND (other.db = w.db OR other.db IS NULL)";

const SESSIONS: &str = "
    SELECT id, CONCAT(user, ' at ', host), IF(command = 'Sleep', 'idle', 'running a statement'), time
    FROM information_schema.processlist";

/// Watches one session.
pub(super) struct BlockerWatch {
    options: MySqlConnectOptions,
    pause: Duration,
    /// The id of that session, once it is known.
    pub waiter: Option<String>,
    connection: Option<MySqlConnection>,
    blockers: Blockers,
}

/// What was seen of a statement's last wait.
#[derive(Default)]
pub(super) struct Blockers {
    /// The sessions that the server named, each with what it holds.
    holders: BTreeSet<(String, String)>,
    /// The transactions that were open at every look, each as its session and its start.
    lasting: Option<BTreeSet<(String, String)>>,
}

impl BlockerWatch {
    /// A watch that connects with `options`, and looks often enough to see a wait that lasts for `timeout`.
    pub fn new(options: MySqlConnectOptions, timeout: Option<Duration>) -> Self {
        let (shortest, longest) = (Duration::from_millis(250), Duration::from_secs(5));
        let pause = timeout.map_or(longest, |timeout| (timeout / 4).clamp(shortest, longest));
        Self { options, pause, waiter: None, connection: None, blockers: Blockers::default() }
    }

    /// Waits for the session's answer. A look never delays it.
    pub fn wait_for<F: Future>(&mut self, answer: F) -> F::Output {
        block_on_beside(answer, self.watch())
    }

    async fn watch(&mut self) -> Option<()> {
        let waiter = self.waiter.clone()?;
        loop {
            tokio::time::sleep(self.pause).await;
            if self.connection.is_none() {
                self.connection = self.options.connect().await.ok();
            }
            let (connection, mut holders) = (self.connection.as_mut()?, BTreeSet::new());
            for sql in HOLDERS {
                holders.extend(pairs(connection, sql, &waiter).await);
            }
            if !holders.is_empty() {
                self.blockers = Blockers { holders, lasting: None };
                continue;
            }
            let open = pairs(connection, TRANSACTIONS, &waiter).await;
            if !open.is_empty() {
                let earlier = self.blockers.lasting.take().map(|earlier| &earlier & &open).filter(|it| !it.is_empty());
                self.blockers = Blockers { holders, lasting: earlier.or(Some(open)) };
            }
        }
    }

    /// Ends the watch over a statement.
    pub fn finish(&mut self) -> Blockers {
        if let Some(connection) = self.connection.take() {
            let _ = block_on(connection.close());
        }
        std::mem::take(&mut self.blockers)
    }
}

/// The rows of a query with two columns. There are none if the server lacks its tables, or the role the right to them.
async fn pairs(connection: &mut MySqlConnection, sql: &str, waiter: &str) -> BTreeSet<(String, String)> {
    let sql = sql.replace("$waiter", waiter);
    let _timer = crate::engine::trace::Timer::start(&sql, crate::sql::Dialect::Mysql);
    let rows = sqlx::raw_sql(AssertSqlSafe(sql.as_str())).fetch_all(connection).await;
    rows.unwrap_or_default().iter().map(values).map(|row| (cell(&row, 0), cell(&row, 1))).collect()
}

impl Blockers {
    /// Adds the blocking sessions to a lock timeout. `ask` runs a query in the session that has timed out.
    pub fn explain(self, mut error: Error, mut ask: impl FnMut(&str) -> Option<Vec<Row>>) -> Error {
        let mut blockers: Vec<(String, String)> =
            self.holders.into_iter().take(5).map(|(id, what)| (id, format!("holds the lock on {what}"))).collect();
        if let [(id, _)] = &Vec::from_iter(self.lasting.unwrap_or_default())[..]
            && only_transactions_hold_tables(&mut ask)
        {
            blockers.push((id.clone(), "is the only one here whose transaction was open throughout the wait".into()));
        }
        if blockers.is_empty() {
            return error.detail("The server does not say which session holds the lock.").hint(
                "look for a long transaction in information_schema.innodb_trx; with the PROCESS privilege and the \
                 performance schema's metadata_locks, instep names the session",
            );
        }
        let sessions = ask(SESSIONS).unwrap_or_default();
        for (id, deed) in blockers {
            let session = sessions.iter().find(|row| cell(row, 0) == id).map(|row| [1, 2, 3].map(|at| cell(row, at)));
            let about = session.map(|[who, state, time]| format!(" ({who}, {state} for {time} s)"));
            error = error.detail(format!("session {id}{} {deed}", about.unwrap_or_default()));
        }
        error.hint("let that session finish, and try again")
    }
}

/// Whether whoever holds a table of this database is in InnoDB's list of transactions. A session is not listed
/// for `LOCK TABLES`, or for reading another engine's table.
fn only_transactions_hold_tables(ask: &mut impl FnMut(&str) -> Option<Vec<Row>>) -> bool {
    let other_engines = "SELECT 1 FROM information_schema.tables \
        WHERE table_schema = DATABASE() AND table_type <> 'VIEW' AND engine <> 'InnoDB' LIMIT 1";
    let locked = "SHOW OPEN TABLES WHERE `Database` = DATABASE() AND In_use > 0";
    [other_engines, locked].into_iter().all(|sql| ask(sql).is_some_and(|rows| rows.is_empty()))
}
