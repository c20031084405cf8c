//! Rows that a sync would destroy are set aside, and come back.

use crate::support::{Kind, Repo};

const USERS: &str = "CREATE TABLE users (id $id, name VARCHAR(20) NOT NULL);";
const ORDERS: &str = "CREATE TABLE orders (id INT PRIMARY KEY, total INT NOT NULL);";

fn with_users(kind: Kind) -> Repo {
    let repo = Repo::based(kind, USERS);
    repo.db.sql("INSERT INTO users (name) VALUES ('ann'), ('bob');");
    repo
}

on_every_engine!(
    tables_and_columns_come_back_with_their_branch,
    what_a_migration_destroys_comes_back_on_undo,
    rows_follow_a_renamed_or_edited_migration_and_no_other,
    an_update_is_never_applied_twice,
    seeds_go_with_their_migration_and_are_never_doubled,
    an_edited_seed_takes_effect_and_a_changed_one_hits_no_duplicate_key,
    rows_that_do_not_fit_go_with_their_dependents,
    rows_written_meanwhile_wait_when_the_branch_cannot_hold_them,
    an_edit_replaces_the_migrations_values_and_keeps_the_users,
    a_required_column_comes_back,
    a_value_whose_parent_is_gone_stays_on_the_shelf_and_its_row_stays_live,
    tables_without_a_key_work,
    shelving_fires_no_trigger_and_no_cascade,
    every_type_comes_back_exactly,
    past_the_limit_nothing_changes_and_only_drop_makes_room
);

fn tables_and_columns_come_back_with_their_branch(kind: Kind) {
    let repo = with_users(kind);
    let up = "CREATE TABLE reviews (id $id, user_id INT NOT NULL, FOREIGN KEY (user_id) REFERENCES users (id));
            ALTER TABLE users ADD COLUMN tier VARCHAR(9) DEFAULT 'new';";
    repo.branch("reviews", "2_reviews", up, "");
    repo.db.sql(
        "INSERT INTO reviews (user_id) VALUES (1), (2), (2); DELETE FROM reviews WHERE id = 3;
            UPDATE users SET tier = 'gold' WHERE id = 1; UPDATE users SET tier = NULL WHERE id = 2;",
    );
    repo.switch("main").says("shelved 2 rows of reviews").says("shelved 1 value of users.tier");
    repo.assert_in_step();
    repo.instep(&["shelf", "show", "users"]).ok().says("gold");
    repo.db.sql("INSERT INTO users (name) VALUES ('cy'); UPDATE users SET name = 'anna' WHERE id = 1;");
    repo.switch("reviews").says("restored 2 rows of reviews");
    assert_eq!(repo.db.rows("* FROM users"), "1|anna|gold 2|bob| 3|cy|new");
    repo.db.sql("INSERT INTO reviews (user_id) VALUES (3);");
    assert_eq!(repo.db.rows("* FROM reviews"), "1|1 2|2 4|3");
    repo.instep(&["shelf", "ls"]).ok().says("the shelf is empty");
}

fn what_a_migration_destroys_comes_back_on_undo(kind: Kind) {
    let repo = Repo::based(
        kind,
        "CREATE TABLE a (id INT PRIMARY KEY, must INT NOT NULL, v INT); CREATE TABLE b (id $id, v INT);",
    );
    repo.db.sql("INSERT INTO a VALUES (1, 10, 1), (2, 20, 2); INSERT INTO b (v) VALUES (7), (8);");
    repo.branch("slim", "2_slim", "DELETE FROM a WHERE id = 2; ALTER TABLE a DROP COLUMN must; DROP TABLE b;", "");
    repo.db.sql("INSERT INTO a VALUES (3, 3);");
    repo.switch("main").says("restored 2 rows of b").says("shelved 1 row of a");
    repo.db.sql("INSERT INTO b (v) VALUES (9);");
    assert_eq!(
        (repo.db.rows("id, must, v FROM a"), repo.db.rows("* FROM b")),
        ("1|10|1 2|20|2".into(), "1|7 2|8 3|9".into())
    );
    repo.assert_in_step();
    repo.switch("slim");
    assert_eq!(repo.db.rows("* FROM a"), "1|1 3|3");
}

