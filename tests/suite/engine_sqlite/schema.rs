//! The catalog, and DDL between two of them.

use instep::internals::engine::{Engine, Options};
use instep::internals::schema::{Catalog, PartKind, Rename};
use instep::internals::sql::{self, Dialect};

use super::{database, dump, key, migrate, open, table};
use crate::support::Db;

/// The name, the first schema and the change of each case.
fn cases() -> impl Iterator<Item = (&'static str, &'static str, &'static str)> {
    include_str!("changes.sql").split("-- case: ").skip(1).map(|case| {
        let (name, rest) = case.split_once('\n').unwrap();
        let (before, change) = rest.split_once("-- then\n").unwrap();
        (name, before, change)
    })
}

/// The stored text, byte for byte.
fn stored(db: &Db) -> String {
    db.sql("SELECT type, name, tbl_name, sql FROM sqlite_master ORDER BY 1, 2; PRAGMA integrity_check;")
}

fn become_like(engine: &mut dyn Engine, target: &Catalog) -> Vec<String> {
    let live = engine.inspect().unwrap();
    let statements = engine.ddl(&live, target).unwrap();
    engine.apply(&statements).unwrap();
    assert_eq!(dump(&engine.reinspect(&live, &[]).unwrap()), dump(target), "{statements:#?}");
    statements
}

#[test]
fn ddl_leaves_the_targets_text_both_ways_and_keeps_the_rows() {
    for (name, before, change) in cases() {
        let (db, mut engine) = database(before);
        let (other, mut changed) = database(&format!("{before}{change}"));
        let (first, second) = (engine.inspect().unwrap(), changed.inspect().unwrap());
        let contents = || db.sql(".dump --data-only --preserve-rowids");
        let (text, rows) = (stored(&db), contents());

        become_like(&mut *engine, &second);
        assert_eq!(stored(&db), stored(&other), "{name}");
        assert_eq!(engine.inspect().unwrap().objects, second.objects, "{name}");
        become_like(&mut *engine, &first);
        assert_eq!(stored(&db), text, "{name}");
        let sorted = |rows: &str| rows.lines().map(str::to_owned).collect::<std::collections::BTreeSet<_>>();
        assert_eq!(sorted(&contents()), sorted(&rows), "{name}");

        let (empty, mut engine) = database("");
        become_like(&mut *engine, &second);
        assert_eq!(stored(&empty), stored(&other), "{name}");
        become_like(&mut *engine, &Catalog::default());
    }
}

#[test]
fn a_dump_builds_a_schema_with_the_same_dump() {
    for (name, before, change) in cases() {
        for script in [before.to_owned(), format!("{before}{change}")] {
            let text = dump(&database(&script).1.inspect().unwrap());
            assert_eq!(dump(&database(&text).1.inspect().unwrap()), text, "{name}");
        }
    }
}

#[test]
fn a_dump_does_not_depend_on_the_way_there() {
    let dump_of = |script: &str| dump(&database(script).1.inspect().unwrap());
    let expected = "CREATE TABLE t (\n  id INTEGER PRIMARY KEY,\n  Price DECIMAL(5,2) NOT NULL DEFAULT 0 CHECK (Price >= -1)\n);\n";
    let created = "create table [t](`id` integer primary key, -- a note\n Price decimal (5, 2) not null default 0 check(PRICE>=-1));";
    let added = "CREATE TABLE t (id INTEGER PRIMARY KEY); ALTER TABLE t ADD \"Price\" DECIMAL(5,2) NOT NULL DEFAULT 0 CHECK (price >= -1);";
    assert_eq!(dump_of(created), expected);
    assert_eq!(dump_of(added), expected);
    let (_, before, change) = cases().find(|case| case.0 == "only the quotes differ").unwrap();
    assert_eq!(dump_of(before), dump_of(&format!("{before}{change}")));
}

