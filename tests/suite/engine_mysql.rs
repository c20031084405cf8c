//! The engine for MariaDB and MySQL, judged by the server's own client and dump tool.

use std::time::Duration;

use instep::internals::engine::{self, Access, Engine, Options, Row, Value};
use instep::internals::schema::{Catalog, Key, Kind as Of, Object, Rename};
use instep::internals::sql::{Dialect, split};
use instep::{ErrorKind, Result};

use crate::support::{Db, Kind};

macro_rules! database {
    () => {
        if Kind::Mariadb.available() { Db::new(Kind::Mariadb) } else { return }
    };
}

fn open(db: &Db) -> Box<dyn Engine> {
    open_with(db, Options::default())
}

fn open_with(db: &Db, options: Options) -> Box<dyn Engine> {
    engine::connect(&db.database_url(), &options, Access::Write).unwrap()
}

fn flavour(sql: &str) -> String {
    Kind::Mariadb.flavour(sql)
}

fn name_of(db: &Db) -> &str {
    &db.name
}

fn run(engine: &mut dyn Engine, sql: &str) -> Result<()> {
    let statements = split(sql, Dialect::Mysql)?;
    engine.start_script(&statements)?;
    let outcome =
        statements.iter().try_for_each(|statement| engine.run(statement)).and_then(|()| engine.check_script());
    if outcome.is_err() {
        engine.rollback()?;
    }
    engine.end_script().and(outcome)
}

fn dumps(catalog: &Catalog) -> String {
    catalog.iter().map(Object::dump).collect()
}

/// Takes the database to `target`, and returns the statements that did it.
fn go(engine: &mut dyn Engine, target: &Catalog) -> String {
    let live = engine.inspect().unwrap();
    let ddl = engine.ddl(&live, target).unwrap();
    let text = ddl.join(";\n");
    engine.apply(&ddl).unwrap_or_else(|error| panic!("{error}\nin\n{text}"));
    assert_eq!(dumps(&engine.inspect().unwrap()), dumps(target), "after\n{text}");
    text
}

fn table(engine: &mut dyn Engine, name: &str) -> (Object, Vec<String>) {
    let table = engine.inspect().unwrap().get(&Key::new(Of::Table, name)).unwrap().clone();
    let columns = table.columns().iter().filter(|column| !column.generated).map(|column| column.name.clone()).collect();
    (table, columns)
}

fn scan(engine: &mut dyn Engine, table: &Object, columns: &[String]) -> Vec<Row> {
    let mut rows = Vec::new();
    let mut keep = |row| {
        rows.push(row);
        Ok(())
    };
    engine.scan(table, columns, None, &mut keep).unwrap();
    rows
}

fn round_trip(case: &str) {
    let db = database!();
    let case = case.replace("$DB", name_of(&db));
    let (setup, migration) = case.split_once('\n').unwrap().1.split_once("-- then").unwrap();
    let engine = &mut *open(&db);
    db.sql(setup);
    let (before, native_before) = (engine.inspect().unwrap(), db.dump());
    run(engine, migration).unwrap();
    let (after, native_after) = (engine.inspect().unwrap(), db.dump());
    let quick = engine.reinspect(&before, &split(migration, Dialect::Mysql).unwrap()).unwrap();
    assert_eq!((&quick.objects, &quick.uncovered), (&after.objects, &after.uncovered));
    assert!(!dumps(&before).contains(name_of(&db)) && !dumps(&before).contains("DEFINER="));
    assert_ne!(native_before, native_after);

    let reach = |engine: &mut dyn Engine, target: &Catalog, native: &str| {
        let ddl = go(engine, target);
        assert_eq!(db.dump(), native, "after\n{ddl}");
    };
    reach(engine, &before, &native_before);
    reach(engine, &after, &native_after);
    reach(engine, &before, &native_before);
    run(engine, migration).unwrap();
    assert_eq!(db.dump(), native_after, "the migration does something else after an undo");
    reach(engine, &Catalog::default(), "");
    reach(engine, &before, &native_before);
}

