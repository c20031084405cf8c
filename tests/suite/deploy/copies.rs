//! Data that a migration copies and then drops, while the application writes to it.

use super::{Session, deploy, on};
use crate::support::{Kind, Repo, Run};

const BARE: &str = "-- instep: no-transaction\n";
const GATE: &str = "INSERT INTO gate VALUES (1);";
const NEW: &str = "CREATE TABLE n (id INTEGER PRIMARY KEY, a VARCHAR(20));";
const SWAP: &str = "DROP TABLE t; ALTER TABLE n RENAME TO t;";
const ADD: &str = "ALTER TABLE t ADD c VARCHAR(20) NOT NULL DEFAULT '';";
const TAKE_OVER: &str = "ALTER TABLE t DROP a; ALTER TABLE t RENAME COLUMN c TO a;";

fn site(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    let tables = "CREATE TABLE t (id INTEGER PRIMARY KEY, a VARCHAR(20)); CREATE TABLE gate (i INTEGER PRIMARY KEY);";
    repo.migration("1_t", &format!("{tables} INSERT INTO t VALUES (1, 'a'), (2, 'b');"), "");
    deploy(&repo, &[]).ok();
    repo
}

/// Runs `before` without a transaction, fails, lets the application `write`, and goes on with `after`.
fn resumed(kind: Kind, before: &str, write: &str, after: &str) -> (Repo, Run) {
    let repo = site(kind);
    repo.db.sql(GATE);
    repo.migration("2_move", &format!("{BARE}{before} {GATE} {after}"), "");
    deploy(&repo, &[]).exits(1).says("unfinished");
    repo.db.sql(&format!("{write} DELETE FROM gate;"));
    let run = deploy(&repo, &[]);
    (repo, run)
}

/// Deploys, and lets the application `write` while the run waits at [`GATE`].
fn raced(repo: &Repo, flags: &[&str], write: &str) -> Run {
    let holder = Session::after(&repo.db, &format!("BEGIN; {GATE}"));
    let waiting = repo.db.kind.pick([
        "",
        "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock';",
        "SELECT 1 FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'INSERT INTO gate%';",
    ]);
    std::thread::scope(|scope| {
        let run = scope.spawn(|| deploy(repo, &[&["--lock-timeout", "90"], flags].concat()));
        while repo.db.sql(waiting).is_empty() {
            assert!(!run.is_finished());
        }
        repo.db.sql(write);
        drop(holder);
        run.join().unwrap()
    })
}

on_every_engine!(
    a_stale_copy_is_refused_after_a_resume_until_it_is_taken_again,
    a_stale_column_is_refused_after_a_resume,
    a_write_during_the_run_stops_the_drop,
    a_partial_copy_is_refused_and_a_whole_one_is_not,
    rows_in_a_table_that_the_run_created_count_unless_they_are_its_own,
    a_write_that_the_run_could_not_tell_from_its_own_is_warned_of,
    every_kind_of_value_has_a_digest
);

fn a_stale_copy_is_refused_after_a_resume_until_it_is_taken_again(kind: Kind) {
    for (value, write, rows) in [
        ("a", "UPDATE t SET a = 'new' WHERE id = 1;", "1|new 2|b"),
        ("upper(a)", "INSERT INTO t VALUES (3, 'c'); DELETE FROM t WHERE id = 1;", "2|B 3|C"),
    ] {
        let copy = format!("INSERT INTO n SELECT id, {value} FROM t;");
        let (repo, run) = resumed(kind, &format!("{NEW} {copy}"), write, SWAP);
        run.exits(1)
            .says("table t: it has been written to since it was copied")
            .says("empty the copy and fill it again");
        deploy(&repo, &[]).exits(1);
        repo.migration("2_move", &format!("{BARE}{NEW} {copy} {GATE} DELETE FROM n; {copy} {SWAP}"), "");
        deploy(&repo, &[]).ok();
        assert_eq!(repo.db.rows("* FROM t"), rows);
        on(&repo, &["verify"]).ok();
    }
    resumed(kind, &format!("{NEW} INSERT INTO n SELECT id, upper(a) FROM t;"), "", SWAP).1.ok();
    let aside = "ALTER TABLE t RENAME TO old; ALTER TABLE n RENAME TO t;";
    let copy = format!("{NEW} INSERT INTO n SELECT * FROM t;");
    let (repo, run) = resumed(kind, &copy, "UPDATE t SET a = NULL;", &format!("{aside} DROP TABLE old;"));
    run.exits(1).says("written to since");
    assert!(!repo.db.has_table("old"));
    resumed(kind, &copy, "UPDATE t SET a = NULL;", aside).1.exits(1).says("written to since");
    let (_, run) = resumed(kind, &format!("{copy} {aside}"), "UPDATE old SET a = NULL;", "DROP TABLE old;");
    run.exits(1).says("carry over by hand").never_says("empty the copy");
    // The application has moved on to the copy.
    resumed(kind, &format!("{copy} {aside}"), "DELETE FROM t WHERE id = 1;", "DROP TABLE old;").1.ok();
}

