//! What lint finds on each engine, and which migrations it looks at.

use super::instep;
use crate::support::{Kind, Repo};

/// Each case changes a table `T` of its own, and raises exactly these rules. What stands before `=>` is published.
const EVERYWHERE: &[(&str, &str)] = &[
    ("ALTER TABLE T ADD COLUMN x INTEGER; ALTER TABLE T ADD COLUMN y INTEGER NOT NULL DEFAULT 0", ""),
    ("DROP TABLE T", "drop-table"),
    ("-- instep: allow drop-table\nDROP TABLE T", ""),
    ("ALTER TABLE T RENAME TO T_new", "rename-table"),
    ("ALTER TABLE T RENAME COLUMN a TO x", "rename-column"),
    ("ALTER TABLE T ADD COLUMN x INTEGER NOT NULL", "required-column"),
    ("DELETE FROM T WHERE a > 1", "delete-rows"),
    ("UPDATE T SET a = a + 1", "unbatched-update"),
    ("UPDATE T SET a = 1 WHERE id = 1", ""),
    ("CREATE TABLE T_new (a INTEGER, b INTEGER); CREATE UNIQUE INDEX T_i ON T_new (a); DELETE FROM T_new", ""),
    ("DELETE FROM T WHERE id = 1", ""),
    (
        "CREATE TABLE T_o (a INTEGER) => CREATE TABLE T_n (a INTEGER, b INTEGER); \
         INSERT INTO T_n (a) SELECT a FROM T_o; DROP TABLE T_o; ALTER TABLE T_n RENAME TO T_o",
        "table-rewrite",
    ),
    ("DELETE FROM T WHERE a = 1", "delete-rows"),
    ("UPDATE T SET a = 1 WHERE b = 'new'", "unbatched-update"),
    (
        "CREATE TABLE T_c (p INTEGER, FOREIGN KEY (p) REFERENCES T (id) ON DELETE CASCADE) => DELETE FROM T WHERE id = 1",
        "delete-rows",
    ),
    ("CREATE TABLE T_c (p INTEGER, FOREIGN KEY (p) REFERENCES T (id)) => DELETE FROM T WHERE id IN (1, 2)", ""),
    ("CREATE TABLE T_new (p INTEGER, FOREIGN KEY (p) REFERENCES T (id)); INSERT INTO T_new VALUES (NULL)", ""),
];

const SQLITE: &[(&str, &str)] = &[
    ("ALTER TABLE T DROP COLUMN a", "drop-column table-rewrite"),
    ("CREATE INDEX T_i ON T (a)", ""),
    ("CREATE UNIQUE INDEX T_i ON T (a)", "tighten-constraint"),
    (
        "CREATE TABLE x (id INTEGER PRIMARY KEY, a INTEGER, b VARCHAR(50), c INTEGER CHECK (c > 0), d INTEGER); \
         INSERT INTO x (id, a, b, c) SELECT id, a, b, c FROM T; DROP TABLE T; ALTER TABLE x RENAME TO T",
        "table-rewrite",
    ),
    (
        "CREATE TABLE x (id INTEGER PRIMARY KEY, a INTEGER NOT NULL, b VARCHAR(5), c INTEGER CHECK (c > 0)); \
         INSERT INTO x SELECT * FROM T; DROP TABLE T; ALTER TABLE x RENAME TO T",
        "narrow-type table-rewrite tighten-constraint",
    ),
    ("REPLACE INTO T (id) VALUES (1)", ""),
    ("CREATE UNIQUE INDEX T_i ON T (a) => DROP INDEX T_i", "drop-constraint"),
    ("CREATE TRIGGER T_g AFTER DELETE ON T BEGIN SELECT 1; END => DROP TRIGGER T_g", "drop-object"),
    ("VACUUM", "table-rewrite"),
];

