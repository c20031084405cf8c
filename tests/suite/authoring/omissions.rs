//! What a generated file keeps of owners, privileges and unreadable rows, and what it says that it left out.

use super::{file, on};
use crate::support::{Db, Kind, Repo};

#[test]
fn postgres_owners_and_privileges_are_kept_or_named() {
    if !Kind::Postgres.available() {
        return;
    }
    let owned = "CREATE FUNCTION who() RETURNS name LANGUAGE sql SECURITY DEFINER AS 'SELECT current_user';
        ALTER FUNCTION who OWNER TO pg_monitor;";
    let repo = Repo::based(Kind::Postgres, owned);
    repo.add("2_t", "CREATE TABLE t (n int); GRANT ALL ON t TO pg_monitor;", "");
    repo.instep(&["squash", "all"]).ok().never_says("leaves out");
    let fresh = Db::new(Kind::Postgres);
    on(&repo, &fresh, &["load"]).ok();
    assert_eq!(fresh.rows("who()"), "pg_monitor");

    repo.instep(&["load"]).ok();
    repo.instep(&["capture", "nothing"]).ok().never_says("leaves out");
    repo.db.sql("REVOKE UPDATE ON t FROM pg_monitor; ALTER FUNCTION who OWNER TO CURRENT_USER;");
    repo.instep(&["capture", "tighten"]).ok().says("privileges or owner of routine who()").says("table t");

    let found = Repo::new(Kind::Postgres);
    found.db.sql(owned);
    on(&found, &found.db, &["bootstrap"]).ok().says("the genesis leaves out the owner of routine who()");
}

#[test]
fn mariadb_definers_are_named() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = Repo::new(Kind::Mariadb);
    repo.db.sql("CREATE VIEW own AS SELECT 1 n; CREATE DEFINER = keeper@localhost PROCEDURE p() SELECT 1;");
    on(&repo, &repo.db, &["bootstrap"]).ok().says("leaves out the definer of routine p").never_says("view own");
}

#[test]
fn contentless_full_text_rows_are_named() {
    let create =
        "CREATE VIRTUAL TABLE found USING fts5(a, content=''); CREATE VIRTUAL TABLE unused USING fts5(a, content='');";
    let repo = Repo::based(Kind::Sqlite, create);
    repo.add("2_seed", "INSERT INTO found (rowid, a) VALUES (1, 'word');", "");
    repo.instep(&["squash", "all"])
        .ok()
        .says("leaves out the contentless full-text rows of table found")
        .never_says("unused");
}

#[test]
fn postgres_bootstraps_past_event_triggers_and_widened_row_types() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = Repo::new(Kind::Postgres);
    repo.db.sql(
        r"CREATE TABLE u (id int, s text DEFAULT 'it''s');
        CREATE FUNCTION f() RETURNS SETOF u LANGUAGE sql AS 'SELECT * FROM u';
        CREATE VIEW v AS SELECT id FROM f(); ALTER TABLE u ADD n text;
        CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no views''; END';
        CREATE EVENT TRIGGER refuse ON ddl_command_end WHEN TAG IN ('CREATE VIEW') EXECUTE FUNCTION refuse();",
    );
    on(&repo, &repo.db, &["bootstrap"]).ok();
    let fresh = Db::new(Kind::Postgres);
    fresh.sql(&file(&repo, "genesis.up.sql"));
    assert_eq!(fresh.dump(), repo.db.dump().replace("f(id, s)", "f(id, s, n)"));
}
