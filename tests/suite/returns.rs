//! What the rows are after a way out of a branch and back, with writes on both sides.

use crate::support::{Kind, Repo};

const SHOP: &str = "CREATE TABLE users (id INT PRIMARY KEY, name VARCHAR(20));
    CREATE TABLE orders (id INT PRIMARY KEY, user_id INT, total INT);";
const SHOP_ROWS: &str =
    "INSERT INTO users VALUES (1, 'ana'), (2, 'bo'); INSERT INTO orders VALUES (1, 1, 10), (2, 2, 20);";
const CENTS: &str = "UPDATE orders SET total = total * 100;";

fn start(kind: Kind, schema: &str, rows: &str) -> Repo {
    let repo = Repo::based(kind, schema);
    repo.db.sql(rows);
    repo
}

fn edit(repo: &Repo, name: &str, up: &str) {
    repo.migration(name, &repo.db.kind.spell(up), "");
    repo.instep(&["load"]).ok();
}

on_every_engine!(
    rows_that_no_statement_names_come_back,
    a_name_that_is_used_again_is_another_column,
    values_follow_their_column_through_a_rename_on_main,
    references_follow_the_keys_of_a_second_run,
    a_seed_whose_key_was_taken_keeps_its_children,
    a_held_parent_keeps_its_children_from_the_row_that_took_its_key,
    a_row_meets_each_statement_of_an_edited_migration_once,
    a_row_has_still_met_a_statement_when_an_older_one_arrives,
    a_row_that_a_repeat_from_the_record_passed_over_meets_the_statement_later,
    a_split_table_follows_the_writes_on_both_sides,
    computed_values_follow_their_source_and_the_users_stay,
    a_row_whose_key_a_migration_changes_keeps_a_write_on_main,
    what_was_copied_stays_when_its_source_changes_on_the_branch,
    a_later_migrations_rows_follow_a_renumbered_seed,
    a_seed_with_a_random_key_is_not_doubled,
    a_write_on_the_branch_brings_no_more_rows_under_a_delete,
    a_new_table_with_the_name_and_columns_of_a_renamed_one_keeps_its_rows,
    a_down_changes_no_row_that_nobody_touched,
    rows_without_a_key_that_became_alike_come_back_whole,
    a_large_table_is_shelved_by_what_changed,
    waiting_rows_and_values_are_restored_by_hand
);

fn rows_that_no_statement_names_come_back(kind: Kind) {
    let link = "ALTER TABLE orders ADD CONSTRAINT up FOREIGN KEY (user_id) REFERENCES users (id) ON DELETE CASCADE;";
    let cascade = format!("{link} DELETE FROM users WHERE id = 2;");
    let view = "CREATE VIEW big AS SELECT * FROM orders WHERE total > 15; DELETE FROM big; DROP VIEW big;";
    let hidden = "DO $o$ BEGIN CREATE FUNCTION fix() RETURNS void LANGUAGE sql AS 'UPDATE orders SET total = 0'; END $o$; SELECT fix();";
    let anew = format!("DROP SCHEMA public CASCADE; CREATE SCHEMA public; {SHOP}");
    let trigger =
        "CREATE TRIGGER gone AFTER DELETE ON users BEGIN DELETE FROM orders; END; DELETE FROM users WHERE id = 2;";
    let repo = start(kind, SHOP, SHOP_ROWS);
    let ups = kind.pick([vec![trigger], vec![&cascade, view, hidden, &anew], vec![&cascade, view]]);
    for (number, up) in ups.into_iter().enumerate() {
        repo.branch(&format!("b{number}"), &format!("{}_change", number + 2), up, "");
        assert_ne!(repo.db.rows("total FROM orders"), "10 20", "{up}");
        repo.switch("main");
        assert_eq!(repo.db.rows("* FROM orders"), "1|1|10 2|2|20", "{up}");
    }
}