fn a_stale_column_is_refused_after_a_resume(kind: Kind) {
    let copy = "UPDATE t SET c = upper(a);";
    let (repo, run) = resumed(kind, &format!("{ADD} {copy}"), "UPDATE t SET a = 'new' WHERE id = 1;", TAKE_OVER);
    run.exits(1).says("column t.a: it has been written to").says("an UPDATE of every row");
    repo.migration("2_move", &format!("{BARE}{ADD} {copy} {GATE} {copy} {TAKE_OVER}"), "");
    deploy(&repo, &[]).ok();
    assert_eq!(repo.db.rows("* FROM t"), "1|NEW 2|B");
    let swap = "ALTER TABLE t RENAME COLUMN a TO old; ALTER TABLE t RENAME COLUMN c TO a;";
    resumed(kind, &format!("{ADD} {copy}"), "UPDATE t SET a = 'new';", swap).1.exits(1).says("column t.a: it has");
    resumed(kind, &format!("{ADD} {copy}"), "", swap).1.ok();
}

fn a_write_during_the_run_stops_the_drop(kind: Kind) {
    // SQLite's run has the one write lock while it waits.
    if kind == Kind::Sqlite {
        return;
    }
    let update = "UPDATE t SET a = 'new' WHERE id = 1;";
    for (files, write, loss) in [
        (vec![format!("{NEW} INSERT INTO n SELECT * FROM t; {GATE} {SWAP}")], update, "table t: it has been written"),
        (
            vec![ADD.into(), "UPDATE t SET c = a;".into(), format!("{GATE} ALTER TABLE t DROP a;")],
            update,
            "column t.a: it has",
        ),
        (
            vec![NEW.into(), format!("{GATE} DROP TABLE n;")],
            "INSERT INTO n VALUES (1, 'a');",
            "another session has written",
        ),
        (
            vec!["ALTER TABLE t ADD d INT;".into(), format!("{GATE} ALTER TABLE t DROP d;")],
            "UPDATE t SET d = 1;",
            "column t.d: 2 rows",
        ),
    ] {
        let repo = site(kind);
        files.iter().zip(2..).for_each(|(sql, number)| repo.migration(&format!("{number}_move"), sql, ""));
        raced(&repo, &["--no-atomic"], write).exits(1).says(loss);
    }
}

fn a_partial_copy_is_refused_and_a_whole_one_is_not(kind: Kind) {
    for (up, loss) in [
        (format!("{ADD} UPDATE t SET c = a WHERE id = 1; {TAKE_OVER}"), "column t.a: 1 row that its copy lacks"),
        (format!("{ADD} UPDATE t SET c = upper(a) WHERE c = '' AND id = 1; {TAKE_OVER}"), "column t.a: 1 row"),
        (format!("{ADD} UPDATE t SET c = a WHERE c IS NULL; {TAKE_OVER}"), "column t.a: 2 rows"),
        (format!("{ADD} UPDATE t SET c = 'x'; {TAKE_OVER}"), "column t.a: 2 rows"),
        (
            format!("{NEW} INSERT INTO n SELECT * FROM t WHERE id = 1; INSERT INTO n VALUES (9, 'z'); {SWAP}"),
            "table t: 1 row",
        ),
    ] {
        let repo = site(kind);
        repo.migration("2_move", &up, "");
        deploy(&repo, &[]).exits(1).says(loss);
        assert_eq!(repo.db.rows("a FROM t"), "a b");
    }
    let repo = site(kind);
    let whole = [
        format!("{ADD} UPDATE t SET c = a WHERE id = 1; UPDATE t SET c = a WHERE id > 1; {TAKE_OVER}"),
        format!("{ADD} UPDATE t SET c = upper(a) WHERE c = '' AND a IS NOT NULL; UPDATE t SET a = ''; {TAKE_OVER}"),
        format!("{NEW} INSERT INTO n SELECT * FROM t WHERE id = 1; INSERT INTO n SELECT * FROM t WHERE id > 1; {SWAP}"),
        format!(
            "CREATE TEMPORARY TABLE w AS SELECT * FROM t; DROP TABLE t; {}INSERT INTO t SELECT * FROM w; DROP TABLE w;",
            NEW.replace(" n ", " t ")
        ),
    ];
    for (number, up) in
        (2..).zip(["", BARE].iter().flat_map(|marker| whole.iter().map(move |up| format!("{marker}{up}"))))
    {
        repo.migration(&format!("{number}_move"), &up, "");
        deploy(&repo, &[]).ok();
    }
    assert_eq!(repo.db.rows("* FROM t"), "1|A 2|B");
}

