//! Runs that overlap, and runs that are killed.

use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::support::{Kind, Repo, Run};

const A: &str = "CREATE TABLE a (id INT PRIMARY KEY, v INT);";

/// A statement that outlasts any test, and that the server gives up when its client dies.
fn forever(kind: Kind) -> &'static str {
    kind.pick([
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n;",
        "SET client_connection_check_interval = 20; SELECT pg_sleep(100);",
        "SELECT SLEEP(100);",
    ])
}

/// Starts a load, and returns once `is_there` holds.
fn start(repo: &Repo, is_there: impl Fn() -> bool) -> Child {
    let mut command = repo.instep_command();
    let mut child = command
        .args(["load", "--destructive-force", "--database-url", repo.db.url()])
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let give_up = Instant::now() + Duration::from_secs(60);
    while !is_there() {
        if Instant::now() > give_up {
            child.kill().unwrap();
        }
        assert!(child.try_wait().unwrap().is_none(), "the load ended early");
        std::thread::sleep(Duration::from_millis(20));
    }
    child
}

/// Kills a load, and returns once the server has noticed.
fn kill(repo: &Repo, mut child: Child) {
    child.kill().unwrap();
    child.wait().unwrap();
    if repo.db.kind == Kind::Mariadb {
        // The server would notice by itself, but only after five seconds.
        let ours =
            format!("id FROM information_schema.processlist WHERE db = '{}' AND state = 'User sleep'", repo.db.name);
        repo.db.rows(&ours).split_whitespace().for_each(|id| drop(repo.db.try_sql(&format!("KILL {id};"))));
    }
    while !repo.instep(&["status", "--json", "--database-url", repo.db.url()]).ok().json()["running"].is_null() {
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Kills a load of a dev database in a migration that no transaction covers, once `statements` have run.
pub fn kill_after(repo: &Repo, statements: &str) {
    repo.migration("2_slow", &format!("-- instep: no-transaction\n{statements}\n{}", forever(repo.db.kind)), "");
    let meta = repo.db.kind.pick(["_instep_meta", "_instep.meta", "_instep_meta"]);
    let child = start(repo, || repo.db.rows(&format!("value FROM {meta} WHERE name = 'reached'")).contains("SELECT"));
    kill(repo, child);
    assert_eq!(repo.states(), "1_base:active 2_slow:crashed");
}

on_every_engine!(
    a_second_run_waits_and_a_dead_one_never_blocks,
    eight_loads_at_once_apply_each_migration_once,
    repair_leaves_alone_what_the_migration_did_not_set,
    a_dev_database_repairs_itself
);

fn a_second_run_waits_and_a_dead_one_never_blocks(kind: Kind) {
    let repo = Repo::based(kind, A);
    repo.migration("2_slow", forever(kind), "");
    let child = start(&repo, || repo.instep(&["log"]).ok().stdout.contains("unfinished"));
    repo.instep(&["status"]).ok().says("a run is under way");
    repo.instep(&["repair", "--dry-run"]).exits(1).says("a run is under way").never_says("nothing to do");
    let second = Run::of(repo.instep_command().arg("load").env("INSTEP_LOCK_TIMEOUT", "1"));
    second.exits(1).says("waiting for the lock").says("still locked").says(&child.id().to_string());
    kill(&repo, child);
    repo.instep(&["status"]).ok().says(kind.pick(["was killed", "was killed", "crashed"]));
    repo.migration("2_slow", "CREATE TABLE b (n INT);", "");
    repo.instep(&["load"]).ok();
    repo.instep(&["log"]).ok().says("backed out").never_says("unfinished");
}

fn eight_loads_at_once_apply_each_migration_once(kind: Kind) {
    let repo = Repo::new(kind);
    repo.migration("1_a", "CREATE TABLE a (n INT);", "");
    (2..6).for_each(|n| repo.migration(&format!("{n}_row"), &format!("INSERT INTO a VALUES ({n});"), ""));
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| repo.instep(&["load", "--database-url", repo.db.url()]).ok());
        }
    });
    assert_eq!(repo.db.rows("* FROM a"), "2 3 4 5");
}

fn repair_leaves_alone_what_the_migration_did_not_set(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE a (id INT PRIMARY KEY, v INT, other INT);");
    repo.db.sql("INSERT INTO a VALUES (1, 1, 1), (2, 2, 2);");
    repo.migration(
        "2_slow",
        &format!("-- instep: no-transaction\nUPDATE a SET v = 0 WHERE id > 0; {}", forever(kind)),
        "",
    );
    kill(&repo, start(&repo, || repo.db.rows("max(v) FROM a") == "0"));
    repo.db.sql("UPDATE a SET other = 9 WHERE id = 1; DELETE FROM a WHERE id = 2; INSERT INTO a VALUES (3, 3, 3);");
    repo.instep(&["repair"]).ok();
    assert_eq!(repo.db.rows("* FROM a"), "1|1|9 3|3|3");
}

fn a_dev_database_repairs_itself(kind: Kind) {
    let repo = Repo::based(kind, &format!("{A} CREATE TABLE b (n INT);"));
    repo.db.sql("INSERT INTO a VALUES (1, 1); INSERT INTO b VALUES (2);");
    kill_after(
        &repo,
        "UPDATE a SET v = 0;\nALTER TABLE a RENAME COLUMN v TO w;\nDROP TABLE b;\nCREATE TABLE half (n INT);",
    );
    repo.remove("migrations/2_slow.up.sql");
    repo.instep(&["load"]).ok().says("backed out");
    assert_eq!([repo.db.rows("* FROM a"), repo.db.rows("* FROM b")], ["1|1", "2"]);
    repo.assert_in_step();
}

on_every_engine!(save_refuses_a_crashed_database);

fn save_refuses_a_crashed_database(kind: Kind) {
    let repo = Repo::based(kind, A);
    kill_after(&repo, "CREATE TABLE half (n INT);");
    repo.instep(&["save", "--force"]).says("2_slow stopped half-way").says("instep repair");
    assert!(repo.path("migrations/2_slow.up.sql").exists());
}
