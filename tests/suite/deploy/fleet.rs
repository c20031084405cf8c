//! `deploy` and `verify` with `--targets`, `--schemas` and `--jobs`.

use super::{ADD_AGE, USERS, backups, on};
use crate::support::{Db, Kind, Repo, Run};

/// The state of each target in a JSON report.
fn states(run: Run) -> String {
    let report = run.json();
    assert_eq!(report["ok"], run.code == 0, "{run}");
    let states = report["targets"].as_array().unwrap().iter().map(|target| target["state"].as_str().unwrap());
    states.collect::<Vec<_>>().join(" ")
}

on_every_engine!(
    a_failure_stops_new_starts_and_a_second_run_does_what_is_left,
    a_pattern_takes_the_schemas_or_databases_that_match
);

fn a_failure_stops_new_starts_and_a_second_run_does_what_is_left(kind: Kind) {
    let (repo, dbs) = (Repo::new(kind), [(); 4].map(|()| Db::new(kind)));
    // This creates a SQLite file.
    dbs.iter().for_each(|db| drop(db.sql("CREATE TABLE x (n integer); DROP TABLE x;")));
    repo.write(
        "fleet",
        format!("\u{feff}# Europe\r\n\r\n{}", dbs.iter().map(|db| format!(" {}\r\n", db.url())).collect::<String>()),
    );
    let run = |args: &[&str]| repo.instep(&[args, &["--targets", "fleet", "--json"]].concat());
    repo.migration("1_users", USERS, "");
    assert_eq!(states(run(&["deploy", "--dry-run"]).ok()), "pending pending pending pending");
    assert_eq!(states(run(&["deploy", "--jobs", "3"]).ok()), "deployed deployed deployed deployed");
    assert_eq!(backups(&repo).len(), 4);

    repo.migration("2_unique", "CREATE UNIQUE INDEX one_name ON users (name);", "");
    dbs[1].sql("INSERT INTO users VALUES (1, 'ann'), (2, 'ann');");
    let failed = run(&["deploy", "--no-backup"]).exits(1).says(&dbs[1].name);
    assert_eq!(failed.json()["targets"][1]["error"]["kind"], "data");
    assert_eq!(states(failed), "deployed failed not_started not_started");
    // The first target with work to do goes alone, however many jobs there are.
    assert_eq!(
        states(run(&["deploy", "--no-backup", "--jobs", "4"]).exits(1)),
        "current failed not_started not_started"
    );

    dbs[1].sql("DELETE FROM users WHERE id = 2;");
    assert_eq!(states(run(&["deploy", "--no-backup", "--jobs", "4"]).ok()), "current deployed deployed deployed");
    assert_eq!(states(run(&["verify", "--jobs", "4"]).ok()), "current current current current");
    repo.migration("3_age", ADD_AGE, "");
    repo.instep(&["deploy", "--no-backup", "--database-url", dbs[0].url()]).ok();
    assert_eq!(states(run(&["verify"]).exits(3)), "current mismatched mismatched mismatched");
    dbs[2].sql("CREATE TABLE by_hand (id integer);");
    assert_eq!(states(run(&["verify"]).exits(4)), "current mismatched diverged mismatched");
    repo.instep(&["deploy", "--no-backup", "--targets", "fleet"])
        .exits(4)
        .says("4 targets: 1 current, 1 deployed, 1 failed, 1 not started");
    assert!(!repo.path("dev.db").exists());
}

fn a_pattern_takes_the_schemas_or_databases_that_match(kind: Kind) {
    let repo = Repo::new(kind);
    // The session of one tenant must not reach the next.
    let own_session = kind.pick(["", "CREATE TEMP TABLE scrap (); PREPARE p AS SELECT 1; SET search_path = '';", ""]);
    repo.migration("1_users", &format!("{USERS} {own_session}"), "");
    if kind == Kind::Sqlite {
        on(&repo, &["deploy", "--schemas", "*"]).exits(2).says("--targets");
        return;
    }
    let tenants = ["_t1", "_t2", "_t3", "_t4", "_other"].map(|ending| repo.db.sibling(ending));
    tenants.iter().for_each(|tenant| drop(repo.db.sql(&format!("CREATE SCHEMA {};", tenant.name))));
    let pattern = format!("{}_t*", repo.db.name);
    let run = |args: &[&str]| on(&repo, &[args, &["--schemas", &pattern, "--jobs", "2", "--json"]].concat());
    assert_eq!(states(run(&["verify"]).exits(3)), "mismatched mismatched mismatched mismatched");
    let deployed = run(&["deploy"]).ok();
    assert_eq!(deployed.json()["targets"][2]["target"], tenants[2].name);
    assert_eq!(states(deployed), "deployed deployed deployed deployed");
    assert_eq!(states(run(&["deploy"]).ok()), "current current current current");
    let has_users = tenants.each_ref().map(|tenant| repo.db.has_table(&format!("{}.users", tenant.name)));
    assert_eq!((has_users, repo.db.has_table("users")), ([true, true, true, true, false], false));

    let url = match kind {
        Kind::Postgres => repo.db.url_with("search_path", &tenants[1].name),
        _ => tenants[1].url().to_owned(),
    };
    repo.instep(&["node", "beat", "--name", "old", "--database-url", &url]).ok();
    repo.migration("2_age", ADD_AGE, "");
    assert_eq!(states(run(&["deploy", "--no-backup"]).exits(3)), "deployed held deployed deployed");
    on(&repo, &["deploy", "--schemas", "no_such_*"]).exits(1).says("matches no_such_*");
    if kind == Kind::Postgres {
        run(&["deploy", "--clone"]).exits(2).says("without --clone");
    }
}

#[test]
fn a_bad_list_is_refused_before_any_target_starts_and_shows_no_password() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    for (list, complaint) in [
        ("sqlite:a.db\npostgres://me:sec/ret@localhost/shop", "fleet: line 2"),
        ("sqlite:a.db\n\nsqlite:./a.db", "line 3: a.db is on line 1 too"),
        ("# none yet", "lists no database"),
    ] {
        repo.write("fleet", list);
        repo.instep(&["deploy", "--targets", "fleet"]).exits(1).says(complaint).never_says("sec/ret");
    }
    repo.instep(&["deploy", "--targets", "missing"]).exits(1).says("cannot read missing");
    repo.instep(&["deploy", "--targets", "fleet", "--jobs", "0"]).exits(2);
    repo.instep(&["deploy", "--targets", "fleet", "--database-url", "sqlite:a.db"]).exits(2);
    repo.instep(&["deploy", "--jobs", "2"]).exits(2).says("--schemas");
    assert!(!repo.path("a.db").exists());
    repo.write("a.db", "");
    Run::with_input(repo.instep_command().args(["deploy", "--targets", "/dev/stdin"]), "sqlite:a.db")
        .ok()
        .says("1 deployed");
}

#[test]
fn a_listed_file_that_is_missing_is_not_created() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    repo.write("list", "sqlite:typo.db\n");
    repo.instep(&["deploy", "--no-backup", "--targets", "list"]).exits(1).says("typo.db does not exist");
    assert!(!repo.path("typo.db").exists());
    repo.write("typo.db", "");
    repo.instep(&["deploy", "--no-backup", "--targets", "list"]).ok();
}
