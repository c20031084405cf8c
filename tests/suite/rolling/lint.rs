//! What lint finds on each engine, and which migrations it looks at.

use super::instep;
use crate::support::{Kind, Repo};

/// Each case changes a table `T` of its own, and raises exactly these rules.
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
];

const MARIADB: &[(&str, &str)] = &[
    ("ALTER TABLE T DROP COLUMN a", "drop-column"),
    ("CREATE INDEX T_i ON T (a)", ""),
    ("CREATE FULLTEXT INDEX T_i ON T (b)", "blocking-index"),
    ("ALTER TABLE T MODIFY b VARCHAR(60), ADD x JSON", ""),
    ("ALTER TABLE T MODIFY b VARCHAR(5)", "narrow-type table-rewrite"),
    ("ALTER TABLE T MODIFY a BIGINT", "table-rewrite"),
    ("ALTER TABLE T MODIFY a INTEGER NOT NULL", "tighten-constraint"),
    ("ALTER TABLE T ADD FOREIGN KEY (a) REFERENCES T (id)", "table-rewrite tighten-constraint"),
];

/// `T` as a word, or at the start of one.
fn on_table(sql: &str, number: usize) -> String {
    format!("{sql} ")
        .replace(" T ", &format!(" t{number} "))
        .replace(" T;", &format!(" t{number};"))
        .replace(" T_", &format!(" t{number}_"))
}

on_every_engine! {
    fn each_change_raises_its_rules(kind: Kind) {
        let own = match kind {
            Kind::Sqlite => SQLITE,
            Kind::Postgres => POSTGRES,
            Kind::Mariadb => MARIADB,
        };
        let cases = [EVERYWHERE, own].concat();
        let repo = Repo::new(kind);
        let table = "CREATE TABLE T (id INTEGER PRIMARY KEY, a INTEGER, b VARCHAR(50), c INTEGER CHECK (c > 0));\n";
        repo.migration("1_base", &(0..cases.len()).map(|number| on_table(table, number)).collect::<String>(), "");
        repo.commit("Publish");
        for (number, (sql, _)) in cases.iter().enumerate() {
            repo.migration(&format!("{}_case", number + 10), &on_table(sql, number), "");
        }
        repo.migration("90_fails", "CREATE TABLE u (a INTEGER, b INTEGER);", "SELECT 1;\nDROP TABLE missing;");
        repo.migration("91_partial", "ALTER TABLE u ADD COLUMN c INTEGER; ALTER TABLE u ADD COLUMN d INTEGER;", "ALTER TABLE u DROP COLUMN d;");
        repo.migration("92_right", "ALTER TABLE u RENAME COLUMN a TO z;", "ALTER TABLE u RENAME COLUMN z TO a;");

        let lint = instep(&repo, "lint --json").exits(3).json();
        let rules = |name: &str| {
            let findings = lint["findings"].as_array().unwrap().iter().filter(|it| it["migration"] == name);
            let mut rules: Vec<&str> = findings.map(|it| it["rule"].as_str().unwrap()).collect();
            rules.sort_unstable();
            rules.join(" ")
        };
        let found = cases.iter().enumerate().map(|(number, (sql, wanted))| (sql, wanted, rules(&format!("{}_case", number + 10))));
        let wrong: Vec<_> = found.filter(|(_, wanted, found)| *wanted != found).collect();
        assert!(wrong.is_empty(), "{wrong:#?}");
        assert_eq!(["90_fails", "91_partial", "92_right"].map(rules), ["bad-down", "bad-down", ""]);
        let down = |name: &str| {
            let finding = lint["findings"].as_array().unwrap().iter().find(|it| it["migration"] == name).unwrap();
            format!("{}:{}: {}", finding["file"].as_str().unwrap(), finding["line"], finding["message"].as_str().unwrap())
        };
        assert!(down("90_fails").starts_with("90_fails.down.sql:2: has a down that fails: "), "{}", down("90_fails"));
        assert_eq!(down("90_fails").matches(".sql").count(), 1);
        let left = kind.flavour(kind.pick(["`c INTEGER`", "`c integer`", "\"`c` int⟦(11)⟧ DEFAULT NULL\""]));
        assert_eq!(down("91_partial"), format!("91_partial.down.sql:1: has a down that does not restore table u: it leaves {left}"));
        assert_eq!(repo.db.dump().trim(), "", "lint touched the database");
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
            let found: Vec<_> = findings.map(|it| ["migration", "rule", "message"].map(|key| it[key].as_str().unwrap())).collect();
            assert_eq!(found, [
                ["2_narrow", "drop-column", "takes the column b from the view narrowed"],
                ["4_drop", "drop-column", "takes the column a from the view late"],
            ]);
        }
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