fn rows_follow_a_renamed_or_edited_migration_and_no_other(kind: Kind) {
    let repo = Repo::based(kind, USERS);
    repo.branch("one", "2_tags", "CREATE TABLE tags (id INT PRIMARY KEY, word VARCHAR(9), gone INT);", "");
    repo.db.sql("INSERT INTO tags VALUES (1, 'one', 5);");
    repo.branch("two", "3_labels", "CREATE TABLE tags (id INT PRIMARY KEY, word VARCHAR(19));", "");
    assert_eq!(repo.db.rows("* FROM tags"), "");
    repo.db.sql("INSERT INTO tags VALUES (2, 'two');");
    repo.branch("renamed", "7_words", "CREATE TABLE tags (id INT PRIMARY KEY, word VARCHAR(9), gone INT);", "");
    assert_eq!(repo.db.rows("* FROM tags"), "1|one|5");
    repo.add("7_words", "CREATE TABLE tags (id INT PRIMARY KEY, word VARCHAR(9), n INT DEFAULT 3);", "")
        .says("kept on the shelf 1 value of tags.gone");
    assert_eq!(repo.db.rows("* FROM tags"), "1|one|3");
    repo.add("7_words", "CREATE TABLE tags (id INT PRIMARY KEY, word VARCHAR(9), gone INT, n INT);", "");
    assert_eq!(repo.db.rows("* FROM tags"), "1|one|5|3");
    repo.switch("two");
    assert_eq!(repo.db.rows("* FROM tags"), "2|two");
}

fn an_update_is_never_applied_twice(kind: Kind) {
    for down in ["", "UPDATE orders SET total = total / 100;"] {
        let repo = Repo::based(kind, ORDERS);
        repo.db.sql("INSERT INTO orders VALUES (1, 5), (2, 6), (3, 7);");
        repo.branch("cents", "2_cents", "UPDATE orders SET total = total * 100;", down);
        repo.db.sql("UPDATE orders SET total = 640 WHERE id = 2; INSERT INTO orders VALUES (4, 800);");
        repo.switch("main");
        let expected = if down.is_empty() { "1|5 2|640 3|7 4|800" } else { "1|5 2|6 3|7 4|8" };
        assert_eq!(repo.db.rows("* FROM orders"), expected);
        repo.db.sql("UPDATE orders SET total = 9 WHERE id = 3; INSERT INTO orders VALUES (5, 1);");
        for _ in 0..2 {
            repo.switch("cents");
            assert_eq!(repo.db.rows("* FROM orders"), "1|500 2|640 3|900 4|800 5|100");
            repo.switch("main");
        }
        assert_eq!(repo.db.rows("* FROM orders WHERE id IN (1, 3, 5)"), "1|5 3|9 5|1");
    }
}

fn seeds_go_with_their_migration_and_are_never_doubled(kind: Kind) {
    let repo = with_users(kind);
    let up = "INSERT INTO users (name) VALUES ('root'), ('bot'), ('tmp'); CREATE TABLE roles (id $id, name VARCHAR(9));
            INSERT INTO roles (name) VALUES ('admin'), ('guest');";
    repo.branch("seeds", "2_seeds", up, "");
    repo.db.sql(
        "UPDATE users SET name = 'robot' WHERE name = 'bot'; DELETE FROM users WHERE name = 'tmp';
            UPDATE roles SET name = 'boss' WHERE id = 1; INSERT INTO roles (name) VALUES ('mine');",
    );
    for _ in 0..2 {
        repo.switch("main").says("shelved 2 rows of roles");
        assert_eq!(repo.db.rows("* FROM users"), "1|ann 2|bob 4|robot");
        repo.switch("seeds").never_says("kept on the shelf");
        assert_eq!(repo.db.rows("* FROM users"), "1|ann 2|bob 3|root 4|robot");
        assert_eq!(repo.db.rows("* FROM roles"), "1|boss 2|guest 3|mine");
    }
}

fn an_edited_seed_takes_effect_and_a_changed_one_hits_no_duplicate_key(kind: Kind) {
    let repo = Repo::based(kind, ORDERS);
    repo.branch("seeds", "2_seeds", "INSERT INTO orders VALUES (1, 10), (2, 20), (3, 30);", "");
    repo.add("2_seeds", "INSERT INTO orders VALUES (1, 11), (2, 20);", "");
    assert_eq!(repo.db.rows("* FROM orders"), "1|11 2|20");
    repo.db.sql("UPDATE orders SET total = 25 WHERE id = 2;");
    for _ in 0..2 {
        repo.switch("main");
        assert_eq!(repo.db.rows("* FROM orders"), "2|25");
        repo.switch("seeds");
        assert_eq!(repo.db.rows("* FROM orders"), "1|11 2|25");
    }
    repo.add("2_seeds", "INSERT INTO orders VALUES (1, 12), (2, 20);", "");
    assert_eq!(repo.db.rows("* FROM orders"), "1|12 2|25");
}