const POSTGRES: &[(&str, &str)] = &[
    ("ALTER TABLE T DROP COLUMN c", "drop-column"),
    ("CREATE INDEX ON T (a)", "blocking-index"),
    ("CREATE INDEX CONCURRENTLY T_i ON T (a)", ""),
    ("ALTER TABLE T ADD UNIQUE (a)", "blocking-index tighten-constraint"),
    ("ALTER TABLE T ALTER b TYPE text", ""),
    ("ALTER TABLE T ALTER b TYPE varchar(5)", "narrow-type table-rewrite"),
    ("ALTER TABLE T ALTER c TYPE bigint", "table-rewrite"),
    ("ALTER TABLE T ALTER a SET NOT NULL", "blocking-validation tighten-constraint"),
    ("ALTER TABLE T ADD FOREIGN KEY (a) REFERENCES T (id)", "blocking-validation tighten-constraint"),
    ("ALTER TABLE T ADD CHECK (a > 0) NOT VALID", "tighten-constraint"),
    ("ALTER TABLE T ADD x integer REFERENCES T (id), ADD y timestamptz NOT NULL DEFAULT now()", ""),
    ("ALTER TABLE T ADD x uuid DEFAULT gen_random_uuid()", "table-rewrite"),
    ("LOCK TABLE T", "explicit-lock"),
    (
        "CREATE FUNCTION T_f() RETURNS int LANGUAGE plpgsql VOLATILE AS 'BEGIN RETURN 1; END' => ALTER TABLE T ADD x int DEFAULT T_f()",
        "table-rewrite",
    ),
    (
        "CREATE FUNCTION T_f() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN 1; END' => ALTER TABLE T ADD x int DEFAULT T_f()",
        "",
    ),
    ("CREATE DOMAIN T_d AS int CHECK (VALUE > 0) => ALTER TABLE T ADD x T_d", "table-rewrite"),
    ("ALTER TABLE T ALTER b TYPE varchar(50) USING lower(b)", "table-rewrite"),
    ("DO $$ BEGIN EXECUTE 'ALTER TABLE T ALTER a TYPE bigint'; END $$", "table-rewrite"),
    ("ALTER TABLE T ADD x int GENERATED ALWAYS AS (a + 1) STORED", "table-rewrite"),
    ("ALTER TABLE T ADD x bigserial", "table-rewrite"),
    ("ALTER TABLE T SET UNLOGGED", "table-rewrite"),
    ("VACUUM FULL T", "table-rewrite"),
    ("VACUUM ANALYZE T", ""),
    ("CLUSTER T USING T_pkey", "table-rewrite"),
    ("TRUNCATE T", "delete-rows"),
    ("REINDEX TABLE T", "blocking-index"),
    ("REINDEX TABLE CONCURRENTLY T", ""),
    ("CREATE INDEX T_i ON T (b) => ALTER TABLE T ALTER b TYPE text", ""),
    (
        "CREATE INDEX T_i ON T (b) => ALTER TABLE T ALTER b TYPE varchar(50) COLLATE \"C\"",
        "blocking-index change-collation",
    ),
    ("ALTER TABLE T ADD CHECK (b <> '') => ALTER TABLE T ALTER b TYPE varchar(60)", "blocking-validation"),
    ("ALTER TABLE T ADD EXCLUDE (a WITH =)", "blocking-index tighten-constraint"),
    ("CREATE UNIQUE INDEX T_i ON T (a) => ALTER TABLE T ADD UNIQUE USING INDEX T_i", ""),
    (
        "CREATE UNIQUE INDEX T_i ON T (id, a) => ALTER TABLE T DROP CONSTRAINT T_pkey, ADD PRIMARY KEY USING INDEX T_i",
        "blocking-validation drop-constraint tighten-constraint",
    ),
    ("CREATE INDEX T_i ON T (a) => DROP INDEX T_i", "blocking-drop"),
    ("CREATE INDEX T_i ON T (a) => DROP INDEX CONCURRENTLY T_i", ""),
    ("ALTER TABLE T ADD FOREIGN KEY (a) REFERENCES T (id) NOT VALID", ""),
    (
        "ALTER TABLE T ADD CONSTRAINT k FOREIGN KEY (a) REFERENCES T NOT VALID => ALTER TABLE T VALIDATE CONSTRAINT k",
        "",
    ),
    (
        "ALTER TABLE T ADD CONSTRAINT k FOREIGN KEY (a) REFERENCES T NOT VALID; ALTER TABLE T VALIDATE CONSTRAINT k",
        "blocking-validation tighten-constraint",
    ),
    ("ALTER TABLE T ADD CHECK (a IS NOT NULL) => ALTER TABLE T ALTER a SET NOT NULL", ""),
    ("INSERT INTO T SELECT * FROM T ON CONFLICT (id) DO UPDATE SET a = 3", "unbatched-update"),
    ("INSERT INTO T VALUES (1) ON CONFLICT (id) DO UPDATE SET a = 3", ""),
    ("DELETE FROM T WHERE id = ANY (ARRAY[1, 2])", ""),
    ("SELECT * FROM T FOR UPDATE", "explicit-lock"),
    ("SELECT * FROM T WHERE id = 1 FOR UPDATE", ""),
    ("ALTER TABLE T ADD x int; SELECT pg_sleep(0)", "held-lock"),
    (
        "CREATE FUNCTION T_f() RETURNS int LANGUAGE sql AS 'SELECT 1' => DROP FUNCTION T_f; CREATE FUNCTION T_f() RETURNS text LANGUAGE sql AS 'SELECT 1::text'",
        "narrow-type",
    ),
    (
        "CREATE MATERIALIZED VIEW T_m AS SELECT id FROM T => DROP MATERIALIZED VIEW T_m; CREATE MATERIALIZED VIEW T_m AS SELECT id FROM T",
        "explicit-lock",
    ),
    ("CREATE TABLE T_new (p int); ALTER TABLE T_new ADD FOREIGN KEY (p) REFERENCES T; CREATE INDEX ON T_new (p)", ""),
    (
        "CREATE DOMAIN T_d AS int; ALTER TABLE T ADD x T_d => ALTER DOMAIN T_d ADD CHECK (VALUE > 0)",
        "blocking-validation tighten-constraint",
    ),
    ("ALTER TABLE T DROP CONSTRAINT T_pkey", "drop-constraint"),
    ("ALTER TABLE T DROP CONSTRAINT T_c_check", ""),
    (
        "ALTER TABLE T ADD CONSTRAINT k FOREIGN KEY (a) REFERENCES T => ALTER TABLE T DROP CONSTRAINT k",
        "drop-constraint",
    ),
    ("ALTER TABLE T ADD UNIQUE (a) => ALTER TABLE T DROP a", "drop-column"),
    ("ALTER TABLE T ADD x int; UPDATE T SET x = a", "held-lock unbatched-update"),
    ("ALTER TABLE T ADD x int; UPDATE T SET x = a WHERE id = 1; INSERT INTO T VALUES (1)", ""),
    ("-- instep: no-transaction\nALTER TABLE T ADD x int; UPDATE T SET x = a", "unbatched-update"),
    ("UPDATE T SET a = 1; ALTER TABLE T ADD x int", "unbatched-update"),
    ("CREATE TABLE T_o (a int) => ALTER TABLE T ADD x int; INSERT INTO T_o SELECT a FROM T", "held-lock"),
    ("CREATE TABLE T_o (a int) => ALTER TABLE T ADD x int; CREATE INDEX ON T_o (a)", "blocking-index held-lock"),
    ("CREATE TABLE T_o (a int) => ALTER TABLE T_o ADD x int; CREATE TABLE T_new AS SELECT * FROM T", "held-lock"),
    ("ALTER TABLE T ADD x int; DO $$ BEGIN UPDATE T SET x = 1; END $$", "held-lock unbatched-update"),
    ("ALTER TABLE T ADD x int; CREATE INDEX CONCURRENTLY ON T (x)", ""),
    ("CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a) => CREATE INDEX ON T_p (b)", "blocking-index"),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a) => ALTER TABLE T_p ALTER b TYPE text USING lower(b)",
        "table-rewrite",
    ),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_p1 PARTITION OF T_p FOR VALUES IN (1) => CREATE INDEX ON ONLY T_p (b)",
        "",
    ),
    ("CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a) => CREATE INDEX ON ONLY T_p (b)", ""),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_p1 PARTITION OF T_p FOR VALUES IN (1) => CREATE TABLE T_p2 PARTITION OF T_p FOR VALUES IN (2)",
        "",
    ),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_d PARTITION OF T_p DEFAULT => CREATE TABLE T_p2 PARTITION OF T_p FOR VALUES IN (2)",
        "blocking-validation",
    ),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_o (LIKE T_p) => ALTER TABLE T_p ATTACH PARTITION T_o FOR VALUES IN (2)",
        "blocking-validation",
    ),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_o (a int NOT NULL CHECK (a = 2), b text) => ALTER TABLE T_p ATTACH PARTITION T_o FOR VALUES IN (2)",
        "",
    ),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_p1 PARTITION OF T_p FOR VALUES IN (1) => ALTER TABLE T_p DETACH PARTITION T_p1",
        "blocking-drop",
    ),
    (
        "CREATE TABLE T_p (a int, b text) PARTITION BY LIST (a); CREATE TABLE T_p1 PARTITION OF T_p FOR VALUES IN (1) => ALTER TABLE T_p DETACH PARTITION T_p1 CONCURRENTLY",
        "",
    ),
    ("CREATE MATERIALIZED VIEW T_m AS SELECT id FROM T => REFRESH MATERIALIZED VIEW T_m", "explicit-lock"),
    (
        "CREATE MATERIALIZED VIEW T_m AS SELECT id FROM T => CREATE UNIQUE INDEX ON T_m (id); REFRESH MATERIALIZED VIEW CONCURRENTLY T_m",
        "",
    ),
    ("ALTER TABLE T REPLICA IDENTITY NOTHING", "replica-identity"),
    ("ALTER TABLE T ENABLE ROW LEVEL SECURITY", "row-security"),
    (
        "ALTER TABLE T ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON T USING (a = 1) => ALTER TABLE T FORCE ROW LEVEL SECURITY",
        "row-security",
    ),
    (
        "ALTER TABLE T ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON T USING (a = 1) => ALTER POLICY own ON T USING (a = 2)",
        "row-security",
    ),
    (
        "ALTER TABLE T ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON T USING (a = 1) => DROP POLICY own ON T",
        "row-security",
    ),
    (
        "ALTER TABLE T ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON T USING (a = 1) => CREATE POLICY more ON T USING (a = 2)",
        "",
    ),
    ("REVOKE SELECT ON T FROM PUBLIC", "revoke"),
    ("CREATE TABLE T_new (a int); REVOKE ALL ON T_new FROM PUBLIC", ""),
    (
        "CREATE VIEW T_v AS SELECT a FROM T; GRANT SELECT ON T_v TO PUBLIC => DROP VIEW T_v; CREATE VIEW T_v AS SELECT a FROM T",
        "revoke",
    ),
    ("DROP ROLE IF EXISTS T_role", "revoke"),
    (
        "CREATE TRIGGER T_g BEFORE UPDATE ON T FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger() => ALTER TABLE T DISABLE TRIGGER T_g",
        "drop-object",
    ),
    (
        "CREATE TRIGGER T_g BEFORE UPDATE ON T FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger() => DROP TRIGGER T_g ON T; CREATE TRIGGER T_g BEFORE UPDATE ON T FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()",
        "",
    ),
    ("CREATE TYPE T_e AS ENUM ('a') => DROP TYPE T_e", "drop-object"),
    ("CREATE TYPE T_e AS ENUM ('a') => ALTER TYPE T_e RENAME TO T_f", "rename-object"),
    ("CREATE TYPE T_e AS ENUM ('a') => ALTER TYPE T_e RENAME VALUE 'a' TO 'b'", "narrow-type"),
    ("CREATE TYPE T_e AS ENUM ('a') => ALTER TYPE T_e ADD VALUE 'b'; SELECT 'b'::T_e", ""),
    ("CREATE TYPE T_r AS (a int, b int) => ALTER TYPE T_r DROP ATTRIBUTE b", "narrow-type"),
    ("CREATE SCHEMA T_s => ALTER SCHEMA T_s RENAME TO T_z", "drop-object"),
    ("CREATE SCHEMA T_s => ALTER TABLE T SET SCHEMA T_s", "rename-table"),
    (
        "CREATE FUNCTION T_f() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN 1; END' => DROP FUNCTION T_f; CREATE FUNCTION T_f(a int) RETURNS int LANGUAGE sql AS 'SELECT 1'",
        "drop-object",
    ),
    (
        "CREATE FUNCTION T_f() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN 1; END' => DROP FUNCTION T_f; CREATE FUNCTION T_f(a int = 1) RETURNS int LANGUAGE sql AS 'SELECT 1'",
        "",
    ),
    ("ALTER TABLE T ALTER id ADD GENERATED ALWAYS AS IDENTITY", "tighten-constraint"),
    ("ALTER TABLE T ALTER a SET DEFAULT 1 => ALTER TABLE T ALTER a DROP DEFAULT", "drop-default"),
    ("ALTER TABLE T ADD x int GENERATED ALWAYS AS (a) STORED => ALTER TABLE T ALTER x DROP EXPRESSION", "drop-default"),
    ("ALTER TABLE T ADD x int; CREATE TEMP TABLE T_old AS SELECT * FROM T", "held-lock"),
    ("DO $do$ BEGIN DELETE FROM T WHERE id = 1; UPDATE T SET a = 1 WHERE id = 2; END $do$", ""),
    ("DO $$ BEGIN DELETE FROM T WHERE id = 1; DELETE FROM T WHERE a = 1; END $$", "delete-rows"),
    ("ALTER TABLE T ADD x int; WITH u AS (UPDATE T SET x = 1 WHERE id = 1 RETURNING *) SELECT * FROM u", ""),
    ("SAVEPOINT s; ALTER TABLE T ALTER a TYPE bigint; ROLLBACK TO s;\nALTER TABLE T ADD x int", "table-rewrite"),
    ("ALTER TABLE T ADD x json", "json-column"),
    ("BEGIN; SET LOCAL lock_timeout = '1s'; ALTER TABLE T ADD x jsonb; COMMIT", ""),
];

