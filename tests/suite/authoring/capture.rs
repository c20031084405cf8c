//! Changes made by hand become a migration, or go away, and no row is lost either way.

use super::{file, files, on};
use crate::support::{Db, Kind, Repo};

fn shop(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    let tables = "CREATE TABLE users (id integer PRIMARY KEY, mail varchar(40), age integer);
                  CREATE TABLE posts (id integer PRIMARY KEY, user_id integer, FOREIGN KEY (user_id) REFERENCES users (id));";
    repo.migration("1_shop", tables, "");
    repo.init();
    repo.db.sql(ROWS);
    repo
}

const ROWS: &str = "INSERT INTO users VALUES (1, 'a@b', NULL); INSERT INTO posts VALUES (5, 1);";

fn a_capture_takes_other_databases_along(kind: Kind) {
    let repo = shop(kind);
    let (other, by_client) = (Db::new(kind), Db::new(kind));
    on(&repo, &other, &["load"]).ok();
    other.sql(ROWS);
    let before = other.dump();
    repo.instep(&["capture", "nothing"]).ok().says("nothing to capture");
    repo.db.sql(
        "ALTER TABLE users RENAME COLUMN mail TO email; ALTER TABLE posts RENAME TO notes;
         ALTER TABLE users ADD COLUMN phone varchar(9) DEFAULT 'none'; CREATE INDEX by_email ON users (email);
         CREATE VIEW emails AS SELECT email FROM users;",
    );
    repo.instep(&["verify"]).exits(4).says("instep capture");
    repo.instep(&["capture", "tidy"]).exits(1).says("--rename posts=notes");
    repo.instep(&["capture", "tidy", "--rename", "posts=notes", "--rename", "users.male=email"])
        .exits(1)
        .says("fits nothing");
    assert_eq!(files(&repo).len(), 1);
    repo.instep(&["capture", "tidy", "--rename", "posts=notes", "--rename", "users.mail=email"]).ok();
    repo.instep(&["verify"]).ok();

    on(&repo, &other, &["load"]).ok();
    assert_eq!(other.dump(), repo.db.dump());
    assert_eq!(other.sql("SELECT email, notes.id FROM users, notes;"), "a@b|5");
    by_client.sql(&[file(&repo, "shop.up.sql"), file(&repo, "tidy.up.sql")].concat());
    assert_eq!(by_client.dump(), repo.db.dump());
    by_client.sql(&file(&repo, "tidy.down.sql"));
    assert_eq!(by_client.dump(), before);
    repo.instep(&["step", "--down"]).ok().never_says("wrong");
    assert_eq!(repo.db.sql("SELECT mail, posts.id FROM users, posts;"), "a@b|5");

    other.sql("CREATE TABLE hotfix (id integer);");
    on(&repo, &other, &["capture", "--discard"]).exits(1).says("protected");
    repo.db.sql("CREATE TABLE junk (id integer); INSERT INTO junk VALUES (1); ALTER TABLE users DROP COLUMN age;");
    repo.instep(&["capture", "--discard"]).ok().says("shelved 1 row of junk");
    assert_eq!((repo.db.dump(), repo.db.sql("SELECT mail FROM users;")), (before, "a@b".to_owned()));
    repo.instep(&["shelf", "ls"]).ok().says("junk");
    repo.instep(&["load"]).ok().says("+ 2_tidy");
}
on_every_engine!(a_capture_takes_other_databases_along);

#[test]
fn a_table_rebuilt_by_hand_keeps_its_rows_elsewhere() {
    let repo = shop(Kind::Sqlite);
    let other = Db::new(Kind::Sqlite);
    on(&repo, &other, &["load"]).ok();
    other.sql(ROWS);
    repo.db.sql(
        "CREATE TABLE new (id integer PRIMARY KEY, mail varchar(40) NOT NULL UNIQUE, age integer);
         INSERT INTO new SELECT * FROM users; DROP TABLE users; ALTER TABLE new RENAME TO users;",
    );
    repo.instep(&["capture", "unique_mail"]).ok().says("needs a value of users.mail");
    on(&repo, &other, &["load"]).ok();
    assert_eq!(other.dump(), repo.db.dump());
    assert_eq!(other.sql("SELECT mail, posts.id FROM users, posts;"), "a@b|5");
}

