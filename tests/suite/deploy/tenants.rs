//! Tenant schemas on PostgreSQL: each has a history of its own.

use super::{ADD_AGE, Session, USERS, backups};
use crate::support::{Db, Kind, Repo, Run};

/// A repository with one migration, and a database with these empty schemas.
fn with_schemas(schemas: &str) -> Option<Repo> {
    let repo = Kind::Postgres.available().then(|| Repo::new(Kind::Postgres))?;
    repo.db.sql(&schemas.split(", ").map(|name| format!("CREATE SCHEMA {name};")).collect::<String>());
    repo.migration("1_users", USERS, "");
    Some(repo)
}

/// Runs instep with a search path.
fn at(repo: &Repo, path: &str, args: &[&str]) -> Run {
    Run::of(repo.instep_command().args(args).env("DATABASE_URL", repo.db.url_with("search_path", path)))
}

fn deploy(repo: &Repo, path: &str) -> Run {
    at(repo, path, &["deploy", "--no-backup"])
}

#[test]
fn each_way_to_set_the_search_path_reaches_its_own_history() {
    let Some(repo) = with_schemas(r#"a, b, c, "Odd'; ""one""#) else { return };
    let urls = [
        repo.db.url_with("search_path", "a"),
        repo.db.url_with("schema", "b"),
        repo.db.url_with("options", "-csearch_path=c,public"),
        repo.db.url_with("schema", "Made on the way"),
        repo.db.url_with("search_path", r#""Odd'; ""one""#),
        repo.db.url().to_owned(),
    ];
    for url in &urls {
        repo.instep(&["verify", "--database-url", url]).exits(3);
        repo.instep(&["deploy", "--database-url", url]).ok().says("+ 1_users");
    }
    for url in &urls {
        repo.instep(&["verify", "--expect", "users=1", "--database-url", url]).ok();
    }
    assert_eq!(repo.db.sql("SELECT count(*) FROM pg_tables WHERE tablename = 'users';"), "6");
    deploy(&repo, "typo,public").exits(1).says("the schema typo does not exist");
}

#[test]
fn a_tenants_deferred_checks_run_at_the_end_of_each_migration() {
    let Some(repo) = with_schemas("a") else { return };
    let table = "CREATE TABLE tree (id int PRIMARY KEY, up int REFERENCES tree DEFERRABLE INITIALLY DEFERRED);";
    repo.migration("2_tree", &format!("{table} INSERT INTO tree VALUES (1, 2); INSERT INTO tree VALUES (3, 1);"), "");
    repo.migration("3_parent", "INSERT INTO tree VALUES (2, 1);", "");
    deploy(&repo, "a").exits(1).says("tree_up_fkey");
}

#[test]
fn drift_and_the_lock_concern_one_tenant() {
    let Some(repo) = with_schemas("a, b") else { return };
    deploy(&repo, "a").ok().says("search_path=a");
    deploy(&repo, "b").ok();
    repo.db.sql("ALTER TABLE b.users ADD by_hand int; CREATE TYPE b.mood AS ENUM (); CREATE TABLE public.shared (); CREATE SCHEMA c;");
    at(&repo, "a", &["verify"]).ok();
    at(&repo, "b", &["verify"]).exits(4).says("by_hand").says("b.mood").never_says("shared");
    repo.db.sql("ALTER TABLE b.users DROP by_hand; DROP TYPE b.mood;");

    repo.migration("2_age", ADD_AGE, "");
    let holder = Session::after(&repo.db, "BEGIN; LOCK a.users;");
    std::thread::scope(|scope| {
        let stuck = scope.spawn(|| at(&repo, "a", &["deploy", "--no-backup", "--lock-timeout", "90"]));
        while repo.db.sql("SELECT 1 FROM pg_locks WHERE relation = 'a.users'::regclass AND NOT granted;").is_empty() {
            assert!(!stuck.is_finished());
        }
        let hasty = |path| {
            let url = repo.db.url_with("search_path", path);
            Run::of(
                repo.instep_command()
                    .args(["deploy", "--no-backup", "--database-url", &url])
                    .env("INSTEP_LOCK_TIMEOUT", "0"),
            )
        };
        hasty("a").exits(1).says("still locked");
        hasty("b").ok().says("+ 2_age");
        drop(holder);
        stuck.join().unwrap().ok();
    });
}

#[test]
fn an_existing_ledger_serves_the_schema_of_its_tables() {
    let Some(repo) = with_schemas("a, b") else { return };
    // This leaves a default ledger with its tables in a, and without a note of that schema, as older releases did.
    repo.write("instep.toml", "session_sql = 'SET search_path = a'");
    deploy(&repo, "public").ok();
    repo.remove("instep.toml");
    repo.db.sql("CREATE SCHEMA new; CREATE TABLE new.notes (id serial);");
    at(&repo, "a", &["verify"]).ok();
    at(&repo, "public", &["verify"]).exits(4).says("new.notes");
    deploy(&repo, "a").ok().says("nothing to deploy");
    deploy(&repo, "b").ok().says("+ 1_users");
    repo.migration("2_age", ADD_AGE, "");
    at(&repo, "public", &["deploy", "--no-backup", "--schemas", "*", "--jobs", "2"]).ok().says("3 deployed");
    for path in ["a", "b", "public"] {
        at(&repo, path, &["verify"]).ok();
    }
    assert!(repo.db.has_column("a.users", "age") && !repo.db.has_table("a._instep_meta"));

    at(&repo, "a", &["backup"]).ok();
    let file = backups(&repo).remove(0);
    at(&repo, "a", &["restore", file.to_str().unwrap(), "--destructive-force"])
        .exits(1)
        .says("also replaces the tenants b");
}

#[test]
fn a_dev_database_under_a_search_path_undoes_changes_in_every_schema() {
    let Some(repo) = with_schemas("app") else { return };
    repo.instep(&["init", "--database-url", &repo.db.url_with("search_path", "app")]).ok();
    repo.migration("2_shared", "CREATE TABLE public.countries (id int);", "");
    repo.instep(&["load"]).ok();
    repo.remove("migrations/2_shared.up.sql");
    repo.instep(&["load"]).ok();
    assert!(repo.db.has_table("app.users") && !repo.db.has_table("public.countries"));
}

#[test]
fn an_older_dev_ledger_keeps_serving_a_path_that_has_its_tables_further_on() {
    let Some(repo) = with_schemas("a") else { return };
    repo.init();
    at(&repo, "a,public", &["verify"]).exits(3);
    repo.db.sql("DELETE FROM _instep.meta WHERE name = 'home_schema';");
    at(&repo, "a,public", &["verify"]).ok();
    at(&repo, "a", &["verify"]).exits(3);
}

#[test]
fn stamps_and_typed_operations_from_public_hold_in_a_tenant() {
    let Some(repo) = with_schemas(r#"a, "user""#) else { return };
    let dev = Db::new(Kind::Postgres);
    let shared = "CREATE TABLE IF NOT EXISTS public.countries (id int PRIMARY KEY);";
    let orders = "CREATE TYPE mood AS ENUM ('ok'); CREATE FUNCTION cheer(mood) RETURNS int LANGUAGE sql AS 'SELECT 1';
        CREATE TABLE orders (id serial PRIMARY KEY, m mood DEFAULT 'ok', u int REFERENCES users, c int REFERENCES public.countries);";
    repo.migration("2_orders", &format!("{shared} {orders}"), "");
    repo.instep(&["init", "--database-url", dev.url()]).ok();
    repo.instep(&["alter", "phone", "ALTER TABLE users (ADD phone VARCHAR(20));"]).ok();
    repo.instep(&["save"]).ok();

    let stamp = repo.read(".instep/stamps/2_orders.json");
    repo.write(".instep/stamps/2_orders.json", stamp.replace("u integer", "u bigint"));
    deploy(&repo, "a").exits(1).says("did not leave a.orders as its stamp says");
    repo.write(".instep/stamps/2_orders.json", stamp);
    at(&repo, "public", &["deploy", "--no-backup", "--schemas", "*"]).ok().says("2 deployed").never_says("warning");
    assert!(repo.db.has_column("a.users", "phone") && repo.db.has_column("\"user\".users", "phone"));
}

#[test]
fn a_rehearsal_has_the_tenant_and_what_tenants_share() {
    let Some(repo) = with_schemas("a") else { return };
    repo.db.sql("CREATE EXTENSION citext; CREATE TABLE public.countries (id int PRIMARY KEY);");
    repo.migration("2_mail", "ALTER TABLE users ADD mail citext, ADD country int REFERENCES countries;", "");
    deploy(&repo, "a,public").ok();
    repo.migration("3_index", "CREATE INDEX by_mail ON users (mail);", "");
    let plan = at(&repo, "a,public", &["deploy", "--dry-run", "--json"]).ok().never_says("not known").json();
    assert!(plan["hazards"].to_string().contains("by_mail"), "{plan}");
}

#[test]
fn the_guard_covers_a_tenants_own_schemas_and_shared_data() {
    let Some(repo) = with_schemas("a") else { return };
    repo.migration(
        "2_audit",
        "CREATE SCHEMA audit; CREATE TABLE audit.log (id int); INSERT INTO audit.log VALUES (1);",
        "",
    );
    repo.db.sql("CREATE TABLE public.countries AS SELECT 1 AS id, 2 AS code; CREATE TABLE public.unused ();");
    deploy(&repo, "a,public").ok();
    at(&repo, "a", &["verify"]).ok();
    for (sql, name) in [
        ("DROP TABLE audit.log;", "audit.log"),
        ("DROP TABLE IF EXISTS countries;", "public.countries"),
        ("ALTER TABLE public.countries DROP code;", "public.countries"),
        ("DROP SCHEMA public CASCADE;", "schema public"),
        ("ALTER TABLE public.countries RENAME TO c2; DROP TABLE public.c2;", "public.c2"),
        ("ALTER TABLE public.countries SET SCHEMA a; DROP TABLE a.countries;", "countries"),
        ("SET search_path = public; CREATE TABLE a.countries (); DROP TABLE countries;", "public.countries"),
        ("DO $$ BEGIN EXECUTE 'DROP TABLE public.' || 'countries'; END $$;", "public.countries"),
        (
            "CREATE DOMAIN d AS int; ALTER TABLE countries ALTER code TYPE d; DROP DOMAIN d CASCADE;",
            "public.countries.code",
        ),
    ] {
        repo.migration("3_drop", sql, "");
        deploy(&repo, "a,public").exits(1).says(name).says("--destructive-force");
    }
    repo.migration("3_drop", "DROP TABLE unused; CREATE TABLE countries (); DROP TABLE countries;", "");
    deploy(&repo, "a,public").ok();
    assert_eq!(repo.db.sql("SELECT code FROM public.countries; SELECT * FROM audit.log;"), "2\n1");
}

#[test]
fn a_backup_and_a_restore_concern_one_tenant() {
    let Some(repo) = with_schemas("a, b") else { return };
    let db = &repo.db;
    at(&repo, "public", &["deploy", "--no-backup", "--schemas", "*"]).ok();
    db.sql("INSERT INTO a.users VALUES (1, 'ann'); INSERT INTO b.users VALUES (1, 'bob'); GRANT USAGE ON SCHEMA a TO pg_monitor;");
    let backup = |path| at(&repo, path, &["backup", "--json"]).ok().json()["backup"].as_str().unwrap().to_owned();
    let (of_a, of_all) = (backup("a"), backup("public"));
    Run::of(repo.command("pg_restore").args(["-f-", &of_a])).ok().says("ann").never_says("bob");
    let restore = |path, file: &str| at(&repo, path, &["restore", file, "--destructive-force"]);
    let names = || db.sql("SELECT name FROM a.users; SELECT name FROM b.users;");

    db.sql("UPDATE a.users SET name = 'a2'; UPDATE b.users SET name = 'b2'; CREATE TABLE a.later (); CREATE VIEW report AS TABLE a.users;");
    restore("b", &of_a).exits(1).says("does not hold the tenant b");
    restore("public", &of_a).exits(1).says("only the tenant a");
    restore("a", &of_a).exits(1).says("view public.report").never_says("toast");
    db.sql("DROP VIEW report;");
    at(&repo, "public", &["restore", &of_all]).exits(1).says("--destructive-force");
    assert_eq!(names(), "a2\nb2");
    restore("a", &of_a).ok();
    assert_eq!(names(), "ann\nb2");
    assert_eq!(db.sql("SELECT has_schema_privilege('pg_monitor', 'a', 'USAGE');"), "t");
    at(&repo, "a", &["verify"]).ok();

    db.sql("UPDATE a.users SET name = 'a3'; DROP SCHEMA b CASCADE;");
    restore("b", &of_all).ok();
    assert_eq!(names(), "a3\nbob");
    restore("public", &of_all).ok();
    assert_eq!(names(), "ann\nbob");
}

#[test]
fn another_tools_ledger_in_one_tenant_says_nothing_of_the_next() {
    let Some(repo) = with_schemas("a, b") else { return };
    repo.remove("migrations/1_users.up.sql");
    repo.write("migrations/1_users.sql", format!("-- migrate:up\n{USERS}\n-- migrate:down\n"));
    repo.db.sql(&format!(
        "SET search_path = a; {USERS} CREATE TABLE schema_migrations (version varchar PRIMARY KEY);
         INSERT INTO schema_migrations VALUES ('1');"
    ));
    deploy(&repo, "b").ok().says("+ 1_users");
    deploy(&repo, "a").ok().never_says("+ 1_users");
    at(&repo, "a", &["verify"]).ok();
    assert!(repo.db.has_table("b.users"));
}

#[test]
fn a_renamed_tenant_keeps_its_history() {
    let Some(repo) = with_schemas("a") else { return };
    deploy(&repo, "a").ok();
    repo.db.sql("ALTER SCHEMA a RENAME TO z;");
    for command in [&["verify"][..], &["repair"], &["deploy", "--no-backup"]] {
        at(&repo, "z", command).exits(4).says(r#"ALTER SCHEMA "z" RENAME TO "a""#).never_says("instep repair");
    }
    repo.db.sql("ALTER SCHEMA z RENAME TO a;");
    at(&repo, "a", &["verify"]).ok();
}

#[test]
fn a_url_is_shown_with_the_database_and_schema_that_it_reaches() {
    let Some(repo) = with_schemas("a") else { return };
    let mut url = url::Url::parse(&repo.db.url_with("currentSchema", "a")).unwrap();
    url.set_path("/other");
    url.query_pairs_mut().append_pair("dbname", &repo.db.name);
    let run = repo.instep(&["deploy", "--no-backup", "--database-url", url.as_str()]).ok();
    run.says(&format!("/{}?search_path=a", repo.db.name)).never_says("warning");
    assert!(repo.db.has_table("a.users"));
}
