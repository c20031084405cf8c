//! `save` and `resolve`, cut short. No migration is half-written or lost, and the same command finishes the job.

use std::collections::BTreeMap;

use super::places;
use super::trap::{Fault, Trap, tree};
use crate::support::{Kind, Repo, Run};

const USERS: &str = "CREATE TABLE users (id INT NOT NULL PRIMARY KEY, name VARCHAR(9));";

/// The worktree and the index.
fn files(repo: &Repo) -> BTreeMap<String, String> {
    let mut files = tree(&repo.root);
    files.retain(|name, _| !name.starts_with(".git/"));
    files.insert("the index".to_owned(), repo.git(&["ls-files", "--stage"]).stdout);
    files
}

/// Runs `command` from the present state with a fault at one step after another. `prepare` puts the database back.
fn cut_short_everywhere(repo: &Repo, command: &str, prepare: impl Fn()) {
    let shell = |line: &str| drop(Run::of(repo.command("sh").current_dir(&repo.home).args(["-c", line])).ok());
    shell("cp -Rp repo start");
    let (line, before) = (["instep", command], files(repo));
    let steps = Trap::count(repo, &line);
    let (after, rows) = (files(repo), repo.db.rows("* FROM users") + &repo.db.dump());
    assert_ne!(before, after);
    for (seed, fault) in (0..).zip(Fault::ENDING) {
        for step in places(steps, repo.db.kind.pick([3, 1, 1]), seed) {
            shell("rm -rf repo && cp -Rp start repo");
            prepare();
            let trap = Trap::new(repo, fault, step);
            trap.spring(&line);
            let mut found = files(repo);
            found.retain(|name, _| !name.ends_with(".instep-partial") && name != "the index");
            for (name, text) in &found {
                assert!([&before, &after].iter().any(|it| it.get(name) == Some(text)), "{name} is damaged: {text}");
            }
            for text in before.values().filter(|text| after.values().any(|kept| kept == *text) && text.contains(';')) {
                assert!(found.values().any(|it| it == text), "this is lost: {text}");
            }
            repo.instep(&[command]).ok();
            assert_eq!(files(repo), after);
            assert_eq!(repo.db.rows("* FROM users") + &repo.db.dump(), rows);
            repo.instep(&["check"]).ok();
            repo.instep(&["load"]).ok();
            trap.assert_nothing_is_left();
        }
    }
}

/// In a merge that was refused, because `2_phone` and what builds on it have to follow main's `3_email`.
fn conflicted(kind: Kind) -> Repo {
    let repo = Repo::based(kind, USERS);
    repo.git(&["branch", "feature"]);
    repo.add("3_email", "ALTER TABLE users ADD COLUMN email VARCHAR(9);", "");
    repo.switch("feature");
    repo.add("2_phone", "ALTER TABLE users ADD COLUMN phone INT;", "ALTER TABLE users DROP COLUMN phone;");
    // It has the name that the other is about to get.
    repo.add("4_phone", "CREATE INDEX by_phone ON users (phone);", "");
    repo.instep(&["save"]).ok();
    repo.commit("Stamps");
    repo.db.sql("INSERT INTO users VALUES (1, 'ann', 555);");
    repo.try_git(&["merge", "--no-edit", "main"]).exits(1).says("conflict");
    repo
}

on_every_engine!(a_save_is_cut_short, a_resolve_is_cut_short);

fn a_save_is_cut_short(kind: Kind) {
    let repo = Repo::new(kind);
    let write = |name: &str, up: &str| {
        repo.write(&format!("migrations/{name}/up.sql"), up);
        repo.write(&format!("migrations/{name}/down.sql"), format!("-- {name};"));
    };
    repo.write("instep.toml", "schema_file = 'schema.sql'");
    write("1_users", USERS);
    repo.commit("Users");
    repo.git(&["switch", "-qc", "feature"]);
    write("2_age", "ALTER TABLE users ADD COLUMN age INT;");
    write("3_city", "ALTER TABLE users ADD COLUMN city INT;");
    repo.init();
    repo.instep(&["save"]).ok();
    // The stamp of one is stale and moves the next, one is missing, one is edited, and one was never applied.
    write("2_age", "ALTER TABLE users ADD COLUMN age BIGINT;");
    write("4_pets", "CREATE TABLE pets (id INT);");
    repo.instep(&["load"]).ok();
    repo.db.sql("INSERT INTO users VALUES (1, 'ann', 3, 4);");
    repo.remove("migrations/4_pets");
    write("3_city", "SELECT 3;");
    write("5_never", "SELECT 5;");
    repo.git(&["add", "-A"]);
    cut_short_everywhere(&repo, "save", || {});
}

fn a_resolve_is_cut_short(kind: Kind) {
    let repo = conflicted(kind);
    let back_to_the_branch = || {
        repo.remove("migrations/3_email.up.sql");
        repo.instep(&["load"]).ok();
        assert_eq!(repo.db.rows("phone FROM users"), "555");
        Run::of(repo.command("git").args(["checkout", "migrations"]).env("INSTEP_SKIP", "1")).ok();
    };
    cut_short_everywhere(&repo, "resolve", back_to_the_branch);
}

#[test]
fn a_killed_resolve_never_overwrites_a_later_edit() {
    let repo = conflicted(Kind::Sqlite);
    let is_doubled =
        || ["2_phone", "4_phone"].iter().all(|it| repo.path(&format!("migrations/{it}.down.sql")).exists());
    let migrations = || {
        let mut files = tree(&repo.path("migrations"));
        files.retain(|name, _| !name.ends_with(".instep-partial"));
        files
    };
    // Each run goes on with the journal. The count starts again after each change, so no run makes two.
    let mut step = 1;
    while !(is_doubled() && repo.read("migrations/4_phone.up.sql").contains("ADD COLUMN")) {
        let before = migrations();
        Trap::new(&repo, Fault::Kill, step).spring(&["instep", "resolve"]);
        assert!(repo.path("migrations/2_phone.up.sql").exists());
        step = if migrations() == before { step + 1 } else { 1 };
    }
    let edited = "ALTER TABLE users ADD COLUMN phone BIGINT;";
    repo.migration("2_phone", edited, "");
    repo.instep(&["resolve"]).exits(1).says("was cut short").says("2_phone is also there as 4_phone");
    assert_eq!(repo.read("migrations/2_phone.up.sql"), edited);
}
