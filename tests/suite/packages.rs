//! Packages: sets beside the main one, with names and versions of their own.

use serde_json::json;

use crate::support::{Kind, Repo};

const CONFIG: &str = "[packages]\nbilling = 'plugins/billing'\naudit = 'migrations/audit'\n";

/// All three sets have a `1_init`. `audit` sorts first, waits for `billing`, and lies inside the main directory.
fn shop(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    repo.write("instep.toml", CONFIG);
    repo.migration("1_init", "CREATE TABLE users (id int PRIMARY KEY);", "");
    repo.write(
        "plugins/billing/1_init.sql",
        "CREATE TABLE invoices (id int PRIMARY KEY, user_id int, FOREIGN KEY (user_id) REFERENCES users (id));",
    );
    repo.write(
        "migrations/audit/1_init.sql",
        "-- instep: after billing/1_init\nCREATE TABLE trail (id int PRIMARY KEY);\nINSERT INTO trail SELECT id FROM invoices;",
    );
    repo.commit("Add the packages");
    repo
}

fn names(repo: &Repo, args: &[&str]) -> Vec<String> {
    let listed = repo.instep(&[&["ls", "--json"], args].concat()).ok().json();
    listed.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

on_every_engine!(hooks_follow_each_package_and_leave_a_missing_one_alone);

fn hooks_follow_each_package_and_leave_a_missing_one_alone(kind: Kind) {
    let repo = shop(kind);
    repo.init();
    assert_eq!(names(&repo, &["--active"]), ["1_init", "billing/1_init", "audit/1_init"]);
    repo.db.sql("INSERT INTO users VALUES (1); INSERT INTO invoices VALUES (7, 1);");

    repo.git(&["switch", "-qc", "totals"]);
    repo.write("plugins/billing/2_total.sql", "ALTER TABLE invoices ADD total int;");
    repo.commit("Add totals").says("+ billing/2_total");
    repo.db.sql("UPDATE invoices SET total = 42;");
    repo.git(&["switch", "-q", "main"]).says("- billing/2_total");
    assert!(!repo.db.has_column("invoices", "total"));
    repo.git(&["switch", "-q", "totals"]);
    assert_eq!(repo.db.sql("SELECT total FROM invoices;"), "42");
    repo.assert_in_step();

    // One goes from the tree, and the other from the settings.
    repo.git(&["switch", "-qc", "lean"]);
    repo.remove("plugins");
    repo.remove("migrations/audit");
    repo.write("instep.toml", "[packages]\nbilling = 'plugins/billing'\n");
    repo.migration("2_name", "ALTER TABLE users ADD name int;", "");
    repo.commit("Go without").says("+ 2_name").says("billing is missing").says("audit is missing");
    assert_eq!(repo.db.sql("SELECT total FROM invoices;"), "42");
    repo.instep(&["verify"]).ok().says("missing, and left alone");
    let status = repo.instep(&["status", "--json"]).ok().json();
    let packages = status["packages"].as_array().unwrap().iter();
    let packages: Vec<_> = packages.map(|it| json!([it["name"], it["active"], it["missing"]])).collect();
    assert_eq!(json!(packages), json!([["main", 2, false], ["audit", 1, true], ["billing", 2, true]]));
    repo.instep(&["save"]).ok();
    assert!(!repo.path("plugins").exists());
}

#[test]
fn a_command_is_narrowed_to_one_package() {
    let repo = shop(Kind::Sqlite);
    let on = |args: &[&str]| repo.instep(&[args, &["--database-url", repo.db.url()]].concat());
    on(&["load", "--package", "audit"]).exits(1).says("comes after billing/1_init, which is not applied");
    on(&["load", "--package", "main"]).ok().never_says("billing");
    on(&["verify", "--package", "main"]).ok();
    on(&["verify"]).exits(3).says("billing/1_init");
    on(&["deploy", "--package", "billing", "--no-backup"]).ok().says("+ billing/1_init");
    assert!(!repo.db.has_table("trail"));
    on(&["status", "--package", "biling"]).exits(1).says("did you mean billing?");
    on(&["repair", "--package", "billing"]).exits(2);

    on(&["init", "--dev"]).ok();
    repo.instep(&["new", "notes", "--package", "billing"]).ok().says("plugins/billing/2_notes.sql");
    repo.write("plugins/billing/2_notes.sql", "\nALTER TABLE nothing ADD note int;");
    repo.instep(&["load"]).exits(1).says("billing/2_notes.sql:2");
    repo.write("plugins/billing/2_notes.sql", "ALTER TABLE invoices ADD note int;");
    repo.instep(&["step", "--up", "billing/2"]).ok();
    repo.instep(&["alter", "due", "ALTER TABLE invoices (ADD due INT);", "--package", "billing"]).ok();
    repo.instep(&["new", "more"]).ok().says("migrations/2_more");
    assert_eq!(names(&repo, &["--package", "billing"]), ["billing/1_init", "billing/2_notes", "billing/3_due"]);

    repo.remove("plugins/billing/2_notes.sql");
    repo.instep(&["save", "--package", "billing"]).ok();
    assert_eq!(repo.read("plugins/billing/2_notes.sql"), "ALTER TABLE invoices ADD note int;");
    assert_eq!(names(&repo, &["--package", "main"]), ["1_init", "2_more"]);
}

#[test]
fn order_between_packages_is_checked() {
    let repo = shop(Kind::Sqlite);
    repo.migration("2_late", "-- instep: after audit/1_init\nSELECT 1;", "");
    repo.migration("3_later", "SELECT 1;", "");
    assert_eq!(names(&repo, &[]), ["1_init", "billing/1_init", "audit/1_init", "2_late", "3_later"]);
    for (marker, expected) in
        [("main/3_later", "form a cycle"), ("audit/1_int", "did you mean `audit/1_init`?"), ("3_later", "main/NAME")]
    {
        repo.write("plugins/billing/0_first.sql", format!("-- instep: after {marker}\nSELECT 1;"));
        repo.instep(&["ls"]).exits(1).says(expected);
    }
    repo.write("instep.toml", "[packages]\nmain = 'x'\n");
    repo.instep(&["ls"]).exits(1).says("cannot be called `main`");
}

#[test]
fn another_tool_never_hears_of_a_package() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("instep.toml", "companion = 'diesel'\n[packages]\nbilling = 'billing'\n");
    repo.write("migrations/2024-01-01-000000_users/up.sql", "CREATE TABLE users (id int);");
    repo.write("billing/2024-02-02-000000_invoices/up.sql", "CREATE TABLE invoices (id int);");
    repo.init();
    repo.instep(&["load", "--package", "billing"]).ok();
    assert_eq!(repo.db.sql("SELECT version FROM __diesel_schema_migrations;"), "20240101000000");
    repo.instep(&["verify"]).ok();
}

