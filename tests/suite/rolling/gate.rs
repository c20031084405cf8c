//! Nodes, and the gate that they hold.

use std::time::Duration;

use instep::internals::deploy::{self, Registration};
use instep::internals::sync::Settings;

use super::{Process, command, instep};
use crate::support::{Kind, Repo, read_set, wait_until};

/// Writes the directories `v1`, `v2` and so on, each with one more of these migrations.
fn releases(repo: &Repo, migrations: &[&str]) {
    for release in 1..=migrations.len() {
        for (number, sql) in (1..=release).zip(migrations) {
            repo.write(&format!("v{release}/{number}_m.sql"), sql);
        }
    }
}

/// A real node, which exits 7 on SIGTERM.
fn node(repo: &Repo, name: &str, release: &str) -> Process {
    let mut command = command(repo, &format!("node run --name {name} --migration-dir {release} -- sh -c"));
    command.arg("trap 'exit 7' TERM; echo up; while :; do sleep 0.1; done");
    let mut node = Process::start(command);
    node.await_line("up");
    node
}

fn active(repo: &Repo) -> usize {
    instep(repo, "ls --active --json").ok().json().as_array().unwrap().len()
}

on_every_engine!(
    a_deploy_runs_what_every_live_node_has,
    expand_runs_early_what_older_code_survives,
    a_node_cannot_slip_past_a_running_deploy
);

fn a_deploy_runs_what_every_live_node_has(kind: Kind) {
    let repo = Repo::new(kind);
    releases(
        &repo,
        &[
            "CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER);",
            "ALTER TABLE t ADD COLUMN b INTEGER;",
            "ALTER TABLE t ADD COLUMN c INTEGER;",
            "ALTER TABLE t ADD COLUMN d INTEGER;",
            "ALTER TABLE t DROP COLUMN a;",
        ],
    );
    instep(&repo, "load --migration-dir v1").ok();
    let (mut old, mut new) = (node(&repo, "old", "v4"), node(&repo, "new", "v5"));
    let listed = instep(&repo, "node ls --json").ok().json();
    assert_eq!([&listed[0]["version"], &listed[1]["version"]], ["5_m", "4_m"]);
    instep(&repo, "verify --rolling --migration-dir v5").exits(3);

    let deploy = "deploy --no-backup --migration-dir v5";
    instep(&repo, deploy).exits(3).says("+ 4_m").says("held back: 5_m").says("node old").never_says("node new");
    instep(&repo, "load --migration-dir v5").exits(3).says("node old");
    instep(&repo, &format!("{deploy} --expand")).exits(3).says("drops the column t.a");
    assert_eq!(active(&repo), 4);
    instep(&repo, "verify --migration-dir v5").exits(3);
    instep(&repo, "verify --rolling --migration-dir v5").ok().says("node old");

    let mut waiting = Process::start(command(&repo, &format!("{deploy} --wait-for-nodes")));
    waiting.await_line("waiting for it to leave");
    assert!(repo.db.has_column("t", "a"));
    old.terminate();
    assert_eq!(old.end().0, 7);
    let (code, output) = waiting.end();
    assert!(code == 0 && !repo.db.has_column("t", "a"), "{output}");

    // The old code may not come back.
    instep(&repo, "verify --rolling --migration-dir v4").exits(3).says("drops the column t.a");
    instep(&repo, "node run --name old --migration-dir v4 -- echo started").exits(3).never_says("started");
    new.terminate();
    new.end();
    assert_eq!(instep(&repo, "node ls --all --json").json(), serde_json::json!([]));
}

