//! The drop guard, and undoing on a protected database.

use super::{bank, deploy, on};
use crate::support::{Kind, Repo, Run};

const BARE: &str = "-- instep: no-transaction\n";

/// Asserts that `up` is refused for the loss given, with and without a transaction, and that nothing changes.
#[track_caller]
fn assert_refused(repo: &Repo, deploy: &dyn Fn() -> Run, cases: &[(&str, &str)]) {
    let before = repo.db.dump();
    for (marker, (up, loss)) in ["", BARE].iter().flat_map(|marker| cases.iter().map(move |case| (marker, case))) {
        repo.migration("3_drop", &format!("{marker}{up}"), "");
        deploy().exits(1).says(loss).says("--destructive-force");
        assert_eq!(repo.db.dump(), before, "{marker}{up}");
    }
}

/// The URL of a role that owns the database, and may not create another. The role outlives the test's database.
fn owner(repo: &Repo) -> String {
    let (db, mut url) = (&repo.db.name, url::Url::parse(repo.db.url()).unwrap());
    repo.db.sql(&match repo.db.kind {
        Kind::Postgres => format!("CREATE ROLE {db}_owner LOGIN; ALTER DATABASE {db} OWNER TO {db}_owner;"),
        _ => format!("CREATE USER {db}_owner@'127.0.0.1'; GRANT ALL ON {db}.* TO {db}_owner@'127.0.0.1';"),
    });
    url.set_username(&format!("{db}_owner")).unwrap();
    url.into()
}

const POSTGRES_SCHEMA: &str = "CREATE TYPE mood AS ENUM ('a'); CREATE TYPE place AS (street text, flat integer);
    CREATE DOMAIN moods AS mood[]; CREATE SCHEMA attic;
    CREATE TABLE people (id integer, feels mood, felt moods, home place, unused mood);
    CREATE TABLE events (year integer) PARTITION BY LIST (year); CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1);
    INSERT INTO people VALUES (1, 'a', '{a}', ('High Street', NULL)); INSERT INTO events VALUES (1);";

const POSTGRES_DROPS: [(&str, &str); 8] = [
    ("DROP SCHEMA public CASCADE; CREATE SCHEMA public;", "table people: 1 row"),
    ("DROP SCHEMA public CASCADE; CREATE SCHEMA public; CREATE TABLE people (id integer);", "table people: 1 row"),
    ("ALTER TABLE people SET SCHEMA attic; DROP SCHEMA attic CASCADE;", "table people: 1 row"),
    ("DROP TYPE mood CASCADE; ALTER TABLE people ADD feels text;", "column people.feels: 1 row"),
    ("DROP TYPE mood CASCADE;", "column people.felt: 1 row"),
    ("ALTER TYPE place DROP ATTRIBUTE street;", "attribute street in people.home: 1 row"),
    ("DROP TABLE events;", "table events_1: 1 row"),
    ("ALTER TABLE events DETACH PARTITION events_1; DROP TABLE events_1;", "table events_1: 1 row"),
];

#[test]
fn postgres_drops_are_judged_by_their_effect() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = bank(Kind::Postgres, 20);
    repo.migration("2_more", POSTGRES_SCHEMA, "");
    deploy(&repo, &[]).ok();
    let dynamic = "DO $$ BEGIN EXECUTE 'DR' || 'OP TABLE people'; CREATE TABLE people (id integer); END $$;";
    assert_refused(&repo, &|| deploy(&repo, &[]), &[&POSTGRES_DROPS[..], &[(dynamic, "table people: 1 row")]].concat());
    deploy(&repo, &["--dry-run"]).ok().says("would be refused");

    let harmless = "ALTER TYPE place DROP ATTRIBUTE flat; ALTER TYPE place RENAME ATTRIBUTE street TO road; ALTER TABLE people DROP unused;
        ALTER TABLE events DETACH PARTITION events_1; DROP TABLE events; DROP SCHEMA attic CASCADE;
        DO $$ BEGIN IF false THEN DROP TABLE people; END IF; EXECUTE 'CREATE TABLE ' || 'made (n integer)'; END $$;";
    repo.migration("3_drop", harmless, "");
    deploy(&repo, &[]).ok();
}