fn typed_operations_say_what_they_can_and_rows_of_constants_come_along(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("instep.toml", "constants = [\"roles\"]\n");
    repo.write(
        "migrations/1_start.json",
        r#"{"operations": [
          {"op": "create_table", "table": "roles", "display": "Roles", "columns": [
            {"name": "id", "type": "INTEGER", "primary_key": true}, {"name": "name", "type": "VARCHAR(20)"}]},
          {"op": "upsert_rows", "table": "roles", "columns": ["id", "name"], "rows": [[1, "a"], [2, "b"]]},
          {"op": "create_table", "table": "items", "columns": [
            {"name": "cost", "type": "INTEGER", "translator": "dollars"}]}]}"#,
    );
    repo.init();
    repo.db.sql(
        "ALTER TABLE items RENAME COLUMN cost TO price; ALTER TABLE items ADD COLUMN note VARCHAR(9);
         CREATE INDEX by_note ON items (note); CREATE TABLE odd (n integer CHECK (n > 5));
         DELETE FROM roles WHERE id = 1; UPDATE roles SET name = 'it''s' WHERE id = 2; INSERT INTO roles VALUES (9, 'z');",
    );
    repo.instep(&["capture", "mixed", "--rename", "cost=price"]).ok();
    let json: serde_json::Value = serde_json::from_str(&file(&repo, "mixed.json")).unwrap();
    let ops: Vec<&str> = json["operations"].as_array().unwrap().iter().map(|it| it["op"].as_str().unwrap()).collect();
    assert_eq!(ops, ["change_column", "add_column", "add_index", "sql", "delete_rows", "upsert_rows"], "{json}");
    repo.instep(&["verify"]).ok();

    let described = |db: &Db| on(&repo, db, &["schema", "--json"]).ok().json()["tables"].clone();
    let expected = described(&repo.db);
    assert!(expected.to_string().to_lowercase().contains("dollars"));
    let other = Db::new(kind);
    on(&repo, &other, &["load"]).ok();
    assert_eq!((other.dump(), described(&other)), (repo.db.dump(), expected.clone()));
    assert_eq!(other.sql("SELECT id, name FROM roles ORDER BY id;"), "2|it's\n9|z");

    repo.instep(&["squash", "base"]).ok();
    other.recreate();
    on(&repo, &other, &["load"]).ok();
    assert_eq!(described(&other), expected);

    repo.db.sql("DELETE FROM roles WHERE id = 9; UPDATE roles SET name = 'x'; INSERT INTO roles VALUES (3, 'y');");
    repo.instep(&["capture", "--discard"]).ok();
    assert_eq!(repo.db.sql("SELECT id, name FROM roles ORDER BY id;"), "2|it's\n9|z");
}
on_every_engine!(typed_operations_say_what_they_can_and_rows_of_constants_come_along);

fn rows_of_a_new_constants_table_become_sql_both_ways(kind: Kind) {
    let repo = Repo::new(kind);
    let rows = "SELECT id, name FROM roles ORDER BY id;";
    let table = format!("CREATE TABLE roles (id {}, name varchar(9));", super::serial(kind));
    repo.migration("1_roles", &format!("{table} INSERT INTO roles (name) VALUES ('a'), ('b');"), "");
    repo.init();
    repo.write("instep.toml", "constants = [\"roles\"]\n");
    repo.db.sql("INSERT INTO roles (name) VALUES ('c'); DELETE FROM roles WHERE id = 1; UPDATE roles SET name = NULL WHERE id = 2;");
    repo.instep(&["capture", "more"]).ok().says("recorded 2_more");
    repo.instep(&["verify"]).ok();
    let by_client = Db::new(kind);
    by_client.sql(&[file(&repo, "roles.up.sql"), file(&repo, "more.up.sql")].concat());
    assert_eq!(by_client.sql(rows), "2|NULL\n3|c");
    by_client.sql(&file(&repo, "more.down.sql"));
    assert_eq!(by_client.sql(rows), "1|a\n2|b");
    repo.instep(&["step", "--down"]).ok().never_says("wrong");
    assert_eq!(repo.db.sql(rows), "1|a\n2|b");
}
on_every_engine!(rows_of_a_new_constants_table_become_sql_both_ways);

