//! `load`, `step`, `ls`, `log` and `status`, on dev and protected databases.

use crate::support::{Kind, Repo, Run};

const A: &str = "CREATE TABLE a (id INT PRIMARY KEY, v INT);";

fn protected(repo: &Repo, args: &[&str]) -> Run {
    repo.instep(&[args, &["--database-url", repo.db.url()]].concat())
}

on_every_engine!(
    load_follows_the_directory,
    a_remembered_idle_load_hides_no_change,
    the_copies_of_the_files_hide_no_change,
    a_cache_is_for_one_binary_and_can_be_turned_off,
    a_dev_database_follows_a_placeholder,
    terns_files_follow_a_switch,
    step_moves_one_migration,
    a_failure_backs_the_whole_run_out,
    a_script_keeps_its_own_transactions,
    a_protected_database_keeps_its_history,
    a_protected_database_keeps_its_data,
    a_newer_ledger_is_refused,
    repeatable_migrations_run_again_when_they_change
);

fn load_follows_the_directory(kind: Kind) {
    let repo = Repo::based(kind, A);
    repo.add("3_c", "CREATE TABLE c (n INT);", "DROP TABLE c;");
    repo.add("2_b", "CREATE TABLE b (n INT);", "").never_says("3_c");
    repo.instep(&["load", "--common-prefix", "--dry-run"])
        .ok()
        .says("- 3_c")
        .says("DROP TABLE c;")
        .says("CREATE TABLE b");
    repo.instep(&["load", "--common-prefix"]).ok().says("+ 3_c");
    repo.instep(&["load", "--common-prefix"]).ok().never_says("3_c");

    repo.add("3_c", "CREATE TABLE c (n INT);\r\n\r\n", "DROP TABLE c; INSERT INTO a VALUES (9, 9);")
        .says("stored copy updated");
    repo.add("3_c", "CREATE TABLE c (m INT);", "").says("- 3_c").says("+ 3_c");
    assert_eq!(repo.db.rows("* FROM a"), "9|9");
    repo.assert_in_step();

    let log = repo.instep(&["log", "--json", "-n", "2"]).ok().json();
    let fields = |n: usize| ["name", "direction", "outcome"].map(|field| log[n][field].as_str().unwrap());
    assert_eq!([fields(0), fields(1)], [["3_c", "down", "done"], ["3_c", "up", "done"]]);
    assert!(log[1]["ended_at"].as_str() >= log[1]["started_at"].as_str() && log[1]["host"] != "");
}

fn a_remembered_idle_load_hides_no_change(kind: Kind) {
    let repo = Repo::based(kind, A);
    repo.add("2_b", "CREATE TABLE b (n INT);", "");
    let (file, memo) = ("migrations/2_b.up.sql", repo.path(".git/instep/projects/@/idle"));
    // Files count as settled once they are older than the coarsest file system's tick.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    let idle = || repo.instep(&["load"]).ok().never_says("2_b").says("in step");
    idle();
    let remembered = std::fs::read(&memo).unwrap();
    idle();

    repo.instep(&["step", "--down"]).ok();
    repo.instep(&["load"]).ok().says("+ 2_b");
    idle();
    assert_ne!(std::fs::read(&memo).unwrap(), remembered);
    // This changes the ledger, and logs nothing.
    repo.write("other/1_base.up.sql", repo.read("migrations/1_base.up.sql"));
    repo.write("other/3_c.up.sql", repo.read(file));
    repo.instep(&["load", "--migration-dir", "other"]).ok().says("renamed from 2_b");
    repo.instep(&["load"]).ok().says("renamed from 3_c");
    idle();
    repo.write("instep.toml", "constants = [\"a\"]");
    idle();
    repo.db.sql("INSERT INTO a VALUES (1, 1);");
    repo.instep(&["verify"]).exits(4);
    idle();

    let modified = repo.path(file).metadata().unwrap().modified().unwrap();
    repo.write(file, repo.read(file).replace("(n ", "(m "));
    std::fs::File::options().write(true).open(repo.path(file)).unwrap().set_modified(modified).unwrap();
    repo.instep(&["load"]).ok().says("- 2_b").says("+ 2_b");
    assert!(repo.db.has_column("b", "m"));
}