fn a_name_that_is_used_again_is_another_column(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    repo.branch("add", "2_add", "ALTER TABLE users ADD COLUMN title VARCHAR(20);", "");
    repo.db.sql("UPDATE users SET title = 'dr';");
    repo.branch("rename", "3_rename", "ALTER TABLE users RENAME COLUMN name TO title;", "");
    repo.add("4_again", "ALTER TABLE users ADD COLUMN name VARCHAR(20);", "");
    repo.db.sql("UPDATE users SET name = 'new' WHERE id = 1;");
    repo.switch("add");
    assert_eq!(repo.db.rows("id, name, title FROM users"), "1|ana|dr 2|bo|dr");
    repo.switch("rename");
    assert_eq!(repo.db.rows("id, title, name FROM users"), "1|ana|new 2|bo|");
}

fn values_follow_their_column_through_a_rename_on_main(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    edit(&repo, "5_tier", "ALTER TABLE users ADD COLUMN tier INT;");
    repo.db.sql("UPDATE users SET tier = id + 6;");
    repo.migration("2_people", "ALTER TABLE users RENAME TO people; ALTER TABLE people RENAME COLUMN id TO no;", "");
    repo.migration(
        "3_users",
        "CREATE TABLE users (id INT PRIMARY KEY, tier INT); INSERT INTO users VALUES (1, NULL);",
        "",
    );
    edit(&repo, "5_tier", "ALTER TABLE people ADD COLUMN tier INT;");
    assert_eq!(repo.db.rows("no, tier FROM people"), "1|7 2|8");
    assert_eq!(repo.db.rows("* FROM users"), "1|");
}

fn references_follow_the_keys_of_a_second_run(kind: Kind) {
    let repo = start(
        kind,
        "CREATE TABLE users (id $id, city VARCHAR(20));",
        "INSERT INTO users (city) VALUES ('Berlin'), ('Oslo');",
    );
    let link = kind.pick(["", "", ", ADD CONSTRAINT lives FOREIGN KEY (city_id) REFERENCES cities (id)"]);
    let inline = kind.pick([" REFERENCES cities (id)", " REFERENCES cities (id)", ""]);
    let up = format!(
        "CREATE TABLE cities (id $id, name VARCHAR(20) NOT NULL UNIQUE);
        INSERT INTO cities (name) SELECT DISTINCT city FROM users ORDER BY city;
        ALTER TABLE users ADD COLUMN city_id INT{inline}{link};
        UPDATE users SET city_id = (SELECT id FROM cities WHERE cities.name = users.city);
        ALTER TABLE users DROP COLUMN city;"
    );
    repo.branch("cities", "2_cities", &up, "");
    repo.db.sql("INSERT INTO cities (id, name) VALUES (3, 'Rome'); UPDATE users SET city_id = 3 WHERE id = 2;");
    repo.switch("main");
    repo.db.sql("INSERT INTO users (city) VALUES ('Athens'), ('Berlin'), ('Paris');");
    for _ in 0..2 {
        repo.switch("cities");
        let homes = repo.db.rows("u.id, name FROM users u JOIN cities c ON c.id = city_id");
        assert_eq!(homes, "1|Berlin 2|Rome 3|Athens 4|Berlin 5|Paris");
        assert_eq!(repo.db.rows("* FROM cities WHERE id <= 3"), "1|Berlin 2|Oslo 3|Rome");
        repo.switch("main");
        assert_eq!(repo.db.rows("* FROM users"), "1|Berlin 2|Oslo 3|Athens 4|Berlin 5|Paris");
    }
}

const ROLES: &str = "CREATE TABLE roles (id $id, name VARCHAR(9));
    CREATE TABLE rights (id $id, role_id INT NOT NULL, what VARCHAR(9), FOREIGN KEY (role_id) REFERENCES roles (id));";
const RIGHTS: &str = "name, what FROM rights JOIN roles ON roles.id = role_id";