const MARIADB: &[(&str, &str)] = &[
    ("ALTER TABLE T DROP COLUMN a", "drop-column"),
    ("CREATE INDEX T_i ON T (a)", ""),
    ("CREATE FULLTEXT INDEX T_i ON T (b)", "blocking-index"),
    ("ALTER TABLE T MODIFY b VARCHAR(60); ALTER TABLE T ADD x JSON", ""),
    ("ALTER TABLE T MODIFY b VARCHAR(5)", "narrow-type table-rewrite"),
    ("ALTER TABLE T MODIFY a BIGINT", "table-rewrite"),
    ("ALTER TABLE T MODIFY a INTEGER NOT NULL", "table-rewrite tighten-constraint"),
    ("ALTER TABLE T ADD FOREIGN KEY (a) REFERENCES T (id)", "table-rewrite tighten-constraint"),
    ("ALTER TABLE T MODIFY a INTEGER NOT NULL, LOCK = NONE", "tighten-constraint"),
    ("SET foreign_key_checks = 0; ALTER TABLE T ADD FOREIGN KEY (a) REFERENCES T (id)", ""),
    ("ALTER TABLE T MODIFY b VARCHAR(300)", "table-rewrite"),
    ("ALTER TABLE T ADD x INTEGER DEFAULT (a + 1)", "table-rewrite"),
    ("ALTER TABLE T ADD x INTEGER AS (a + 1) STORED", "table-rewrite"),
    ("ALTER TABLE T ADD x INTEGER AS (a + 1) VIRTUAL", ""),
    ("ALTER TABLE T ADD x INTEGER, ALGORITHM = COPY", "table-rewrite"),
    ("ALTER TABLE T ADD INDEX (a), LOCK = SHARED", "explicit-lock"),
    ("ALTER TABLE T ADD CHECK (a > 0)", "table-rewrite tighten-constraint"),
    ("ALTER TABLE T DROP PRIMARY KEY", "drop-constraint table-rewrite"),
    ("DROP INDEX `PRIMARY` ON T", "drop-constraint table-rewrite"),
    ("CREATE INDEX T_i ON T (a) => DROP INDEX T_i ON T", ""),
    ("ALTER TABLE T ENGINE = MyISAM", "table-rewrite"),
    ("ALTER TABLE T ENGINE = MyISAM => CREATE INDEX T_i ON T (a)", "table-rewrite"),
    ("ALTER TABLE T FORCE", "table-rewrite"),
    ("OPTIMIZE TABLE T", "table-rewrite"),
    ("ALTER TABLE T MODIFY b VARCHAR(50) COLLATE utf8mb4_bin", "change-collation"),
    ("CREATE TABLE T_e (e ENUM('a', 'b')) => ALTER TABLE T_e MODIFY e ENUM('a', 'b', 'c')", ""),
    ("CREATE TABLE T_e (e ENUM('a', 'b')) => ALTER TABLE T_e MODIFY e ENUM('b', 'a')", "table-rewrite"),
    ("ALTER TABLE T PARTITION BY HASH (id) PARTITIONS 2", "table-rewrite"),
    (
        "CREATE TABLE T_p (a INTEGER) PARTITION BY RANGE (a) (PARTITION p0 VALUES LESS THAN (5)) => ALTER TABLE T_p ADD PARTITION (PARTITION p1 VALUES LESS THAN (9))",
        "",
    ),
    (
        "CREATE TABLE T_p (a INTEGER) PARTITION BY RANGE (a) (PARTITION p0 VALUES LESS THAN (5)) => ALTER TABLE T_p REORGANIZE PARTITION p0 INTO (PARTITION p1 VALUES LESS THAN (9))",
        "table-rewrite",
    ),
    (
        "CREATE TABLE T_p (a INTEGER) PARTITION BY RANGE (a) (PARTITION p0 VALUES LESS THAN (5)) => ALTER TABLE T_p TRUNCATE PARTITION p0",
        "delete-rows",
    ),
    ("SET @sql = 'ALTER TABLE T MODIFY a BIGINT'; PREPARE s FROM @sql; EXECUTE s", "table-rewrite"),
    ("SET @sql = 'ALTER TABLE T ADD x BIGINT'; PREPARE s FROM @sql; EXECUTE s", ""),
    ("LOCK TABLES T WRITE; UNLOCK TABLES", "explicit-lock"),
    ("FLUSH TABLES T WITH READ LOCK; UNLOCK TABLES", "explicit-lock"),
    ("CREATE TABLE T_new AS SELECT * FROM T", "explicit-lock"),
    ("REVOKE SELECT ON T FROM nobody", "revoke"),
    ("REPLACE INTO T (id) VALUES (1)", ""),
];

