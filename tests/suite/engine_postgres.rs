//! The PostgreSQL engine, judged by psql and pg_dump.

use std::time::Duration;

use instep::internals::engine::{self, Access, Counters, DatabaseUrl, Engine, Mode, Options, Row, Value};
use instep::internals::schema::{Catalog, Key, Kind as ObjectKind, Object, Rename};
use instep::internals::sql::{Dialect, Statement, split};
use instep::{ErrorKind, Result};

use crate::support::{Db, Kind};

/// A new database with this schema. Returns from the test when there is no server.
macro_rules! database {
    ($sql:expr) => {{
        if !Kind::Postgres.available() {
            return;
        }
        let db = Db::new(Kind::Postgres);
        db.sql($sql);
        db
    }};
}

fn open(db: &Db) -> Box<dyn Engine> {
    engine::connect(&db.database_url(), &Options::default(), Access::Write).unwrap()
}

fn statements(sql: &str) -> Vec<Statement> {
    split(sql, Dialect::Postgres).unwrap()
}

fn script(engine: &mut dyn Engine, sql: &str) -> Result<()> {
    let statements = statements(sql);
    engine.start_script(&statements)?;
    statements.iter().try_for_each(|statement| engine.run(statement))?;
    engine.check_script()?;
    engine.end_script()
}

fn one(engine: &mut dyn Engine, sql: &str) -> Value {
    engine.query(sql, &[]).unwrap().remove(0).remove(0)
}

fn table(engine: &mut dyn Engine, name: &str) -> (Object, Vec<String>) {
    let table = engine.inspect().unwrap().get(&Key::new(ObjectKind::Table, name)).unwrap().clone();
    let columns = table.columns().iter().map(|column| column.name.clone()).collect();
    (table, columns)
}

fn scan(engine: &mut dyn Engine, table: &Object, columns: &[String]) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    engine.scan(table, columns, None, &mut |row| {
        rows.push(row);
        Ok(())
    })?;
    Ok(rows)
}

/// A role with no special right, which is dropped with this value and all that it owns.
struct Role<'a>(&'a Db);

impl<'a> Role<'a> {
    fn new(db: &'a Db) -> Self {
        db.sql(&format!("CREATE ROLE {0} LOGIN PASSWORD 'secret'; GRANT ALL ON SCHEMA public TO {0};", db.name));
        Self(db)
    }

    fn url(&self) -> DatabaseUrl {
        let mut url: url::Url = self.0.url().parse().unwrap();
        url.set_username(&self.0.name).unwrap();
        url.set_password(Some("secret")).unwrap();
        DatabaseUrl::parse(url.as_str(), "".as_ref()).unwrap()
    }
}

impl Drop for Role<'_> {
    fn drop(&mut self) {
        self.0.try_sql(&format!("DROP OWNED BY {0}; DROP ROLE {0};", self.0.name)).ok();
    }
}

fn ensure_same(what: &str, expected: &str, actual: &str) -> Result<(), String> {
    let diff = || similar::TextDiff::from_lines(expected, actual).unified_diff().to_string();
    if expected == actual { Ok(()) } else { Err(format!("{what}:\n{}", diff())) }
}

fn dumps(catalog: &Catalog) -> String {
    catalog.iter().map(Object::dump).collect()
}

/// Takes the database to `target` in one transaction, from catalogs that have been through JSON.
fn go_to(engine: &mut dyn Engine, target: &Catalog) -> Result<(), String> {
    let mut stored = Catalog::default();
    for object in target.iter() {
        stored.insert(serde_json::from_str::<Object>(&serde_json::to_string(object).unwrap()).unwrap());
    }
    let live = engine.inspect().unwrap();
    let ddl = engine.ddl(&live, &stored).unwrap();
    engine.begin().unwrap();
    engine.apply(&ddl).map_err(|error| format!("{error}\n--- of\n{}", ddl.join(";\n")))?;
    engine.commit().unwrap();
    ensure_same("dumps", &dumps(target), &dumps(&engine.inspect().unwrap()))
}

/// Runs each statement, and requires the quick reading after it to equal a full one.
fn follow(engine: &mut dyn Engine, script: &str) -> Result<Catalog, String> {
    let mut new = engine.inspect().unwrap();
    for statement in statements(script) {
        engine.run(&statement).map_err(|error| error.to_string())?;
        new = engine.reinspect(&new, std::slice::from_ref(&statement)).unwrap();
        let show = |catalog: &Catalog| format!("{:#?} {:?}", *catalog.objects, catalog.uncovered);
        ensure_same(&format!("reinspect after {}", statement.sql), &show(&engine.inspect().unwrap()), &show(&new))?;
    }
    Ok(new)
}