#[test]
fn a_postgres_role_without_a_scratch_database_is_judged_against_the_catalog() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = Repo::new(Kind::Postgres);
    let url = owner(&repo);
    let deploy = || repo.instep(&["deploy", "--no-backup", "--database-url", &url]);
    let secret = "CREATE TABLE secret (n integer); CREATE TABLE unused (n integer); INSERT INTO secret VALUES (1);
        ALTER TABLE secret ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;";
    repo.migration("2_more", &format!("{POSTGRES_SCHEMA} {secret}"), "");
    deploy().ok();
    let rebuild = "CREATE TABLE new AS SELECT * FROM secret; DROP TABLE secret; ALTER TABLE new RENAME TO secret;";
    let hidden = [("DROP TABLE secret;", "table secret: its rows cannot be counted"), (rebuild, "cannot be counted")];
    assert_refused(&repo, &deploy, &[&POSTGRES_DROPS[..], &hidden].concat());
    repo.migration("3_drop", &format!("{BARE}DROP TABLE unused; ALTER TABLE people DROP unused;"), "");
    deploy().ok();

    // What these drop shows only in the catalog that the statements before them leave.
    let attach = "CREATE TABLE p (LIKE people) PARTITION BY LIST (id); ALTER TABLE p ATTACH PARTITION people DEFAULT;";
    for (name, before, drop, loss) in [
        (
            "4_a",
            "CREATE DOMAIN d AS integer; ALTER TABLE people ALTER id TYPE d;",
            "DROP DOMAIN d CASCADE;",
            "people.id",
        ),
        ("5_b", attach, "DROP TABLE p;", "table people: 1 row"),
        (
            "6_c",
            "CREATE TABLE q (LIKE p) PARTITION BY LIST (id); ALTER TABLE q ATTACH PARTITION p DEFAULT;",
            "DO $$ BEGIN DROP TABLE q; END $$;",
            "table people",
        ),
    ] {
        repo.migration(name, &format!("{BARE}{before} {drop}"), "");
        deploy().exits(1).says(loss);
        assert_eq!(repo.db.rows("id FROM people"), "1");
        repo.migration(name, &format!("{BARE}{before}"), "");
        deploy().ok();
    }
}

#[test]
fn mariadb_rows_that_leave_through_a_partition_or_an_alter_are_counted() {
    if !Kind::Mariadb.available() || Kind::Mariadb.is_mysql() {
        return;
    }
    let repo = Repo::new(Kind::Mariadb);
    let tables = "CREATE TABLE t (id INT) PARTITION BY LIST (id)
            (PARTITION p0 VALUES IN (1, 2, 3), PARTITION p1 VALUES IN (11), PARTITION p2 VALUES IN (21));
        CREATE TABLE u (id INT PRIMARY KEY, a VARCHAR(20)); CREATE TABLE v (id INT) WITH SYSTEM VERSIONING;
        CREATE TABLE w (id INT); INSERT INTO w VALUES (31);
        INSERT INTO t VALUES (1), (2), (11), (21); INSERT INTO u VALUES (1, 's'), (2, 's'); INSERT INTO v VALUES (1); DELETE FROM v;";
    repo.migration("1_tables", tables, "");
    deploy(&repo, &[]).ok();
    let drops = [
        ("ALTER TABLE t REORGANIZE PARTITION p0 INTO (PARTITION p0 VALUES IN (1));", "table t: 1 row"),
        ("ALTER IGNORE TABLE u ADD UNIQUE (a);", "table u: 1 row"),
        ("ALTER IGNORE TABLE u ADD UNIQUE (a(1));", "table u: its rows cannot be counted"),
        ("ALTER TABLE u MODIFY a VARCHAR(20) AS (concat('x', id)) STORED;", "column u.a: 2 rows"),
        ("DROP TABLE v;", "table v"),
        ("ALTER TABLE v DROP SYSTEM VERSIONING;", "table v"),
    ];
    assert_refused(&repo, &|| deploy(&repo, &[]), &drops);
    let harmless =
        "ALTER TABLE t REORGANIZE PARTITION p0 INTO (PARTITION p0 VALUES IN (1), PARTITION p4 VALUES IN (2));
        ALTER IGNORE TABLE u ADD UNIQUE (id, a); ALTER TABLE t CONVERT TABLE w TO PARTITION p3 VALUES IN (31);";
    repo.migration("3_drop", harmless, "");
    deploy(&repo, &[]).ok().never_says("foresee");
    for (name, out) in [
        ("x4", "ALTER TABLE t CONVERT PARTITION p1 TO TABLE x4;"),
        ("x5", "CREATE TABLE x5 (id INT); ALTER TABLE t EXCHANGE PARTITION p2 WITH TABLE x5;"),
    ] {
        let file = format!("{}_out", &name[1..]);
        repo.migration(&file, &format!("{out} DROP TABLE {name};"), "");
        deploy(&repo, &[]).exits(1).says(&format!("table {name}: 1 row"));
        repo.migration(&file, out, "");
        deploy(&repo, &[]).ok();
    }
}