/// `T` as a word, or at the start of one.
fn on_table(sql: &str, number: usize) -> String {
    let pieces = sql.split_inclusive(|c: char| !c.is_ascii_alphanumeric());
    let is_table = |piece: &str| piece.trim_end_matches(|c: char| !c.is_ascii_alphanumeric()) == "T";
    pieces.map(|piece| if is_table(piece) { format!("t{number}{}", &piece[1..]) } else { piece.to_owned() }).collect()
}

on_every_engine!(
    each_change_raises_its_rules,
    a_dry_run_measures_typed_operations_and_sql_alike,
    a_view_that_loses_a_column_is_found
);

#[test]
fn a_merge_is_judged_by_its_actions() {
    let Some(repo) = Kind::Postgres.available().then(|| Repo::new(Kind::Postgres)) else { return };
    if repo.db.sql("SHOW server_version_num;").as_str() < "150000" {
        return;
    }
    repo.migration("1_base", "CREATE TABLE t (id int PRIMARY KEY, a int); CREATE TABLE u (id int);", "");
    repo.commit("Publish");
    let merge = "MERGE INTO t USING u ON t.id = u.id WHEN MATCHED THEN";
    repo.migration("2_merge", &format!("{merge} UPDATE SET a = 1;"), "");
    instep(&repo, "lint").exits(3).says("unbatched-update").never_says("delete-rows");
    repo.migration("2_merge", &format!("{merge} DELETE;"), "");
    instep(&repo, "lint").exits(3).says("delete-rows").never_says("unbatched-update");
}