fn a_required_column_of_a_constants_table_is_filled_first(kind: Kind) {
    let tables = "CREATE TABLE roles (id integer PRIMARY KEY, name varchar(9));
        CREATE TABLE users (role integer, FOREIGN KEY (role) REFERENCES roles (id) ON DELETE CASCADE);
        INSERT INTO roles VALUES (1, 'a'), (2, NULL);";
    let add = "ALTER TABLE roles ADD COLUMN weight INTEGER; UPDATE roles SET weight = id * 2, name = 'x';";
    let require = match kind {
        Kind::Sqlite => {
            "PRAGMA foreign_keys = OFF;
             CREATE TABLE new (id integer PRIMARY KEY, name varchar(9) NOT NULL, weight INTEGER NOT NULL);
             INSERT INTO new SELECT * FROM roles; DROP TABLE roles; ALTER TABLE new RENAME TO roles;"
        }
        Kind::Postgres => "ALTER TABLE roles ALTER weight SET NOT NULL, ALTER name SET NOT NULL;",
        Kind::Mariadb => "ALTER TABLE roles MODIFY weight INTEGER NOT NULL, MODIFY name varchar(9) NOT NULL;",
    };
    let json = serde_json::json!({"operations": [{"op": "sql", "up": tables}]}).to_string();
    for (path, text) in [("migrations/1_roles.sql", tables), ("migrations/1_roles.json", json.as_str())] {
        let (repo, other) = (Repo::new(kind), Db::new(kind));
        repo.write("instep.toml", "constants = [\"roles\"]\n");
        repo.write(path, text);
        repo.init();
        on(&repo, &other, &["load"]).ok();
        other.sql("INSERT INTO users VALUES (2);");
        repo.db.sql(&[add, require].concat());
        repo.instep(&["capture", "weigh"]).ok().never_says("needs a value");
        on(&repo, &other, &["load"]).ok();
        assert_eq!(other.dump(), repo.db.dump());
        assert_eq!(other.sql("SELECT id, name, weight FROM roles JOIN users ON role = id;"), "2|x|4");
        repo.instep(&["step", "--down"]).ok().never_says("wrong");
        assert_eq!(repo.db.sql("SELECT * FROM roles ORDER BY id;"), "1|a\n2|NULL");
    }
}
on_every_engine!(a_required_column_of_a_constants_table_is_filled_first);

#[test]
fn spelling_alone_makes_no_operation() {
    let repo = Repo::new(Kind::Sqlite);
    repo.init();
    repo.instep(&["alter", "users", "CREATE TABLE users (id PKEY)"]).ok();
    repo.db.sql("alter table users add column phone text;");
    repo.instep(&["capture", "phone"]).ok();
    let json: serde_json::Value = serde_json::from_str(&file(&repo, "phone.json")).unwrap();
    assert_eq!(json["operations"].as_array().unwrap().len(), 1, "{json}");
}

fn a_trigger_on_one_constants_table_leaves_the_rows_of_the_next_alone(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("instep.toml", "constants = ['roles', 'tags']");
    let tables = ["roles", "tags", "audit"].map(|name| format!("CREATE TABLE {name} (name varchar(9) PRIMARY KEY);"));
    let rows = "INSERT INTO roles VALUES ('a'); INSERT INTO tags VALUES ('b');";
    repo.migration("1_base", &format!("{} {rows} {}", tables.concat(), super::audit_trigger(kind)), "");
    repo.init();
    repo.db.sql("ALTER TABLE roles ADD note integer; ALTER TABLE tags ADD note integer;");
    repo.instep(&["capture", "notes"]).ok();
    repo.assert_in_step();
}
on_every_engine!(a_trigger_on_one_constants_table_leaves_the_rows_of_the_next_alone);