fn check_case(case: &str) -> Result<(), String> {
    let (before, after) = case.split_once("-- then").unwrap();
    let rows = after.split_once("-- rows: ").map_or("SELECT 1", |(_, query)| query);
    let db = Db::new(Kind::Postgres);
    db.sql(before);
    let engine = &mut *open(&db);
    let (old, old_dump, old_rows) = (engine.inspect().unwrap(), db.dump(), db.sql(rows));
    // Within a transaction, the engine leaves out the queries whose catalogs have not been written.
    if engine.mode(&statements(after), &old) == Mode::Shared {
        engine.begin().unwrap();
        engine.query("SELECT pg_current_xact_id()", &[]).unwrap();
        follow(engine, after)?;
        engine.rollback().unwrap();
    }
    let new = follow(engine, after)?;
    ensure_same("uncovered", "", &new.uncovered.join("\n"))?;
    let new_dump = db.dump();
    go_to(engine, &old)?;
    ensure_same("undone", &old_dump, &db.dump())?;
    ensure_same("rows", &old_rows, &db.sql(rows))?;
    go_to(engine, &new)?;
    ensure_same("redone", &new_dump, &db.dump())?;
    go_to(engine, &Catalog::default())?;
    go_to(engine, &new)?;
    ensure_same("built from nothing", &new_dump, &db.dump())
}

#[test]
fn ddl_goes_both_ways_and_pg_dump_agrees() {
    if !Kind::Postgres.available() {
        return;
    }
    let cases = include_str!("engine_postgres_cases.sql").split("-- case: ").skip(1);
    let failures = cases.filter_map(|case| {
        let (name, case) = case.split_once('\n').unwrap();
        check_case(case).err().map(|failure| format!("=== {name}: {failure}\n"))
    });
    let failures: String = failures.collect();
    assert!(failures.is_empty(), "{failures}");
}

#[test]
fn the_dump_does_not_depend_on_the_way_there() {
    let direct =
        database!("CREATE TABLE t (a varchar(9) CHECK (a IN ('x', 'y')), b int CHECK (b BETWEEN 1 AND 3 AND b <> 2));");
    let altered = database!(
        "CREATE TABLE t (b smallint CHECK (b BETWEEN 1 AND 3 AND b <> 2), a varchar(5) CHECK (a IN ('x', 'y')));
         ALTER TABLE t ALTER a TYPE varchar(9), ALTER b TYPE int; CREATE SCHEMA _instep; CREATE TABLE _instep.meta (id serial);"
    );
    assert_eq!(dumps(&open(&direct).inspect().unwrap()), dumps(&open(&altered).inspect().unwrap()));
    assert!(open(&altered).has_ledger().unwrap() && !open(&direct).has_ledger().unwrap());
    assert_ne!(open(&direct).identity().unwrap(), open(&altered).identity().unwrap());
}

#[test]
fn an_invalid_index_differs_and_what_is_not_covered_is_named() {
    let db = database!("CREATE TABLE t (n int); INSERT INTO t VALUES (1), (1); CREATE PUBLICATION feed;");
    let engine = &mut *open(&db);
    let before = engine.inspect().unwrap();
    assert_eq!(before.uncovered, ["publication feed"]);
    let build = "CREATE UNIQUE INDEX CONCURRENTLY i ON t (n)";
    assert_eq!(script(engine, build).unwrap_err().kind(), ErrorKind::Data);
    assert!(dumps(&engine.inspect().unwrap()).contains("invalid"));
    go_to(engine, &before).unwrap();
    engine.begin().unwrap();
    assert_eq!(script(engine, build).unwrap_err().kind(), ErrorKind::NeedsAutocommit);
    assert!(engine.commit().is_err());
}