#[test]
fn check_finds_a_conflict_in_a_package_and_none_in_a_shared_number() {
    let repo = shop(Kind::Sqlite);
    repo.init();
    repo.git(&["switch", "-qc", "ours"]);
    repo.write("plugins/billing/2_due.sql", "ALTER TABLE invoices ADD due int;");
    repo.commit("Add a due date");
    repo.git(&["switch", "-q", "main"]);
    repo.migration("2_name", "ALTER TABLE users ADD name int;", "");
    repo.commit("Add names");
    repo.git(&["switch", "-q", "ours"]);
    repo.instep(&["check"]).ok();

    repo.git(&["switch", "-q", "main"]);
    repo.write("plugins/billing/2_total.sql", "ALTER TABLE invoices ADD total int;");
    repo.commit("Add totals");
    repo.git(&["switch", "-q", "ours"]);
    repo.instep(&["check"]).exits(3).says("billing/2_due").says("billing/2_total");
    repo.instep(&["check", "--package", "audit"]).ok();
    repo.try_git(&["merge", "main"]).exits(1).says("invoices goes from version 1 to 2 twice");
    repo.instep(&["resolve"]).ok();
    repo.git(&["commit", "--no-edit"]);
    assert!(repo.path("plugins/billing/3_due.sql").exists() && repo.path(".instep/stamps/billing/3_due.json").exists());
    repo.instep(&["check"]).ok();

    // Without its directory the package is not deleted, and it keeps its stamps.
    repo.remove("plugins");
    repo.instep(&["check"]).ok();
    repo.instep(&["save"]).ok();
    assert!(repo.path(".instep/stamps/billing/3_due.json").exists());
}

on_every_engine!(a_squash_stands_on_the_other_packages);

fn a_squash_stands_on_the_other_packages(kind: Kind) {
    let repo = shop(kind);
    repo.write(
        "migrations/audit/2_link.sql",
        "CREATE TABLE links (id int, FOREIGN KEY (id) REFERENCES invoices (id));",
    );
    repo.write("migrations/audit/3_seed.sql", "INSERT INTO users VALUES (1);");
    repo.init();
    repo.instep(&["squash", "base", "--package", "audit"]).exits(1).says("another package's table users");
    repo.instep(&["squash", "base", "--package", "audit", "--to", "2_link"]).ok().says("replaces 2 migrations");
    assert!(!repo.path("migrations/audit/1_init.sql").exists());
    repo.instep(&["verify"]).ok();
    repo.assert_in_step();
}

#[test]
fn a_squash_keeps_the_state_that_a_package_needs() {
    let repo = shop(Kind::Sqlite);
    repo.write("plugins/billing/2_copy.sql", "INSERT INTO invoices SELECT id, id FROM users;");
    repo.migration("2_people", "-- instep: after billing/2_copy\nALTER TABLE users RENAME TO people;", "");
    repo.init();
    repo.instep(&["squash", "base"]).exits(1).says("another package needs");
    repo.instep(&["verify"]).ok();
}

#[test]
fn drift_is_narrowed_to_the_package() {
    let repo = shop(Kind::Sqlite);
    repo.init();
    repo.db.sql("ALTER TABLE trail ADD stray int;");
    repo.instep(&["verify", "--package", "billing"]).ok();
    repo.instep(&["status", "--package", "main"]).ok().never_says("trail");
    repo.instep(&["verify", "--package", "audit"]).exits(4).says("trail");
    repo.instep(&["verify"]).exits(4);
    repo.db.sql("CREATE TABLE stray (id int);");
    repo.instep(&["verify", "--package", "billing"]).exits(4).says("stray");
}

#[test]
fn a_first_bundle_is_reported_before_there_is_a_directory() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("updates/pending/first.zip", "");
    repo.instep(&["verify", "--database-url", repo.db.url()]).exits(3).says("an update is pending: first.zip");
}