fn a_seed_whose_key_was_taken_keeps_its_children(kind: Kind) {
    let repo = start(kind, ROLES, "INSERT INTO roles (name) VALUES ('user');");
    let up = "INSERT INTO roles (name) VALUES ('admin'); INSERT INTO rights (role_id, what) SELECT id, 'all' FROM roles WHERE name = 'admin';";
    repo.branch("admin", "2_admin", up, "");
    repo.db.sql("INSERT INTO rights (role_id, what) VALUES (2, 'more');");
    repo.switch("main");
    repo.db.sql("INSERT INTO roles VALUES (2, 'guest');");
    repo.switch("admin");
    assert_eq!(repo.db.rows(RIGHTS), "admin|all admin|more");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM roles"), "1|user 2|guest");
}

fn a_held_parent_keeps_its_children_from_the_row_that_took_its_key(kind: Kind) {
    let repo = start(kind, ROLES, "INSERT INTO roles VALUES (1, 'admin'); INSERT INTO rights VALUES (1, 1, 'all');");
    repo.branch("none", "2_none", "DELETE FROM rights; DELETE FROM roles;", "");
    repo.db.sql("INSERT INTO roles VALUES (1, 'guest');");
    repo.switch("main").says("kept on the shelf 1 row of roles").says("kept on the shelf 1 row of rights");
    assert_eq!(repo.db.rows(RIGHTS), "");
}

fn in_cents(kind: Kind) -> Repo {
    let repo = start(kind, SHOP, SHOP_ROWS);
    edit(&repo, "5_cents", CENTS);
    repo.db.sql("INSERT INTO orders VALUES (3, 1, 3000);");
    repo
}

fn a_row_meets_each_statement_of_an_edited_migration_once(kind: Kind) {
    let repo = in_cents(kind);
    edit(&repo, "5_cents", &format!("{CENTS} DELETE FROM orders WHERE total > 9000;"));
    assert_eq!(repo.db.rows("total FROM orders"), "1000 2000 3000");
    edit(&repo, "5_cents", "-- In cents.\nupdate orders set total = total*100; UPDATE orders SET total = total + 1;");
    assert_eq!(repo.db.rows("total FROM orders"), "1001 2001 3001");
    edit(&repo, "2_fee", "UPDATE orders SET total = total + 5;");
    assert_eq!(repo.db.rows("total FROM orders"), "1501 2501 3006");
}

fn a_row_has_still_met_a_statement_when_an_older_one_arrives(kind: Kind) {
    let repo = in_cents(kind);
    edit(&repo, "2_fee", "UPDATE orders SET total = total + 1;");
    assert_eq!(repo.db.rows("total FROM orders"), "1100 2100 3001");
}

fn a_row_that_a_repeat_from_the_record_passed_over_meets_the_statement_later(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    repo.branch("cents", "2_cents", &format!("{CENTS} CREATE UNIQUE INDEX one_name ON users (name);"), "");
    repo.switch("main");
    repo.db.sql("INSERT INTO orders VALUES (3, 1, 30); INSERT INTO users VALUES (3, 'ana');");
    repo.switch("cents").says("repeated from its record");
    repo.switch("main");
    repo.db.sql("DELETE FROM users WHERE id = 3;");
    repo.switch("cents");
    assert_eq!(repo.db.rows("total FROM orders"), "1000 2000 3000");
}

fn a_split_table_follows_the_writes_on_both_sides(kind: Kind) {
    let repo = start(
        kind,
        "CREATE TABLE users (id INT PRIMARY KEY, street VARCHAR(20));",
        "INSERT INTO users VALUES (1, 'a'), (2, ' b'), (3, 'c');",
    );
    let up = "CREATE TABLE homes (id $id, user_id INT NOT NULL, street VARCHAR(20), FOREIGN KEY (user_id) REFERENCES users (id));
        INSERT INTO homes (user_id, street) SELECT id, trim(street) FROM users; ALTER TABLE users DROP COLUMN street;";
    let down = "ALTER TABLE users ADD COLUMN street VARCHAR(20);
        UPDATE users SET street = (SELECT min(street) FROM homes WHERE user_id = users.id); DROP TABLE homes;";
    repo.branch("split", "2_split", up, down);
    repo.db.sql("UPDATE homes SET street = 'new' WHERE user_id = 1; INSERT INTO users VALUES (4); INSERT INTO homes (user_id, street) VALUES (4, 'd'), (4, 'e');");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM users"), "1|new 2| b 3|c 4|d");
    repo.db.sql("UPDATE users SET street = 'moved' WHERE id = 3; INSERT INTO users VALUES (5, 'f');");
    repo.switch("split");
    assert_eq!(repo.db.rows("user_id, street FROM homes"), "1|new 2|b 3|moved 4|d 4|e 5|f");
}