#[test]
fn renames_are_made_as_renames() {
    let db = database!("CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (c e); INSERT INTO t VALUES ('a');");
    let engine = &mut *open(&db);
    let (from, key) = (Key::new(ObjectKind::Table, "t"), Key::new(ObjectKind::Type, "e"));
    let to = Key { schema: "s".into(), ..Key::new(ObjectKind::Table, "U") };
    for rename in [
        Rename::Column { table: from.clone(), from: "c".into(), to: "d".into() },
        Rename::Label { key, from: "a".into(), to: "it's".into() },
        Rename::Object { from, to },
    ] {
        let catalog = engine.inspect().unwrap();
        engine.apply(&engine.rename_ddl(&catalog, &rename).unwrap()).unwrap();
    }
    assert_eq!(db.sql(r#"SELECT d FROM s."U""#), "it's");
}

#[test]
fn every_type_comes_back_exactly() {
    let db = database!(
        r#"CREATE TYPE pair AS (a int, b text);
        CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY, s text, c char(3), b bytea, f float8, r real, n numeric, j json,
            jb jsonb, a text[], z timestamptz, d date, i interval, m money,  p pair, bits varbit, ok bool, ip inet, g point,
            v tsvector, span tstzrange, tz timetz);
        INSERT INTO t VALUES (DEFAULT, E'a\tb\n\\N\r\\.é😀', 'a', '\x00ff5c', 0.1::float8 + 0.2, 'NaN', 1.500, '{"b": 1,  "b": 2}',
            '[1.0]', '[0:2]={"a,b",NULL,"NULL"}', '2020-03-04 05:06:07.000008+09', '0044-03-15 BC', '-1 mon 2 days -3 s', 1.5,
            '(1,"")', '101', true, '10.0.0.1', '(1.1,2)', 'a:1 b', '[2020-01-01,)', '01:02+03');
        INSERT INTO t (s, f, b) VALUES ('', '-0', ''), ('\N', '-Infinity', NULL), (NULL, 5e-324, NULL);"#
    );
    let read = "SELECT t FROM t ORDER BY id";
    let before = db.sql(read);
    let session_sql = "SET datestyle = 'SQL, DMY'; SET intervalstyle = sql_standard; SET extra_float_digits = -3; \
        SET bytea_output = escape; SET timezone = 'Asia/Tokyo'";
    let options = Options { session_sql: Some(session_sql.into()), ..Options::default() };
    let engine = &mut *engine::connect(&db.database_url(), &options, Access::Write).unwrap();
    let (t, columns) = table(engine, "t");
    let rows = scan(engine, &t, &columns).unwrap();
    assert_eq!(rows, scan(&mut *open(&db), &t, &columns).unwrap());
    engine.delete(&t, &columns, &rows[..3]).unwrap();
    assert_eq!(db.sql("SELECT id FROM t"), "4");
    engine.clear(&t, None).unwrap();
    engine.insert(&t, &columns, &rows).unwrap();
    assert_eq!(db.sql(read), before);

    let values = [Value::Blob(vec![0, 92, 255, b'a']), "it's \\ ?".into(), Value::Int(i64::MIN), Value::Null];
    assert_eq!(engine.query("SELECT ?, ?::text, ?::bigint, ? WHERE '?' <> ''", &values).unwrap(), [values]);
}

#[test]
fn a_row_that_does_not_fit_leaves_the_transaction_usable() {
    let db = database!("CREATE TABLE t (s varchar(2) PRIMARY KEY DEFERRABLE INITIALLY DEFERRED);");
    let engine = &mut *open(&db);
    let (t, columns) = table(engine, "t");
    engine.begin().unwrap();
    for bad in ["long".into(), "a".into(), Value::Null] {
        assert_eq!(engine.insert(&t, &columns, &[vec!["a".into()], vec![bad]]).unwrap_err().kind(), ErrorKind::Data);
    }
    engine.insert(&t, &columns, &[vec!["b".into()], vec!["c".into()]]).unwrap();
    engine.delete(&t, &columns, &[vec!["c".into()]]).unwrap();
    engine.commit().unwrap();
    assert_eq!(db.sql("SELECT s FROM t"), "b");
}

#[test]
fn counters_only_move_on() {
    let db = database!(
        "CREATE TABLE t (a serial, b int GENERATED BY DEFAULT AS IDENTITY, c serial);
         INSERT INTO t VALUES (7, 1, 1); SELECT setval('t_c_seq', 50); CREATE SEQUENCE down INCREMENT -2;"
    );
    let engine = &mut *open(&db);
    let (t, _) = table(engine, "t");
    assert_eq!(engine.counters(&t).unwrap(), Counters::from([("c".into(), 51)]));
    engine.raise_counters(&t, &Counters::from([("b".into(), 20), ("c".into(), 5)])).unwrap();
    assert_eq!(db.sql("INSERT INTO t DEFAULT VALUES RETURNING *"), "8|20|51");
    let catalog = engine.inspect().unwrap();
    let down = catalog.get(&Key::new(ObjectKind::Sequence, "down")).unwrap();
    engine.raise_counters(down, &Counters::from([(String::new(), -9)])).unwrap();
    assert_eq!(db.sql("SELECT nextval('down')"), "-9");
}

#[test]
fn a_script_has_the_settings_of_psql_and_leaves_none_behind() {
    let db = database!("CREATE SCHEMA app; CREATE TABLE public.seen (settings text);");
    db.sql(&format!(
        "ALTER DATABASE {0} SET timezone = 'Asia/Tokyo'; ALTER DATABASE {0} SET datestyle = 'SQL, DMY';",
        db.name
    ));
    let engine = &mut *open(&db);
    let now = "concat_ws(' ', current_setting('timezone'), current_setting('datestyle'), current_schema, current_user)";
    let record = format!("INSERT INTO public.seen SELECT {now}");
    engine.begin().unwrap();
    let messy = "CREATE TEMP TABLE scrap (); PREPARE p AS SELECT 1; SET search_path = ''; SET timezone = 'UTC'; SET ROLE pg_monitor";
    script(engine, messy).unwrap();
    engine.inspect().unwrap();
    script(engine, &format!("{record}; {messy}")).unwrap();
    engine.commit().unwrap();
    assert_eq!(db.sql("DELETE FROM seen RETURNING *"), db.sql(&format!("SELECT {now}")));

    script(engine, &format!("ALTER DATABASE {} SET search_path = app, public", db.name)).unwrap();
    script(engine, &record).unwrap();
    assert_eq!(db.sql("SELECT * FROM seen"), db.sql(&format!("SELECT {now}")));
    script(engine, "COPY seen FROM stdin;\nfrom a dump\n\\.\nCOPY seen TO stdout").unwrap();
    assert_eq!(one(engine, "SELECT count(*) FROM seen"), Value::Int(2));
}

#[test]
fn deferred_checks_run_at_the_end_of_each_script() {
    let db = database!("CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES t DEFERRABLE INITIALLY DEFERRED);");
    let engine = &mut *open(&db);
    engine.begin().unwrap();
    script(engine, "INSERT INTO t VALUES (1, 2); INSERT INTO t VALUES (2, 1)").unwrap();
    script(engine, "ALTER TABLE t ADD n int; INSERT INTO t VALUES (3, 4); INSERT INTO t VALUES (4, 3)").unwrap();
    assert_eq!(script(engine, "INSERT INTO t VALUES (5, 6)").unwrap_err().kind(), ErrorKind::Data);
    for (sql, mode) in [
        ("REFRESH MATERIALIZED VIEW CONCURRENTLY v; SELECT 'vacuum'", Mode::Shared),
        ("ALTER TYPE e ADD VALUE 'a'; UPDATE t SET e = 'b'", Mode::CommitAfter),
        ("ALTER TYPE e ADD VALUE 'a'; UPDATE t SET e = 'a'", Mode::Autocommit),
        ("DROP INDEX CONCURRENTLY i", Mode::Autocommit),
    ] {
        assert_eq!(engine.mode(&statements(sql), &Catalog::default()), mode, "{sql}");
    }
}

#[test]
fn locks_name_their_holders() {
    let db = database!("CREATE TABLE t (n int);");
    let options = Options { lock_timeout: Some(Duration::from_secs(2)), ..Options::default() };
    let (mut first, mut second) = (open(&db), engine::connect(&db.database_url(), &options, Access::Write).unwrap());
    assert_eq!(first.try_lock("pid 1 on here").unwrap(), None);
    script(&mut *first, "DISCARD ALL").unwrap();
    assert_eq!(second.try_lock("pid 2").unwrap().as_deref(), Some("pid 1 on here"));
    assert_eq!(first.lock_holder().unwrap(), None);

    first.query("SET application_name = web; BEGIN; SELECT * FROM t", &[]).unwrap();
    let error = script(&mut *second, "ALTER TABLE t ADD m int").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Locked);
    assert!(error.to_string().contains("web) is idle in transaction"), "{error}");
    let error = script(&mut *second, "SELECT 'é', nothing").unwrap_err();
    assert_eq!((error.message(), error.offset()), ("column \"nothing\" does not exist", Some(13)));
}