fn the_copies_of_the_files_hide_no_change(kind: Kind) {
    let repo = Repo::based(kind, A);
    let insert = |n: u32| format!("INSERT INTO a VALUES ({n}, 1);");
    (10..50).for_each(|n| repo.migration(&format!("{n}_row"), &insert(n), ""));
    let (file, copies) = ("migrations/49_row.up.sql", repo.path(".git/instep/projects/@/files"));
    let settle = || std::thread::sleep(std::time::Duration::from_millis(2100));
    settle();
    repo.instep(&["load"]).ok().says("+ 49_row");
    let whole = std::fs::read(&copies).unwrap();
    let at = whole.windows(7).position(|bytes| bytes == b"(49, 1)").unwrap();

    let mut flipped = whole.clone();
    flipped[at + 5] = b'2';
    for damaged in [&flipped[..], &whole[..at], b""] {
        std::fs::write(&copies, damaged).unwrap();
        repo.instep(&["step", "--down"]).ok();
        repo.instep(&["load"]).ok().says("+ 49_row");
        assert_eq!(repo.db.rows("* FROM a WHERE id = 49"), "49|1");
    }

    let modified = repo.path(file).metadata().unwrap().modified().unwrap();
    repo.write(file, insert(50));
    std::fs::File::options().write(true).open(repo.path(file)).unwrap().set_modified(modified).unwrap();
    settle();
    repo.instep(&["load"]).ok().says("+ 49_row").never_says("48_row");
    assert_eq!(repo.db.rows("* FROM a WHERE id > 48"), "50|1");
    assert_eq!(std::fs::read(&copies).unwrap(), whole, "one changed file is no reason to write them all");
}

fn a_cache_is_for_one_binary_and_can_be_turned_off(kind: Kind) {
    let repo = Repo::based(kind, A);
    let synced = ".git/instep/projects/@/synced";
    let switch = |branch: &str, no_cache: &str| {
        let variables = [("INSTEP_LOG", "1"), ("INSTEP_NO_CACHE", no_cache)];
        Run::of(repo.command("git").envs(variables).args(["switch", "-qc", branch])).ok()
    };
    switch("cached", "0").never_says("SELECT");
    let cached = repo.read(synced);
    repo.write(synced, format!("1{cached}"));
    switch("other_binary", "0").says("SELECT");
    assert_eq!(repo.read(synced), cached);
    switch("off", "1").says("SELECT");
    assert!(!repo.path(synced).exists());
}

fn a_dev_database_follows_a_placeholder(kind: Kind) {
    let repo = Repo::new(kind);
    let fill = |name: &str| repo.write("instep.toml", format!("[placeholders]\nname = \"{name}\""));
    fill("one");
    repo.write("migrations/V1__named.sql", "CREATE TABLE t (id INT PRIMARY KEY, ${name} INT);");
    repo.commit("Base");
    repo.init();
    repo.db.sql("INSERT INTO t VALUES (1, 2);");
    repo.git(&["switch", "-qc", "other"]);
    fill("two");
    repo.instep(&["verify"]).exits(3).says("V1__named");
    repo.commit("Other");
    repo.instep(&["load"]).ok().says("+ V1__named");
    assert!(repo.db.has_column("t", "two"));
    repo.switch("main");
    assert_eq!(repo.db.rows("id, one FROM t"), "1|2");
    repo.instep(&["verify"]).ok();
}

fn terns_files_follow_a_switch(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("migrations/001_a.sql", format!("{A}\n---- create above / drop below ----\nDROP TABLE a;\n"));
    repo.commit("Base");
    repo.init().says("+ 001_a");
    repo.git(&["switch", "-qc", "other"]);
    repo.instep(&["new", "b"]).ok().says("migrations/002_b.sql");
    let file = "migrations/002_b.sql";
    let down = "DROP TABLE b; INSERT INTO a VALUES (9, 9);";
    repo.write(file, format!("---- tern: disable-tx ----\nCREATE TABLE b (n INT);{}{down}", repo.read(file)));
    repo.commit("Other").says("+ 002_b");
    repo.switch("main");
    assert_eq!(repo.db.rows("* FROM a"), "9|9");
    repo.assert_in_step();
    repo.write(file, "CREATE TABLE {{.prefix}}b (n INT);");
    repo.instep(&["load"]).exits(1).says("002_b.sql: line 1: instep does not run tern's templates");
}

fn step_moves_one_migration(kind: Kind) {
    let repo = Repo::based(kind, A);
    repo.add("2_b", "CREATE TABLE b (n INT);", "");
    repo.add("3_c", "CREATE TABLE c (n INT);", "");
    repo.instep(&["step", "--down", "2"]).ok();
    repo.instep(&["step", "--down"]).ok();
    assert_eq!(repo.states(), "1_base:active 2_b:pending 3_c:pending");
    repo.instep(&["status"]).ok().says("+ 2_b").says("not in step");
    repo.instep(&["step", "--down", "2_b"]).exits(1).says("not applied");
    repo.instep(&["step", "--up", "2_bb"]).exits(1).says("did you mean 2_b");
    repo.instep(&["step"]).exits(2);

    repo.db.sql("CREATE TABLE b (n INT);");
    repo.instep(&["step", "--up"]).exits(4).says("--falsify");
    repo.instep(&["step", "--up", "--falsify"]).ok();
    repo.instep(&["load"]).ok();
    repo.instep(&["verify"]).ok();
    repo.instep(&["step", "--down", "--falsify"]).ok();
    assert!(repo.db.has_table("c"));
    repo.instep(&["step", "--down"]).ok();
    assert!(!repo.db.has_table("b"));
}