fn rows_that_do_not_fit_go_with_their_dependents(kind: Kind) {
    let base = "CREATE TABLE a (id INT PRIMARY KEY, code INT); CREATE UNIQUE INDEX a_code ON a (code);
            CREATE TABLE b (id INT PRIMARY KEY, a INT, FOREIGN KEY (a) REFERENCES a (id) ON DELETE CASCADE);
            CREATE TABLE c (b INT, FOREIGN KEY (b) REFERENCES b (id));";
    let repo = Repo::based(kind, base);
    repo.branch(
        "loose",
        "2_loose",
        kind.pick(["DROP INDEX a_code;", "DROP INDEX a_code;", "DROP INDEX a_code ON a;"]),
        "",
    );
    repo.db.sql("INSERT INTO a VALUES (1, 7), (2, 7); INSERT INTO b VALUES (10, 1), (20, 2); INSERT INTO c VALUES (10), (20), (20);");
    let all = || ["a", "b", "c"].map(|table| repo.db.rows(&format!("* FROM {table}"))).join(", ");
    repo.switch("main").says("shelved 1 row of a").says("shelved 1 row of b").says("shelved 2 rows of c");
    assert_eq!(all(), "1|7, 10|1, 10");
    repo.assert_in_step();
    repo.switch("loose");
    assert_eq!(all(), "1|7 2|7, 10|1 20|2, 10 20 20");

    repo.switch("main");
    repo.db.sql("INSERT INTO b VALUES (20, 1);");
    repo.switch("loose").says("kept on the shelf 1 row of b");
    repo.instep(&["shelf", "ls"]).ok().says("did not fit");
}

fn rows_written_meanwhile_wait_when_the_branch_cannot_hold_them(kind: Kind) {
    let repo = with_users(kind);
    repo.branch("strict", "2_strict", "CREATE UNIQUE INDEX users_name ON users (name);", "");
    repo.switch("main");
    repo.db.sql("INSERT INTO users (name) VALUES ('ann');");
    repo.switch("strict").says("shelved 1 row of users");
    assert_eq!(repo.db.rows("* FROM users"), "1|ann 2|bob");
    repo.assert_in_step();
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM users"), "1|ann 2|bob 3|ann");
}

fn an_edit_replaces_the_migrations_values_and_keeps_the_users(kind: Kind) {
    let repo = with_users(kind);
    let up = |state: &str, factor: u8| {
        format!(
            "ALTER TABLE users ADD COLUMN state VARCHAR(9) DEFAULT '{state}';
            ALTER TABLE users ADD COLUMN n INT; UPDATE users SET n = id * {factor};"
        )
    };
    repo.branch("x", "2_x", &up("actve", 2), "");
    repo.db.sql("UPDATE users SET state = NULL, n = 99 WHERE id = 1;");
    repo.add("2_x", &format!("-- A remark.\n{}", up("actve", 2)), "");
    assert_eq!(repo.db.rows("* FROM users"), "1|ann||99 2|bob|actve|4");
    repo.add("2_x", &up("active", 3), "");
    assert_eq!(repo.db.rows("* FROM users"), "1|ann||99 2|bob|active|6");
}

fn a_required_column_comes_back(kind: Kind) {
    let repo = Repo::based(kind, USERS);
    repo.branch("age", "2_age", "ALTER TABLE users ADD COLUMN age INT NOT NULL;", "");
    repo.db.sql("INSERT INTO users (name, age) VALUES ('ann', 30);");
    repo.switch("main");
    repo.switch("age");
    assert_eq!(repo.db.rows("* FROM users"), "1|ann|30");
}

fn a_value_whose_parent_is_gone_stays_on_the_shelf_and_its_row_stays_live(kind: Kind) {
    let repo = Repo::based(kind, &format!("{USERS}{ORDERS}"));
    let link = "ALTER TABLE orders ADD COLUMN buyer INT⟦¦, ADD FOREIGN KEY (buyer)⟧ REFERENCES users (id);";
    repo.branch("buyer", "2_buyer", &kind.flavour(link), "");
    repo.db.sql("INSERT INTO users (name) VALUES ('ann'), ('bob'); INSERT INTO orders VALUES (1, 5, 1), (2, 6, 2);");
    repo.switch("main");
    repo.db.sql("DELETE FROM users WHERE id = 2;");
    repo.switch("buyer").says("kept on the shelf 1 value of orders.buyer");
    assert_eq!(repo.db.rows("* FROM orders"), "1|5|1 2|6|");
    repo.switch("main");
    repo.db.sql("INSERT INTO users VALUES (2, 'bob');");
    repo.switch("buyer");
    assert_eq!(repo.db.rows("* FROM orders"), "1|5|1 2|6|2");
}

