//! `backup` and `restore`.

use super::{ADD_AGE, USERS, backups, deployed, on};
use crate::support::{Db, Kind, Repo, Run};

/// What a restore has to remove or bring back besides tables.
fn extras(kind: Kind) -> &'static str {
    match kind {
        Kind::Sqlite => "PRAGMA journal_mode = WAL; CREATE TRIGGER t AFTER DELETE ON users BEGIN SELECT 1; END;",
        Kind::Postgres => {
            "CREATE SCHEMA s; CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE span AS RANGE (subtype = int); \
             CREATE TABLE s.log (id serial, m mood); CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1'; \
             CREATE TABLE parted (id int GENERATED ALWAYS AS IDENTITY) PARTITION BY RANGE (id); \
             CREATE EXTENSION citext; SELECT lo_from_bytea(0, 'x');"
        }
        Kind::Mariadb => {
            "⟦CREATE SEQUENCE s;⟧ CREATE TABLE log (id int ⟦DEFAULT nextval(s)⟧); \
             CREATE FUNCTION f() RETURNS int NO SQL RETURN 1; \
             CREATE TRIGGER t AFTER DELETE ON users FOR EACH ROW INSERT INTO log () VALUES ();"
        }
    }
}

on_every_engine!(a_restore_replaces_everything_and_only_from_a_whole_backup);

fn a_restore_replaces_everything_and_only_from_a_whole_backup(kind: Kind) {
    let repo = deployed(kind);
    repo.migration(
        "2_extras",
        &format!("CREATE VIEW names AS SELECT name FROM users; {}", kind.flavour(extras(kind))),
        "",
    );
    on(&repo, &["deploy", "--no-backup"]).ok();
    let before = repo.db.dump();
    let file = on(&repo, &["backup", "--json"]).ok().json()["backup"].as_str().unwrap().to_owned();
    repo.migration(
        "3_pets",
        "CREATE TABLE pets (owner integer REFERENCES users (id)); UPDATE users SET name = 'b';",
        "",
    );
    on(&repo, &["deploy", "--no-backup"]).ok();

    on(&repo, &["restore", &file]).exits(1).says("--destructive-force");
    let whole = std::fs::read(&file).unwrap();
    // An archive of PostgreSQL 18 can end with bytes that a whole restore does not need.
    repo.write("short", &whole[..if kind == Kind::Postgres { whole.len() / 3 } else { whole.len() - 60 }]);
    on(&repo, &["restore", "short", "--destructive-force"]).exits(1).says("Nothing was changed");
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    std::fs::write(&file, flipped).unwrap();
    on(&repo, &["restore", &file, "--destructive-force"]).exits(1).says("Nothing was changed");
    assert_eq!(repo.db.sql("SELECT name FROM users;"), "b");

    std::fs::write(&file, whole).unwrap();
    on(&repo, &["restore", &file, "--destructive-force"]).ok();
    assert_eq!((repo.db.dump(), repo.db.sql("SELECT name FROM names;")), (before.clone(), "ann".to_owned()));
    on(&repo, &["verify"]).exits(3).says("3_pets");

    let elsewhere = Db::missing(kind);
    repo.instep(&["restore", &file, "--database-url", elsewhere.url()]).ok();
    assert_eq!(elsewhere.dump(), before);
}

#[test]
fn a_dump_that_fails_or_stops_short_stops_the_deploy() {
    for (kind, tool) in [(Kind::Postgres, "pg_dump"), (Kind::Mariadb, "⟦mariadb-dump¦mysqldump⟧")] {
        if !kind.available() {
            continue;
        }
        let tool = kind.flavour(tool);
        let repo = deployed(kind);
        repo.migration("2_age", ADD_AGE, "");
        let path = std::env::var("PATH").unwrap();
        let cut = format!("PATH='{path}' {tool} \"$@\" >all && head -c -60 all");
        for (body, says) in [(cut.as_str(), "the backup failed"), ("echo disk full >&2; exit 2", "disk full")] {
            repo.script(&format!("bin/{tool}"), &format!("#!/bin/sh\n{body}\n"));
            let mut deploy = repo.instep_command();
            deploy.env("PATH", format!("{}:{path}", repo.path("bin").display())).env("DATABASE_URL", repo.db.url());
            Run::of(deploy.arg("deploy")).exits(1).says(says);
            assert!(!repo.db.has_column("users", "age") && backups(&repo).is_empty());
        }
    }
}