#[test]
fn mariadb_drops_are_judged_with_and_without_a_scratch_database() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = bank(Kind::Mariadb, 20);
    let parts = "PARTITION old VALUES LESS THAN (5), PARTITION unused VALUES LESS THAN (9), PARTITION new VALUES LESS THAN (99)";
    repo.migration(
        "2_more",
        &format!("CREATE TABLE events (y INT) PARTITION BY RANGE (y) ({parts}); INSERT INTO events VALUES (1), (20);"),
        "",
    );
    deploy(&repo, &[]).ok();
    let url = owner(&repo);
    let limited = || repo.instep(&["deploy", "--no-backup", "--database-url", &url]);
    let own_database = format!("DROP DATABASE {};", repo.db.name);
    let drops = [
        ("ALTER TABLE events DROP PARTITION old;", "partition old of events: 1 row"),
        (
            "ALTER TABLE refs ADD c INT; DROP TABLE accounts; CREATE TABLE accounts (id INT); INSERT INTO accounts VALUES (1);",
            "table accounts: 20 rows",
        ),
        ("CREATE PROCEDURE p() ALTER TABLE accounts DROP note; CALL p();", "column accounts.note: 20 rows"),
        (&own_database, "cannot be counted"),
    ];
    let dynamic = "SET @s = CONCAT('DR', 'OP TABLE refs'); PREPARE p FROM @s; EXECUTE p; CREATE TABLE refs (id INT);";
    assert_refused(&repo, &|| deploy(&repo, &[]), &[&drops[..], &[(dynamic, "table refs: 1 row")]].concat());
    assert_refused(&repo, &limited, &[&drops[..], &[(dynamic, "--scratch-url")]].concat());

    let harmless = "ALTER TABLE events DROP PARTITION unused; SET @s = 'ALTER TABLE refs ADD c INT'; PREPARE p FROM @s; EXECUTE p; DROP PREPARE p;";
    repo.migration("3_drop", harmless, "");
    limited().ok();
    let split = "PARTITION a VALUES LESS THAN (50), PARTITION b VALUES LESS THAN (99)";
    repo.migration(
        "4_split",
        &format!("ALTER TABLE events REORGANIZE PARTITION new INTO ({split}); DROP TABLE IF EXISTS nothing;"),
        "",
    );
    deploy(&repo, &[]).ok();
}

on_every_engine!(rows_that_are_written_after_a_copy_stop_the_drop, an_undo_is_ddl_in_place_or_is_refused);

fn rows_that_are_written_after_a_copy_stop_the_drop(kind: Kind) {
    let repo = bank(kind, 20);
    let copy =
        format!("{BARE}CREATE TABLE new (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO new SELECT id, n FROM refs;");
    let swap = "DROP TABLE refs; ALTER TABLE new RENAME TO refs;";
    repo.migration("2_rebuild", &format!("{copy} INSERT INTO refs SELECT 1, 1 FROM accounts; {swap}"), "");
    deploy(&repo, &[]).exits(1).says("unfinished");
    repo.db.sql("INSERT INTO refs VALUES (2, 2);");
    repo.migration("2_rebuild", &format!("{copy} {swap}"), "");
    deploy(&repo, &[]).exits(1).says("table refs: 1 row");
    repo.db.sql("INSERT INTO new VALUES (2, 2);");
    deploy(&repo, &[]).ok();
    assert_eq!(repo.db.rows("* FROM refs"), "1|0 2|2");
    on(&repo, &["verify"]).ok();
}

fn an_undo_is_ddl_in_place_or_is_refused(kind: Kind) {
    let repo = bank(kind, 20);
    let (before, undo) = (repo.db.dump(), |flags: &[&str]| on(&repo, &[&["step", "--down"], flags].concat()));
    let widen = kind.pick([
        "",
        "ALTER TABLE accounts ALTER note TYPE varchar(60);",
        "ALTER TABLE accounts MODIFY note VARCHAR(60);",
    ]);
    repo.migration(
        "2_wider",
        &format!("{widen} ALTER TABLE accounts RENAME COLUMN note TO memo; UPDATE refs SET n = 4;"),
        "DROP TABLE refs;",
    );
    deploy(&repo, &[]).ok();
    if kind != Kind::Sqlite {
        repo.db.sql(&format!("UPDATE accounts SET memo = '{}' WHERE id = 1;", "x".repeat(55)));
        undo(&["--destructive-force"]).exits(1).says("do not fit");
        let column = if repo.db.has_column("accounts", "memo") { "memo" } else { "note" };
        assert_eq!(repo.db.rows(&format!("max(length({column})), count(*) FROM accounts")), "55|20");
        repo.db.sql(&format!("UPDATE accounts SET {column} = 'n';"));
    }
    undo(&["--destructive-force"]).ok().says("its down is wrong").says("rows of older tables stays");
    assert_eq!((repo.db.dump(), repo.db.rows("n FROM refs")), (before, "4".into()));

    repo.migration("2_wider", "ALTER TABLE refs ADD COLUMN a INTEGER;", "");
    repo.migration("3_more", "ALTER TABLE refs ADD COLUMN b INTEGER DEFAULT 1;", "");
    deploy(&repo, &[]).ok();
    undo(&["2", "--destructive-force"]).exits(1).says("3_more is in the way").says("column refs.b: 1 row");
    on(&repo, &["verify"]).ok();
}
