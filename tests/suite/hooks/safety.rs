//! Hooks touch only the pinned dev database, and never fail or hang git.

use std::net::TcpListener;
use std::os::unix::fs::symlink;

use super::{add, assert_synced, branch, started, syncs, tables};
use crate::support::{Db, Kind, Repo, Run};

/// Points the pin elsewhere, as if the database behind its URL had been swapped.
fn repin(repo: &Repo, url: &str) {
    repo.write(".git/instep/projects/@/pin.json", serde_json::json!({ "url": url }).to_string());
}

fn a_failed_sync_is_reported_once_and_tried_again(kind: Kind) {
    let repo = started(kind);
    repo.git(&["switch", "-qc", "side"]);
    repo.migration("2_seed", "INSERT INTO handmade VALUES (1);", "DELETE FROM handmade;");
    let run = repo.commit("Seed").says("is not in step").says("2_seed").says("hint:");
    assert_eq!(run.output().matches("instep: ").count(), 1, "{run}");
    repo.git(&["switch", "-c", "same-tree"]).says("is not in step");
    repo.git(&["switch", "-q", "main"]).never_says("is not in step");
    repo.assert_in_step();
}

fn a_database_that_was_recreated_or_dropped_is_loaded_again(kind: Kind) {
    let repo = started(kind);
    branch(&repo, "side", &["a"]);
    repo.db.recreate();
    repo.git(&["switch", "side"]).says("+ 1_base");
    repo.git(&["switch", "main"]).says("- 1_a");
    let missing = Db::missing(kind);
    repin(&repo, missing.url());
    repo.git(&["switch", "side"]);
    assert!(missing.has_table("a"));
}

fn a_database_without_the_mark_is_never_synced(kind: Kind) {
    let repo = started(kind);
    branch(&repo, "side", &["a"]);
    let (protected, foreign) = (Db::new(kind), Db::new(kind));
    repo.instep(&["load", "--database-url", protected.url()]).ok();
    foreign.sql("CREATE TABLE theirs (id integer);");
    for db in [protected, foreign] {
        repin(&repo, db.url());
        repo.git(&["switch", "side"]).says("not marked");
        assert!(!db.has_table("a"));
        repo.git(&["switch", "main"]);
    }
}

on_every_engine!(
    a_failed_sync_is_reported_once_and_tried_again,
    a_database_that_was_recreated_or_dropped_is_loaded_again,
    a_database_without_the_mark_is_never_synced,
);

#[test]
fn a_server_that_is_down_or_silent_does_not_stop_git() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    repin(&repo, &format!("postgres://me:secret@{address}/app"));
    repo.git(&["switch", "side"]).says("is not in step").never_says("secret");
    drop(silent);
    repin(&repo, &format!("mysql://me:secret@{address}/app"));
    let run = repo.git(&["switch", "-q", "main"]).says("is not in step").never_says("secret");
    assert!(run.output().lines().count() <= 4, "{run}");
}

#[test]
fn a_database_that_an_application_has_locked_does_not_stop_git() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    let application = rusqlite::Connection::open(repo.db.database_url().file().unwrap()).unwrap();
    application.execute_batch("BEGIN IMMEDIATE").unwrap();
    repo.git(&["switch", "side"]).says("is not in step").says("locked");
    drop(application);
    syncs(&repo, &["switch", "-c", "again"], "a base");
}

#[test]
fn neither_the_environment_nor_a_file_sends_a_hook_elsewhere() {
    let repo = started(Kind::Sqlite);
    let other = Db::new(Kind::Sqlite);
    repo.git(&["switch", "-qc", "side"]);
    repo.write(".env", format!("DATABASE_URL={}", other.url()));
    add(&repo, "a");
    repo.git(&["switch", "main"]);
    let run = Run::of(repo.command("git").env("DATABASE_URL", other.url()).args(["switch", "side"])).ok();
    assert_synced(&repo, &run, 1, "a base");
    assert_eq!(other.sql("SELECT count(*) FROM sqlite_master;"), "0");
}