#[test]
fn a_last_column_comes_and_goes_without_a_rebuild() {
    let (_db, mut engine) = database("CREATE TABLE t (\n  a INT\n);");
    let before = engine.inspect().unwrap();
    migrate(&mut *engine, "ALTER TABLE t ADD b TEXT").unwrap();
    let after = engine.inspect().unwrap();
    assert_eq!(become_like(&mut *engine, &before), [r#"ALTER TABLE "t" DROP COLUMN "b""#]);
    assert_eq!(become_like(&mut *engine, &after), [r#"ALTER TABLE "t" ADD COLUMN b TEXT"#]);
}

#[test]
fn a_rebuild_that_the_rows_do_not_fit_changes_nothing() {
    let (db, mut engine) = database("CREATE TABLE t (a); INSERT INTO t VALUES (1), (1);");
    let target = database("CREATE TABLE t (a UNIQUE ON CONFLICT REPLACE);").1.inspect().unwrap();
    let (live, text) = (engine.inspect().unwrap(), stored(&db));
    let error = engine.apply(&engine.ddl(&live, &target).unwrap()).unwrap_err();
    assert_eq!(error.kind(), instep::ErrorKind::Data);
    assert_eq!((stored(&db), db.sql("SELECT count(*) FROM t;")), (text, "2".to_owned()));
}

#[test]
fn renames_work_beside_a_broken_view() {
    let (db, mut engine) = database(
        "CREATE TABLE t (a); INSERT INTO t VALUES (5);
         CREATE VIEW good AS SELECT a FROM t; CREATE VIEW bad AS SELECT a FROM t, missing;",
    );
    for rename in [
        Rename::Column { table: key("t"), from: "a".into(), to: "order".into() },
        Rename::Object { from: key("t"), to: key("u") },
        Rename::Object { from: key("u"), to: key("U") },
    ] {
        let catalog = engine.inspect().unwrap();
        engine.apply(&engine.rename_ddl(&catalog, &rename).unwrap()).unwrap();
    }
    assert_eq!(table(&mut *engine, "U").columns()[0].name, "order");
    assert_eq!(db.sql("SELECT * FROM good;"), "5");
}

#[test]
fn the_catalog_has_keys_and_links_and_no_internal_tables() {
    let (_db, mut engine) = database(
        "CREATE TABLE child (p INT REFERENCES PARENT (ID) ON DELETE SET NULL NOT DEFERRABLE, rowid, UNIQUE (ROWID, p));
         CREATE TABLE Parent (Id INTEGER, PRIMARY KEY (id AUTOINCREMENT));
         CREATE VIEW v AS SELECT child FROM (SELECT 1 AS child), main.parent;
         CREATE VIRTUAL TABLE search USING fts5(body);
         CREATE VIRTUAL TABLE archive USING zipfile('none.zip');
         CREATE TABLE _instep_meta (a);",
    );
    let catalog = engine.inspect().unwrap();
    let names: Vec<_> = catalog.iter().map(|object| object.key.name.as_str()).collect();
    assert_eq!(names, ["Parent", "archive", "child", "search", "v"]);
    assert_eq!(catalog.uncovered, ["the rows of virtual table archive, whose module is zipfile"]);
    let child = table(&mut *engine, "child");
    let reference = child.parts[0].references.clone().unwrap();
    assert_eq!((reference.table, reference.columns, reference.cascades), (key("Parent"), vec!["Id".into()], true));
    assert_eq!((child.parts[1].kind, child.parts[1].columns.join(",")), (PartKind::Unique, "rowid,p".into()));
    assert!(!child.columns()[0].not_null);
    assert_eq!(child.table.unwrap().row_id.as_deref(), Some("_rowid_"));
    assert!(table(&mut *engine, "Parent").columns()[0].auto_increment);
    let needs: Vec<_> = catalog.iter().last().unwrap().needs.iter().map(|need| need.key.clone()).collect();
    assert_eq!(needs, [key("Parent")]);
}

#[test]
fn reinspect_follows_links_and_rollbacks() {
    let (db, mut engine) = database("CREATE TABLE c (p REFERENCES P (ID)); CREATE VIEW v AS SELECT * FROM p;");
    let before = engine.inspect().unwrap();
    engine.begin().unwrap();
    engine.query("SAVEPOINT s", &[]).unwrap();
    engine.query("CREATE TABLE other (a)", &[]).unwrap();
    engine.reinspect(&before, &[]).unwrap();
    engine.query("ROLLBACK TO s", &[]).unwrap();
    engine.query("CREATE TABLE p (id PRIMARY KEY)", &[]).unwrap();
    engine.commit().unwrap();
    let fresh = open(&db, &Options::default()).inspect().unwrap();
    assert_eq!(engine.reinspect(&before, &[]).unwrap().objects, fresh.objects);
}

#[test]
fn reinspect_equals_a_fresh_look_after_each_statement_of_a_transaction() {
    for (name, before, change) in cases() {
        let (_db, mut engine) = database("");
        let (other, _) = database("");
        let mut catalog = Catalog::default();
        engine.begin().unwrap();
        for statement in sql::split(&format!("{before}{change}"), Dialect::Sqlite).unwrap() {
            engine.run(&statement).unwrap();
            catalog = engine.reinspect(&catalog, std::slice::from_ref(&statement)).unwrap();
            let mut fresh = open(&other, &Options::default());
            fresh.run(&statement).unwrap();
            assert_eq!(catalog.objects, fresh.inspect().unwrap().objects, "{name}: {}", statement.sql);
        }
    }
}
