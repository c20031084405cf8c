//! Where a deploy commits, and what it leaves after a failure in a transaction.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{Session, bank, deploy, on};
use crate::support::{Kind, Repo, with_application};

const ADD_CODE: &str = "ALTER TABLE accounts ADD COLUMN code VARCHAR(9);";
const FILL_CODE: &str = "UPDATE accounts SET code = 'c' WHERE id > 100;";
const DUPLICATE: &str = "INSERT INTO refs (id) VALUES (1);";

/// The transactions of a dry run, each in brackets, and the migrations that have none.
fn batches(repo: &Repo, flags: &[&str]) -> String {
    let plan = deploy(repo, &[&["--dry-run", "--json"], flags].concat()).ok().json();
    let batches = plan["transactions"].as_array().unwrap().iter().map(|batch| {
        let names = batch["migrations"].as_array().unwrap().iter().map(|name| name.as_str().unwrap());
        let names = names.collect::<Vec<_>>().join(" ");
        if batch["atomic"] == true { format!("[{names}]") } else { names }
    });
    batches.collect::<Vec<_>>().join(" ")
}

on_every_engine!(
    a_lock_is_not_held_through_later_slow_work,
    a_quick_deploy_is_all_or_nothing_where_a_transaction_covers_it,
    atomic_is_one_transaction_or_nothing,
    a_lock_timeout_retries_only_what_was_rolled_back
);

fn a_lock_is_not_held_through_later_slow_work(kind: Kind) {
    let repo = bank(kind, 12_000);
    repo.migration("2_code", ADD_CODE, "");
    repo.migration("3_fill", FILL_CODE, "");
    repo.migration("4_again", &FILL_CODE.replace("'c'", "'d'"), "");
    repo.migration("5_one", "UPDATE refs SET n = 1;", "");
    // SQLite has one lock, which slow work takes anyway.
    let expected =
        ["[2_code 3_fill] [4_again 5_one]", "[2_code] [3_fill] [4_again 5_one]", "2_code [3_fill] [4_again 5_one]"];
    assert_eq!(batches(&repo, &[]), kind.pick(expected));
    deploy(&repo, &["--dry-run"])
        .ok()
        .says("commit, since 4_again is slow")
        .says("accounts (about 1")
        .says("may go through every row");

    repo.migration("6_fails", DUPLICATE, "");
    with_application(&repo.db, || deploy(&repo, &[]).exits(1).says("is kept: 2_code, 3_fill."));
    assert_eq!([repo.db.rows("code FROM accounts WHERE id = 200"), repo.db.rows("n FROM refs")], ["c", "0"]);
    on(&repo, &["verify"]).exits(3);
    on(&repo, &["shelf", "ls"]).ok().says("empty");
}

fn a_quick_deploy_is_all_or_nothing_where_a_transaction_covers_it(kind: Kind) {
    let repo = bank(kind, 12_000);
    let first = if kind == Kind::Mariadb { "UPDATE refs SET n = 5;" } else { ADD_CODE };
    repo.migration("2_first", first, "");
    repo.migration("3_one", "UPDATE accounts SET note = 'x' WHERE id = 1;", "");
    repo.migration("4_fails", DUPLICATE, "");
    let before = repo.db.dump();
    with_application(&repo.db, || deploy(&repo, &[]).exits(1).says("as it was"));
    assert_eq!(
        (repo.db.dump(), repo.db.rows("note, n FROM accounts, refs WHERE accounts.id = 1")),
        (before, "n|0".into())
    );

    assert_eq!(batches(&repo, &["--no-atomic"]), "[2_first] [3_one] [4_fails]");
    deploy(&repo, &["--no-atomic"]).exits(1).says("is kept: 2_first, 3_one.").says("Nothing stays of 4_fails");
}

fn atomic_is_one_transaction_or_nothing(kind: Kind) {
    let repo = bank(kind, 12_000);
    repo.migration("2_all", "UPDATE accounts SET note = 'a';", "");
    repo.migration("3_all", "UPDATE accounts SET note = 'b';", "");
    repo.migration("4_last", DUPLICATE, "");
    deploy(&repo, &["--atomic"]).exits(1).says("as it was");
    repo.migration("4_last", kind.pick(["VACUUM;", "VACUUM refs;", ADD_CODE]), "");
    for command in ["deploy", "load"] {
        on(&repo, &[command, "--atomic"]).exits(1).says("4_last cannot run in a transaction").never_says("backup");
    }
    assert_eq!(repo.db.rows("DISTINCT note FROM accounts"), "n");
    deploy(&repo, &["--atomic", "--to", "3"]).ok().says("+ 3_all").never_says("4_last");
    deploy(&repo, &["--to", "2_all"]).ok().says("nothing to deploy");
    deploy(&repo, &["--to", "4_lost"]).exits(1).says("did you mean 4_last");
    assert_eq!(repo.states(), "1_bank:active 2_all:active 3_all:active 4_last:pending");
}

