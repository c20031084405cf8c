//! A migration that no transaction covers, after a failure or a kill.

use std::process::Stdio;

use super::{bank, deploy, on};
use crate::support::{Kind, Repo, wait_until, with_application};

const BARE: &str = "-- instep: no-transaction\n";
const COUNT: &str = "UPDATE refs SET n = n + 1;";
/// It fails on the rows of `accounts`, and not on an empty copy.
const ONE_NOTE: &str = "CREATE UNIQUE INDEX one_note ON accounts (note);";

/// Kills a deploy once `is_there` holds, and returns when the server has let go of its session.
fn kill_deploy(repo: &Repo, is_there: impl Fn() -> bool) {
    let mut command = repo.instep_command();
    command.args(["deploy", "--no-backup", "--lock-timeout", "60"]).env("DATABASE_URL", repo.db.url());
    let mut child = command.stdout(Stdio::null()).spawn().unwrap();
    wait_until("the deploy gets there", || {
        assert!(child.try_wait().unwrap().is_none(), "the deploy ended early");
        is_there()
    });
    child.kill().and_then(|()| child.wait()).unwrap();
    wait_until("the run is over", || on(repo, &["status", "--json"]).ok().json()["running"].is_null());
}

on_every_engine!(
    the_next_run_goes_on_from_the_statement_that_failed,
    a_failure_of_the_first_statement_leaves_the_migration_pending,
    a_scripts_own_transaction_is_repeated_whole,
    plain_settings_are_repeated_and_other_session_state_is_refused,
    a_write_that_is_killed_leaves_no_doubt,
    typed_operations_resume_with_their_metadata,
    copies_in_an_older_journal_are_never_written_back_unasked
);

fn the_next_run_goes_on_from_the_statement_that_failed(kind: Kind) {
    let repo = bank(kind, 20);
    let start = format!("{BARE}ALTER TABLE accounts ADD COLUMN fee INTEGER;\n{COUNT}\n");
    repo.migration("2_fee", &format!("{start}{ONE_NOTE}"), "");
    repo.migration("3_later", COUNT, "");
    let failure = with_application(&repo.db, || deploy(&repo, &[])).exits(1).never_says("as it was");
    failure.says("2_fee is unfinished").says("2_fee.up.sql:2: ALTER TABLE").says("2_fee.up.sql:3: UPDATE");
    on(&repo, &["verify"]).exits(4).says("2_fee is unfinished").says("2_fee.up.sql:4").never_says("no migration");
    on(&repo, &["repair"]).ok().says("`instep deploy` goes on");
    on(&repo, &["init", "--dev", "--database-url", repo.db.url()]).exits(4).says("unfinished");
    deploy(&repo, &["--dry-run"]).ok().says("goes on where it stopped").never_says("ADD COLUMN");
    deploy(&repo, &[]).exits(1).says("2_fee is unfinished");

    repo.migration("2_fee", &start.replace("n + 1", "n + 2"), "");
    deploy(&repo, &[]).exits(1).says("changed in what has already run").says("--falsify");
    repo.remove("migrations/2_fee.up.sql");
    deploy(&repo, &[]).exits(4).says("would not resume");

    repo.migration("2_fee", &format!("{start}-- Not unique after all.\n{}", ONE_NOTE.replace("UNIQUE ", "")), "");
    deploy(&repo, &[]).ok().says("resumed at statement 3 of 3").says("+ 3_later");
    assert_eq!(repo.db.rows("n FROM refs"), "2");
    on(&repo, &["verify"]).ok();
    repo.assert_in_step();
    // Its effect is that of both runs.
    on(&repo, &["step", "--down"]).ok();
    on(&repo, &["step", "--down"]).ok();
    assert!(!repo.db.has_column("accounts", "fee"));
}

fn a_failure_of_the_first_statement_leaves_the_migration_pending(kind: Kind) {
    let repo = bank(kind, 20);
    let before = repo.db.dump();
    let index = kind.pick([ONE_NOTE, "CREATE UNIQUE INDEX CONCURRENTLY one_note ON accounts (note);", ONE_NOTE]);
    repo.migration("2_index", &format!("{BARE}{index}"), "");
    deploy(&repo, &[]).exits(1).says("as it was").says(kind.pick(["", "the invalid index one_note", ""]));
    assert_eq!(repo.db.dump(), before);
    assert!(kind != Kind::Postgres || repo.db.rows("count(*) FROM pg_index WHERE NOT indisvalid") == "0");
    on(&repo, &["verify"]).exits(3);
}

fn a_scripts_own_transaction_is_repeated_whole(kind: Kind) {
    let repo = bank(kind, 20);
    let script = |last: &str| format!("{BARE}{COUNT} BEGIN; {COUNT} ROLLBACK; BEGIN; {COUNT} {last} COMMIT; {COUNT}");
    repo.migration("2_own", &script("INSERT INTO refs VALUES (1, 0);"), "");
    deploy(&repo, &[]).exits(1);
    assert_eq!(repo.db.rows("n FROM refs"), "1");
    repo.migration("2_own", &script(""), "");
    deploy(&repo, &[]).ok();
    assert_eq!(repo.db.rows("n FROM refs"), "3");
}