fn expand_runs_early_what_older_code_survives(kind: Kind) {
    let repo = Repo::new(kind);
    releases(
        &repo,
        &[
            "CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER);",
            "CREATE TABLE u (id INTEGER PRIMARY KEY, x INTEGER); ALTER TABLE t ADD COLUMN b INTEGER;",
            "ALTER TABLE u DROP COLUMN x;",
            "-- instep: allow rename-column\nALTER TABLE t RENAME COLUMN a TO z;",
        ],
    );
    // A node may come before the first migration, and shows that the database is no one's dev database.
    instep(&repo, "node beat --name one --ttl 600 --migration-dir v1").ok();
    instep(&repo, "init").exits(1).says("node");
    instep(&repo, "node beat --name two --ttl 600 --migration-dir v2").ok();
    let deploy = "deploy --no-backup --expand --migration-dir v4";
    // Only the node that knows `u` minds a change to it.
    instep(&repo, deploy).exits(3).says("+ 2_m").says("node two").never_says("node one");
    instep(&repo, "node leave --name two").ok().says("has left");
    instep(&repo, deploy).exits(3).says("+ 3_m").says("renames the column t.a to z");
    instep(&repo, "verify --migration-dir v1").exits(3);
    instep(&repo, "verify --rolling --migration-dir v1").ok();

    instep(&repo, "node beat --name one --ttl 1 --migration-dir v1").ok();
    wait_until("the node expires", || instep(&repo, "node ls").stdout.contains("no live nodes"));
    instep(&repo, "deploy --no-backup --migration-dir v4").ok().says("+ 4_m");
    instep(&repo, "node beat --name one --migration-dir v1").exits(3);
}

fn a_node_cannot_slip_past_a_running_deploy(kind: Kind) {
    let repo = Repo::new(kind);
    releases(
        &repo,
        &[
            "CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER); INSERT INTO t VALUES (1, 0), (2, 0);",
            "",
            "ALTER TABLE t ADD COLUMN b INTEGER;",
        ],
    );
    for release in ["v2", "v3"] {
        repo.remove(&format!("{release}/2_m.sql"));
        let slow = r#"{"op": "backfill", "table": "t", "set": {"a": "1"}, "batch": 1, "pause_ms": 1500}"#;
        repo.write(&format!("{release}/2_m.json"), format!(r#"{{"operations": [{slow}]}}"#));
    }
    let (url, settings) = (repo.db.database_url(), Settings::default());
    let registration = |name: &str| {
        let set = read_set(&repo.path(name)).unwrap();
        Registration::new(&url, &settings, name, &set).unwrap().ttl(Duration::from_secs(600))
    };
    instep(&repo, "load --migration-dir v1").ok();
    let mut blocker = Process::client(&repo.db);
    let mut deploy = Process::start(command(&repo, "deploy --no-backup --migration-dir v3"));
    wait_until("the deploy is in 2_m", || repo.db.sql("SELECT sum(a) FROM t;") != "0");
    // This keeps it there for as long as the nodes need.
    blocker.sql("BEGIN; UPDATE t SET a = 0 WHERE id = 2;");

    assert_eq!(registration("v1").beat().unwrap_err().kind(), instep::ErrorKind::Outdated);
    let guard = registration("v2").hold().unwrap();
    blocker.sql("ROLLBACK;");
    let (code, output) = deploy.end();
    assert!(code == 3 && output.contains("node v2") && !repo.db.has_column("t", "b"), "{output}");
    drop(guard);
    assert!(deploy::nodes(&url, &settings).unwrap().is_empty());
}

#[test]
fn a_node_beats_on_while_a_writer_has_the_file_to_itself() {
    let repo = Repo::new(Kind::Sqlite);
    releases(&repo, &["CREATE TABLE t (id INTEGER PRIMARY KEY);"]);
    instep(&repo, "load --migration-dir v1").ok();
    instep(&repo, "node beat --name web --migration-dir v1").ok();
    let mut writer = Process::client(&repo.db);
    writer.sql("BEGIN EXCLUSIVE;");
    instep(&repo, "node beat --name web --migration-dir v1").ok();
}

#[test]
fn node_run_reports_a_command_that_cannot_start_or_is_killed() {
    let repo = Repo::new(Kind::Sqlite);
    instep(&repo, "node run --name web -- ./missing").exits(1).says("cannot run ./missing");
    repo.script("die", "#!/bin/sh\nkill -KILL $$\n");
    instep(&repo, "node run --name web -- ./die").exits(137);
    instep(&repo, "node ls").ok().says("no live nodes");
}
