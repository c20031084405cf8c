//! Moving rows.

use instep::ErrorKind;
use instep::internals::engine::{Counters, Engine, Row, Value};
use instep::internals::schema::Object;

use super::{database, key, table};

fn names(list: &str) -> Vec<String> {
    list.split(' ').map(str::to_owned).collect()
}

fn scan(engine: &mut dyn Engine, table: &Object, columns: &[String]) -> Vec<Row> {
    let mut rows = Vec::new();
    let mut sink = |row| {
        rows.push(row);
        Ok(())
    };
    engine.scan(table, columns, None, &mut sink).unwrap();
    rows
}

#[test]
fn every_storage_class_comes_back_exactly() {
    let (db, mut engine) = database(
        "CREATE TABLE t (v); INSERT INTO t VALUES (NULL), (''), (x''), (1), (1.0), ('1'), (-0.0), (9e999), (5e-324),
         (0.1 + 0.2), (-9223372036854775808), (x'00ff'), (CAST(x'ff00c3' AS TEXT)), ('a' || char(0) || 'é');
         UPDATE t SET rowid = rowid * 100;",
    );
    let judge = || db.sql("SELECT rowid, typeof(v), iif(typeof(v) = 'real', ieee754(v), hex(v)) FROM t;");
    let (before, t, columns) = (judge(), table(&mut *engine, "t"), names("rowid v"));
    let rows = scan(&mut *engine, &t, &columns);
    engine.clear(&t, None).unwrap();
    assert_eq!(judge(), "");
    engine.insert(&t, &columns, &rows).unwrap();
    assert_eq!(judge(), before);
}

#[test]
fn a_missing_column_is_an_error_and_not_a_string() {
    let (_db, mut engine) = database("CREATE TABLE t (a);");
    let t = table(&mut *engine, "t");
    assert!(engine.scan(&t, &names("b"), None, &mut |_| Ok(())).unwrap_err().message().contains("no such column"));
}

#[test]
fn a_taken_row_id_is_replaced_and_a_misfit_fails_its_whole_batch() {
    let (db, mut engine) =
        database("CREATE TABLE t (a INT UNIQUE ON CONFLICT IGNORE) STRICT; INSERT INTO t VALUES (10);");
    let (t, columns) = (table(&mut *engine, "t"), names("rowid a"));
    engine.begin().unwrap();
    for misfit in [Value::Int(10), "text".into()] {
        let rows = [vec![8.into(), 80.into()], vec![9.into(), misfit]];
        assert_eq!(engine.insert(&t, &columns, &rows).unwrap_err().kind(), ErrorKind::Data);
    }
    let rows = [vec![1.into(), 11.into()], vec![Value::Null, 12.into()], vec![2.into(), 13.into()]];
    engine.insert(&t, &columns, &rows).unwrap();
    engine.commit().unwrap();
    assert_eq!(db.sql("SELECT rowid, a FROM t ORDER BY 1;"), "1|10\n2|13\n3|11\n4|12");
}

#[test]
fn delete_takes_only_identical_values() {
    for constraint in ["", ", UNIQUE (a, b)"] {
        let (db, mut engine) = database(&format!(
            "CREATE TABLE t (a COLLATE NOCASE, b{constraint});
             INSERT INTO t VALUES ('a', NULL), ('A', NULL), (1, NULL), (1.0, NULL);"
        ));
        let t = table(&mut *engine, "t");
        engine.delete(&t, &names("a b"), &[vec!["a".into(), Value::Null], vec![1.into(), Value::Null]]).unwrap();
        assert_eq!(db.sql("SELECT a FROM t ORDER BY rowid;"), "A\n1.0");
    }
}

#[test]
fn counters_only_go_up() {
    let (db, mut engine) = database("CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT);");
    let t = table(&mut *engine, "t");
    assert_eq!(engine.counters(&t).unwrap(), Counters::new());
    for next in [50, 20] {
        engine.raise_counters(&t, &Counters::from([("id".to_owned(), next)])).unwrap();
    }
    engine.clear(&t, None).unwrap();
    assert_eq!(engine.counters(&t).unwrap()["id"], 50);
    assert_eq!(db.sql("INSERT INTO t DEFAULT VALUES RETURNING id;"), "50");
}

#[test]
fn virtual_tables_keep_their_rows_and_indexes() {
    let (db, mut engine) = database(
        "CREATE TABLE docs (body); CREATE VIEW shown AS SELECT rowid AS id, body FROM docs;
         CREATE VIRTUAL TABLE search USING fts5(body, content=shown, content_rowid=id);
         CREATE VIRTUAL TABLE new USING fts5(body); INSERT INTO new (rowid, body) VALUES (7, 'owl');
         CREATE VIRTUAL TABLE old USING fts4(body); INSERT INTO old (rowid, body) VALUES (8, 'owl');
         CREATE VIRTUAL TABLE box USING rtree(id, low, high); INSERT INTO box VALUES (9, 0.5, 2);",
    );
    let catalog = engine.inspect().unwrap();
    for table in catalog.tables().filter(|table| table.holds_rows()) {
        let columns: Vec<_> = table.columns().iter().map(|column| column.name.clone()).collect();
        let rows = scan(&mut *engine, table, &columns);
        engine.clear(table, None).unwrap();
        engine.insert(table, &columns, &rows).unwrap();
    }
    engine.insert(catalog.get(&key("docs")).unwrap(), &names("body"), &[vec!["owl".into()]]).unwrap();
    engine.settle(&catalog, &[key("docs")]).unwrap();
    let found = "SELECT rowid FROM search('owl'); SELECT rowid FROM new('owl');
                 SELECT rowid FROM old WHERE old MATCH 'owl'; SELECT * FROM box;";
    assert_eq!(db.sql(found), "1\n7\n8\n9|0.5|2.0");

    db.sql("DROP TABLE search;");
    let live = engine.inspect().unwrap();
    engine.apply(&engine.ddl(&live, &catalog).unwrap()).unwrap();
    assert_eq!(db.sql("SELECT rowid FROM search('owl');"), "1");
}