#[test]
fn ddl_goes_both_ways() {
    let (all, other) = (flavour(include_str!("engine_mysql/changes.sql")), flavour("[⟦MySQL¦MariaDB⟧]\n"));
    let cases = all.split("-- case: ").skip(1).filter(|case| !case.contains(&other));
    let failed = cases.filter(|case| std::panic::catch_unwind(|| round_trip(case)).is_err());
    assert_eq!(failed.filter_map(|case| case.lines().next()).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn every_type_comes_back_exactly() {
    let db = database!();
    db.sql(&flavour(
        r"SET sql_mode = 'NO_AUTO_VALUE_ON_ZERO', time_zone = '+05:00';
        CREATE TABLE t (id int AUTO_INCREMENT, f float, f2 float(7,2), d double, n decimal(65,30), b bit(64), u bigint unsigned,
          z int(5) zerofill, y year, bl blob, bi binary(3), l varchar(9) CHARSET latin1, j varchar(9) CHARSET cp932,
          w text CHARSET utf16, s text, g geometry, js json, e enum('2','1',''), st set('a','b'), dt datetime(6), da date, ti time(3),
          ts timestamp(6) NULL ON UPDATE now(6), uu ⟦uuid¦char(36)⟧, ip ⟦inet6¦json⟧, h int INVISIBLE, v int AS (⟦id¦z⟧ + 1), KEY (id));
        INSERT INTO t (id, f, f2, d, n, b, u, z, y, bl, bi, l, j, w, s, g, js, e, st, dt, da, ti, ts, uu, ip, h) VALUES
          (0, 1.2345678, 1.1, 0.1e0 + 0.2e0, '12345678901234567890123456789012345.000000000000000000000000000001', ~0, ~0, 7, 0,
           x'00ff5c27', x'01', x'81e9', x'ed40', '😀', 'a\\''\0😀 ', ST_GeomFromText('POINT(1 2)', 4326), '{ }', '1', 'a,b',
           '0000-00-00', '2020-00-00', '-838:59:59.5', '2020-10-25 02:30:00.000001', uuid(), ⟦'::1'¦JSON_ARRAY(0.1e0 + 0.2e0, 1.0, ~0, '😀')⟧, 3),
          (1, 3.402823466e38, -1, 5e-324, -1, 1, 0, 0, 2155, '', '', '', 'あ', '', '', NULL, 'null', '', '',
           '9999-12-31 23:59:59.999999', '0000-00-00', 0, 0, NULL, NULL, NULL);
        INSERT INTO t (id, s) VALUES (5, 'a'), (5, 'A'), (5, 'a ');",
    ));
    let engine = &mut *open(&db);
    let (t, columns) = table(engine, "t");
    let checksum = || db.sql("CHECKSUM TABLE t");
    let (rows, before) = (scan(engine, &t, &columns), checksum());
    for (gone, row) in rows.iter().enumerate() {
        engine.delete(&t, &columns, std::slice::from_ref(row)).unwrap();
        assert_eq!(scan(engine, &t, &columns), rows[gone + 1..]);
    }
    engine.insert(&t, &columns, &rows).unwrap();
    assert_eq!((scan(engine, &t, &columns), checksum()), (rows, before));
}

#[test]
fn a_row_as_long_as_a_packet_comes_back() {
    let db = database!();
    db.sql("CREATE TABLE t (b longblob); INSERT INTO t VALUES (REPEAT(x'fe00', LEAST(@@max_allowed_packet, 1 << 24) * 0.3))");
    let engine = &mut *open(&db);
    let (t, columns) = table(engine, "t");
    let rows = scan(engine, &t, &columns);
    engine.insert(&t, &columns, &rows).unwrap();
    assert_eq!(db.sql("SELECT CONCAT(COUNT(*), COUNT(DISTINCT MD5(b))) FROM t").trim(), "21");
}

#[test]
fn insert_is_all_or_nothing() {
    let db = database!();
    let engine = &mut *open(&db);
    for (storage, in_transaction) in [("InnoDB", false), ("InnoDB", true), ("MyISAM", false)] {
        db.sql(&format!(
            "DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, s varchar(2) CHARSET latin1 CHECK (s <> 'no'), n decimal(3,1),
               d datetime, e enum('a','b'), ts timestamp NOT NULL) ENGINE={storage}"
        ));
        let (t, columns) = table(engine, "t");
        let good = |id: i64| vec![id.into(), "a".into(), "1.50".into(), Value::Null, "a".into(), "2020-01-01".into()];
        if in_transaction {
            engine.begin().unwrap();
        }
        engine.insert(&t, &columns, &[good(1)]).unwrap();
        let texts = [
            (0, "1"),
            (0, "3.5"),
            (1, "abc"),
            (1, "😀"),
            (1, "no"),
            (2, "1.55"),
            (3, "2020-01-01 00:00:00.5"),
            (4, "c"),
            (4, "2"),
        ];
        for (at, value) in texts.map(|(at, text)| (at, text.into())).into_iter().chain([(5, Value::Null)]) {
            let mut bad = good(3);
            bad[at] = value;
            let outcome = engine.insert(&t, &columns, &[good(2), bad.clone()]);
            assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Data), "{storage} {bad:?}");
        }
        engine.commit().unwrap();
        assert_eq!(db.sql("SELECT id FROM t").trim(), "1");
    }
}