fn rows_in_a_table_that_the_run_created_count_unless_they_are_its_own(kind: Kind) {
    let fill = format!("{NEW} INSERT INTO n VALUES (1, 'a'); INSERT INTO n VALUES (2, 'b'); UPDATE n SET a = 'c';");
    resumed(kind, &fill, "", "CREATE TABLE IF NOT EXISTS n (id INTEGER); DROP TABLE n;").1.ok();
    let (repo, run) = resumed(kind, &fill, "INSERT INTO n VALUES (3, 'app');", "DROP TABLE n;");
    run.exits(1).says("table n: this run created it, and another session has written to it");
    repo.db.sql("DELETE FROM n;");
    deploy(&repo, &[]).ok();
}

fn a_write_that_the_run_could_not_tell_from_its_own_is_warned_of(kind: Kind) {
    for (up, warning) in [
        (format!("{ADD} UPDATE t SET c = 'x'; ALTER TABLE t DROP c;"), "this run filled the column t.c and dropped it"),
        (
            format!("{ADD} UPDATE t SET c = a; UPDATE t SET a = ''; {TAKE_OVER}"),
            "this run may change the column t.a after copying it",
        ),
    ] {
        let repo = site(kind);
        if kind != Kind::Sqlite {
            repo.migration("2_bare", &format!("{BARE}{up}"), "");
            deploy(&repo, &[]).ok().says(warning);
        }
        // A transaction keeps writers out from the first statement on.
        if kind != Kind::Mariadb {
            repo.migration("3_covered", &up, "");
            deploy(&repo, &[]).ok().never_says("this run");
        }
    }
}

#[test]
fn mariadb_compares_a_copy_under_the_files_own_table_locks() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = site(Kind::Mariadb);
    let copy = "INSERT INTO n SELECT id, upper(a) FROM t;";
    let locked =
        format!("{NEW} LOCK TABLES t WRITE, n WRITE; {copy} DROP TABLE t; UNLOCK TABLES; RENAME TABLE n TO t;");
    repo.migration("2_move", &locked, "");
    deploy(&repo, &[]).ok();
    assert_eq!(repo.db.rows("* FROM t"), "1|A 2|B");
}

fn every_kind_of_value_has_a_digest(kind: Kind) {
    let repo = site(kind);
    let (columns, values) = kind.pick([
        ("f REAL, b BLOB, j", "1.0000001, x'00ff', '{}'"),
        ("f real, b bytea, j json, g point, r int[]", "1.0000001, '\\x00ff', '{}', '(1,2)', '{1}'"),
        ("f FLOAT, b BLOB, j JSON, g POINT, i BIT(3)", "1.0000001, x'00ff', '{}', POINT(1, 2), 5"),
    ]);
    repo.migration("2_odd", &format!("CREATE TABLE odd ({columns}); INSERT INTO odd VALUES ({values});"), "");
    deploy(&repo, &[]).ok();
    repo.db.sql(GATE);
    let copy = "CREATE TABLE n AS SELECT * FROM odd; UPDATE n SET f = 2;";
    repo.migration("3_move", &format!("{BARE}{copy} {GATE} DROP TABLE odd; ALTER TABLE n RENAME TO odd;"), "");
    deploy(&repo, &[]).exits(1);
    repo.db.sql("UPDATE odd SET f = 1.0000002; DELETE FROM gate;");
    deploy(&repo, &[]).exits(1).says("written to since");
    repo.db.sql("UPDATE odd SET f = 1.0000001;");
    deploy(&repo, &[]).ok();
}

#[test]
fn a_last_look_that_postgres_goes_without_is_reported() {
    let Some(repo) = Kind::Postgres.available().then(|| site(Kind::Postgres)) else { return };
    repo.migration("2_unused", "ALTER TABLE t ADD d int, ADD e int;", "");
    deploy(&repo, &[]).ok();
    repo.db.sql("INSERT INTO t SELECT generate_series(3, 60000); ANALYZE t;");
    repo.migration("3_drop", "ALTER TABLE t DROP d; ALTER TABLE t DROP e;", "");
    let run = deploy(&repo, &[]).ok().says("the column t.e was empty when the run began").never_says("t.d was");
    run.says("the column t.d is too large to search under a lock").never_says("t.e is");
}

#[test]
fn a_last_look_that_mariadb_cannot_lock_is_reported() {
    let Some(repo) = Kind::Mariadb.available().then(|| site(Kind::Mariadb)) else { return };
    let swap = "DROP TABLE IF EXISTS t, missing; RENAME TABLE n TO t;";
    repo.migration("2_move", &format!("{NEW} INSERT INTO n SELECT * FROM t; {swap}"), "");
    deploy(&repo, &[]).ok().says("the table t could not be locked");
}