#[test]
fn a_file_too_damaged_to_open_is_set_aside() {
    let repo = deployed(Kind::Sqlite);
    on(&repo, &["backup"]).ok();
    let name = backups(&repo)[0].file_name().unwrap().to_str().unwrap().to_owned();
    std::fs::write(repo.db.database_url().file().unwrap(), "not a database any more, and long enough").unwrap();
    on(&repo, &["restore", &name]).exits(1).says("--destructive-force");
    on(&repo, &["restore", &name, "--destructive-force"]).ok().says(".damaged-");
    assert_eq!(repo.db.sql("SELECT name FROM users;"), "ann");
}

#[test]
fn mariadb_drops_nothing_that_the_role_could_not_create_again() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = deployed(Kind::Mariadb);
    repo.migration("2_view", "CREATE VIEW names AS SELECT name FROM users;", "");
    on(&repo, &["deploy", "--no-backup"]).ok();
    on(&repo, &["backup"]).ok();
    let (name, file) = (&repo.db.name, backups(&repo)[0].to_str().unwrap().to_owned());
    let accounts = format!("{name}@'%', {name}@localhost");
    repo.db.sql(&format!(
        "CREATE USER {name}@'%' IDENTIFIED BY 'se cret', {name}@localhost IDENTIFIED BY 'se cret'; \
         GRANT ALL ON {name}.* TO {accounts};"
    ));
    let mut url: url::Url = repo.db.url().parse().unwrap();
    url.set_username(name).and(url.set_password(Some("se cret"))).unwrap();
    let restore = repo.instep(&["restore", &file, "--destructive-force", "--database-url", url.as_str()]);
    repo.db.sql(&format!("DROP USER {accounts};"));
    restore.exits(1).says("DEFINER=").says("Nothing was changed").never_says("cret");
    assert_eq!(repo.db.sql("SELECT name FROM names;"), "ann");
}

#[test]
fn postgres_backs_up_and_restores_with_rights_that_come_through_set_role() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = Repo::new(Kind::Postgres);
    let (owner, login) = (format!("{}_owner", repo.db.name), format!("{}_login", repo.db.name));
    repo.db.sql(&format!(
        "CREATE ROLE {owner}; CREATE ROLE {login} LOGIN NOINHERIT IN ROLE {owner}; ALTER DATABASE {} OWNER TO {owner};",
        repo.db.name
    ));
    let mut url: url::Url = repo.db.url().parse().unwrap();
    url.set_username(&login).unwrap();
    url.query_pairs_mut().append_pair("options", &format!("-crole={owner}"));
    let run = |args: &[&str]| repo.instep(&[args, &["--database-url", url.as_str()]].concat());
    repo.migration("1_users", USERS, "");
    run(&["deploy", "--no-backup"]).ok();
    repo.db.sql("INSERT INTO users VALUES (1, 'ann');");
    repo.migration("2_age", ADD_AGE, "");
    run(&["deploy"]).ok();
    run(&["restore", backups(&repo)[0].to_str().unwrap(), "--destructive-force"]).ok();
    assert_eq!(repo.db.sql("SELECT * FROM users;"), "1|ann");
    repo.db
        .sql(&format!("REASSIGN OWNED BY {owner} TO CURRENT_USER; DROP OWNED BY {owner}; DROP ROLE {login}, {owner};"));
}