#[test]
fn counters_survive_and_only_rise() {
    let db = database!();
    db.sql(&flavour("CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY); INSERT INTO t VALUES (41); ⟦CREATE SEQUENCE s NOCACHE; DO NEXTVAL(s)⟧"));
    let engine = &mut *open(&db);
    let catalog = engine.inspect().unwrap();
    engine.clear(catalog.tables().next().unwrap(), None).unwrap();
    for object in catalog.iter() {
        let (name, next) = if object.key.kind == Of::Sequence { ("", 2) } else { ("id", 42) };
        for (floor, expected) in [(1, next), (100, 100), (50, 100)] {
            engine.raise_counters(object, &[(name.to_owned(), floor)].into()).unwrap();
            assert_eq!(engine.counters(object).unwrap()[name], expected);
        }
    }
}

#[test]
fn a_script_gets_the_clients_session_and_leaves_nothing() {
    let db = database!();
    let engine = &mut *open(&db);
    let session = "CONCAT_WS(' ', @@sql_mode, @@time_zone, @@collation_connection, @@foreign_key_checks, @@autocommit, DATABASE())";
    run(engine, "CREATE TABLE position (s text)").unwrap();
    engine.inspect().unwrap();
    run(engine, &format!("INSERT INTO position SELECT {session}")).unwrap();
    let spoiler = "SET NAMES latin1, sql_mode = 'ANSI', @x = 1, autocommit = 0; CREATE TEMPORARY TABLE tmp (a int);
                   LOCK TABLES position WRITE; USE information_schema";
    run(engine, spoiler).unwrap();
    run(engine, &format!("CREATE TEMPORARY TABLE tmp (a int); INSERT INTO position SELECT COALESCE(@x, {session})"))
        .unwrap();
    assert_eq!(db.sql("SELECT DISTINCT BINARY s FROM position"), db.sql(&format!("SELECT {session}")));

    let values = [
        "it's \\ ? 😀".into(),
        "".into(),
        Value::Blob(vec![b'a'; 1 << 20]),
        Value::Null,
        (-1).into(),
        Value::Real(0.1),
    ];
    assert_eq!(engine.query("SELECT ?, ?, ?, ?, ?, ? FROM DUAL WHERE '?' <> ''", &values).unwrap(), [values]);
    assert_eq!(run(engine, "SELECT 1,\n2 FROM FROM x").unwrap_err().offset(), Some(17));
}

#[test]
fn locks_name_their_holder() {
    let db = database!();
    db.sql("CREATE TABLE t (a int)");
    let (mut first, mut second) =
        (open(&db), open_with(&db, Options { lock_timeout: Some(Duration::from_secs(1)), ..Options::default() }));
    assert_eq!(first.try_lock("first").unwrap(), None);
    run(&mut *first, "SET @x = 1").unwrap();
    assert!(second.try_lock("second").unwrap().unwrap().contains(&format!("process {} ", std::process::id())));
    let id = first.query("SELECT CONNECTION_ID()", &[]).unwrap()[0][0].as_int().unwrap();
    first.begin().unwrap();
    first.query("SELECT * FROM t", &[]).unwrap();
    let error = run(&mut *second, "DROP TABLE t").unwrap_err();
    assert!(error.kind() == ErrorKind::Locked && error.to_string().contains(&format!("session {id} ")), "{error}");
    drop(first);
    assert_eq!((second.lock_holder().unwrap(), second.try_lock("second").unwrap()), (None, None));
}

