//! Connections, the run lock and scripts.

use std::fs;
use std::time::Duration;

use instep::ErrorKind;
use instep::internals::engine::{self, Access, Mode, Options, Value};

use super::{database, migrate, open};
use crate::support::{Db, Kind};

const FAMILY: &str = "CREATE TABLE p (id INTEGER PRIMARY KEY); CREATE TABLE c (p REFERENCES p ON DELETE CASCADE);
    INSERT INTO p VALUES (1), (2); INSERT INTO c VALUES (1), (1), (2);";
const REBUILD: &str = "CREATE TABLE q (id INTEGER PRIMARY KEY, b); INSERT INTO q (id) SELECT id FROM p;
    DROP TABLE p; ALTER TABLE q RENAME TO p;";

fn with_session(sql: &str) -> Options {
    Options { session_sql: Some(sql.to_owned()), ..Options::default() }
}

/// How many files are in the database's folder.
fn files(db: &Db) -> usize {
    fs::read_dir(db.database_url().file().unwrap().parent().unwrap()).unwrap().count()
}

#[test]
fn a_reader_creates_and_writes_nothing() {
    let db = Db::missing(Kind::Sqlite);
    let read = || engine::connect(&db.database_url(), &Options::default(), Access::Read);
    assert_eq!(read().err().unwrap().kind(), ErrorKind::NoDatabase);
    assert_eq!(files(&db), 0);

    db.sql("PRAGMA journal_mode = WAL; CREATE TABLE t (a);");
    let mut reader = read().unwrap();
    assert_eq!(reader.inspect().unwrap().objects.len(), 1);
    assert_eq!(reader.lock_holder().unwrap(), None);
    assert!(reader.query("INSERT INTO t VALUES (1)", &[]).is_err());
    drop(reader);
    assert_eq!(files(&db), 1);

    fs::write(db.database_url().file().unwrap(), "name,price\n".repeat(100)).unwrap();
    assert!(read().err().unwrap().message().contains("is not a SQLite database"));
}

#[test]
fn the_run_lock_names_its_holder_and_goes_with_it() {
    let (db, mut first) = database(FAMILY);
    let mut second = open(&db, &Options::default());
    let left_behind = format!("{}-instep-lock", first.identity().unwrap());
    fs::write(left_behind, "a process that was killed").unwrap();
    assert_eq!(second.lock_holder().unwrap(), None);
    assert_eq!(first.try_lock("first").unwrap(), None);
    assert_eq!(second.try_lock("second").unwrap().as_deref(), Some("first"));
    assert_eq!(second.lock_holder().unwrap().as_deref(), Some("first"));
    drop(first);
    assert_eq!(files(&db), 1);
    assert_eq!(second.try_lock("second").unwrap(), None);
}

#[test]
fn errors_have_their_kind_and_place() {
    let (db, mut engine) = database(FAMILY);
    assert_eq!(migrate(&mut *engine, "SELECT 1 FROM p WHERE nope").unwrap_err().offset(), Some(22));
    for script in ["INSERT INTO p VALUES (1)", "INSERT INTO p VALUES ('x')", "ALTER TABLE p ADD a NOT NULL"] {
        assert_eq!(migrate(&mut *engine, script).unwrap_err().kind(), ErrorKind::Data, "{script}");
    }
    engine.begin().unwrap();
    assert_eq!(engine.query("VACUUM", &[]).unwrap_err().kind(), ErrorKind::NeedsAutocommit);
    let mut other = open(&db, &Options { lock_timeout: Some(Duration::ZERO), ..Options::default() });
    assert_eq!(other.begin().unwrap_err().kind(), ErrorKind::Locked);
}

#[test]
fn a_rebuild_never_empties_children() {
    let on = "PRAGMA foreign_keys = ON;";
    for (session, script, mode) in [
        ("", format!("PRAGMA foreign_keys = OFF; BEGIN; {REBUILD} COMMIT; {on}"), Mode::Shared),
        (on, format!("BEGIN; PRAGMA foreign_keys = OFF; {REBUILD} COMMIT;"), Mode::Shared),
        (on, format!("BEGIN; {REBUILD} COMMIT; VACUUM;"), Mode::Autocommit),
    ] {
        let (db, _) = database(FAMILY);
        assert_eq!(migrate(&mut *open(&db, &with_session(session)), &script).unwrap(), mode, "{script}");
        assert_eq!(db.sql("SELECT count(*) FROM c;"), "3", "{script}");
    }
}

