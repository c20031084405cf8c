//! Any migration can be undone, with or without a right down.

use crate::support::{Kind, Repo};

const BASE: &str = "CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(20), nick VARCHAR(20));
    CREATE TABLE pets (id INT PRIMARY KEY, owner INT, CONSTRAINT pets_owner FOREIGN KEY (owner) REFERENCES users (id));";

fn with_rows(kind: Kind) -> Repo {
    let repo = Repo::based(kind, BASE);
    repo.db.sql("INSERT INTO users VALUES (1, 'ann', 'a'); INSERT INTO pets VALUES (1, 1);");
    repo
}

on_every_engine!(
    a_wrong_down_is_named_and_mended,
    values_that_a_down_overwrites_are_shelved,
    a_rename_is_undone_as_a_rename,
    a_rebuild_keeps_the_rows_written_since,
    a_table_that_was_dropped_and_made_anew_is_another_table,
    later_changes_to_the_same_table_make_way,
    a_lossy_change_of_type_is_undone_exactly
);

fn a_wrong_down_is_named_and_mended(kind: Kind) {
    let repo = with_rows(kind);
    let (dump, up) = (repo.db.dump(), "ALTER TABLE users RENAME COLUMN nick TO alias; CREATE TABLE extra (n INT);");
    for (number, (down, fault)) in [
            ("DROP TABLE extra; DROP TABLE nothing;", "x0.down.sql:1"),
            ("DROP TABLE extra;", "does not restore table users"),
            ("DROP TABLE extra; ALTER TABLE users DROP COLUMN alias; ALTER TABLE users ADD COLUMN nick VARCHAR(20);", "values of users.alias"),
            ("DROP TABLE pets;", "rows of pets"),
            ("CREATE TABLE p (id INT, owner INT); INSERT INTO p (id) SELECT id FROM pets; DROP TABLE pets; ALTER TABLE p RENAME TO pets;", "values of pets.owner"),
        ].into_iter().enumerate() {
            repo.branch(&format!("x{number}"), &format!("2_x{number}"), &format!("{up} -- {number}"), down);
            repo.switch("main").says("its down is wrong").says(fault);
            assert_eq!(repo.db.dump(), dump);
            assert_eq!([repo.db.rows("* FROM users"), repo.db.rows("* FROM pets")], ["1|ann|a", "1|1"]);
        }
    repo.branch("right", "2_right", up, "DROP TABLE extra; ALTER TABLE users RENAME COLUMN alias TO nick;");
    repo.switch("main").never_says("wrong");
}

fn values_that_a_down_overwrites_are_shelved(kind: Kind) {
    let repo = with_rows(kind);
    repo.branch("x", "2_x", "CREATE TABLE extra (n INT);", "UPDATE users SET nick = NULL; DROP TABLE extra;");
    repo.switch("main").says("shelved the overwritten values of 1 row of users");
    repo.switch("x");
    assert_eq!(repo.db.rows("* FROM users"), "1|ann|a");
}

fn a_rename_is_undone_as_a_rename(kind: Kind) {
    let repo = with_rows(kind);
    let up = "ALTER TABLE users RENAME COLUMN name TO tmp; ALTER TABLE users RENAME COLUMN nick TO name;
            ALTER TABLE users RENAME COLUMN tmp TO nick; ALTER TABLE users RENAME TO people; CREATE TABLE users (n INT);";
    repo.branch("x", "2_x", up, "");
    repo.db.sql("INSERT INTO people VALUES (2, 'bob', 'b'); INSERT INTO users VALUES (5);");
    repo.git(&["checkout", "-q", "main", "--", "."]);
    repo.remove("migrations/2_x.up.sql");
    repo.instep(&["load", "--dry-run"]).ok().says("RENAME");
    repo.git(&["checkout", "-q", "x", "--", "."]);
    repo.switch("main").never_says("people");
    assert_eq!(repo.db.rows("id, name, nick FROM users"), "1|ann|a 2|bob|b");
    repo.assert_in_step();
    repo.switch("x");
    assert_eq!([repo.db.rows("id, nick, name FROM people"), repo.db.rows("* FROM users")], ["1|ann|a 2|bob|b", "5"]);
}

fn a_rebuild_keeps_the_rows_written_since(kind: Kind) {
    let repo = with_rows(kind);
    let up = "CREATE TABLE new_pets (id INT NOT NULL, keeper INT, age INT DEFAULT 1, CONSTRAINT new_key PRIMARY KEY (id));
            INSERT INTO new_pets (id, keeper) SELECT id, owner FROM pets; DROP TABLE pets; ALTER TABLE new_pets RENAME TO pets;";
    repo.branch("x", "2_x", up, "").never_says("shelved");
    repo.db.sql("INSERT INTO pets VALUES (2, 1, 7), (3, 99, 8);");
    repo.switch("main").says("shelved 1 row of pets");
    assert_eq!(repo.db.rows("id, owner FROM pets"), "1|1 2|1");
    repo.assert_in_step();
    repo.switch("x");
    assert_eq!(repo.db.rows("* FROM pets"), "1|1|1 2|1|7 3|99|8");
}

