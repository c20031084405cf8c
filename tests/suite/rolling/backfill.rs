//! Backfills: each row once, through writers, kills, failures and branch switches.

use super::{Process, command, instep};
use crate::support::{Kind, Repo, wait_until};

const ROWS: usize = 60;

/// A table with a composite key, whose text half is awkward to quote.
fn seed(repo: &Repo, loader: &str) {
    let table = "CREATE TABLE t (k VARCHAR(20) NOT NULL, i INTEGER NOT NULL, n INTEGER NOT NULL DEFAULT 0, \
                 hits INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (k, i));";
    repo.migration("1_t", table, "");
    instep(repo, loader).ok();
    let rows: Vec<String> = (0..ROWS).map(|i| format!("('{}', {i})", ["b''?", "c%é", "d; --"][i % 3])).collect();
    repo.db.sql(&format!("INSERT INTO t (k, i) VALUES {};", rows.join(", ")));
}

fn write(repo: &Repo, operations: &[&str]) {
    repo.write("migrations/2_fill.json", format!(r#"{{"operations": [{}]}}"#, operations.join(", ")));
}

fn increment(options: &str) -> String {
    format!(r#"{{"op": "backfill", "table": "t", "set": {{"n": "n + 1 -- once"}}, {options}}}"#)
}

fn count(repo: &Repo, condition: &str) -> usize {
    repo.db.sql(&format!("SELECT count(*) FROM t WHERE {condition};")).parse().unwrap()
}

/// Starts a load, and kills it once it has changed more rows than there are now.
fn interrupt(repo: &Repo) {
    let before = count(repo, "n > 0");
    let load = Process::start(command(repo, "load"));
    wait_until("a batch is committed", || count(repo, "n > 0") > before);
    drop(load);
    assert!(count(repo, "n = 0") > 0);
}

const ADD: &str = r#"{"op": "sql", "up": "ALTER TABLE t ADD COLUMN extra INTEGER"}"#;
const INDEX: &str = r#"{"op": "sql", "up": "CREATE INDEX t_n ON t (n)"}"#;
const SLOW: &str = r#""batch": 7, "pause_ms": 60000"#;
const QUICK: &str = r#""batch": 7"#;

on_every_engine!(
    a_writer_loses_nothing_and_its_rows_are_swept_up,
    a_protected_database_resumes_after_a_kill_or_a_failure,
    a_dev_database_resumes_and_gets_its_old_values_back,
    a_mark_that_does_not_fit_is_refused_before_any_row_changes,
    any_key_gets_each_row_once
);

fn a_writer_loses_nothing_and_its_rows_are_swept_up(kind: Kind) {
    let repo = Repo::new(kind);
    seed(&repo, "load");
    write(&repo, &[&increment(r#""batch": 4, "pause_ms": 40, "mark": true"#)]);
    let mut writer = Process::client(&repo.db);
    let mut deploy = Process::start(command(&repo, "deploy --no-backup"));
    wait_until("a batch is committed", || count(&repo, "n > 0") > 0);
    // These come before the rows that are done, so only the sweep can find them.
    writer.sql("INSERT INTO t (k, i) VALUES ('a', 1), ('a', 2);");
    let mut acknowledged = 0;
    while deploy.is_running() {
        writer.sql(&format!("UPDATE t SET hits = hits + 1 WHERE k <> 'a' AND i = {};", acknowledged % ROWS));
        acknowledged += 1;
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let (code, output) = deploy.end();
    assert!(code == 0 && output.contains("swept up 2 rows"), "{output}");
    assert_eq!(repo.db.sql("SELECT sum(hits) FROM t;"), acknowledged.to_string());
    assert_eq!(count(&repo, "n = 1 AND migration_version = '2_fill'"), ROWS + 2);
    instep(&repo, "verify").ok();
}

fn a_protected_database_resumes_after_a_kill_or_a_failure(kind: Kind) {
    let repo = Repo::new(kind);
    seed(&repo, "load");
    write(&repo, &[ADD, r#"{"op": "backfill", "table": "t", "set": {"n": "nothing + 1"}}"#]);
    instep(&repo, "load").exits(1).says("the backfill of t").says("2_fill is unfinished");
    instep(&repo, "verify").exits(4);

    write(&repo, &[ADD, &increment(SLOW), INDEX]);
    interrupt(&repo);
    wait_until("the server notices", || instep(&repo, "status").ok().stdout.contains("stopped after 7 rows"));
    instep(&repo, "verify").exits(3).never_says("drift");
    instep(&repo, "repair").ok();
    let fails_late =
        r#"{"op": "backfill", "table": "t", "set": {"n": "CASE WHEN k < 'd' THEN n + 1 END"}, "batch": 7}"#;
    write(&repo, &[ADD, fails_late, INDEX]);
    instep(&repo, "load").exits(1).says("is interrupted");
    assert_eq!(count(&repo, "n = 1"), 35);
    write(&repo, &[&increment(QUICK)]);
    instep(&repo, "load").exits(1).says("would not resume");

    // A later failure cannot take the backfill back, so it must not make it pending either.
    write(&repo, &[ADD, &increment(QUICK), INDEX]);
    repo.migration("3_bad", "ALTER TABLE missing ADD COLUMN x INTEGER;", "");
    instep(&repo, "deploy --no-backup").exits(1).says("kept: 2_fill");
    repo.remove("migrations/3_bad.up.sql");
    instep(&repo, "deploy --no-backup").ok();
    assert_eq!(count(&repo, "n = 1"), ROWS);
    instep(&repo, "verify").ok();
}

fn a_dev_database_resumes_and_gets_its_old_values_back(kind: Kind) {
    let repo = Repo::new(kind);
    seed(&repo, "init");
    let switch = |operations: &[&str]| {
        if operations.is_empty() {
            repo.remove("migrations/2_fill.json")
        } else {
            write(&repo, operations)
        }
        instep(&repo, "load").ok()
    };
    write(&repo, &[ADD, &increment(SLOW)]);
    interrupt(&repo);
    switch(&[]).says("backed out");
    assert!(count(&repo, "n = 0") == ROWS && !repo.db.has_column("t", "extra"));

    write(&repo, &[ADD, &increment(SLOW)]);
    interrupt(&repo);
    repo.db.sql("INSERT INTO t (k, i, n) VALUES ('a', 0, 9);");
    switch(&[ADD, &increment(QUICK)]).says("resumed after 7 rows");
    for _ in 0..2 {
        assert_eq!([count(&repo, "n = 1"), count(&repo, "n = 9")], [ROWS, 1]);
        switch(&[]);
        assert_eq!([count(&repo, "n = 0"), count(&repo, "n = 9")], [ROWS, 1]);
        switch(&[ADD, &increment(QUICK)]);
    }
}

fn a_mark_that_does_not_fit_is_refused_before_any_row_changes(kind: Kind) {
    let repo = Repo::new(kind);
    if kind == Kind::Mariadb {
        repo.write("instep.toml", r#"session_sql = "SET sql_mode = ''""#);
    }
    let types = ["VARCHAR(8)", "INTEGER", "BIGINT"];
    let tables = types.iter().enumerate().map(|(t, mark)| {
            format!("CREATE TABLE t{t} (id INTEGER PRIMARY KEY, n INTEGER, migration_version {mark}); INSERT INTO t{t} VALUES (1, 0, NULL);")
        });
    repo.migration("1_t", &tables.collect::<String>(), "");
    instep(&repo, "load").ok();
    for (t, mark) in types.into_iter().enumerate() {
        let file = format!("migrations/2026010100000{t}_fill.json");
        repo.write(
            &file,
            format!(r#"{{"operations": [{{"op": "backfill", "table": "t{t}", "set": {{"n": "n + 1"}}}}]}}"#),
        );
        let (run, fits) = (instep(&repo, "load"), kind == Kind::Sqlite || mark == "BIGINT");
        if fits {
            run.ok();
        } else {
            run.exits(1).says("no room for the mark 2026");
            repo.remove(&file);
        }
        assert_eq!(repo.db.sql(&format!("SELECT n FROM t{t};")), if fits { "1" } else { "0" });
    }
}

fn any_key_gets_each_row_once(kind: Kind) {
    let keys: &[(&str, &str)] = match kind {
        Kind::Sqlite => &[("TEXT", "(NULL), (NULL), ('a'), ('b')"), ("BLOB", "(1.5), (2), ('x'), (x'00ff')")],
        Kind::Postgres => &[
            ("boolean", "(true), (false)"),
            ("real", "(0.1), (0.2), (0.3)"),
            ("bytea", r"('\x00'), ('\xff'), ('\x5c')"),
            ("timestamptz", "('2020-01-01 00:00:00.000001'), ('2020-01-01'), ('infinity')"),
        ],
        Kind::Mariadb => &[
            ("ENUM('z', 'a', 'm')", "('z'), ('a'), ('m')"),
            ("FLOAT", "(0.1), (0.2), (0.3)"),
            ("BINARY(1)", "(x'00'), (x'ff'), (x'5c')"),
            ("BIGINT UNSIGNED", "(18446744073709551613), (18446744073709551614), (18446744073709551615)"),
        ],
    };
    let repo = Repo::new(kind);
    let (mut tables, mut backfills) = (String::new(), Vec::new());
    for (t, (key, values)) in keys.iter().enumerate() {
        tables += &format!(
            "CREATE TABLE t{t} (k {key} PRIMARY KEY, n INTEGER DEFAULT 0); INSERT INTO t{t} (k) VALUES {values};"
        );
        backfills.push(format!(
            r#"{{"op": "backfill", "table": "t{t}", "set": {{"n": "n + 1"}}, "where": "n < 5", "batch": 1}}"#
        ));
    }
    repo.migration("1_t", &tables, "");
    write(&repo, &backfills.iter().map(String::as_str).collect::<Vec<_>>());
    instep(&repo, "load").ok();
    for (t, (key, _)) in keys.iter().enumerate() {
        assert_eq!(repo.db.sql(&format!("SELECT DISTINCT n FROM t{t};")), "1", "{key}");
    }
}

#[test]
fn a_backfill_that_makes_no_sense_changes_nothing() {
    let repo = Repo::new(Kind::Sqlite);
    seed(&repo, "load");
    for (fields, complaint) in [
        (r#""table": "t", "set": {}"#, "names no column"),
        (r#""table": "t", "set": {"n": "1"}, "batch": 0"#, "at least 1"),
        (r#""table": "t", "set": {"n": "1"}, "where": "1) OR (1""#, "not one SQL expression"),
        (r#""table": "t", "set": {"n": "1; DROP TABLE t"}"#, "not one SQL expression"),
        (r#""table": "t", "set": {"hit": "1"}, "mark": true"#, "did you mean hits?"),
        (r#""table": "tt", "set": {"n": "1"}"#, "there is no table tt"),
    ] {
        write(&repo, &[&format!(r#"{{"op": "backfill", {fields}}}"#)]);
        instep(&repo, "load").exits(1).says("2_fill.json").says(complaint);
    }
    assert!(count(&repo, "n = 0") == ROWS && !repo.db.has_column("t", "migration_version"));
}

on_every_engine!(the_shelf_outlives_an_interrupted_backfill_beside_a_large_migration);

fn the_shelf_outlives_an_interrupted_backfill_beside_a_large_migration(kind: Kind) {
    let repo = Repo::new(kind);
    seed(&repo, "init");
    repo.migration("1a_tags", "CREATE TABLE tags (label VARCHAR(9));", "");
    instep(&repo, "load").ok();
    repo.db.sql("INSERT INTO tags VALUES ('kept');");
    repo.remove("migrations/1a_tags.up.sql");
    // Too large for its record even when compressed, so that the ledger keeps it as a blob.
    let mut random = fastrand::Rng::with_seed(1);
    let noise: String = (0..700_000).map(|_| random.alphanumeric()).collect();
    repo.migration("1b_large", &format!("CREATE TABLE big (n INT);\n-- {noise}\n"), "");
    instep(&repo, "load").ok();
    write(&repo, &[&increment(SLOW)]);
    interrupt(&repo);

    repo.remove("migrations/1b_large.up.sql");
    repo.remove("migrations/2_fill.json");
    instep(&repo, "load").ok();
    repo.migration("1a_tags", "CREATE TABLE tags (label VARCHAR(9));", "");
    instep(&repo, "load").ok();
    assert_eq!(repo.db.rows("label FROM tags"), "kept");
}
