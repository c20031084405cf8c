//! What git and the stamps say about who knew of whom, and where the check runs.

use super::{EMAIL, PHONE, USERS, clone, follow, forked, names, try_commit};
use crate::support::{Kind, Repo, Run};

/// A repository with `users`, pushed to a bare remote, and a second clone of that.
fn team(kind: Kind) -> (Repo, Repo) {
    let ann = Repo::new(kind);
    ann.migration("1_users", USERS, "");
    ann.commit("Users");
    let remote = ann.home.join("remote.git");
    ann.git(&["init", "-q", "--bare", "-b", "main", remote.to_str().unwrap()]);
    ann.git(&["remote", "add", "origin", remote.to_str().unwrap()]);
    ann.git(&["push", "-qu", "origin", "main"]);
    let bob = clone(&ann, &remote, &[]);
    (ann, bob)
}

on_every_engine!(a_push_is_refused_once_the_other_side_is_fetched);

fn a_push_is_refused_once_the_other_side_is_fetched(kind: Kind) {
    let (ann, bob) = team(kind);
    bob.migration("3_email", EMAIL, "");
    bob.commit("Email");
    bob.git(&["push", "-q"]);
    ann.init();
    ann.git(&["switch", "-qc", "feature"]);
    ann.migration("2_phone", PHONE, "");
    try_commit(&ann).ok();
    ann.git(&["fetch", "-q"]);
    let refused = ann.try_git(&["push", "-q", "origin", "feature"]).exits(1).says("(origin/main, Test, ");
    follow(&ann, &refused);
    ann.git(&["push", "-q", "origin", "feature"]);
    bob.git(&["pull", "-q", "origin", "feature"]);
    bob.instep(&["check", "--database-url", bob.db.url()]).ok();
}

#[test]
fn the_remote_counterpart_counts_only_for_the_work_of_others() {
    let (ann, bob) = team(Kind::Sqlite);
    ann.init();
    ann.git(&["switch", "-qc", "feature"]);
    ann.migration("2_phone", PHONE, "");
    try_commit(&ann).ok();
    ann.git(&["push", "-qu", "origin", "feature"]);
    ann.git(&["reset", "-q", "--hard", "main"]);
    ann.migration("4_mobile", PHONE, "");
    try_commit(&ann).ok();
    ann.git(&["push", "-qf"]);

    bob.git(&["fetch", "-q"]);
    bob.git(&["switch", "-q", "feature"]);
    bob.migration("6_email", EMAIL, "");
    bob.commit("Email");
    bob.git(&["push", "-q"]);
    ann.git(&["fetch", "-q"]);
    ann.migration("5_age", "ALTER TABLE users ADD COLUMN age int;", "");
    let refused = try_commit(&ann).exits(1).says("theirs    6_email   (origin/feature").never_says("4_mobile");
    follow(&ann, &refused);
    assert_eq!(names(&ann), "1_users 4_mobile 6_email 7_age ");
}

#[test]
fn stamps_collide_after_squash_merges_on_a_server_and_in_a_shallow_clone() {
    let (ann, server) = team(Kind::Sqlite);
    ann.init();
    for (name, sql) in [("2_phone", PHONE), ("3_email", EMAIL)] {
        ann.git(&["switch", "-qc", name, "main"]);
        ann.migration(name, sql, "");
        ann.instep(&["load"]).ok();
        ann.instep(&["check", "--strict"]).exits(3).says("has no stamp");
        ann.instep(&["save"]).ok().says(name).never_says("1_users");
        try_commit(&ann).ok();
        ann.git(&["push", "-q", "origin", name]);
        server.git(&["pull", "-q", "--squash", "--no-rebase", "origin", name]);
        server.commit(name);
    }
    server.git(&["push", "-q"]);

    let ci = clone(&ann, &ann.home.join("remote.git"), &["--depth=1"]);
    let unreachable = format!("postgres:///app?host={}", ci.home.display());
    let mut check = ci.instep_command();
    let check = Run::of(check.args(["check", "--database-url", &unreachable]).env("GITHUB_ACTIONS", "true"));
    check.exits(3).says("::error file=migrations/3_email.up.sql,line=1,title=users goes from version 1 to 2 twice::");

    ann.git(&["switch", "-q", "main"]);
    ann.git(&["pull", "-q"]);
    ann.migration("4_pets", "CREATE TABLE pets (id int);", "");
    try_commit(&ann).ok();
    follow(&ann, &ann.instep(&["check"]).exits(3)).never_says("renamed");
    ann.instep(&["check"]).ok();
}