fn a_failure_backs_the_whole_run_out(kind: Kind) {
    let repo = Repo::based(kind, A);
    repo.add("2_b", "CREATE TABLE b (n INT);", "");
    repo.db.sql("INSERT INTO a VALUES (1, 1), (2, 2); INSERT INTO b VALUES (5);");
    let dump = repo.db.dump();
    repo.remove("migrations/2_b.up.sql");
    repo.migration("3_c", "BEGIN;\nUPDATE a SET v = v * 10;\nCOMMIT;\nALTER TABLE a RENAME COLUMN v TO w;", "");
    let outside = kind.pick(["VACUUM;", "CREATE INDEX CONCURRENTLY a_w ON a (w);", "CREATE INDEX a_w ON a (w);"]);
    repo.migration("4_d", outside, "");
    repo.migration(
        "5_e",
        "DELETE FROM a WHERE id = 2;\nCREATE TABLE e (n INT);\nINSERT INTO a VALUES (3, 3);\nSELECT nope FROM a;",
        "",
    );
    repo.instep(&["load"]).exits(1).says("5_e.up.sql:4").says("SELECT nope").says("as it was");
    assert_eq!(repo.db.dump(), dump);
    assert_eq!([repo.db.rows("* FROM a"), repo.db.rows("* FROM b")], ["1|1 2|2", "5"]);
    assert_eq!(repo.states(), "1_base:active 3_c:pending 4_d:pending 5_e:pending 2_b:active");
    repo.instep(&["shelf", "ls"]).ok().says("empty");
    repo.instep(&["log"]).ok().says("failed").says("backed out");

    repo.instep(&["load", "--no-atomic"]).exits(1).says("is kept: 2_b, 3_c, 4_d");
    assert_eq!(repo.states(), "1_base:active 3_c:active 4_d:active 5_e:pending 2_b:inactive");
    assert_eq!(repo.db.rows("* FROM a"), "1|10 2|20");
}

fn a_script_keeps_its_own_transactions(kind: Kind) {
    let up = "BEGIN; INSERT INTO a VALUES (1, 1); ROLLBACK; BEGIN; INSERT INTO a VALUES (2, 2); COMMIT; COMMIT;";
    let repo = Repo::based(kind, &format!("{A} {up}"));
    assert_eq!(repo.db.rows("* FROM a"), "2|2");
}

fn a_protected_database_keeps_its_history(kind: Kind) {
    let repo = Repo::new(kind);
    repo.migration("1_a", A, "");
    repo.migration("3_c", "ALTER TABLE a ADD COLUMN c INT;", "");
    protected(&repo, &["load"]).ok();
    repo.migration("2_b", "ALTER TABLE a ADD COLUMN b INT;", "");
    protected(&repo, &["load"]).ok().never_says("3_c");

    repo.migration("2_b", "ALTER TABLE a ADD COLUMN bb INT;", "");
    protected(&repo, &["load", "--allow-undo"]).exits(1).says("- ALTER TABLE a ADD COLUMN b INT;").says("+ ALTER");
    repo.remove("migrations/2_b.up.sql");
    protected(&repo, &["load"]).exits(1).says("2_b").says("--allow-undo");
    repo.db.sql("INSERT INTO a (id, b, c) VALUES (1, 2, 3);");
    protected(&repo, &["load", "--allow-undo"]).exits(1).says("column a.b: 1 row").says("--destructive-force");
    protected(&repo, &["load", "--allow-undo", "--destructive-force"]).ok();
    assert_eq!(repo.db.rows("* FROM a"), "1||3");
    protected(&repo, &["shelf", "ls"]).ok().says("empty");
}