fn each_change_raises_its_rules(kind: Kind) {
    let own = match kind {
        Kind::Sqlite => SQLITE,
        Kind::Postgres => POSTGRES,
        Kind::Mariadb => MARIADB,
    };
    let cases = [EVERYWHERE, own].concat();
    let repo = Repo::new(kind);
    let table = "CREATE TABLE T (id INTEGER PRIMARY KEY, a INTEGER, b VARCHAR(50), c INTEGER CHECK (c > 0));\n";
    let halves = cases.iter().map(|(sql, _)| sql.split_once(" => ").unwrap_or(("SELECT 1", sql))).enumerate();
    let base = halves.clone().map(|(number, (published, _))| on_table(&format!("{table}{published};\n"), number));
    repo.migration("1_base", &base.collect::<String>(), "");
    repo.commit("Publish");
    for (number, (_, sql)) in halves {
        repo.migration(&format!("{}_case", number + 10), &on_table(sql, number), "");
    }
    repo.migration("900_fails", "CREATE TABLE u (a INTEGER, b INTEGER);", "SELECT 1;\nDROP TABLE missing;");
    repo.migration(
        "901_partial",
        "ALTER TABLE u ADD COLUMN c INTEGER; ALTER TABLE u ADD COLUMN d INTEGER;",
        "ALTER TABLE u DROP COLUMN d;",
    );
    repo.migration("902_right", "ALTER TABLE u RENAME COLUMN a TO z;", "ALTER TABLE u RENAME COLUMN z TO a;");

    let lint = instep(&repo, "lint --json").exits(3).json();
    let rules = |name: &str| {
        let findings = lint["findings"].as_array().unwrap().iter().filter(|it| it["migration"] == name);
        let mut rules: Vec<&str> = findings.map(|it| it["rule"].as_str().unwrap()).collect();
        rules.sort_unstable();
        rules.join(" ")
    };
    let found =
        cases.iter().enumerate().map(|(number, (sql, wanted))| (sql, wanted, rules(&format!("{}_case", number + 10))));
    let wrong: Vec<_> = found.filter(|(_, wanted, found)| *wanted != found).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
    assert_eq!(["900_fails", "901_partial", "902_right"].map(rules), ["bad-down", "bad-down", ""]);
    let down = |name: &str| {
        let finding = lint["findings"].as_array().unwrap().iter().find(|it| it["migration"] == name).unwrap();
        format!("{}:{}: {}", finding["file"].as_str().unwrap(), finding["line"], finding["message"].as_str().unwrap())
    };
    assert!(down("900_fails").starts_with("900_fails.down.sql:2: has a down that fails: "), "{}", down("900_fails"));
    assert_eq!(down("900_fails").matches(".sql").count(), 1);
    let left = kind.flavour(kind.pick(["`c INTEGER`", "`c integer`", "\"`c` int⟦(11)⟧ DEFAULT NULL\""]));
    assert_eq!(
        down("901_partial"),
        format!("901_partial.down.sql:1: has a down that does not restore table u: it leaves {left}")
    );
    assert_eq!(repo.db.dump().trim(), "", "lint touched the database");
}