#[test]
fn a_plain_role_sees_the_whole_schema_and_never_half_the_rows() {
    let db = database!(
        "CREATE SCHEMA hidden; CREATE TYPE hidden.e AS ENUM ('a'); CREATE TABLE hidden.h (id serial PRIMARY KEY, e hidden.e);
         CREATE TABLE theirs (n int REFERENCES hidden.h); GRANT SELECT ON theirs TO PUBLIC;
         ALTER TABLE theirs ENABLE ROW LEVEL SECURITY;"
    );
    let role = Role::new(&db);
    let reader = &mut *engine::connect(&role.url(), &Options::default(), Access::Read).unwrap();
    assert_eq!(dumps(&reader.inspect().unwrap()), dumps(&open(&db).inspect().unwrap()));
    assert!(reader.query("CREATE TABLE t ()", &[]).is_err());
    let (theirs, columns) = table(reader, "theirs");
    assert!(scan(reader, &theirs, &columns).is_err());

    let owner = &mut *engine::connect(&role.url(), &Options::default(), Access::Write).unwrap();
    script(
        owner,
        "CREATE TABLE mine AS SELECT 1 AS n; ALTER TABLE mine ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
    )
    .unwrap();
    let (mine, columns) = table(owner, "mine");
    assert_eq!(scan(owner, &mine, &columns).unwrap().len(), 1);
    assert_eq!(one(owner, "SELECT count(*) FROM mine"), Value::Int(0));
    assert_eq!(engine::scratch(&role.url(), &Options::default()).err().unwrap().kind(), ErrorKind::Refused);
}