fn a_lock_timeout_retries_only_what_was_rolled_back(kind: Kind) {
    let repo = bank(kind, 20);
    let count = "UPDATE accounts SET balance = balance + 1 WHERE id = 1;";
    repo.migration("2_count", count, "");
    repo.migration("3_outside", &format!("-- instep: no-transaction\n{count}"), "");
    repo.migration("4_count", count, "");
    repo.migration("5_column", &format!("{count} ALTER TABLE refs ADD COLUMN c INTEGER;"), "");
    let holder = Session::after(&repo.db, "BEGIN; UPDATE refs SET n = 1;");
    let mut command = repo.instep_command();
    command.args(["deploy", "--no-backup", "--lock-timeout", "0.1"]).env("DATABASE_URL", repo.db.url());
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(said.by_ref().filter(|line| line.contains("trying again")).take(2).count(), 2);
    drop(holder);
    assert!(child.wait().unwrap().success(), "{:?}", said.collect::<Vec<_>>());
    assert_eq!(repo.db.rows("balance FROM accounts WHERE id = 1"), "4");
}

#[test]
fn slow_work_is_committed_rather_than_repeated_after_a_lock_timeout() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 12_000);
    repo.migration("2_slow", "UPDATE accounts SET note = 'a';", "");
    repo.migration("3_column", "ALTER TABLE refs ADD COLUMN c integer;", "");
    assert_eq!(batches(&repo, &[]), "[2_slow 3_column]");
    let _holder = Session::after(&repo.db, "BEGIN; UPDATE refs SET n = 1;");
    deploy(&repo, &["--lock-timeout", "0.1", "--retry-for", "0", "--atomic"]).exits(1).says("as it was");
    deploy(&repo, &["--lock-timeout", "0.1", "--retry-for", "0"]).exits(1).says("is kept: 2_slow.");
}

#[test]
fn slow_work_is_followed_through_renames_copies_and_routines() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 12_000);
    let routine = "CREATE FUNCTION fill() RETURNS void LANGUAGE sql AS $$ UPDATE accounts SET note = 'a' $$;";
    for (first, second, is_slow) in [
        ("ALTER TABLE accounts RENAME TO wallets;", "CREATE INDEX ON wallets (note);", true),
        ("CREATE TABLE copy AS SELECT * FROM accounts;", "CREATE INDEX ON copy (note);", true),
        (routine, "SELECT fill();", true),
        ("", "DO $$ BEGIN EXECUTE 'UPDATE acc' || 'ounts SET note = 1'; END $$;", true),
        ("", "INSERT INTO refs SELECT generate_series(2, 999999);", true),
        ("", "DO $$ BEGIN CREATE TYPE mood AS ENUM ('a'); EXCEPTION WHEN duplicate_object THEN NULL; END $$;", false),
        ("CREATE TABLE new (n integer);", "CREATE INDEX ON new (n); UPDATE refs SET n = 2;", false),
    ] {
        repo.migration("2_a", &format!("ALTER TABLE refs ADD COLUMN c integer; {first}"), "");
        repo.migration("3_b", second, "");
        assert_eq!(batches(&repo, &[]), if is_slow { "[2_a] [3_b]" } else { "[2_a 3_b]" }, "{first} {second}");
    }
}

#[test]
fn a_postgres_run_commits_before_slow_work_that_a_statement_sets_off() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 11_000);
    let tables = "CREATE TABLE watched (i int); CREATE TABLE parents (id int PRIMARY KEY, name text);
        CREATE FUNCTION pay() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE accounts SET balance = 1; RETURN new; END';
        CREATE TRIGGER pays AFTER INSERT ON watched FOR EACH ROW EXECUTE FUNCTION pay();
        ALTER TABLE accounts ADD parent int REFERENCES parents ON DELETE CASCADE;
        CREATE TABLE events (y int) PARTITION BY LIST (y); CREATE TABLE others PARTITION OF events DEFAULT;
        INSERT INTO events SELECT id FROM accounts; ANALYZE;";
    repo.migration("2_tables", tables, "");
    deploy(&repo, &[]).ok();
    repo.migration("3_lock", "ALTER TABLE refs ADD z int;", "");
    for (sql, transactions) in [
        ("INSERT INTO watched VALUES (1);", 2),
        ("DELETE FROM parents WHERE id = 1;", 2),
        ("CREATE TABLE none PARTITION OF events FOR VALUES IN (0);", 2),
        ("UPDATE parents SET name = 'x' WHERE id = 1; DELETE FROM watched;", 1),
    ] {
        repo.migration("4_work", sql, "");
        let plan = deploy(&repo, &["--dry-run", "--json"]).ok().json();
        assert_eq!(plan["transactions"].as_array().unwrap().len(), transactions, "{sql}");
    }
}

#[test]
fn a_postgres_failure_names_the_sequence_change_that_stays() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 20);
    repo.migration("2_sequence", "CREATE SEQUENCE s START 500;", "");
    deploy(&repo, &[]).ok();
    repo.migration("3_reset", "SELECT 1 / 0;\nSELECT setval('s', 1);", "");
    deploy(&repo, &[]).exits(1).says("as it was");
    for marker in ["", "-- instep: no-transaction\n"] {
        repo.migration("3_reset", &format!("{marker}SELECT setval('s', 1);\nSELECT 1 / 0;"), "");
        deploy(&repo, &[]).exits(1).says("No rollback resets a sequence").says("SELECT setval").never_says("as it was");
    }
}