fn computed_values_follow_their_source_and_the_users_stay(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    let random = kind.pick(["abs(random() % 1000000000)", "random() * 1e9", "rand() * 1e9"]);
    let up = format!(
        "ALTER TABLE users ADD COLUMN loud VARCHAR(20); ALTER TABLE users ADD COLUMN pin INT; UPDATE users SET loud = upper(name), pin = {random};"
    );
    repo.branch("loud", "2_loud", &up, "");
    repo.db.sql("UPDATE users SET loud = 'mine' WHERE id = 2;");
    let pins = repo.db.rows("id, pin FROM users");
    repo.switch("main");
    repo.db.sql("UPDATE users SET name = 'eve';");
    repo.switch("loud");
    assert_eq!(repo.db.rows("id, loud FROM users"), "1|EVE 2|mine");
    assert_eq!(repo.db.rows("id, pin FROM users"), pins);
}

fn a_row_whose_key_a_migration_changes_keeps_a_write_on_main(kind: Kind) {
    let repo = start(
        kind,
        "CREATE TABLE t (k VARCHAR(9) PRIMARY KEY, v VARCHAR(9));",
        "INSERT INTO t VALUES ('colour', 'red');",
    );
    repo.branch("key", "2_key", "UPDATE t SET k = 'color' WHERE k = 'colour';", "");
    repo.switch("main");
    repo.db.sql("UPDATE t SET v = 'blue';");
    repo.switch("key");
    assert_eq!(repo.db.rows("* FROM t"), "color|blue");
}

fn what_was_copied_stays_when_its_source_changes_on_the_branch(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    let up = "CREATE TABLE paid (id INT PRIMARY KEY); INSERT INTO paid SELECT id FROM orders WHERE total > 15;
        ALTER TABLE orders ADD COLUMN was INT; UPDATE orders SET was = total;";
    repo.branch("copy", "2_copy", up, "");
    repo.db.sql("UPDATE orders SET total = NULL WHERE id = 2;");
    repo.switch("main");
    repo.db.sql("INSERT INTO orders VALUES (3, 1, 30); UPDATE orders SET total = 11 WHERE id = 1;");
    repo.switch("copy");
    assert_eq!(repo.db.rows("id, was FROM orders"), "1|11 2|20 3|30");
    assert_eq!(repo.db.rows("* FROM paid"), "2 3");
}

fn a_later_migrations_rows_follow_a_renumbered_seed(kind: Kind) {
    let (roles, rights) = ROLES.split_once(';').unwrap();
    let repo = start(kind, &format!("{roles};"), "INSERT INTO roles (name) VALUES ('user');");
    repo.branch("admin", "2_admin", "INSERT INTO roles (name) VALUES ('admin');", "");
    repo.add("3_rights", rights, "");
    repo.db.sql("INSERT INTO rights (role_id, what) VALUES (2, 'all');");
    repo.switch("main");
    repo.db.sql("INSERT INTO roles VALUES (2, 'guest');");
    repo.switch("admin");
    assert_eq!(repo.db.rows(RIGHTS), "admin|all");
}

fn a_seed_with_a_random_key_is_not_doubled(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE t (code VARCHAR(40) PRIMARY KEY, name VARCHAR(9));");
    let random = kind.pick(["hex(randomblob(8))", "gen_random_uuid()", "uuid()"]);
    repo.branch("seed", "2_seed", &format!("INSERT INTO t VALUES ({random}, 'admin');"), "");
    let rows = repo.db.rows("* FROM t");
    repo.switch("main");
    repo.switch("seed");
    assert_eq!(repo.db.rows("* FROM t"), rows);
}