fn a_dry_run_measures_typed_operations_and_sql_alike(kind: Kind) {
    if kind == Kind::Sqlite {
        return;
    }
    let repo = Repo::new(kind);
    repo.migration(
        "1_base",
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER, b INTEGER); INSERT INTO t VALUES (1, 1, 1);",
        "",
    );
    repo.commit("Publish");
    instep(&repo, "deploy --no-backup").ok();
    repo.write("migrations/2_typed.json", r#"{"operations": [
            {"op": "add_column", "table": "t", "column": {"name": "x", "type": "INTEGER"}},
            {"op": "backfill", "table": "t", "set": {"x": "a"}, "mark": true},
            {"op": "change_column", "table": "t", "from": {"name": "a", "type": "INTEGER"}, "to": {"name": "a", "type": "BIGINT"}}
        ]}"#);
    let widen = kind.pick(["", "ALTER b TYPE BIGINT", "MODIFY b BIGINT"]);
    repo.migration("3_sql", &format!("UPDATE t SET migration_version = '' WHERE id = 1;\nALTER TABLE t {widen};"), "");
    // A deploy commits between this file's lock and the next file's slow work.
    repo.migration("4_column", "ALTER TABLE t ADD COLUMN y INTEGER;", "");
    repo.migration("5_fill", "UPDATE t SET y = 1;", "");

    for (command, code, field) in [("lint --json", 3, "findings"), ("deploy --dry-run --json", 0, "hazards")] {
        let report = instep(&repo, command).exits(code).json();
        let place = |it: &serde_json::Value| format!("{}:{} {}", it["file"], it["line"], it["rule"]).replace('"', "");
        let found: Vec<String> = report[field].as_array().unwrap().iter().map(place).collect();
        assert_eq!(
            found,
            ["2_typed.json:4 table-rewrite", "3_sql.up.sql:2 table-rewrite", "5_fill.up.sql:1 unbatched-update"]
        );
    }
}