fn a_protected_database_keeps_its_data(kind: Kind) {
    let repo = Repo::new(kind);
    repo.migration("1_a", &format!("{A} CREATE TABLE bare (n INT); CREATE TABLE b (n INT, blank INT);"), "");
    protected(&repo, &["load"]).ok();
    repo.db.sql("INSERT INTO a VALUES (1, 1), (2, NULL); INSERT INTO b (n) VALUES (1);");
    let dump = repo.db.dump();
    for (up, loss) in [
        ("DROP TABLE a;", "table a: 2 rows"),
        (
            "CREATE TABLE z (id INT, v INT DEFAULT 0); INSERT INTO z (id) SELECT id FROM a; DROP TABLE a; ALTER TABLE z RENAME TO a;",
            "column a.v: 1 row",
        ),
        (
            "CREATE TABLE z (id INT, v INT); INSERT INTO z SELECT * FROM a WHERE id = 1; DROP TABLE a; ALTER TABLE z RENAME TO a;",
            "table a: 1 row",
        ),
        ("DROP TABLE a; CREATE TABLE a (id INT);", "table a: 2 rows"),
        ("ALTER TABLE a RENAME TO z; ALTER TABLE z DROP COLUMN v;", "column a.v: 1 row"),
        (
            "CREATE TABLE z (id INT); INSERT INTO z SELECT id FROM a; DROP TABLE a; ALTER TABLE z RENAME TO a;",
            "column a.v: 1 row",
        ),
    ] {
        repo.migration("2_x", up, "");
        protected(&repo, &["load"]).exits(1).says(loss);
        assert_eq!((repo.db.dump(), repo.db.rows("* FROM a")), (dump.clone(), "1|1 2|".to_owned()));
    }
    repo.migration(
        "2_x",
        "CREATE TABLE z (id INT, w INT); INSERT INTO z (id, w) SELECT id, v FROM a; CREATE TABLE t (n INT);
            INSERT INTO t VALUES (1); ALTER TABLE b DROP COLUMN blank; ALTER TABLE b RENAME COLUMN n TO m;",
        "",
    );
    repo.migration("3_y", "DROP TABLE a; ALTER TABLE z RENAME TO a; DROP TABLE bare; DROP TABLE t;", "");
    protected(&repo, &["load"]).ok();
    assert_eq!(repo.db.rows("id, w FROM a"), "1|1 2|");
}

fn a_newer_ledger_is_refused(kind: Kind) {
    let repo = Repo::based(kind, A);
    let meta = kind.pick(["_instep_meta", "_instep.meta", "_instep_meta"]);
    repo.db.sql(&format!("UPDATE {meta} SET value = '99' WHERE name = 'format';"));
    repo.instep(&["load"]).exits(1).says("format 99").says("upgrade instep");
}

fn repeatable_migrations_run_again_when_they_change(kind: Kind) {
    let repo = Repo::new(kind);
    repo.write("migrations/V1__a.sql", A);
    for columns in ["id", "id, v"] {
        repo.write(
            "migrations/R__view.sql",
            format!("DROP VIEW IF EXISTS seen; CREATE VIEW seen AS SELECT {columns} FROM a;"),
        );
        protected(&repo, &["load"]).ok().says("+ R__view").never_says("- R__view");
    }
    repo.remove("migrations/R__view.sql");
    protected(&repo, &["load", "--allow-undo"]).ok();
    repo.assert_in_step();
}

#[test]
fn postgres_statements_that_need_a_commit_work_unmarked() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = Repo::new(Kind::Postgres);
    repo.migration("1_a", "CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (v e);", "");
    repo.migration("2_b", "ALTER TYPE e ADD VALUE 'b';", "");
    repo.migration("3_c", "INSERT INTO t VALUES ('b'); SET search_path = '';", "");
    repo.migration(
        "4_d",
        "CREATE PROCEDURE p() LANGUAGE plpgsql AS $$ BEGIN INSERT INTO t VALUES ('b'); COMMIT; END $$; CALL p();",
        "",
    );
    repo.migration("5_e", "CREATE UNIQUE INDEX CONCURRENTLY t_v ON t (v);", "");
    protected(&repo, &["load"]).exits(1).says("5_e").says("is kept: 1_a, 2_b, 3_c, 4_d");
    repo.remove("migrations/5_e.up.sql");
    repo.assert_in_step();
    assert_eq!(repo.db.rows("* FROM t"), "b b");
}

#[test]
fn postgres_continues_an_escape_string_on_the_next_line() {
    if Kind::Postgres.available() {
        let repo = Repo::based(Kind::Postgres, "CREATE TABLE t AS SELECT E'one '\n  'it\\'s;' AS a, '\\' AS b;");
        assert_eq!(repo.db.rows("* FROM t"), "one it's;|\\");
    }
}

#[test]
fn a_json_migration_is_told_of_a_comment_and_an_unclear_date() {
    let repo = Repo::based(Kind::Sqlite, "CREATE TABLE t (id INTEGER PRIMARY KEY, d DATE);");
    let upsert =
        r#"{"operations": [{"op": "upsert_rows", "table": "t", "columns": ["id", "d"], "rows": [[1, "04.03.25"]]}]}"#;
    repo.write("migrations/2_x.json", format!("// dates\n{upsert}"));
    repo.instep(&["load"]).exits(1).says("JSON has no comments");
    repo.write("migrations/2_x.json", upsert);
    repo.instep(&["load"]).exits(1).says("no date of the form YYYY-MM-DD");
}