fn a_write_on_the_branch_brings_no_more_rows_under_a_delete(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    repo.branch(
        "tidy",
        "2_tidy",
        "DELETE FROM orders WHERE user_id IN (SELECT id FROM users WHERE name = 'gone');",
        "",
    );
    repo.db.sql("UPDATE users SET name = 'gone' WHERE id = 1;");
    repo.switch("main");
    repo.db.sql("INSERT INTO orders VALUES (3, 2, 30), (4, 1, 40);");
    repo.switch("tidy");
    assert_eq!(repo.db.rows("id FROM orders"), "1 2 3");
}

fn a_new_table_with_the_name_and_columns_of_a_renamed_one_keeps_its_rows(kind: Kind) {
    let table = "CREATE TABLE t (id INT NOT NULL);";
    let repo = start(kind, table, "INSERT INTO t VALUES (1);");
    repo.branch("anew", "2_anew", &format!("ALTER TABLE t RENAME TO old; {table}"), "");
    repo.db.sql("INSERT INTO t VALUES (2);");
    repo.switch("main").says("shelved 1 row of t");
    assert_eq!(repo.db.rows("* FROM t"), "1");
    repo.switch("anew");
    assert_eq!([repo.db.rows("* FROM old"), repo.db.rows("* FROM t")], ["1", "2"]);
}

fn a_down_changes_no_row_that_nobody_touched(kind: Kind) {
    let repo = start(
        kind,
        "CREATE TABLE t (id INT PRIMARY KEY, job VARCHAR(9));",
        "INSERT INTO t VALUES (1, 'owner'), (2, 'admin'), (3, 'bot');",
    );
    let up = "UPDATE t SET job = 'admin' WHERE job = 'owner'; INSERT INTO t VALUES (4, 'bot');";
    repo.branch(
        "jobs",
        "2_jobs",
        up,
        "UPDATE t SET job = 'owner' WHERE job = 'admin'; DELETE FROM t WHERE job = 'bot';",
    );
    repo.db.sql("INSERT INTO t VALUES (5, 'admin');");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM t"), "1|owner 2|admin 3|bot 5|owner");
    repo.switch("jobs");
    assert_eq!(repo.db.rows("* FROM t"), "1|admin 2|admin 3|bot 4|bot 5|admin");
}

fn rows_without_a_key_that_became_alike_come_back_whole(kind: Kind) {
    let repo = start(
        kind,
        "CREATE TABLE t (a INT, b INT, c INT);",
        "INSERT INTO t VALUES (1, 1, 1), (1, 1, 2), (1, 2, 3), (2, 1, 4), (2, 1, 4);",
    );
    repo.branch("swap", "2_swap", "UPDATE t SET a = 3 - a, b = b + 1; ALTER TABLE t DROP COLUMN c;", "");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM t"), "1|1|1 1|1|2 1|2|3 2|1|4 2|1|4");
}

fn a_large_table_is_shelved_by_what_changed(kind: Kind) {
    let rows: Vec<String> = (1..=2000).map(|id| format!("({id}, {id})")).collect();
    let repo = start(
        kind,
        "CREATE TABLE big (id INT PRIMARY KEY, v INT);",
        &format!("INSERT INTO big VALUES {};", rows.join(", ")),
    );
    // A digest of every row would not fit.
    repo.write("instep.toml", "shelf_limit = \"4 kB\"\n");
    repo.commit("Limit the shelf");
    let (state, start) = ("count(*), sum(v) FROM big", "2000|2001000");
    repo.branch("few", "2_few", "UPDATE big SET v = v * 100 WHERE v < 3; DELETE FROM big WHERE id = 9;", "");
    repo.db.sql("INSERT INTO big VALUES (0, 1);");
    repo.branch("note", "3_note", "ALTER TABLE big ADD COLUMN note VARCHAR(9);", "");
    repo.db.sql("UPDATE big SET note = 'x' WHERE id = 7;");
    repo.branch("rename", "4_rename", "ALTER TABLE big RENAME COLUMN v TO w;", "");
    repo.switch("few");
    assert_eq!(repo.db.rows("* FROM big WHERE id IN (0, 1, 2, 3, 9)"), "0|1 1|100 2|200 3|3");
    repo.switch("note");
    assert_eq!(repo.db.rows("id, note FROM big WHERE note IS NOT NULL"), "7|x");
    repo.db.sql("DELETE FROM big WHERE id = 0;");
    assert_eq!(repo.db.rows(state), start);
    repo.migration("5_bad", "DELETE FROM big WHERE id = 1; UPDATE big SET v = 0 WHERE id = 2; DROP TABLE missing;", "");
    repo.instep(&["load"]).exits(1);
    assert_eq!(repo.db.rows(state), start);
}