fn tables_without_a_key_work(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE hits (page VARCHAR(9), n INT);");
    repo.db.sql("INSERT INTO hits VALUES ('a', 1), ('a', 1), ('b', 2), (NULL, NULL);");
    repo.branch("x", "2_x", "UPDATE hits SET n = n * 10; ALTER TABLE hits ADD COLUMN who VARCHAR(9);", "");
    repo.db
        .sql("UPDATE hits SET who = 'me' WHERE page = 'b'; INSERT INTO hits VALUES ('a', 10, 'you'), ('c', 30, '');");
    let before = repo.db.rows("* FROM hits");
    for _ in 0..2 {
        repo.switch("main");
        assert_eq!(repo.db.rows("* FROM hits"), "a|1 a|1 a|10 b|2 c|30 |");
        repo.switch("x");
        assert_eq!(repo.db.rows("* FROM hits"), before);
    }
}

fn shelving_fires_no_trigger_and_no_cascade(kind: Kind) {
    let trigger = |event: &str| {
        kind.pick([
            format!("CREATE TRIGGER on_{event} AFTER {event} ON users BEGIN INSERT INTO audit VALUES (1); END;"),
            format!(
                "CREATE TRIGGER on_{event} AFTER {event} ON users FOR EACH ROW EXECUTE FUNCTION note();
                COMMENT ON TRIGGER on_{event} ON users IS 'audit';"
            ),
            format!("CREATE TRIGGER on_{event} AFTER {event} ON users FOR EACH ROW INSERT INTO audit VALUES (1);"),
        ])
    };
    let note = "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO audit VALUES (1); RETURN NULL; END $$;";
    let base = format!(
        "{USERS} CREATE TABLE audit (n INT);
            CREATE TABLE pets (owner INT, FOREIGN KEY (owner) REFERENCES users (id) ON DELETE CASCADE); {} {}",
        kind.pick(["", note, ""]),
        ["insert", "update", "delete"].map(trigger).concat()
    );
    let repo = Repo::based(kind, &base);
    repo.branch("x", "2_x", "ALTER TABLE users ADD COLUMN x INT;", "");
    repo.db.sql("INSERT INTO users (name, x) VALUES ('ann', 4); INSERT INTO pets VALUES (1);");
    repo.switch("main");
    repo.switch("x");
    assert_eq!(["users", "pets", "audit"].map(|table| repo.db.rows(&format!("* FROM {table}"))), ["1|ann|4", "1", "1"]);
    repo.assert_in_step();
}

fn every_type_comes_back_exactly(kind: Kind) {
    let (columns, values, shown) = kind.pick([
            ("a BLOB, b REAL, c TEXT, d", "x'00ff', 0.1 + 0.2, '', 9007199254740993", "quote(a), quote(b), quote(c), quote(d)"),
            ("a bytea, b float8, c text[], d jsonb, e numeric(30,9), f timestamptz, g text",
             r#"'\x00ff', 0.1::float8 + 0.2, '{"a,b",NULL,""}', '{"k": [1.50]}', 1e20 + 0.000000001, '2020-01-02 03:04:05.678901+05:45', ''"#,
             "a, b, c, d, e, f, quote_nullable(g)"),
            ("a BLOB, b FLOAT, c JSON, d DECIMAL(30,9), e TIMESTAMP(6) NULL, f BIT(9), g TEXT",
             r#"x'00ff', 1.2345678, '{"k": 1.50}', 100000000000000000000.000000001, '2020-01-02 03:04:05.678901', b'100000001', ''"#,
             "hex(a), b + 0e0, c, d, e, f + 0, quote(g)"),
        ]);
    let repo = Repo::based(kind, ORDERS);
    repo.branch("x", "2_x", &format!("CREATE TABLE t ({columns});"), "");
    repo.db.sql(&format!("INSERT INTO t VALUES ({values}); INSERT INTO t (a) VALUES (NULL);"));
    let read = || repo.db.sql(&format!("SELECT {shown} FROM t;"));
    let before = read();
    repo.switch("main");
    repo.switch("x");
    assert_eq!(read(), before);
}

