//! A lock timeout names the session that caused it, and no other.

use super::{ADD_AGE, Session, USERS, deployed, on};
use crate::support::{Db, Kind, Repo, Run};

/// `latest` gets the id of each new session, and `user_s` is for bystanders.
const MORE_TABLES: &str =
    "CREATE TABLE latest (id integer); INSERT INTO latest VALUES (0); CREATE TABLE user_s (id integer);";

/// A session that has run `sql`, and the words by which an error names it.
fn session(db: &Db, sql: &str) -> (Session, String) {
    let own_id = match db.kind {
        Kind::Sqlite => {
            let session = Session::after(db, sql);
            let name = format!("process {} ", session.0.id());
            return (session, name);
        }
        Kind::Postgres => "pg_backend_pid()",
        Kind::Mariadb => "CONNECTION_ID()",
    };
    let session = Session::after(db, &format!("UPDATE latest SET id = {own_id}; {sql}"));
    (session, format!("session {} ", db.sql("SELECT id FROM latest;")))
}

/// A deployed database whose next migration is `sql`.
fn about_to_run(kind: Kind, sql: &str) -> Repo {
    let repo = deployed(kind);
    repo.migration("2_more", &format!("{MORE_TABLES} INSERT INTO users VALUES (2, 'bob');"), "");
    on(&repo, &["deploy", "--no-backup"]).ok();
    repo.migration("3_waits", sql, "");
    repo
}

fn time_out(repo: &Repo) -> Run {
    on(repo, &["deploy", "--no-backup", "--lock-timeout", "2", "--retry-for", "0"]).exits(1)
}

#[test]
fn of_two_writers_to_a_table_only_the_one_with_the_row_is_named() {
    for kind in [Kind::Postgres, Kind::Mariadb].into_iter().filter(|kind| kind.available()) {
        let repo = about_to_run(kind, "UPDATE users SET name = 'new' WHERE id = 1;");
        let (_older, bystander) = session(&repo.db, "BEGIN; UPDATE users SET name = 'b' WHERE id = 2;");
        let (_holder, blocker) = session(&repo.db, "BEGIN; UPDATE users SET name = 'a' WHERE id = 1;");
        time_out(&repo).says(&blocker).says("holds the lock on a row").never_says(&bystander);
    }
}

#[test]
fn postgres_names_the_holder_of_a_table_that_the_statement_does_not_mention() {
    if !Kind::Postgres.available() {
        return;
    }
    let function = "CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'LOCK us' || 'ers'; END $$;";
    let repo = about_to_run(Kind::Postgres, &format!("{function} SELECT f(), (SELECT count(*) FROM user_s);"));
    let (_older, bystander) = session(&repo.db, "BEGIN; SELECT * FROM user_s;");
    let (_holder, blocker) = session(&repo.db, "BEGIN; SELECT * FROM users;");
    time_out(&repo).says(&blocker).says("holds the lock on users").never_says(&bystander);

    // A migration may bring its own limit, where instep sets none.
    repo.migration("3_waits", &format!("SET lock_timeout = '2s'; {ADD_AGE}"), "");
    repo.instep(&["init", "--dev", "--database-url", repo.db.url()]).exits(1).says(&blocker).never_says(&bystander);
}

#[test]
fn mariadb_names_no_one_for_a_table_while_another_is_in_question() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = about_to_run(Kind::Mariadb, ADD_AGE);
    let (_idle, idle) = session(&repo.db, "");
    let (_reader, bystander) = session(&repo.db, "BEGIN; SELECT * FROM user_s;");
    for holds in ["BEGIN; SELECT * FROM users;", "LOCK TABLES users READ;"] {
        let _holder = session(&repo.db, holds);
        time_out(&repo).never_says(&bystander).never_says(&idle);
    }
}

#[test]
fn sqlite_names_a_reader_only_where_a_reader_blocks() {
    for journal in ["DELETE", "WAL"] {
        let repo = about_to_run(Kind::Sqlite, ADD_AGE);
        repo.db.sql(&format!("PRAGMA journal_mode = {journal};"));
        let (_idle, idle) = session(&repo.db, "SELECT * FROM users;");
        let (_reader, reader) = session(&repo.db, "BEGIN; SELECT * FROM users;");
        let (holder, writer) = session(&repo.db, "BEGIN IMMEDIATE;");
        time_out(&repo).says(&writer).never_says(&reader).never_says(&idle);
        drop(holder);
        if journal == "DELETE" {
            time_out(&repo).says(&reader).says("is reading it").never_says(&idle);
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn mariadb_names_the_holder_of_a_table_where_the_performance_schema_knows_it() {
    let Some(server) = crate::support::Server::with(Kind::Mariadb, "--performance-schema=ON") else { return };
    let repo = Repo::with(Db::on(Kind::Mariadb, &server.url()), &[]);
    repo.db.sql(
        "UPDATE performance_schema.setup_instruments SET enabled = 'YES' WHERE name = 'wait/lock/metadata/sql/mdl';",
    );
    repo.migration("1_users", &format!("{USERS} {MORE_TABLES}"), "");
    on(&repo, &["deploy", "--no-backup"]).ok();
    repo.migration("2_waits", ADD_AGE, "");
    let (_reader, bystander) = session(&repo.db, "BEGIN; SELECT * FROM user_s;");
    for holds in ["BEGIN; SELECT * FROM users;", "LOCK TABLES users READ;"] {
        let (_holder, blocker) = session(&repo.db, holds);
        time_out(&repo).says(&blocker).says("holds the lock on users").never_says(&bystander);
    }
}