#[test]
fn a_script_that_turns_keys_on_cascades_and_the_next_does_not() {
    let (db, mut engine) = database(FAMILY);
    assert_eq!(
        migrate(&mut *engine, "PRAGMA foreign_keys = ON; DELETE FROM p WHERE id = 2").unwrap(),
        Mode::Autocommit
    );
    assert_eq!(db.sql("SELECT count(*) FROM c;"), "2");
    let error = migrate(&mut *engine, "DELETE FROM p").unwrap_err();
    assert_eq!(error.message(), "a foreign key is broken: 2 rows of c with no row in p");
}

#[test]
fn only_new_orphans_fail_a_script() {
    let (_db, mut engine) = database(&format!(
        "{FAMILY} INSERT INTO c VALUES (9); CREATE TABLE lost (a REFERENCES missing);
         CREATE TABLE mismatch (a REFERENCES c (p)); CREATE TABLE log (a);
         CREATE TRIGGER spoil AFTER INSERT ON log BEGIN INSERT INTO c VALUES (8); END;"
    ));
    migrate(&mut *engine, "INSERT INTO lost VALUES (1); INSERT INTO mismatch VALUES (1); INSERT INTO c VALUES (1)")
        .unwrap();
    migrate(&mut *engine, "ALTER TABLE c RENAME TO d; ALTER TABLE p RENAME TO q").unwrap();
    for script in ["INSERT INTO log VALUES (1)", "ALTER TABLE q ADD other REFERENCES q DEFAULT 7"] {
        assert_eq!(migrate(&mut *engine, script).unwrap_err().kind(), ErrorKind::Data, "{script}");
    }
}

#[test]
fn nothing_of_a_scripts_session_reaches_the_next() {
    let (_db, mut engine) = database(FAMILY);
    let probe = "SELECT 'a' LIKE 'A', (SELECT count(*) FROM temp.sqlite_master), *,
        (SELECT count(*) FROM pragma_database_list WHERE seq > 1)
        FROM pragma_legacy_alter_table, pragma_foreign_keys, pragma_synchronous, pragma_journal_mode, pragma_query_only";
    let before = engine.query(probe, &[]).unwrap();
    let script = "PRAGMA legacy_alter_table = 1; PRAGMA case_sensitive_like(true); PRAGMA synchronous = OFF;
        PRAGMA temp_store = MEMORY; CREATE TEMP TABLE a (x UNIQUE); CREATE TEMP VIEW b AS SELECT 1;
        CREATE VIRTUAL TABLE temp.s USING fts5(x); CREATE TEMP TRIGGER g AFTER INSERT ON p BEGIN SELECT 1; END;
        PRAGMA foreign_keys = ON; PRAGMA query_only = ON;";
    for (start, mode) in [("", Mode::Shared), ("PRAGMA journal_mode = OFF; ATTACH '' AS x;", Mode::Autocommit)] {
        assert_eq!(migrate(&mut *engine, &format!("{start}{script}")).unwrap(), mode);
        assert_eq!(engine.query(probe, &[]).unwrap(), before);
    }
}

#[test]
fn session_sql_can_choose_wal() {
    let (db, _) = database(FAMILY);
    let mut engine = open(&db, &with_session("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL"));
    assert_eq!(migrate(&mut *engine, "CREATE TABLE t (a)").unwrap(), Mode::Shared);
    assert_eq!(db.sql("PRAGMA journal_mode;"), "wal");
}

#[test]
fn a_scratch_database_reaches_no_file() {
    let db = Db::missing(Kind::Sqlite);
    let url = db.database_url();
    let path = url.file().unwrap().display();
    let mut scratch = engine::scratch(&url, &Options::default()).unwrap();
    migrate(&mut *scratch, "CREATE TABLE t (a); ATTACH ':memory:' AS m; VACUUM").unwrap();
    for script in
        [format!("ATTACH '{path}' AS x"), format!("ATTACH '{path}' || '' AS x"), format!("VACUUM INTO '{path}'")]
    {
        assert_eq!(migrate(&mut *scratch, &script).unwrap_err().kind(), ErrorKind::Refused, "{script}");
    }
    assert_eq!(files(&db), 0);
}

#[test]
fn functions_give_what_the_client_gives() {
    let (db, mut engine) = database("");
    let calls = [
        "ceil(1.2)",
        "floor(3)",
        "trunc('-2.5')",
        "floor('x')",
        "pow(2, 10)",
        "sqrt(-1)",
        "ln(0)",
        "log(2, 8)",
        "log(1, 8)",
        "mod(7, 4)",
        "round(pi(), 3)",
        "json_extract('[4]', '$[0]')",
        "\"text\"",
    ];
    for call in calls {
        let sql = format!("SELECT quote({call});");
        assert_eq!(engine.query(&sql, &[]).unwrap(), [[Value::Text(db.sql(&sql))]], "{call}");
    }
}