fn past_the_limit_nothing_changes_and_only_drop_makes_room(kind: Kind) {
    let repo = Repo::based(kind, ORDERS);
    repo.branch("x", "2_x", "CREATE TABLE notes (body TEXT);", "");
    repo.db.sql(&format!("INSERT INTO notes VALUES ('{}');", "x".repeat(3000)));
    repo.write("instep.toml", "shelf_limit = '2 kB'");
    repo.git(&["switch", "-q", "main"]).says("shelf_limit").says("not in step");
    assert_eq!(repo.db.rows("count(*) FROM notes"), "1");
    repo.remove("instep.toml");
    repo.instep(&["load"]).ok();
    assert_eq!(repo.states(), "1_base:active 2_x:inactive");
    repo.instep(&["shelf", "drop"]).ok().says("discarded 1 row of notes").says("forgot 2_x");
    assert_eq!(repo.states(), "1_base:active");

    repo.migration("3_uncommitted", "CREATE TABLE draft (n INT);", "");
    repo.instep(&["load"]).ok();
    repo.remove("migrations/3_uncommitted.up.sql");
    repo.instep(&["load"]).ok();
    repo.instep(&["shelf", "drop"]).ok().never_says("forgot");
    repo.switch("x");
    assert_eq!(repo.db.rows("count(*) FROM notes"), "0");
}

#[test]
fn rows_with_an_enum_label_that_goes_away_wait_for_it() {
    let mood = |kind: Kind| {
        kind.pick([
            ("", ""),
            (
                "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE t (id INT PRIMARY KEY, m mood DEFAULT 'ok');",
                "ALTER TYPE mood ADD VALUE 'sad';",
            ),
            (
                "CREATE TABLE t (id INT PRIMARY KEY, m ENUM('ok') DEFAULT 'ok');",
                "ALTER TABLE t MODIFY m ENUM('ok', 'sad') DEFAULT 'ok';",
            ),
        ])
    };
    for kind in [Kind::Postgres, Kind::Mariadb].into_iter().filter(|kind| kind.available()) {
        let repo = Repo::based(kind, mood(kind).0);
        repo.branch("sad", "2_sad", mood(kind).1, "");
        repo.db.sql("INSERT INTO t VALUES (1, 'ok'), (2, 'sad');");
        repo.switch("main").says("shelved 1 row of t");
        assert_eq!(repo.db.rows("* FROM t"), "1|ok");
        repo.assert_in_step();
        repo.switch("sad");
        assert_eq!(repo.db.rows("* FROM t"), "1|ok 2|sad");
    }
}

#[test]
fn orphans_that_were_there_before_are_left_alone() {
    let repo = Repo::based(Kind::Sqlite, &format!("{USERS} CREATE TABLE pets (owner REFERENCES users (id));"));
    repo.branch("x", "2_x", "ALTER TABLE users ADD COLUMN x; CREATE TABLE toys (owner REFERENCES users (id));", "");
    repo.db.sql("INSERT INTO users VALUES (1, 'ann', 2); INSERT INTO pets VALUES (9); INSERT INTO toys VALUES (8);");
    repo.switch("main");
    repo.switch("x");
    assert_eq!([repo.db.rows("* FROM pets"), repo.db.rows("* FROM toys")], ["9", "8"]);
}

on_every_engine!(of_two_duplicates_the_one_with_the_lower_key_stays);

fn of_two_duplicates_the_one_with_the_lower_key_stays(kind: Kind) {
    let repo = Repo::based(
        kind,
        "CREATE TABLE t (id INT PRIMARY KEY, name VARCHAR(9), n INT); CREATE UNIQUE INDEX one ON t (name);",
    );
    repo.db.sql("INSERT INTO t VALUES (9, 'ann', 0);");
    repo.branch("x", "2_x", &format!("DROP INDEX one{};", kind.pick(["", "", " ON t"])), "");
    repo.db.sql("INSERT INTO t VALUES (10, 'ann', 0); UPDATE t SET n = 1 WHERE id = 9;");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM t"), "9|ann|1");
    repo.switch("x");
    assert_eq!(repo.db.rows("* FROM t"), "10|ann|0 9|ann|1");
}

on_every_engine!(an_edited_default_keeps_the_values_that_the_user_wrote);

fn an_edited_default_keeps_the_values_that_the_user_wrote(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE t (id INT PRIMARY KEY);");
    repo.db.sql("INSERT INTO t VALUES (1), (2);");
    repo.migration("2_n", &format!("ALTER TABLE t ADD COLUMN n INT DEFAULT {};", kind.pick(["true", "1", "true"])), "");
    repo.instep(&["load"]).ok();
    repo.db.sql("UPDATE t SET n = 7 WHERE id = 1;");
    repo.migration("2_n", "ALTER TABLE t ADD COLUMN n INT DEFAULT 0;", "");
    repo.instep(&["load"]).ok();
    assert_eq!(repo.db.rows("id, n FROM t"), "1|7 2|0");
}