#[test]
fn the_parts_of_a_url_that_came_from_the_environment_are_pinned_too() {
    if !Kind::Postgres.available() {
        return;
    }
    let (repo, other) = (Repo::new(Kind::Postgres), Db::new(Kind::Postgres));
    branch(&repo, "side", &["a"]);
    let mut server = repo.db.database_url().server().unwrap().clone();
    server.set_path("");
    Run::of(repo.instep_command().env("PGDATABASE", &repo.db.name).args(["init", "--database-url", server.as_str()]))
        .ok();
    Run::of(repo.command("git").env("PGDATABASE", &other.name).args(["switch", "side"])).ok();
    assert!(repo.db.has_table("a") && !other.has_table("a"));
}

#[test]
fn a_branch_cannot_link_the_database_to_another_file() {
    let repo = Repo::new(Kind::Sqlite);
    repo.git(&["switch", "-qc", "side"]);
    symlink(repo.home.join("elsewhere.db"), repo.path("dev.db")).unwrap();
    add(&repo, "a");
    repo.git(&["switch", "main"]);
    repo.instep(&["init"]).ok();
    repo.git(&["switch", "side"]).says("a link to another file");
    assert!(!repo.home.join("elsewhere.db").exists());
}

#[test]
fn a_hook_runs_no_statement_that_reaches_other_files() {
    let repo = started(Kind::Sqlite);
    let target = repo.home.join("attached.db");
    repo.migration("2_attach", &format!("ATTACH '{}' AS other; CREATE TABLE other.t (id);", target.display()), "");
    repo.commit("Attach").says("is not in step");
    assert!(!target.exists());
}

#[test]
fn another_worktree_or_a_copy_never_moves_the_database() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    assert_synced(&repo, &repo.git(&["worktree", "add", "../second", "side"]), 0, "base");

    let own = Db::new(Kind::Sqlite);
    let second = repo.home.join("second");
    Run::of(repo.instep_command().current_dir(&second).args(["init", "--database-url", own.url()])).ok();
    assert!(own.has_table("a"));
    assert_synced(&repo, &repo.git(&["-C", "../second", "switch", "--detach", "main"]), 1, "base");
    assert!(!own.has_table("a"));

    Run::of(repo.command("cp").args(["-R", ".", "../copy"])).ok();
    repo.git(&["-C", "../copy", "switch", "side"]).says("not marked");
    assert_eq!(tables(&repo), "base");
}

#[test]
fn instep_skip_turns_the_hooks_off_for_one_command() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    assert_synced(
        &repo,
        &Run::of(repo.command("git").env("INSTEP_SKIP", "1").args(["switch", "side"])).ok(),
        0,
        "base",
    );
    syncs(&repo, &["switch", "-c", "next"], "a base");
}

#[test]
fn a_hook_writes_to_no_other_database() {
    for kind in [Kind::Postgres, Kind::Mariadb].into_iter().filter(|kind| kind.available()) {
        let (repo, other) = (Repo::based(kind, "CREATE TABLE own (n INT);"), Db::new(kind));
        other.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1);");
        let mut writes = vec!["DROP DATABASE $other;"];
        if kind == Kind::Mariadb {
            writes.extend([
                "USE $other; DELETE FROM t;",
                "INSERT INTO own VALUES (1); UPDATE own, $other.t x SET x.n = 2;",
                "TRUNCATE `$other`.t;",
                "RENAME TABLE $other.t TO taken;",
                "PREPARE s FROM 'DROP TABLE $other.t'; EXECUTE s;",
                "CREATE PROCEDURE p() BEGIN DELETE FROM $other.t; END; CALL p();",
            ]);
        }
        for (number, sql) in writes.iter().enumerate() {
            repo.git(&["switch", "-qc", &format!("b{number}"), "main"]);
            repo.migration("2_x", &sql.replace("$other", &other.name), "");
            repo.commit("Write").says("a hook does not run a statement that writes to");
            assert_eq!([other.rows("* FROM t"), repo.db.rows("* FROM own")], ["1", ""], "{sql}");
        }
        if kind == Kind::Mariadb {
            let (own, other) = (&repo.db.name, &other.name);
            repo.branch("read", "2_x", &format!("USE {own}; INSERT INTO {own}.own SELECT t.n FROM {other}.t;"), "");
            assert_eq!(repo.db.rows("* FROM own"), "1");
        }
    }
}
