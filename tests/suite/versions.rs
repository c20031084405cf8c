//! Table versions, drift, `verify` and `diff`.

use crate::support::{Kind, Repo};

const BASE: &str = "CREATE TABLE users (id INT PRIMARY KEY); CREATE TABLE other (n INT);";

fn versions(repo: &Repo) -> String {
    let schema = repo.instep(&["schema", "--json"]).ok().json();
    let tables = schema["tables"].as_array().unwrap().iter();
    tables
        .map(|table| format!("{}={}", table["name"].as_str().unwrap(), table["version"]))
        .collect::<Vec<_>>()
        .join(" ")
}

on_every_engine!(
    each_table_counts_the_migrations_that_changed_it,
    drift_stops_only_the_sync_that_must_change_it,
    repair_records_the_version_that_a_table_matches
);

fn each_table_counts_the_migrations_that_changed_it(kind: Kind) {
    let repo = Repo::based(kind, BASE);
    repo.branch("x", "2_a", "ALTER TABLE users ADD COLUMN age INT; CREATE INDEX users_age ON users (age);", "");
    repo.add(
        "3_b",
        "CREATE TABLE pets (owner INT, FOREIGN KEY (owner) REFERENCES users (id)); INSERT INTO other VALUES (1);",
        "",
    );
    repo.add("4_c", "ALTER TABLE other RENAME TO more;", "");
    assert_eq!(versions(&repo), "more=2 pets=1 users=2");
    repo.instep(&["schema", "users"]).ok().says("version 2: 2_a").says("users_age");
    repo.instep(&["verify", "--expect", "users=2", "--expect", "other=0"]).ok();
    repo.instep(&["verify", "--expect", "users=3"]).exits(3).says("behind the code");
    repo.instep(&["verify", "--expect", "users"]).exits(2);
    repo.instep(&["diff", "main", "x"]).ok().says("table users: version 1 -> 2").says("table pets: version 0 -> 1");
    repo.instep(&["diff", "nope"]).exits(1).says("no commit nope");

    repo.migration("5_d", "DROP TABLE pets;", "");
    repo.instep(&["verify"]).exits(3).says("behind the code");
    repo.instep(&["diff"]).ok().says("table pets: version 1 -> 0").never_says("users:");
    repo.remove("migrations/5_d.up.sql");
    repo.remove("migrations/4_c.up.sql");
    repo.instep(&["verify"]).exits(3).says("ahead of the code");
    repo.switch("main");
    assert_eq!(versions(&repo), "other=1 users=1");
}

fn drift_stops_only_the_sync_that_must_change_it(kind: Kind) {
    let repo = Repo::based(kind, BASE);
    repo.db.sql("ALTER TABLE other ADD COLUMN by_hand INT; CREATE TABLE tmp_x (n INT);");
    repo.write("instep.toml", "ignore = ['tmp_*']");
    let run = repo.instep(&["verify"]).exits(4).says("table other was changed with no migration").never_says("tmp_x");
    assert!(run.stdout.lines().any(|line| line.starts_with("  +") && line.contains("by_hand")), "{run}");
    repo.add("2_a", "ALTER TABLE users ADD COLUMN age INT;", "");
    repo.migration("3_b", "CREATE INDEX other_n ON other (n);", "");
    repo.instep(&["load"]).exits(4).says("by_hand");
    repo.remove("migrations/3_b.up.sql");

    repo.db.sql("ALTER TABLE users ADD COLUMN mine INT;");
    repo.remove("migrations/2_a.up.sql");
    repo.instep(&["load"]).exits(4).says("mine");
    repo.db.sql("ALTER TABLE users DROP COLUMN mine; CREATE VIEW ages AS SELECT age FROM users;");
    repo.instep(&["load"]).exits(4).says("view ages");
    repo.db.sql("DROP VIEW ages;");
    repo.instep(&["load"]).ok();
    assert!(repo.db.has_column("other", "by_hand") && !repo.db.has_column("users", "age"));
}

fn repair_records_the_version_that_a_table_matches(kind: Kind) {
    let repo = Repo::based(kind, BASE);
    repo.add("2_a", "ALTER TABLE users ADD COLUMN a INT; ALTER TABLE other ADD COLUMN a INT;", "");
    repo.add("3_b", "ALTER TABLE users ADD COLUMN b INT;", "");
    repo.db.sql("INSERT INTO other VALUES (1, 2); ALTER TABLE users DROP COLUMN a; ALTER TABLE users DROP COLUMN b;");
    repo.instep(&["verify"]).exits(4).says("matches its version 1").says("instep repair");
    repo.instep(&["repair"]).ok();
    assert_eq!(versions(&repo), "other=2 users=1");
    repo.instep(&["verify"]).exits(3);
    repo.instep(&["load"]).ok();
    assert_eq!((versions(&repo), repo.db.rows("* FROM other")), ("other=2 users=3".into(), "1|2".into()));

    repo.instep(&["step", "--down"]).ok();
    repo.db.sql("ALTER TABLE users ADD COLUMN b INT;");
    repo.instep(&["verify"]).exits(4).says("matches its version 3");
    repo.instep(&["repair"]).ok();
    repo.instep(&["verify"]).ok();
    repo.assert_in_step();
}

#[test]
fn verify_needs_only_the_right_to_read() {
    for kind in [Kind::Postgres, Kind::Mariadb].into_iter().filter(|kind| kind.available()) {
        let trigger =
            "CREATE TRIGGER t BEFORE INSERT ON other FOR EACH ROW SET NEW.n = 1; CREATE PROCEDURE p() SELECT 1;";
        let repo = Repo::based(
            kind,
            &format!("{BASE} CREATE VIEW v AS SELECT id FROM users; {}", kind.pick(["", "", trigger])),
        );
        let (name, mut url) = (&repo.db.name, url::Url::parse(repo.db.url()).unwrap());
        repo.db.sql(&kind.pick([
            String::new(),
            format!("CREATE ROLE {name} LOGIN PASSWORD 'reader' IN ROLE pg_read_all_data; ALTER ROLE {name} SET default_transaction_read_only = on;"),
            format!("CREATE USER {name}@localhost, {name}@'%'; GRANT SELECT ON {name}.* TO {name}@localhost, {name}@'%';"),
        ]));
        url.set_username(name).unwrap();
        url.set_password(kind.pick([None, Some("reader"), None])).unwrap();
        let run = repo.instep(&["verify", "--database-url", url.as_str()]);
        repo.db.sql(&kind.pick([
            String::new(),
            format!("DROP ROLE {name};"),
            format!("DROP USER {name}@localhost, {name}@'%';"),
        ]));
        run.ok();
    }
}

#[test]
fn privileges_given_by_hand_are_no_drift_and_outlast_an_undo() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = Repo::based(Kind::Postgres, BASE);
    repo.branch("x", "2_x", "ALTER TABLE users ADD COLUMN age int; GRANT INSERT ON users TO PUBLIC;", "");
    repo.db.sql("GRANT SELECT ON ALL TABLES IN SCHEMA public TO pg_monitor; ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO pg_monitor;");
    repo.instep(&["verify"]).ok();
    repo.switch("main");
    assert_eq!(
        repo.db.rows(
            "has_table_privilege('pg_monitor', 'users', 'select'), has_table_privilege('public', 'users', 'insert')"
        ),
        "t|f"
    );
}