#[test]
fn a_scratch_database_keeps_scripts_inside() {
    let (db, other) = (database!(), database!());
    let (app, elsewhere) = (name_of(&db), name_of(&other));
    db.sql("ALTER DATABASE CHARACTER SET latin2");
    other.sql("CREATE TABLE t (a int)");
    let mut scratch = engine::scratch(&db.database_url(), &Options::default()).unwrap();
    let script = flavour(&format!(
        "CREATE DATABASE IF NOT EXISTS {app} CHARACTER SET ascii; USE `{app}`;
         CREATE TABLE early (a text); ALTER DATABASE CHARACTER SET latin1;
         CREATE TABLE {app}.t (a int, password text CHARACTER SET ascii, global int);
         UPDATE t SET password = 'x', global = 1; ALTER TABLE t ADD user int; ALTER TABLE t DROP user;
         SET @s = CONCAT('CREATE TABLE ', '{app}', '.u (a int)'); PREPARE s FROM @s; EXECUTE s;
         ⟦CREATE PROCEDURE p(d text) EXECUTE IMMEDIATE CONCAT('CREATE TABLE ', d, '.v (a int)'); CALL p('{app}');⟧
         CREATE TRIGGER x AFTER INSERT ON t FOR EACH ROW INSERT INTO `{app}`.u VALUES (1); INSERT INTO t (a) VALUES (1);"
    ));
    run(&mut *scratch, &script).unwrap();
    assert_eq!(db.dump(), "");
    db.sql(&script);
    assert_eq!(scratch.inspect().unwrap().objects, open(&db).inspect().unwrap().objects);

    // Each of these would fail if it were sent.
    for skipped in [
        "GRANT nothing",
        "CREATE USER",
        "SET GLOBAL no_such = 1",
        "SET @a = 1, @@global.no_such = 1",
        "⟦EXECUTE IMMEDIATE 'DROP ROLE'¦DROP ROLE⟧",
    ] {
        run(&mut *scratch, &flavour(skipped)).unwrap();
    }
    for refused in [
        format!("USE {elsewhere}"),
        format!("/*!50001 DROP TABLE u, {elsewhere}.t */"),
        format!("UPDATE u {elsewhere}, {elsewhere}.t SET t.a = 1"),
        format!("EXECUTE IMMEDIATE CONCAT('DROP TABLE ', '{elsewhere}', '.t')"),
        format!("CREATE PROCEDURE q() BEGIN DROP DATABASE {elsewhere}; END"),
        "CREATE PROCEDURE q() SET GLOBAL no_such = 1".to_owned(),
    ] {
        assert_eq!(run(&mut *scratch, &refused).map_err(|error| error.kind()), Err(ErrorKind::Refused), "{refused}");
    }

    let name = scratch.query("SELECT DATABASE()", &[]).unwrap()[0][0].as_str().unwrap().to_owned();
    let stale = format!("_instep_scratch_{:016x}", fastrand::u64(..));
    let exists = |name: &str| !db.sql(&format!("SHOW DATABASES LIKE '{name}'")).is_empty();
    db.sql(&format!("CREATE DATABASE {stale}"));
    drop(engine::scratch(&db.database_url(), &Options::default()).unwrap());
    assert!(exists(&name) && !exists(&stale));
    drop(scratch);
    assert!(!exists(&name));
}

#[test]
fn a_confined_script_reaches_no_file() {
    let db = database!();
    let engine = &mut *open_with(&db, Options { confined: true, ..Options::default() });
    let folder = tempfile::tempdir().unwrap();
    for sql in [
        "SELECT 1 INTO /**/ OUTFILE 'FILE'",
        "SELECT `load_file`('FILE')",
        "LOAD DATA INFILE 'FILE' INTO TABLE t",
        "EXECUTE IMMEDIATE CONCAT('SELECT 1 INTO DUMP', 'file ''FILE''')",
    ] {
        let sql = sql.replace("'FILE", &format!("'{}/x", folder.path().display()));
        assert_eq!(run(engine, &sql).map_err(|error| error.kind()), Err(ErrorKind::Refused), "{sql}");
    }
    run(engine, &flavour("SELECT 'INTO OUTFILE'; PREPARE s FROM 'SELECT ?'; EXECUTE s USING ⟦1¦@none⟧")).unwrap();
}

#[test]
fn a_reader_is_told_what_it_cannot_see() {
    let db = database!();
    let name = name_of(&db);
    db.sql(&format!(
        "CREATE TABLE t (a int); CREATE VIEW v AS SELECT a FROM t; CREATE TRIGGER x BEFORE INSERT ON t FOR EACH ROW SET NEW.a = 1;
         CREATE PROCEDURE p() SELECT 1; CREATE USER {name}@localhost IDENTIFIED BY 'p@ss/'; GRANT SELECT ON {name}.* TO {name}@localhost"
    ));
    let url = format!("mysql://{name}:p%40ss%2F@{}", db.url().rsplit('@').next().unwrap());
    let url = engine::DatabaseUrl::parse(&url, ".".as_ref()).unwrap();
    let seen = engine::connect(&url, &Options::default(), Access::Read).and_then(|mut reader| reader.inspect());
    let scratch = engine::scratch(&url, &Options::default()).map(drop);
    db.sql(&format!("DROP USER {name}@localhost"));
    let seen = seen.unwrap();
    assert_eq!(seen.uncovered, ["hidden: events", "hidden: routines", "hidden: triggers"]);
    assert!(seen.get(&Key::new(Of::View, "v")).unwrap().facts.contains_key("hidden"));
    assert_eq!(seen.tables().next().unwrap().columns().len(), 1);
    assert_eq!(scratch.unwrap_err().kind(), ErrorKind::Refused);
    assert!(open(&db).inspect().unwrap().uncovered.is_empty());
}

