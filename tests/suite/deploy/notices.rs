//! The server's notices and warnings.

use serde_json::json;

use super::{deployed, on};
use crate::support::Kind;

#[test]
fn they_are_shown_with_their_statement_and_are_in_the_json() {
    for (kind, warns, words) in [
        (Kind::Postgres, "DO $$ BEGIN RAISE WARNING 'only % left', 3; END $$;", "only 3 left"),
        (
            Kind::Mariadb,
            "INSERT IGNORE INTO users VALUES (2, repeat('x', 30));",
            "Data truncated for column 'name' at row 1",
        ),
    ] {
        if !kind.available() {
            continue;
        }
        let repo = deployed(kind);
        // The statements that use no table would repeat MariaDB's last warnings.
        let sql = format!("SELECT 1;\nDROP TABLE IF EXISTS gone;\nSELECT 2;\n{warns}\nSELECT 3;");
        repo.migration("2_talks", &sql, "");
        repo.migration("3_quiet", "SELECT 4;", "");
        let run = on(&repo, &["deploy", "--no-backup", "--json"]).ok().says("notice: 2_talks.up.sql:2: ");
        let steps = run.says(&format!("warning: 2_talks.up.sql:4: {words}")).json()["steps"].take();
        let [notice, warning] = &steps[0]["notices"].as_array().unwrap()[..] else { panic!("{steps}") };
        assert!(notice["severity"] == "notice" && notice["message"].as_str().unwrap().contains("gone"), "{notice}");
        assert_eq!(*warning, json!({ "file": "2_talks.up.sql", "line": 4, "severity": "warning", "message": words }));
        assert!(steps[1]["notices"].is_null(), "{steps}");

        repo.migration(
            "4_fails",
            &format!("{}\nINSERT INTO users VALUES (1, 'twice');", warns.replace("(2,", "(3,")),
            "",
        );
        on(&repo, &["deploy", "--no-backup"]).exits(1).says(&format!("warning: 4_fails.up.sql:1: {words}"));
    }
}

#[test]
fn a_flood_of_notices_is_cut_short_and_hides_no_warning() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = deployed(Kind::Postgres);
    let flood = "FOR n IN 1..5000 LOOP RAISE NOTICE 'row %', n; END LOOP";
    repo.migration("2_loop", &format!("DO $$ BEGIN {flood}; RAISE WARNING 'late'; RAISE 'stop'; END $$;"), "");
    on(&repo, &["deploy", "--no-backup"])
        .exits(1)
        .says("row 100\n")
        .never_says("row 101")
        .says("left out")
        .says(": late");
}

#[test]
fn asking_mariadb_for_warnings_changes_no_result_and_no_error() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = deployed(Kind::Mariadb);
    repo.migration(
        "2_counts",
        "INSERT INTO users (id) VALUES (2), (3); INSERT INTO users VALUES (4, ROW_COUNT());",
        "",
    );
    on(&repo, &["deploy", "--no-backup"]).ok();
    assert_eq!(repo.db.sql("SELECT name FROM users WHERE id = 4;"), "2");
    repo.migration("3_typo", "INSERT INTO users VALUES (5, 'a') oops;", "");
    on(&repo, &["deploy", "--no-backup"]).exits(1).says("near 'oops'").never_says("WARNINGS");
}

#[test]
fn those_of_a_backfill_are_shown_too() {
    if !Kind::Postgres.available() {
        return;
    }
    let repo = deployed(Kind::Postgres);
    let function =
        "CREATE FUNCTION loud() RETURNS text LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'odd'; RETURN ''; END $$;";
    repo.migration("2_loud", function, "");
    repo.write(
        "migrations/3_fill.json",
        r#"{"operations": [{"op": "backfill", "table": "users", "set": {"name": "loud()"}}]}"#,
    );
    on(&repo, &["deploy", "--no-backup"]).ok().says("warning: 3_fill.json:1: odd");
}