#[test]
fn a_scratch_database_reaches_nothing_else_and_goes_away() {
    let db = database!("");
    let abandoned = format!("_instep_scratch_{}", db.name.trim_start_matches("suite_"));
    db.sql(&format!("CREATE DATABASE {abandoned};"));
    let [mut scratch, mut other] = [(); 2].map(|()| engine::scratch(&db.database_url(), &Options::default()).unwrap());
    assert_eq!(db.sql(&format!("SELECT count(*) FROM pg_database WHERE datname = '{abandoned}'")), "0");
    let name = one(&mut *scratch, "SELECT current_database()");
    let exists = || db.sql(&format!("SELECT count(*) FROM pg_database WHERE datname = '{}'", name.as_str().unwrap()));
    assert_eq!((exists().as_str(), one(&mut *other, "SELECT 1")), ("1", Value::Int(1)));
    let sql = format!(
        "CREATE ROLE {0}; DO $$ BEGIN CREATE ROLE {0}; END $$; COMMENT ON DATABASE {0} IS 'x';
         DO $$ BEGIN EXECUTE 'ALTER DATABASE {0} SET work_mem = 99'; END $$; ALTER DATABASE {0} SET timezone = 'Asia/Tokyo';
         DO $$ BEGIN CREATE TABLE made (); END $$",
        db.name
    );
    script(&mut *scratch, &sql).unwrap();
    assert_eq!(
        one(&mut *scratch, "SELECT current_setting('timezone') FROM (SELECT count(*) FROM made) t"),
        "Asia/Tokyo".into()
    );
    assert_eq!(open(&db).inspect().unwrap().uncovered, [""; 0]);
    assert_eq!(db.sql(&format!("SELECT to_regrole('{}')", db.name)), "NULL");
    drop(scratch);
    assert_eq!(exists(), "0");
}

#[test]
fn a_confined_script_reaches_no_file_and_a_missing_database_is_told() {
    let db = database!("CREATE TABLE t (copy text);");
    let options = Options { confined: true, ..Options::default() };
    let engine = &mut *engine::connect(&db.database_url(), &options, Access::Write).unwrap();
    for sql in
        ["COPY t FROM PROGRAM 'true'", "COPY (SELECT 1 FROM t) TO 'x'", "DO $$ BEGIN COPY t (copy) FROM 'x'; END $$"]
    {
        assert_eq!(script(engine, sql).unwrap_err().kind(), ErrorKind::Refused, "{sql}");
    }
    script(engine, "SELECT copy FROM t; COPY t FROM stdin;\nCOPY t TO 'x'\n\\.\n").unwrap();

    let missing = Db::missing(Kind::Postgres);
    let refused = engine::connect(&missing.database_url(), &options, Access::Write).err().unwrap();
    assert_eq!(refused.kind(), ErrorKind::NoDatabase);
    engine::connect(&missing.database_url(), &options, Access::Create).unwrap();
    assert!(missing.exists());
}
