//! A genesis records a database as it is, and builds the same elsewhere.

use super::{audit_trigger, file, files, on, serial, versions};
use crate::support::{Db, Kind, Repo};

fn legacy(kind: Kind) -> String {
    format!(
        "CREATE TABLE roles (id {}, name varchar(40) NOT NULL);
         CREATE TABLE users (id integer PRIMARY KEY, role_id integer, FOREIGN KEY (role_id) REFERENCES roles (id));
         CREATE TABLE audit (what varchar(9));
         CREATE VIEW admins AS SELECT id FROM users WHERE role_id = 1;
         INSERT INTO roles (name) VALUES ('it''s'), ('naïve 🙂');
         INSERT INTO users VALUES (7, 1);
         {}",
        serial(kind),
        audit_trigger(kind)
    )
}

fn a_genesis_rebuilds_is_adopted_and_is_never_undone_over_data(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("instep.toml", "constants = [\"roles\"]\n");
    repo.commit("Settings");
    repo.db.sql(&legacy(kind));
    let dump = repo.db.dump();
    on(&repo, &repo.db, &["init"]).exits(1).says("instep bootstrap");
    on(&repo, &repo.db, &["bootstrap"]).ok().says("3 tables").says("2 constant rows");
    assert_eq!(repo.db.dump(), dump);
    on(&repo, &repo.db, &["bootstrap"]).exits(1).says("only one genesis");
    assert_eq!(files(&repo).len(), 1);
    repo.commit("Genesis");
    repo.init().never_says("+ ");

    let other = Db::new(kind);
    on(&repo, &other, &["load"]).ok();
    assert_eq!(other.dump(), dump);
    assert_eq!(other.sql("SELECT name FROM roles ORDER BY id; SELECT count(*) FROM audit;"), "it's\nnaïve 🙂\n0");
    assert_eq!(other.sql("SELECT count(*) FROM users;"), "0");
    on(&repo, &other, &["verify"]).ok();

    other.recreate();
    other.sql(&file(&repo, "genesis.up.sql"));
    assert_eq!(other.dump(), dump, "under the engine's own client");
    on(&repo, &other, &["load"]).exits(1).says("already has: audit, roles, users");
    other.sql("CREATE TABLE mine (id integer);");
    on(&repo, &other, &["init"]).exits(1).says("does not match the genesis").says("mine");
    other.sql("DROP TABLE mine;");

    repo.instep(&["step", "--down", "--destructive-force"]).exits(1).says("never undone while there is data");
    assert_eq!(repo.db.sql("SELECT id FROM users;"), "7");

    repo.migration("99990101000000_notes", "CREATE TABLE notes (id integer);", "");
    on(&repo, &other, &["init"]).ok().says("already there").says("+ 99990101000000_notes");
    assert_eq!(versions(&repo, &other), r#""audit"=1 "notes"=1 "roles"=1 "users"=1 "#);
    other.sql("INSERT INTO notes VALUES (1);");
    repo.instep(&["step", "--down"]).ok();
    repo.instep(&["bootstrap", "--forget"]).exits(1).says("the shelf holds rows");
    on(&repo, &repo.db, &["node", "beat", "--name", "web"]).ok();
    on(&repo, &repo.db, &["bootstrap", "--forget"]).ok();
    assert_eq!(repo.db.dump(), dump);
    assert!(!repo.db.has_table("_instep_meta") && !repo.db.has_table("_instep.meta"));
}
on_every_engine!(a_genesis_rebuilds_is_adopted_and_is_never_undone_over_data);

#[test]
fn a_second_genesis_is_refused() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_genesis", "-- instep: genesis\nCREATE TABLE a (id integer);", "");
    repo.init();
    repo.migration("2_genesis", "-- instep: genesis\nCREATE TABLE b (id integer);", "");
    repo.instep(&["load"]).exits(1).says("only one genesis");
    assert!(!repo.db.has_table("b"));
}

#[test]
fn an_empty_table_shaped_like_another_tools_ledger_is_part_of_the_genesis() {
    let repo = Repo::new(Kind::Sqlite);
    repo.db.sql("CREATE TABLE a (id integer); CREATE TABLE schema_migrations (version varchar(128) PRIMARY KEY);");
    on(&repo, &repo.db, &["bootstrap"]).ok().says("2 tables");
    repo.init();
    repo.instep(&["verify"]).ok();
    repo.assert_in_step();
}