#[test]
fn only_create_makes_a_missing_database() {
    let other = database!();
    let db = Db::missing(Kind::Mariadb);
    let connect = |access| engine::connect(&db.database_url(), &Options::default(), access);
    assert_eq!(connect(Access::Write).err().unwrap().kind(), ErrorKind::NoDatabase);
    let identity = connect(Access::Create).unwrap().identity().unwrap();
    let mut reader = connect(Access::Read).unwrap();
    assert_eq!(reader.identity().unwrap(), identity);
    assert_ne!(open(&other).identity().unwrap(), identity);
    assert!(reader.query("CREATE TABLE t (a int)", &[]).is_err() && !reader.has_ledger().unwrap());
}

#[test]
fn a_broken_view_is_read_and_restored() {
    let db = database!();
    let engine = &mut *open(&db);
    db.sql(
        "CREATE TABLE t (a int, b int); CREATE TABLE u (a int, c int); INSERT INTO t VALUES (1, 2);
         CREATE VIEW v AS SELECT x.a, b, c FROM t x JOIN u USING (a); CREATE VIEW w AS SELECT a FROM v",
    );
    let whole = engine.inspect().unwrap();
    let breaks = "ALTER TABLE t DROP b; DROP TABLE u";
    run(engine, breaks).unwrap();
    let broken = engine.reinspect(&whole, &split(breaks, Dialect::Mysql).unwrap()).unwrap();
    assert_eq!(broken.objects, engine.inspect().unwrap().objects);
    go(engine, &whole);
    go(engine, &broken);
    run(engine, "CREATE OR REPLACE VIEW v AS SELECT a FROM t").unwrap();
    go(engine, &broken);
    assert_eq!(db.sql("SELECT * FROM t").trim(), "1");
}

#[test]
fn emoji_in_defaults_and_labels_are_restored() {
    let db = database!();
    let engine = &mut *open(&db);
    db.sql("CREATE TABLE t (e enum('a?', '😀', 'b''😎') NOT NULL DEFAULT '😀', s set('x', '🙂'), v varchar(9) DEFAULT '📁?', q text DEFAULT ('?')) CHARSET utf8mb4 COLLATE utf8mb4_bin");
    let before = engine.inspect().unwrap();
    let mut reader = engine::connect(&db.database_url(), &Options::default(), Access::Read).unwrap();
    assert_eq!(dumps(&reader.inspect().unwrap()), dumps(&before));
    go(engine, &Catalog::default());
    go(engine, &before);
    let rows = db.sql("INSERT INTO t (s) VALUES (3); INSERT INTO t (e, s) VALUES (3, 1); SELECT * FROM t");
    assert_eq!(rows.trim(), "😀|x,🙂|📁?|?\nb'😎|x|📁?|?");
}

#[test]
fn a_column_is_renamed_in_the_expressions_that_name_it() {
    let table = |name: &str| {
        flavour(&format!(
            "CREATE TABLE t ({name} int, d int DEFAULT ({name} + 1), v int AS ({name} * 2) STORED, KEY p ({name}), \
             ⟦¦KEY e (({name} + 1), {name}),⟧ CONSTRAINT k CHECK ({name} > 0)); INSERT INTO t ({name}) VALUES (3)"
        ))
    };
    let (db, wanted) = (database!(), database!());
    db.sql(&table("a"));
    wanted.sql(&table("b"));
    let engine = &mut *open(&db);
    let (catalog, rename) = (
        engine.inspect().unwrap(),
        Rename::Column { table: Key::new(Of::Table, "t"), from: "a".into(), to: "b".into() },
    );
    engine.apply(&engine.rename_ddl(&catalog, &rename).unwrap()).unwrap();
    assert_eq!((db.dump(), db.rows("* FROM t")), (wanted.dump(), "3|4|6".to_owned()));
}