fn plain_settings_are_repeated_and_other_session_state_is_refused(kind: Kind) {
    let repo = bank(kind, 20);
    let (setting, needs_it) = kind.pick([
        ("PRAGMA case_sensitive_like = ON;", "UPDATE refs SET n = n + ('a' NOT LIKE 'A');"),
        ("SET my.step = 1;", "UPDATE refs SET n = n + current_setting('my.step')::int;"),
        ("SET div_precision_increment = 1;", "UPDATE refs SET n = n + @@div_precision_increment;"),
    ]);
    repo.migration("2_set", &format!("{BARE}{setting} {needs_it} {ONE_NOTE}"), "");
    deploy(&repo, &[]).exits(1);
    repo.migration("2_set", &format!("{BARE}{setting} {needs_it} {needs_it}"), "");
    deploy(&repo, &[]).ok();
    assert_eq!(repo.db.rows("n FROM refs"), "2");

    let start = format!(
        "{BARE}CREATE TEMPORARY TABLE picked AS SELECT id FROM accounts; ALTER TABLE refs ADD COLUMN c INTEGER;"
    );
    let finish = "UPDATE refs SET c = (SELECT count(*) FROM picked);";
    repo.migration("3_temp", &format!("{start} {ONE_NOTE} {finish}"), "");
    deploy(&repo, &[]).exits(1);
    repo.migration("3_temp", &format!("{start} {finish}"), "");
    deploy(&repo, &[]).exits(1).says("lacks the temporary object picked").says("instep step --up --falsify 3_temp");
    on(&repo, &["step", "--up", "--falsify", "3_temp"]).ok();
    on(&repo, &["verify"]).ok();
}

fn a_write_that_is_killed_leaves_no_doubt(kind: Kind) {
    let repo = bank(kind, 20);
    let endless = kind.pick([
        "(WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n)",
        "(SELECT count(*) FROM pg_sleep(100))",
        "SLEEP(2)",
    ]);
    repo.migration("2_slow", &format!("{BARE}{COUNT} UPDATE refs SET n = n + 10 + {endless};"), "");
    kill_deploy(&repo, || repo.db.rows("n FROM refs") == "1");
    on(&repo, &["verify"]).exits(4);
    repo.db.sql("UPDATE accounts SET balance = 100; DELETE FROM accounts WHERE id = 20;");
    on(&repo, &["repair"]).ok();
    repo.migration("2_slow", &format!("{BARE}{COUNT} UPDATE refs SET n = n + 10;"), "");
    deploy(&repo, &[]).ok();
    assert_eq!([repo.db.rows("n FROM refs"), repo.db.rows("sum(balance) FROM accounts")], ["11", "1900"]);
}

fn typed_operations_resume_with_their_metadata(kind: Kind) {
    let repo = bank(kind, 20);
    let write = |repo: &Repo, last: &str| {
        let add =
            r#"{"op": "add_column", "table": "refs", "column": {"name": "c", "type": "INTEGER", "display": "Colour"}}"#;
        let sql = format!(r#"{{"op": "sql", "up": "{last}", "transaction": false}}"#);
        repo.write("migrations/2_typed.json", format!(r#"{{"operations": [{add}, {sql}]}}"#));
    };
    write(&repo, ONE_NOTE);
    deploy(&repo, &[]).exits(1).says("unfinished");
    write(&repo, COUNT);
    deploy(&repo, &[]).ok().says("resumed");
    on(&repo, &["schema", "refs"]).ok().says("Colour");
    on(&repo, &["verify"]).ok();
}

fn copies_in_an_older_journal_are_never_written_back_unasked(kind: Kind) {
    // A dev database has such a journal, and is protected for everyone but its worktree.
    let repo = Repo::based(kind, "CREATE TABLE a (id INT PRIMARY KEY, v INT); CREATE TABLE b (n INT);");
    repo.db.sql("INSERT INTO a VALUES (1, 1), (2, 2), (3, 3); INSERT INTO b VALUES (2);");
    let dump = repo.db.dump();
    crate::crash::kill_after(&repo, "DELETE FROM a WHERE id > 1;\nDROP TABLE b;\nCREATE TABLE half (n INT);");
    let meta = kind.pick(["_instep_meta", "_instep.meta", "_instep_meta"]);
    repo.db.sql(&format!("DELETE FROM {meta} WHERE name = 'dev_worktree'; INSERT INTO a VALUES (3, 30), (5, 5); INSERT INTO half VALUES (6);"));

    deploy(&repo, &[]).exits(4).says("instep repair");
    on(&repo, &["repair", "--dry-run"]).ok().says("its copy of a would go to the shelf");
    for _ in 0..2 {
        on(&repo, &["repair"]).exits(4).says("a: 3 rows").says("only rows left").says("--insert-missing-rows");
    }
    on(&repo, &["shelf", "ls"]).ok().says("3 rows of a");
    on(&repo, &["repair", "--insert-missing-rows"]).exits(1).says("table half: 1 row");
    assert_eq!(repo.db.rows("* FROM a"), "1|1 3|30 5|5");
    on(&repo, &["repair", "--insert-missing-rows", "--destructive-force"]).ok().says("restored 1 row of a");
    assert_eq!(
        (repo.db.dump(), repo.db.rows("* FROM a"), repo.db.rows("* FROM b")),
        (dump, "1|1 2|2 3|30 5|5".into(), "2".into())
    );
    on(&repo, &["verify"]).exits(3);
}

#[test]
fn after_a_kill_the_catalog_says_whether_an_index_was_built() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 20);
    repo.migration("2_index", "CREATE INDEX CONCURRENTLY by_note ON accounts (note);", "");
    let invalid = || repo.db.rows("count(*) FROM pg_index WHERE NOT indisvalid");
    // The build waits for the open transaction, until the server notices that its client is gone.
    let holder = super::Session::after(&repo.db, "BEGIN; UPDATE accounts SET note = 'held' WHERE id = 1;");
    kill_deploy(&repo, || invalid() == "1");
    drop(holder);
    on(&repo, &["repair", "--dry-run"]).ok().says("is still to be run").says("would be cleared");
    deploy(&repo, &["--dry-run"]).ok();
    assert_eq!(invalid(), "1");
    deploy(&repo, &[]).ok().says("the invalid index by_note");
    assert_eq!(invalid(), "0");
    repo.assert_in_step();
}

#[test]
fn after_a_kill_ddl_that_the_server_finished_is_not_repeated() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = bank(Kind::Mariadb, 20);
    repo.migration("2_copy", &format!("CREATE TABLE copy AS SELECT SLEEP(1) AS slept, n FROM refs; {COUNT}"), "");
    let is_sleeping = || {
        repo.db.rows("count(*) FROM information_schema.processlist WHERE db = DATABASE() AND state = 'User sleep'")
            == "1"
    };
    kill_deploy(&repo, is_sleeping);
    deploy(&repo, &[]).ok().says("which took effect");
    assert_eq!(repo.db.rows("n FROM refs"), "1");
    on(&repo, &["verify"]).ok();
}

