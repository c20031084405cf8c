//! `deploy` in place, and what its tests share.

mod backup;
mod blockers;
mod clone;
mod copies;
mod fleet;
mod guard;
mod notices;
#[cfg(target_os = "linux")]
mod replication;
#[cfg(target_os = "linux")]
mod resume;
mod roles;
mod surroundings;
mod tenants;
mod transactions;

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Stdio};

use serde_json::json;

use crate::support::{BANK, Db, Kind, Repo, Run, fill_bank, read_set};

const USERS: &str = "CREATE TABLE users (id integer PRIMARY KEY, name varchar(20));";
const ADD_AGE: &str = "ALTER TABLE users ADD COLUMN age integer;";

/// Runs instep on the repository's database, which `init` has not marked.
pub fn on(repo: &Repo, args: &[&str]) -> Run {
    Run::of(repo.instep_command().args(args).env("DATABASE_URL", repo.db.url()))
}

/// Deploys without a backup.
pub fn deploy(repo: &Repo, flags: &[&str]) -> Run {
    on(repo, &[&["deploy", "--no-backup"], flags].concat())
}

/// A deployed database with the tables of [`BANK`], and this many accounts.
pub fn bank(kind: Kind, rows: u32) -> Repo {
    let repo = Repo::new(kind);
    repo.migration("1_bank", BANK, "");
    deploy(&repo, &[]).ok();
    fill_bank(&repo.db, rows);
    repo
}

/// A database that has had one deploy, and has a user.
fn deployed(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    repo.migration("1_users", USERS, "");
    on(&repo, &["deploy", "--no-backup"]).ok().says("+ 1_users");
    repo.db.sql("INSERT INTO users VALUES (1, 'ann');");
    repo
}

fn backups(repo: &Repo) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(repo.path("updates/backups")).into_iter().flatten();
    let mut files: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

/// A client that has run some SQL, and stays connected until it is dropped.
pub struct Session(Child);

impl Session {
    pub fn after(db: &Db, sql: &str) -> Self {
        let mut child = db.client().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        writeln!(child.stdin.as_mut().unwrap(), "{sql} SELECT 'ready';").unwrap();
        let lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert!(lines.map(Result::unwrap).any(|line| line == "ready"));
        Self(child)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // Waiting closes its input, which ends it.
        self.0.wait().unwrap();
    }
}

fn stamp(repo: &Repo, name: &str, after: &str) {
    let set = read_set(&repo.path("migrations")).unwrap();
    let engine = serde_json::to_value(repo.db.database_url().dialect()).unwrap();
    let dumps = json!({ engine.as_str().unwrap(): { "before": null, "after": after } });
    let stamp = json!({
        "format": 1,
        "checksum": set.get(name).unwrap().checksum,
        "engines": [engine],
        "objects": [{ "kind": "table", "name": "users", "from": 1, "to": 2, "dumps": dumps }],
    });
    repo.write(&format!(".instep/stamps/{name}.json"), stamp.to_string());
}

on_every_engine!(
    goes_only_forward_after_its_checks_and_a_backup,
    a_result_that_is_not_as_stamped_changes_nothing,
    passes_a_stamp_that_a_harmless_merge_has_overtaken,
    waits_for_a_lock_in_short_turns
);