fn a_view_that_loses_a_column_is_found(kind: Kind) {
    let repo = Repo::new(kind);
    let views = ["narrowed", "widened", "late", "back"].map(|name| format!("CREATE VIEW {name} AS SELECT * FROM t;"));
    repo.migration("1_base", &format!("CREATE TABLE t (a INTEGER, b INTEGER); {}", views.concat()), "");
    repo.commit("Publish");
    instep(&repo, "deploy --no-backup").ok();
    let redefine = |name: &str, list: &str| format!("DROP VIEW {name};\nCREATE VIEW {name} AS SELECT {list} FROM t;\n");
    repo.migration("2_narrow", &redefine("narrowed", "a, b AS c"), "");
    repo.migration("3_widen", &(redefine("widened", "b, a, 1 AS c") + &redefine("back", "a, b, 1 AS c")), "");
    repo.migration("4_drop", &("DROP VIEW late;".to_owned() + &redefine("back", "a, b")), "");
    repo.migration("5_again", "CREATE VIEW late AS SELECT b FROM t; CREATE VIEW young AS SELECT * FROM t;", "");
    repo.migration("6_young", &redefine("young", "a"), "");

    for (command, code, field) in [("lint --json", 3, "findings"), ("deploy --dry-run --json", 0, "hazards")] {
        let report = instep(&repo, command).exits(code).json();
        let findings = report[field].as_array().unwrap().iter();
        let found: Vec<_> =
            findings.map(|it| ["migration", "rule", "message"].map(|key| it[key].as_str().unwrap())).collect();
        assert_eq!(
            found,
            [
                ["2_narrow", "drop-column", "takes the column b from the view narrowed"],
                ["4_drop", "drop-column", "takes the column a from the view late"],
            ]
        );
    }
}