#[test]
fn stamps_alone_find_a_view_of_what_the_other_side_dropped() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    repo.commit("Users");
    repo.init();
    for (name, sql) in [("2_view", "CREATE VIEW names AS SELECT name FROM users;"), ("3_drop", "DROP TABLE users;")] {
        repo.git(&["switch", "-qc", name, "main"]);
        repo.migration(name, sql, "");
        repo.commit(name);
        repo.instep(&["save"]).ok();
        repo.commit("Stamp");
    }
    repo.git(&["switch", "-q", "main"]);
    repo.git(&["merge", "-q", "--no-verify", "--no-edit", "2_view", "3_drop"]);
    repo.instep(&["check"]).exits(3).says("2_view uses users, which 3_drop drops or renames");
}

#[test]
fn stamps_that_chain_settle_it_and_an_old_project_starts_green() {
    let repo = forked(Kind::Sqlite);
    repo.git(&["checkout", "main", "--", "migrations"]);
    repo.migration("4_phone", PHONE, "");
    repo.instep(&["load"]).ok();
    repo.instep(&["save"]).ok();
    repo.git(&["rm", "-qf", "migrations/3_email.up.sql"]);
    repo.remove(".git/instep/origins");
    try_commit(&repo).ok();

    let old = forked(Kind::Sqlite);
    old.migration("2_phone", PHONE, "");
    old.commit("Phone");
    old.git(&["switch", "-q", "main"]);
    old.git(&["merge", "-q", "--squash", "feature"]);
    old.try_git(&["commit", "-qm", "Squashed"]).exits(1).says("conflict: users");
    old.commit("Squashed");
    old.instep(&["check", "--strict"]).ok();
}

#[test]
fn only_what_the_commit_will_hold_is_checked() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", "CREATE TABLE pets (id int);", "");
    try_commit(&repo).ok();
    repo.migration("2_phone", PHONE, "");
    repo.write("notes", "text");
    repo.git(&["add", "notes"]);
    repo.instep(&["check", "--staged"]).ok();
    repo.try_git(&["commit", "-qam", "All"]).exits(1).says("conflict: users");
    let refused = repo.try_git(&["commit", "-qm", "Path", "migrations"]).exits(1);
    repo.git(&["commit", "-qm", "Notes"]).silent();
    follow(&repo, &refused);
    try_commit(&repo).ok();
    assert_eq!(names(&repo), "1_users 3_email 4_phone ");
}

#[test]
fn published_migrations_stay_as_they_are_unless_squashed() {
    let repo = forked(Kind::Sqlite);
    repo.git(&["merge", "-q", "main"]);
    repo.migration("1_users", &USERS.replace("50", "60"), "");
    repo.remove("migrations/3_email.up.sql");
    let refused = try_commit(&repo).exits(1).says("1_users is published, and has been edited").says("+ CREATE TABLE");
    follow(&repo, &refused.says("3_email is published, and has been deleted"));
    repo.git(&["status", "--porcelain"]).silent();

    repo.migration("1_users", &format!("{USERS}  \r\n"), "DROP TABLE users;");
    try_commit(&repo).ok();
    repo.instep(&["squash", "start"]).ok();
    try_commit(&repo).ok();
    repo.git(&["switch", "-q", "main"]);
    repo.migration("4_phone", PHONE, "");
    try_commit(&repo).ok();
    repo.git(&["merge", "-q", "--no-edit", "feature"]);
}

#[test]
fn without_a_scratch_database_a_hook_lets_the_commit_through_and_check_fails() {
    let repo = forked(Kind::Sqlite);
    let pin = ".git/instep/projects/@/pin.json";
    let unreachable = format!("postgres:///app?host={}", repo.home.display());
    repo.write(pin, serde_json::json!({ "url": unreachable }).to_string());
    repo.write("notes", "text");
    try_commit(&repo).ok().silent();
    repo.migration("2_phone", PHONE, "");
    try_commit(&repo).ok().says("could not check 2_phone for conflicts");
    repo.instep(&["check"]).exits(1).says("could not check 2_phone");
}

#[test]
fn a_cherry_pick_onto_a_local_upstream_warns() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", PHONE, "");
    repo.commit("Phone");
    repo.git(&["switch", "-q", "main"]);
    follow(&repo, &repo.git(&["cherry-pick", "feature"]).says("conflict: users"));
    try_commit(&repo).ok();
    assert_eq!(names(&repo), "1_users 3_email 4_phone ");
}

#[test]
fn the_advice_copes_with_an_intended_add_and_a_renamed_published_file() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", PHONE, "");
    repo.git(&["add", "-N", "migrations"]);
    follow(&repo, &repo.try_git(&["commit", "-qm", "Path", "migrations"]).exits(1));
    try_commit(&repo).ok();
    repo.git(&["mv", "migrations/3_email.up.sql", "migrations/3_mail.up.sql"]);
    follow(&repo, &try_commit(&repo).exits(1).says("deleted or renamed"));
    assert_eq!(names(&repo), "1_users 3_email 4_phone ");
}