fn a_table_that_was_dropped_and_made_anew_is_another_table(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE t (id INT PRIMARY KEY, v INT);");
    repo.db.sql("INSERT INTO t VALUES (1, 1);");
    repo.branch("x", "2_x", "DROP TABLE t; CREATE TABLE t (id INT PRIMARY KEY, v INT);", "");
    repo.db.sql("INSERT INTO t VALUES (1, 2);");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM t"), "1|1");
    repo.switch("x");
    assert_eq!(repo.db.rows("* FROM t"), "1|2");
}

fn later_changes_to_the_same_table_make_way(kind: Kind) {
    let repo = with_rows(kind);
    repo.add("3_late", "ALTER TABLE users ADD COLUMN late INT; CREATE VIEW everyone AS SELECT * FROM users;", "");
    repo.add("4_other", "CREATE TABLE other (owner INT, FOREIGN KEY (owner) REFERENCES users (id));", "");
    repo.db.sql("UPDATE users SET late = 3;");
    repo.branch("x", "2_early", "ALTER TABLE users ADD COLUMN early INT;", "").says("- 3_late").never_says("4_other");
    repo.assert_in_step();
    repo.switch("main").says("- 3_late").says("+ 3_late").never_says("4_other");
    repo.assert_in_step();
    assert_eq!(repo.db.rows("* FROM everyone"), "1|ann|a|3");
}

fn a_lossy_change_of_type_is_undone_exactly(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE t (id INT PRIMARY KEY, v DECIMAL(6,2));");
    repo.db.sql("INSERT INTO t VALUES (1, 1.25);");
    let up = kind.pick([
            "CREATE TABLE n (id INT PRIMARY KEY, v INT); INSERT INTO n SELECT id, CAST(v AS INT) FROM t; DROP TABLE t; ALTER TABLE n RENAME TO t;",
            "ALTER TABLE t ALTER v TYPE int;",
            "ALTER TABLE t MODIFY v INT;",
        ]);
    repo.branch("x", "2_x", up, "");
    repo.db.sql("INSERT INTO t VALUES (2, 3);");
    repo.switch("main");
    assert_eq!(repo.db.rows("id FROM t WHERE v IN (1.25, 3)"), "1 2");
    repo.switch("x");
    assert_eq!(repo.db.rows("* FROM t"), "1|1 2|3");
}

#[test]
fn postgres_types_schemas_and_partitions_keep_their_rows() {
    if !Kind::Postgres.available() {
        return;
    }
    let base = "CREATE TYPE mood AS ENUM ('ok', 'sad'); CREATE SEQUENCE ticket;
        CREATE TABLE t (id serial PRIMARY KEY, m mood); CREATE TABLE events (day int NOT NULL, what text);";
    let repo = Repo::based(Kind::Postgres, base);
    repo.db.sql("INSERT INTO t (m) VALUES ('sad'); INSERT INTO events VALUES (1, 'a'); SELECT nextval('ticket');");
    let up = "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'; ALTER TYPE mood RENAME TO feeling; DROP SEQUENCE ticket;
        CREATE SCHEMA app; ALTER TABLE t SET SCHEMA app; CREATE MATERIALIZED VIEW total AS SELECT count(*) FROM app.t;
        ALTER TABLE events RENAME TO old; CREATE TABLE events (LIKE old) PARTITION BY RANGE (day);
        CREATE TABLE events_all PARTITION OF events DEFAULT; INSERT INTO events SELECT * FROM old; DROP TABLE old;";
    repo.branch("x", "2_x", up, "");
    repo.db.sql("INSERT INTO app.t (m) VALUES ('blue'); INSERT INTO events VALUES (2, 'b');");
    repo.switch("main");
    repo.assert_in_step();
    repo.db.sql("INSERT INTO t (m) VALUES ('ok');");
    assert_eq!([repo.db.rows("* FROM t"), repo.db.rows("nextval('ticket')")], ["1|sad 2|sad 3|ok", "2"]);
    assert_eq!(repo.db.rows("* FROM events WHERE day = 1"), "1|a");
    repo.switch("x");
    assert_eq!([repo.db.rows("* FROM app.t"), repo.db.rows("* FROM events")], ["1|blue 2|blue 3|ok", "1|a 2|b"]);
}

#[test]
fn mariadb_drops_a_column_that_has_come_and_gone_many_times() {
    if !Kind::Mariadb.available() || Kind::Mariadb.is_mysql() {
        return;
    }
    let repo = Repo::based(Kind::Mariadb, BASE);
    let add = "ALTER TABLE users ADD COLUMN bio VARCHAR(60);";
    repo.branch("x", "2_bio", add, "");
    repo.db.sql("INSERT INTO users (id) VALUES (1);");
    let error = repo.db.try_sql(&format!("ALTER TABLE users DROP COLUMN bio; {add}").repeat(300)).unwrap_err();
    assert!(error.contains("Row size too large"), "{error}");
    repo.switch("main");
    repo.assert_in_step();
}
