//! `alter`, typed operations, metadata and constants tables.

use serde_json::{Value, json};

use crate::support::{Db, Kind, Repo, Run};

fn alter(repo: &Repo, name: &str, ddl: &str) -> Run {
    repo.instep(&["alter", name, ddl])
}

fn started(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    repo.init();
    repo
}

fn files(repo: &Repo) -> Vec<String> {
    let names = std::fs::read_dir(repo.path("migrations")).unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<String> = names.map(|name| format!("migrations/{}", name.display())).collect();
    names.retain(|name| name.ends_with(".json"));
    names.sort();
    names
}

fn table(repo: &Repo, name: &str) -> Value {
    repo.instep(&["schema", name, "--json"]).ok().json()["tables"][0].clone()
}

/// Whether the engine's own dump has a foreign key.
fn has_foreign_key(repo: &Repo) -> bool {
    repo.db.dump().to_uppercase().contains("REFERENCES")
}

/// Each form of statement, column and type. A step may build on those before it.
const FORMS: [&str; 8] = [
    "CREATE SCHEMA shop DISPLAY 'The shop''s'; CREATE SCHEMA spare;
     CREATE TABLE people (id PKEY, name VARCHAR(40) NOT NULL UNIQUELY INDEXED, \"select\" TEXT DEFAULT 'it''s \\ 🙂',
        role ENUM(guest, admin DISPLAY 'Admin' ID 7) DEFAULT 'guest', INDEX (\"select\"(20), role));
     CREATE TABLE shop.kinds (a TINYINT, b SMALLINT UNSIGNED, c MEDIUMINT DEFAULT -4, d BIGINT UNSIGNED PRIMARY KEY,
        e TINYTEXT, f MEDIUMTEXT, g LONGTEXT, h BLOB, i TINYBLOB, j MEDIUMBLOB, k LONGBLOB, l CHAR(2) DEFAULT 'x',
        m BINARY(2), n VARBINARY(9) DEFAULT 'ab', o DECIMAL(9,3) DEFAULT 1.5, p BOOLEAN DEFAULT TRUE, q DOUBLE DEFAULT 2,
        r DATE DEFAULT '2020-01-02', s TIMESTAMP DEFAULT CURRENT_TIMESTAMP, t JSON DEFAULT '{\"a\":1}', u UUID,
        v TIME, w PERCENT, x MONEY DEFAULT 0, y ID REFERENCES people.id AS owner REVERSE kinds);",
    "UPSERT INTO people (id, name) VALUES (0, 'zero'), (1, 'ann'), (2, 'bob'), (3, 'cy');
     UPSERT INTO shop.kinds (d, y, h, o, p, t, v) VALUES (1, 1, X'00ff', 2.25, 0, '[1]', 4000000000);",
    "UPSERT INTO people (id, role) VALUES (2, 'admin'); DELETE FROM people WITH ID (3, 99);",
    "ALTER TABLE people (ADD boss ID REFERENCES people.id AS boss REVERSE staff, ADD age INTEGER NOT NULL DEFAULT 1,
        ADD UNIQUE INDEX (age, name), DROP INDEX (\"select\"(20), role), DROP \"select\");",
    "ALTER TABLE people (CHANGE name TO title VARCHAR(80) NOT NULL DEFAULT '?', CHANGE age TO age BIGINT UNSIGNED,
        CHANGE id TO number PKEY, RENAME TABLE shop.folk);",
    "ALTER TABLE shop.kinds (DROP a, DROP j, DROP m, DROP n, DROP t, DROP u, DROP s, CHANGE o TO o VARCHAR(20));",
    "DELETE FROM shop.kinds WITH ID (1); DROP TABLE shop.kinds; DROP SCHEMA spare;",
    "DROP TABLE shop.folk; DROP SCHEMA shop;",
];

/// Schema and rows, as the engine's tools and as instep see them.
fn state(repo: &Repo) -> String {
    let folk = if repo.db.kind == Kind::Postgres { "shop.folk" } else { "shop_folk" };
    let rows = ["people", folk]
        .map(|name| repo.db.try_sql(&format!("SELECT role FROM {name} ORDER BY 1")).unwrap_or_default());
    format!("{}\n{}\n{rows:?}", repo.db.dump(), repo.instep(&["schema"]).ok().stdout)
}

on_every_engine!(
    every_form_goes_up_and_down,
    a_file_written_on_one_engine_runs_on_the_others,
    a_relationship_has_a_foreign_key_while_it_can,
    a_table_made_in_sql_keeps_all_that_it_has,
    a_protected_database_refuses_what_it_could_not_reverse,
    the_rows_of_a_constants_table_count_as_schema
);

fn every_form_goes_up_and_down(kind: Kind) {
    let repo = started(kind);
    let mut states = Vec::new();
    for (number, ddl) in FORMS.iter().enumerate() {
        states.push(state(&repo));
        alter(&repo, &format!("step{number}"), ddl).ok();
    }
    for before in states.iter().rev() {
        repo.instep(&["step", "--down"]).ok().never_says("wrong");
        assert_eq!(state(&repo), *before);
    }
}

fn a_file_written_on_one_engine_runs_on_the_others(kind: Kind) {
    let repo = started(kind);
    alter(&repo, "all", &FORMS[..2].concat()).ok();
    alter(&repo, "rest", &FORMS[2..].concat()).ok();
    for other in [Kind::Sqlite, Kind::Postgres, Kind::Mariadb].into_iter().filter(|it| *it != kind && it.available()) {
        let db = Db::new(other);
        let step = |args: &[&str]| repo.instep(&[args, &["--database-url", db.url()]].concat());
        step(&["step", "--up"]).ok();
        step(&["step", "--up", "--destructive-force"]).ok();
    }
}

fn a_relationship_has_a_foreign_key_while_it_can(kind: Kind) {
    let repo = started(kind);
    alter(
        &repo,
        "a",
        "CREATE TABLE users (id PKEY); UPSERT INTO users (id) VALUES (1);
            CREATE TABLE posts (id PKEY, author ID REFERENCES users.id WITHOUT INDEX AS author REVERSE posts);
            UPSERT INTO posts (id, author) VALUES (1, 1), (2, 5);",
    )
    .ok();
    assert!(!has_foreign_key(&repo));
    alter(&repo, "b", "ALTER TABLE posts (ADD INDEX (author));").exits(1).says("1 row whose author is no id of users");
    for (ddl, has_key) in [
        ("DELETE FROM posts WITH ID (2); ALTER TABLE posts (ADD INDEX (author));", true),
        ("ALTER TABLE users (CHANGE id TO id BIGINT UNSIGNED);", false),
        (
            "ALTER TABLE posts (CHANGE author TO author BIGINT UNSIGNED REFERENCES users.id AS author REVERSE posts);",
            true,
        ),
        ("ALTER TABLE users (RENAME TABLE people); ALTER TABLE posts (RENAME TABLE notes);", true),
        ("ALTER TABLE notes (DROP INDEX (author));", false),
    ] {
        alter(&repo, "c", ddl).ok();
        assert_eq!(has_foreign_key(&repo), has_key, "{ddl}");
    }
    alter(&repo, "d", "DROP TABLE people;").exits(1).says("people is referenced by notes.author");
    assert_eq!(repo.db.sql("INSERT INTO people (id) VALUES (9); SELECT author FROM notes"), "1");
    assert!(repo.db.try_sql("INSERT INTO people (id) VALUES (-1)").is_err());

    // Metadata follows a rename that SQL makes.
    repo.migration(
        "99990101000000_sql",
        "ALTER TABLE people RENAME TO folk; ALTER TABLE notes RENAME COLUMN author TO writer;",
        "",
    );
    repo.instep(&["load"]).ok();
    let wanted = json!([{ "name": "author", "reverse": "posts", "from": { "table": "notes", "columns": ["writer"] },
            "to": { "table": "folk", "columns": ["id"] }, "foreign_key": null }]);
    assert_eq!(table(&repo, "notes")["relationships"], wanted);
    repo.instep(&["schema", "--mermaid"]).ok().says("folk |o..o{ notes : \"author / posts\"");
    repo.instep(&["verify"]).ok();
}

fn a_table_made_in_sql_keeps_all_that_it_has(kind: Kind) {
    let repo = started(kind);
    let trigger = match kind {
        Kind::Sqlite => "CREATE TRIGGER t AFTER INSERT ON a BEGIN INSERT INTO log VALUES (1); END;",
        Kind::Mariadb => "CREATE TRIGGER t AFTER INSERT ON a FOR EACH ROW INSERT INTO log VALUES (1);",
        Kind::Postgres => "CREATE RULE t AS ON INSERT TO a DO ALSO INSERT INTO log VALUES (1);",
    };
    repo.migration(
        "1_sql",
        &format!(
            "CREATE TABLE log (n INT);
            CREATE TABLE a (id INT PRIMARY KEY, code VARCHAR(5) UNIQUE, n INT CHECK (n < 9), old INT, UNIQUE (n, old));
            CREATE TABLE b (a_id INT, note TEXT, FOREIGN KEY (a_id) REFERENCES a (id) ON DELETE CASCADE); {trigger}
            CREATE VIEW v AS SELECT note FROM b;"
        ),
        "",
    );
    repo.instep(&["load"]).ok();
    repo.db.sql("INSERT INTO a VALUES (1, 'x', 2, 3); INSERT INTO b VALUES (1, 'kept')");
    let before = repo.db.dump();
    alter(
        &repo,
        "change",
        "ALTER TABLE a (DROP old, DROP UNIQUE INDEX (code), CHANGE n TO m SMALLINT NOT NULL,
            CHANGE id TO id BIGINT); ALTER TABLE b (CHANGE a_id TO a_id BIGINT);",
    )
    .ok()
    .says("shelved 1 value of a.old");
    assert!(has_foreign_key(&repo) && repo.db.try_sql("INSERT INTO a VALUES (3, 'y', 9)").is_err());
    assert_eq!(
        repo.db.sql("INSERT INTO a VALUES (2, 'x', 2); DELETE FROM a WHERE id = 2; SELECT count(*) FROM log"),
        "2"
    );
    assert_eq!(repo.db.sql("SELECT note FROM v"), "kept");
    alter(&repo, "bad", "ALTER TABLE a (CHANGE code TO word TEXT, ADD must TEXT NOT NULL);")
        .exits(1)
        .says("column 42: a has 1 row");
    alter(&repo, "bad", "ALTER TABLE b (DROP note);").exits(1).says("v uses b.note");
    repo.instep(&["step", "--down"]).ok();
    assert_eq!((repo.db.dump(), repo.db.sql("SELECT old FROM a WHERE code = 'x' AND n = 2")), (before, "3".to_owned()));
}

fn a_protected_database_refuses_what_it_could_not_reverse(kind: Kind) {
    let repo = started(kind);
    alter(
        &repo,
        "a",
        "CREATE TABLE t (id PKEY, a TEXT, b INTEGER); UPSERT INTO t (id, a, b) VALUES (1, 'x', 1), (2, 'y', 2);",
    )
    .ok();
    let live = Db::new(kind);
    let on_live = |args: &[&str]| repo.instep(&[args, &["--database-url", live.url()]].concat());
    on_live(&["load", "--dry-run"]).ok().says("CREATE TABLE").says("INSERT INTO").never_says("could not");
    on_live(&["load"]).ok();
    alter(&repo, "b", "UPSERT INTO t (id, a) VALUES (1, 'new'), (3, 'z'); DELETE FROM t WITH ID (2);").ok();
    on_live(&["load", "--dry-run"]).ok().says("UPDATE");
    live.sql("UPDATE t SET a = 'theirs' WHERE id = 1");
    on_live(&["load"]).exits(1).says("the row of t with id 1 differs from its record");
    live.sql("UPDATE t SET a = 'x' WHERE id = 1");
    on_live(&["load"]).ok();
    on_live(&["step", "--down"]).ok();
    assert_eq!(live.sql("SELECT a FROM t ORDER BY id"), "x\ny");

    alter(&repo, "c", "ALTER TABLE t (DROP b, RENAME TABLE u);").ok();
    on_live(&["load"]).exits(1).says("column t.b: 2 rows");
    let file = files(&repo).pop().unwrap();
    repo.write(&file, repo.read(&file).replace("\"INTEGER\"", "\"BIGINT\""));
    on_live(&["load", "--destructive-force"]).exits(1).says("t.b differs from its record").says("+ b INTEGER");
    // On MariaDB the migration before it has committed.
    assert_eq!(live.sql("SELECT a FROM t ORDER BY id"), kind.pick(["x\ny", "x\ny", "new\nz"]));
}

fn the_rows_of_a_constants_table_count_as_schema(kind: Kind) {
    let repo = started(kind);
    repo.migration(
        "1_a",
        "CREATE TABLE states (id INT PRIMARY KEY, name VARCHAR(9), at TIMESTAMP DEFAULT CURRENT_TIMESTAMP);
            INSERT INTO states (id, name) VALUES (1, 'new');",
        "",
    );
    repo.instep(&["load"]).ok();
    repo.write("instep.toml", "constants = [\"states\"]\n");
    repo.instep(&["verify"]).ok();
    repo.commit("States");
    repo.migration("2_b", "INSERT INTO states (id, name) VALUES (2, 'paid');", "UPDATE states SET name = 'wrong';");
    repo.instep(&["load"]).ok();
    assert_eq!(table(&repo, "states")["version"], 2);
    repo.instep(&["diff", "HEAD"]).ok().says("VALUES (2, 'paid')");
    repo.db.sql("UPDATE states SET name = 'by hand' WHERE id = 1");
    repo.instep(&["verify"]).exits(4).says("(1, 'by hand')");
    repo.db.sql("UPDATE states SET name = 'new' WHERE id = 1");
    repo.instep(&["step", "--down"]).ok();
    assert_eq!(repo.db.sql("SELECT name FROM states"), "new");
    repo.instep(&["step", "--down"]).ok();
    repo.instep(&["load"]).ok();
    repo.instep(&["verify"]).ok();
}

#[test]
fn an_unsaved_migration_outlives_every_sync_until_it_is_saved() {
    let repo = started(Kind::Sqlite);
    repo.git(&["switch", "-qc", "topic"]);
    alter(&repo, "a", "CREATE TABLE a (id PKEY);").ok();
    repo.commit("A");
    let mut command = repo.instep_command();
    Run::with_input(command.args(["alter", "b", "--no-save"]), "CREATE TABLE b (id PKEY);").ok().says("not saved");
    assert_eq!(files(&repo).len(), 1);
    repo.git(&["switch", "-q", "main"]);
    repo.instep(&["load", "--common-prefix"]).ok();
    assert!(repo.db.has_table("b") && !repo.db.has_table("a"));
    repo.instep(&["status"]).ok().says("waits for `instep save`").never_says("not in step");

    repo.git(&["switch", "-q", "topic"]);
    repo.instep(&["alter", "c", "--no-save", "ALTER TABLE a (ADD n INTEGER);"]).ok();
    repo.git(&["switch", "-q", "main"]).says("is not saved");
    assert!(repo.db.has_column("a", "n"));
    repo.git(&["switch", "-q", "topic"]);
    repo.instep(&["save"]).ok();
    assert_eq!(files(&repo).len(), 3);
    repo.commit("B and C");
    repo.git(&["switch", "-q", "main"]);
    assert!(!repo.db.has_table("b"));
}

#[test]
fn bad_input_changes_nothing_and_says_where() {
    let repo = started(Kind::Sqlite);
    alter(&repo, "a", "CREATE TABLE t (id PKEY, state ENUM(on, off DISPLAY 'Off'));").ok();
    let before = repo.db.dump();
    alter(&repo, "b", "DROP TABLE t;\nCREATE TABLE u (id PKEY").exits(1).says("line 2, column 24: expected").says("^");
    alter(&repo, "b", "ALTER TABLE t (DROP stat);").exits(1).says("did you mean state?");
    alter(&repo, "b", "CREATE TABLE u (id PKEY); CREATE TABLE T (id PKEY);")
        .exits(1)
        .says("column 27: the table t exists");
    assert_eq!((repo.db.dump(), files(&repo).len()), (before, 1));
    let options = json!([{ "name": "on", "id": 1 }, { "name": "off", "id": 2, "display": "Off" }]);
    assert_eq!(table(&repo, "t")["columns"][1]["options"], options);

    for (operation, fault) in [
        (r#""op": "add_colum""#, "line 3: operations[0].op: unknown operation"),
        (
            "\"op\": \"add_column\", \"table\": \"t\",\n\"column\": {\"name\": \"a\", \"type\": \"TXT\"}",
            "line 4: operations[0].column.type: unknown type",
        ),
        (
            "\"op\": \"add_index\", \"table\": \"t\", \"index\": {\"columns\": [\"a\"],\n\"uniq\": true}",
            "line 4: operations[0].index.uniq: unknown field",
        ),
        (r#""op": "rename_table", "table": "t""#, "line 2: operations[0]: missing field `to`"),
        (r#""op": "sql", "up": "A", "up": "B""#, "line 3: operations[0].up: duplicate field"),
    ] {
        repo.write("migrations/99990101000000_bad.json", format!("{{\"operations\": [\n{{\n{operation}}}]}}"));
        repo.instep(&["load"]).exits(1).says(fault);
    }
}

#[test]
fn the_json_schema_has_each_operation_with_its_fields() {
    let schema: Value = serde_json::from_str(include_str!("../../docs/migration.schema.json")).unwrap();
    let repo = started(Kind::Sqlite);
    repo.write("migrations/1_a.json", include_str!("../../examples/operations.json"));
    repo.instep(&["load"]).ok();
    let example: Value = serde_json::from_str(&repo.read("migrations/1_a.json")).unwrap();
    for name in instep::internals::schema::Edit::NAMES.into_iter().chain(["sql"]) {
        let operation = example["operations"].as_array().unwrap().iter().find(|it| it["op"] == name).expect(name);
        let described = &schema["$defs"][name];
        assert!(
            operation.as_object().unwrap().keys().all(|field| described["properties"].get(field).is_some()),
            "{name}"
        );
        assert!(
            described["required"].as_array().unwrap().iter().all(|it| operation.get(it.as_str().unwrap()).is_some())
        );
    }
}

fn a_row_is_the_same_row_when_its_key_changes_type(kind: Kind) {
    let repo = started(kind);
    alter(&repo, "start", "CREATE TABLE t (id PKEY, v TEXT)").ok();
    repo.db.sql("INSERT INTO t VALUES (1, 'a'), (2, 'b'), (3, 'c');");
    alter(&repo, "text", "ALTER TABLE t (CHANGE id TO id VARCHAR(9) PRIMARY KEY)").ok().never_says("shel");
    alter(&repo, "number", "ALTER TABLE t (CHANGE id TO id BIGINT PRIMARY KEY)").ok().never_says("shel");
    repo.db.sql("UPDATE t SET v = 'new' WHERE id = 1; DELETE FROM t WHERE id = 2;");
    for command in [&["step", "--down"][..], &["step", "--down"], &["load"]] {
        let run = repo.instep(command).ok();
        assert_eq!(repo.db.sql("SELECT id, v FROM t ORDER BY id;"), "1|new\n3|c");
        run.never_says("shel");
    }
    let before = repo.db.dump();
    alter(&repo, "misfit", "ALTER TABLE t (CHANGE v TO v INTEGER)").exits(1);
    assert_eq!(repo.db.dump(), before);
}
on_every_engine!(a_row_is_the_same_row_when_its_key_changes_type);
