//! Each report's own advice leads out of its conflict.

use super::{EMAIL, PHONE, USERS, advice, follow, forked, names, shell, try_commit};
use crate::support::{Kind, Repo};

on_every_engine!(a_refused_commit_is_resolved_with_its_rows);

fn a_refused_commit_is_resolved_with_its_rows(kind: Kind) {
    let repo = forked(kind);
    repo.migration("2_phone", PHONE, "ALTER TABLE users DROP COLUMN phone;");
    repo.instep(&["load"]).ok();
    repo.db.sql("INSERT INTO users VALUES (1, 'Ann', '555');");
    let refused = try_commit(&repo).exits(1).says("conflict: users goes from version 1 to 2 twice");
    let refused = refused.says("upstream  3_email   (main, Test, ").says("They are compatible");
    let marked = |column: &str, side: &str| {
        refused.stderr.lines().any(|it| it.starts_with("  +") && it.contains(column) && it.ends_with(side))
    };
    assert!(marked("phone", "yours") && marked("email", "upstream"), "{refused}");
    repo.instep(&["resolve"]).exits(3).says("Nothing was changed");

    follow(&repo, &refused).says("renamed  2_phone to 4_phone").says("users 2 -> 3");
    try_commit(&repo).ok();
    assert_eq!(names(&repo), "1_users 3_email 4_phone.down.sql\n4_phone ");
    assert_eq!(repo.db.sql("SELECT id, email, phone FROM users;"), "1|NULL|555");
    repo.instep(&["check", "--strict"]).ok();
    repo.assert_in_step();
}

#[test]
fn a_merge_is_refused_and_resolved_in_the_middle() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", PHONE, "");
    repo.migration("5_index", "-- instep: after 2_phone\nCREATE INDEX by_phone ON users (phone);", "");
    repo.commit("Phone");
    let refused = repo.try_git(&["merge", "--no-edit", "main"]).exits(1).says("stopped this merge");
    repo.try_git(&["commit", "--no-edit"]).exits(1).says("conflict: users");
    follow(&repo, &refused);
    assert_eq!(names(&repo), "1_users 3_email 4_phone 5_index ");
    assert!(repo.read("migrations/5_index.up.sql").contains("after 4_phone"));
    repo.git(&["diff", "--exit-code", "HEAD^2...HEAD", "--", "migrations/3_email.up.sql"]);
    repo.git(&["status", "--porcelain"]).silent();
    repo.instep(&["check"]).ok();
}

#[test]
fn a_rebase_and_a_cherry_pick_warn_without_any_stamp() {
    for command in [&["rebase", "main"][..], &["cherry-pick", "feature"]] {
        let repo = forked(Kind::Sqlite);
        repo.migration("4_phone", PHONE, "");
        repo.commit("Phone");
        if command[0] == "cherry-pick" {
            repo.git(&["switch", "-qc", "other", "main"]);
        }
        let warned = repo.git(command).says("warning:").says("users goes from version 1 to 2 twice");
        repo.instep(&["save"]).ok().says("4_phone.json");
        repo.instep(&["check"]).exits(3);
        follow(&repo, &warned).never_says("renamed");
        try_commit(&repo).ok();
        repo.instep(&["check", "--strict"]).ok();
    }
}

#[test]
fn a_clash_changes_nothing_until_it_is_edited() {
    let repo = forked(Kind::Sqlite);
    let rebuild = |columns: &str, copied: &str| {
        let create = format!("CREATE TABLE new (id int NOT NULL PRIMARY KEY, name varchar(50) NOT NULL{columns});");
        let rest = format!(
            "INSERT INTO new SELECT id, name{copied} FROM users; DROP TABLE users; ALTER TABLE new RENAME TO users;"
        );
        repo.migration("2_required", &(create + &rest), "");
    };
    rebuild("", "");
    repo.commit("Require a name");
    let report = repo.instep(&["check"]).exits(3).says("users would lose what the other side added");
    let [merge, finish] = &advice(&report)[..] else { panic!("{report}") };
    shell(&repo, merge);
    let before = repo.git(&["status", "--porcelain"]).stdout;
    repo.instep(&["resolve"]).exits(3).says("Edit migrations/2_required.up.sql");
    assert_eq!(repo.git(&["status", "--porcelain"]).stdout, before);

    rebuild(", age int", ", NULL");
    repo.instep(&["resolve"]).exits(3).says("column email without naming it");

    rebuild(", email varchar(80)", ", email");
    shell(&repo, finish);
    assert_eq!(names(&repo), "1_users 3_email 4_required ");
    repo.git(&["status", "--porcelain"]).silent();
    assert!(repo.db.has_column("users", "email"));
}