#[test]
fn where_the_catalog_cannot_say_repair_asks() {
    for (kind, flag, expected) in [(Kind::Postgres, "--took-effect", "2"), (Kind::Mariadb, "--no-effect", "3")] {
        if !kind.available() {
            continue;
        }
        let repo = bank(kind, 20);
        let (start, end) = match kind {
            Kind::Postgres => (
                "CREATE PROCEDURE work() LANGUAGE plpgsql AS $$ BEGIN",
                "COMMIT; PERFORM pg_sleep(100) FROM refs; END $$;",
            ),
            _ => ("CREATE PROCEDURE work() BEGIN", "SELECT SLEEP(1) INTO @slept FROM refs; END;"),
        };
        repo.migration("2_call", &format!("{start} {COUNT} {end}\nCALL work();\n{COUNT}"), "");
        kill_deploy(&repo, || repo.db.rows("n FROM refs") == "1");
        for command in [&["deploy", "--no-backup"][..], &["load"], &["repair"]] {
            on(&repo, command).exits(4).says("cannot say").says("CALL work()").says(flag);
        }
        on(&repo, &["repair", flag]).ok();
        deploy(&repo, &[]).ok();
        assert_eq!(repo.db.rows("n FROM refs"), expected);
        on(&repo, &["verify"]).ok();
    }
}

#[test]
fn a_setting_that_code_made_has_to_be_made_again() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 20);
    let start = "-- instep: no-transaction\nCREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$ BEGIN SET datestyle = 'DMY'; END $$; SELECT f();";
    let rest = "INSERT INTO refs VALUES (1, 1); UPDATE accounts SET note = '01/02/2020'::date::text;";
    repo.migration("2_dates", &format!("{start} {rest}"), "");
    deploy(&repo, &[]).exits(1).says("unfinished");
    repo.db.sql("DELETE FROM refs;");
    deploy(&repo, &[]).exits(1).says("lacks the setting datestyle");
    repo.migration("2_dates", &format!("{start} SET datestyle = 'DMY'; {rest}"), "");
    deploy(&repo, &[]).ok();
    assert_eq!(repo.db.rows("DISTINCT note FROM accounts"), "2020-02-01");
}

#[test]
fn a_mariadb_drop_of_several_tables_goes_on_with_those_that_are_left() {
    if !Kind::Mariadb.available() || Kind::Mariadb.is_mysql() {
        return;
    }
    let repo = Repo::new(Kind::Mariadb);
    let tables = "CREATE TABLE a (i INT); CREATE TABLE b (i INT PRIMARY KEY);
        CREATE TABLE c (i INT, CONSTRAINT k FOREIGN KEY (i) REFERENCES b (i));";
    repo.migration("1_tables", tables, "");
    deploy(&repo, &[]).ok();
    repo.migration("2_drop", "DROP TABLE a, b;", "");
    deploy(&repo, &[]).exits(1).says("It has dropped a.");
    repo.db.sql("ALTER TABLE c DROP FOREIGN KEY k;");
    deploy(&repo, &[]).ok();
    assert!(!repo.db.has_table("b"));
}