#[test]
fn lint_judges_what_upstream_lacks() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_t", "CREATE TABLE t (id INTEGER PRIMARY KEY, a INTEGER, b INTEGER);", "");
    repo.migration("2_published", "ALTER TABLE t RENAME COLUMN a TO x;", "");
    repo.commit("Publish");
    instep(&repo, "lint").ok().says("no new migrations");
    instep(&repo, "lint --all").exits(3).says("2_published");

    repo.git(&["switch", "-qc", "feature"]);
    repo.migration("3_new", "-- instep: allow rename-colum\nSELECT 1;\nALTER TABLE t RENAME COLUMN b TO y;", "");
    repo.commit("Rename");
    let lint = instep(&repo, "lint").exits(3).never_says("2_published");
    lint.says("3_new.up.sql:3: rename-column").says("add the new column").says("did you mean rename-column?");
    instep(&repo, "lint --against HEAD").ok();
    instep(&repo, "deploy --dry-run").ok().never_says("rename-column:");
    instep(&repo, "step --up").ok();
    instep(&repo, "deploy --dry-run").ok().says("renames the column t.b to y");

    repo.migration("4_bad", "ALTER TABLE missing ADD COLUMN x INTEGER;", "");
    instep(&repo, "lint").exits(1).says("4_bad.up.sql:1");
}