fn waiting_rows_and_values_are_restored_by_hand(kind: Kind) {
    let repo = start(kind, SHOP, SHOP_ROWS);
    repo.branch(
        "old",
        "2_old",
        "CREATE TABLE tags (id INT PRIMARY KEY, label VARCHAR(9)); ALTER TABLE users ADD COLUMN tier INT;",
        "",
    );
    repo.db.sql("INSERT INTO tags VALUES (1, 'a'), (2, 'b'); UPDATE users SET tier = 5;");
    let up = "CREATE TABLE marks (id INT PRIMARY KEY, label VARCHAR(9), n INT); ALTER TABLE users ADD COLUMN tier INT DEFAULT 1;";
    let said = repo.branch("new", "3_new", up, "").says("the shelf has values of users from 2_old that fit").output();
    let number = said.split("`instep shelf restore ").nth(1).unwrap().split('`').next().unwrap();
    repo.db.sql("INSERT INTO marks VALUES (2, 'mine', 0); UPDATE users SET tier = 9 WHERE id = 2;");
    repo.instep(&["shelf", "restore", number])
        .ok()
        .says("restored 1 value of users.tier")
        .says("kept on the shelf 1 value");
    assert_eq!(repo.db.rows("id, tier FROM users"), "1|5 2|9");

    repo.instep(&["shelf", "restore", "tags"]).exits(1).says("there is no table tags").says("--into");
    for (more, rows) in [(&["--dry-run"][..], "2|mine|0"), (&[], "1|a| 2|mine|0")] {
        let run = repo.instep(&[&["shelf", "restore", "tags", "--into", "marks"], more].concat()).ok();
        run.says("restored 1 row of marks").says("kept on the shelf 1 row of marks");
        assert_eq!(repo.db.rows("* FROM marks"), rows);
    }
    repo.instep(&["shelf", "show", "marks"]).ok().says("b");
    repo.assert_in_step();
}

#[test]
fn a_row_is_found_by_the_key_that_replaced_its_own() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = start(
        Kind::Postgres,
        &format!("{SHOP} ALTER TABLE orders ADD FOREIGN KEY (user_id) REFERENCES users;"),
        SHOP_ROWS,
    );
    let up = "ALTER TABLE users ADD uid uuid NOT NULL DEFAULT gen_random_uuid(); ALTER TABLE orders ADD user_uid uuid;
        UPDATE orders SET user_uid = uid FROM users WHERE users.id = user_id;
        ALTER TABLE orders DROP user_id; ALTER TABLE users DROP id; ALTER TABLE users RENAME uid TO id;
        ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE orders RENAME user_uid TO user_id;
        ALTER TABLE orders ALTER user_id SET NOT NULL, ADD FOREIGN KEY (user_id) REFERENCES users;";
    let owners = "name, total FROM orders JOIN users ON users.id = user_id";
    repo.branch("uuid", "2_uuid", up, "");
    repo.db.sql("UPDATE users SET name = 'anna' WHERE name = 'ana';");
    let keys = repo.db.rows("id FROM users");
    repo.switch("main");
    assert_eq!(repo.db.rows(owners), "anna|10 bo|20");
    repo.db
        .sql("INSERT INTO orders (id, user_id, total) VALUES (3, 1, 30); UPDATE users SET name = 'bob' WHERE id = 2;");
    repo.switch("uuid");
    assert_eq!(repo.db.rows(owners), "anna|10 anna|30 bob|20");
    assert_eq!(repo.db.rows("id FROM users"), keys);
}