fn goes_only_forward_after_its_checks_and_a_backup(kind: Kind) {
    let repo = deployed(kind);
    repo.instep(&["init", "--database-url", repo.db.url()]).exits(1).says("a deploy on");
    repo.migration("2_age", ADD_AGE, "");
    on(&repo, &["status"]).ok().says("run `instep deploy`");
    on(&repo, &["verify"]).exits(3).says("`instep deploy` applies");
    on(&repo, &["deploy", "--dry-run"]).ok().says("ADD COLUMN age");

    repo.db.sql("CREATE INDEX by_hand ON users (name);");
    on(&repo, &["deploy"]).exits(4).says("by_hand");
    on(&repo, &["verify"]).exits(4).never_says("--discard");
    repo.db.sql(if kind == Kind::Mariadb { "DROP INDEX by_hand ON users;" } else { "DROP INDEX by_hand;" });
    assert!(!repo.db.has_column("users", "age") && backups(&repo).is_empty());

    on(&repo, &["deploy"]).ok().says("+ 2_age").says("backup: updates/backups/");
    on(&repo, &["deploy"]).ok().says("nothing to deploy");
    let [backup] = &backups(&repo)[..] else { panic!("{:?}", backups(&repo)) };
    assert_eq!(backup.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    repo.git(&["status", "--porcelain"]).never_says("updates");

    repo.migration("3_drop", "ALTER TABLE users DROP COLUMN name;", "");
    on(&repo, &["deploy", "--no-backup"]).exits(1).says("users.name: 1 row");
    repo.remove("migrations/3_drop.up.sql");
    repo.remove("migrations/2_age.up.sql");
    on(&repo, &["deploy"]).exits(1).says("never undoes");
    on(&repo, &["status"]).ok().says("only goes forward");
    assert_eq!(repo.db.sql("SELECT name, age FROM users;"), "ann|NULL");
}

fn a_result_that_is_not_as_stamped_changes_nothing(kind: Kind) {
    let repo = deployed(kind);
    let before = repo.db.dump();
    repo.migration("2_age", &format!("{ADD_AGE} UPDATE users SET name = 'bob';"), "");
    let fresh = Db::new(kind);
    repo.instep(&["load", "--database-url", fresh.url()]).ok();
    let schema = repo.instep(&["schema", "--json", "--database-url", fresh.url()]).ok().json();
    let right = schema["tables"][0]["dump"].as_str().unwrap();

    stamp(&repo, "2_age", &right.replace("age", "years"));
    for how in [&["deploy", "--no-backup"][..], &["deploy", "--no-backup", "--clone"]] {
        let refusal = on(&repo, how).exits(1);
        match how.contains(&"--clone") && !kind.can_swap() {
            true => refusal.says("deploy without --clone"),
            false => refusal.says("the upgrade is broken").says("years"),
        };
        assert_eq!((repo.db.dump(), repo.db.sql("SELECT name FROM users;")), (before.clone(), "ann".to_owned()));
    }
    stamp(&repo, "2_age", &right.replace("CREATE TABLE", "create  table").replace("int(11)", "int"));
    on(&repo, &["deploy", "--no-backup"]).ok().never_says("warning");
}

fn passes_a_stamp_that_a_harmless_merge_has_overtaken(kind: Kind) {
    let (repo, live) = (Repo::new(kind), Db::new(kind));
    repo.write("instep.toml", "constants = [\"states\"]");
    repo.migration("1_states", "CREATE TABLE states (id integer PRIMARY KEY, name varchar(20));", "");
    repo.commit("States");
    repo.init();
    for (branch, name, row) in [("paid", "2_paid", "(1, 'paid')"), ("sent", "3_sent", "(2, 'sent')")] {
        repo.branch(branch, name, &format!("INSERT INTO states VALUES {row};"), "");
        repo.instep(&["save"]).ok().says(&format!("stamps/{name}.json"));
        repo.commit("Stamp");
    }
    repo.git(&["merge", "--no-edit", "paid"]);
    assert!(!repo.read(".instep/stamps/3_sent.json").contains("paid"));
    let deploy = || repo.instep(&["deploy", "--no-backup", "--database-url", live.url()]);

    // A stamp that starts where the database is still has to hold.
    let first = repo.read(".instep/stamps/2_paid.json");
    repo.write(".instep/stamps/2_paid.json", first.replace("'paid'", "'owed'"));
    deploy().exits(1).says("the upgrade is broken: 2_paid");
    repo.write(".instep/stamps/2_paid.json", first);
    deploy().ok().says("+ 3_sent").never_says("stamp");
    assert_eq!(live.rows("name FROM states"), "paid sent");
}

fn waits_for_a_lock_in_short_turns(kind: Kind) {
    let repo = deployed(kind);
    repo.migration("2_age", &format!("CREATE TABLE first (id integer); {ADD_AGE}"), "");
    let holder = Session::after(&repo.db, "BEGIN; UPDATE users SET name = 'held';");
    let args = ["deploy", "--no-backup", "--lock-timeout", "0.1"];
    on(&repo, &[&args[..], &["--retry-for", "0"]].concat()).exits(1).says(kind.pick([
        "as it was",
        "as it was",
        "unfinished",
    ]));
    assert_eq!(repo.db.has_table("first"), kind == Kind::Mariadb);

    let mut deploy = repo.instep_command();
    deploy.args(args).env("DATABASE_URL", repo.db.url()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut deploy = deploy.spawn().unwrap();
    let mut said = BufReader::new(deploy.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(said.any(|line| line.contains("trying again")));
    // The holder stays until this returns, so it would never return from behind a waiting ALTER.
    assert_eq!(repo.db.sql("SELECT name FROM users;"), "ann");
    drop(holder);
    assert!(deploy.wait().unwrap().success(), "{:?}", said.collect::<Vec<_>>());
    assert!(repo.db.has_column("users", "age"));
}

#[test]
fn an_administrators_privileges_do_not_count_against_a_stamp() {
    if !Kind::Postgres.available() {
        return;
    }
    let (repo, live) = (Repo::new(Kind::Postgres), Db::new(Kind::Postgres));
    let deploy = || repo.instep(&["deploy", "--no-backup", "--database-url", live.url()]).ok().never_says("stamp");
    live.sql("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO pg_monitor;");
    repo.migration("1_users", &format!("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC; {USERS}"), "");
    repo.init();
    repo.instep(&["save"]).ok().says("stamps/1_users.json");
    deploy();

    live.sql("GRANT UPDATE (name) ON users TO PUBLIC; REVOKE SELECT ON users FROM PUBLIC;");
    repo.migration("2_age", ADD_AGE, "");
    repo.instep(&["load"]).ok();
    repo.instep(&["save"]).ok().says("stamps/2_age.json");
    deploy().says("+ 2_age");
}

#[test]
fn git_sees_nothing_that_a_run_puts_beside_a_sqlite_file() {
    let repo = Repo::new(Kind::Sqlite);
    let run = |args: &[&str]| repo.instep(&[args, &["--database-url", "sqlite:site.db"]].concat()).ok();
    repo.migration("1_users", USERS, "");
    run(&["deploy", "--no-backup"]);
    repo.migration("2_age", ADD_AGE, "");
    run(&["node", "beat", "--name", "web"]);
    run(&["deploy", "--no-backup", "--clone"]).says("kept as site_old_");
    // As after a kill that came behind the last commit.
    repo.write("site.db-instep-gate", "");
    repo.git(&["status", "--porcelain"]).says("site.db").never_says("-instep-").never_says("_old_");
    run(&["deploy"]).says("nothing to deploy");
    assert!(!repo.path("site.db-instep-gate").exists());
}