#[test]
fn an_octopus_merge_is_put_in_order() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    repo.commit("Users");
    for (name, sql) in [("4_email", EMAIL), ("3_phone", PHONE), ("2_pets", "CREATE TABLE pets (id int);")] {
        repo.git(&["switch", "-qc", name, "main"]);
        repo.migration(name, sql, "");
        repo.commit(name);
    }
    repo.init();
    let refused = repo.try_git(&["merge", "--no-edit", "4_email", "3_phone"]).exits(1).says("conflict: users");
    follow(&repo, &refused.never_says("2_pets"));
    repo.git(&["rev-parse", "HEAD^3"]);
    repo.instep(&["check"]).ok();
    repo.assert_in_step();
}

#[test]
fn a_repeated_version_is_renumbered_where_the_layout_forbids_it() {
    for (theirs, yours, renamed) in [
        ("V2__a.sql", "V2.0__b.sql", Some("V3__b.sql")),
        ("0002_a.up.sql", "0002_b.up.sql", Some("0003_b.up.sql")),
        ("2_a/migration.sql", "2_b/migration.sql", None),
    ] {
        let repo = Repo::new(Kind::Sqlite);
        repo.git(&["branch", "feature"]);
        repo.write(&format!("migrations/{theirs}"), "CREATE TABLE a (id int);");
        repo.commit("Theirs");
        repo.git(&["switch", "-q", "feature"]);
        repo.init();
        repo.write(&format!("migrations/{yours}"), "CREATE TABLE b (id int);");
        let commit = try_commit(&repo).exits(renamed.is_some().into());
        if let Some(renamed) = renamed {
            follow(&repo, &commit.says("two migrations have the version"));
            assert!(repo.read(&format!("migrations/{renamed}")).contains("TABLE b"));
        }
    }
}

#[test]
fn different_rows_of_a_constants_table_merge_and_are_restamped() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("instep.toml", "constants = ['users']");
    repo.migration("1_users", USERS, "");
    repo.commit("Users");
    repo.init();
    for (name, id) in [("2_ann", 1), ("3_bob", 2)] {
        repo.git(&["switch", "-qc", name, "main"]);
        repo.migration(name, &format!("INSERT INTO users VALUES ({id}, '{name}');"), "");
        repo.instep(&["load"]).ok();
        repo.instep(&["save"]).ok();
        try_commit(&repo).ok();
    }
    repo.git(&["merge", "-q", "--no-edit", "2_ann"]);
    repo.instep(&["check"]).ok();
    repo.instep(&["resolve"]).ok().says("stamped  3_bob   (users 2 -> 3)");
    repo.instep(&["resolve"]).ok().says("nothing to resolve");
}

#[test]
fn a_published_stamp_that_is_right_is_left_alone() {
    let repo = forked(Kind::Sqlite);
    repo.migration("2_phone", PHONE, "");
    repo.commit("Phone");
    repo.git(&["switch", "-q", "main"]);
    repo.instep(&["load"]).ok();
    repo.write(".instep/stamps/3_email.json", "stale");
    repo.instep(&["save"]).ok().says("3_email.json");
    repo.commit("Stamp");
    repo.git(&["switch", "-q", "feature"]);
    let refused = repo.try_git(&["merge", "--no-edit", "main"]).exits(1);
    follow(&repo, &refused).says("stamped  4_phone").never_says("stamped  3_email");
}
