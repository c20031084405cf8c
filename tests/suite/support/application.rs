//! An application that writes and reads through the engine's own client while a test goes on.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::{Db, Kind};

/// The tables that the application uses, and one that it leaves alone.
pub const BANK: &str = "CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL, note VARCHAR(50));
    CREATE TABLE refs (id INTEGER PRIMARY KEY, n INTEGER);";

/// The first key of the rows that the application inserts.
const FIRST_KEY: u64 = 10_000_000;

/// Gives the tables of [`BANK`] their rows.
pub fn fill_bank(db: &Db, rows: u32) {
    let series = format!(
        "WITH RECURSIVE s(seq) AS (SELECT 1 UNION ALL SELECT seq + 1 FROM s WHERE seq < {rows}) SELECT seq FROM s"
    );
    let numbers = if db.kind == Kind::Mariadb { "SET @@max_recursive_iterations = 1000000;" } else { "" };
    let numbers = if db.kind.is_mysql() { "SET @@cte_max_recursion_depth = 1000000;" } else { numbers };
    db.sql(&format!(
        "{numbers} INSERT INTO accounts SELECT seq, 0, 'n' FROM ({series}) numbers; INSERT INTO refs VALUES (1, 0);"
    ));
    db.sql(db.kind.pick(["", "ANALYZE;", "ANALYZE TABLE accounts;"]));
}

/// Sets a flag when it is dropped, also by a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Does `work` while the application runs. Asserts that each of its reads found an old row, and that each write
/// which the database acknowledged is there afterwards.
#[track_caller]
pub fn with_application<T>(db: &Db, work: impl FnOnce() -> T) -> T {
    let totals = format!(
        "SELECT (SELECT balance FROM accounts WHERE id = 7), (SELECT count(*) FROM accounts WHERE id >= {FIRST_KEY});"
    );
    let earlier: u64 = db.sql(&totals).split('|').next().unwrap().parse().unwrap();
    let (is_done, acknowledged, missed) = (AtomicBool::new(false), AtomicU64::new(earlier), AtomicU64::new(0));
    let begin = db.kind.pick(["BEGIN IMMEDIATE", "BEGIN", "BEGIN"]);
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                let key = FIRST_KEY + acknowledged.load(SeqCst);
                let insert = format!("INSERT INTO accounts (id, balance, note) VALUES ({key}, 0, 'app')");
                let written = db.try_sql(&format!(
                    "{begin}; {insert}; UPDATE accounts SET balance = balance + 1 WHERE id = 7; COMMIT;"
                ));
                acknowledged.fetch_add(written.is_ok().into(), SeqCst);
                let read = db.try_sql("SELECT count(*) FROM accounts WHERE id = 9;");
                missed.fetch_add(read.is_ok_and(|found| found != "1").into(), SeqCst);
            }
        });
        let _stop = Stop(&is_done);
        while acknowledged.load(SeqCst) == earlier {
            std::thread::yield_now();
        }
        work()
    });
    let acknowledged = acknowledged.into_inner();
    assert_eq!(missed.into_inner(), 0, "reads did not find an old row");
    assert_eq!(db.sql(&totals), format!("{acknowledged}|{acknowledged}"), "acknowledged writes are lost");
    outcome
}
