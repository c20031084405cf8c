//! Statements and their hints. Each case is a line: the SQL, `=>`, and the hints in short.

use crate::sql::{Dialect, Hint, Name, body_hints, split};

fn short(hint: &Hint) -> String {
    let n = |name: &Name| name.schema.iter().chain([&name.name]).cloned().collect::<Vec<_>>().join(".");
    match hint {
        Hint::Create(subject, name) => format!("create {subject:?} {}", n(name)),
        Hint::Alter(subject, name) => format!("alter {subject:?} {}", n(name)),
        Hint::Drop(subject, name) => format!("drop {subject:?} {}", n(name)),
        Hint::Rename { from, to, .. } => format!("rename {} {}", n(from), n(to)),
        Hint::RenameColumn { from, to, .. } | Hint::RenameLabel { from, to, .. } => format!("{from} to {to}"),
        Hint::DropColumn { column, .. } => format!("drop {column}"),
        Hint::Convert { column, .. } => format!("convert {}", column.as_deref().unwrap_or("*")),
        Hint::Insert(table) => format!("insert {}", n(table)),
        Hint::Update(table) => format!("update {}", n(table)),
        Hint::Delete(table) => format!("delete {}", n(table)),
        Hint::Copy { from, to, columns } => columns.iter().fold(format!("copy {} {}", n(from), n(to)), |text, it| {
            format!("{text} {}:{}>{}", it.position, it.from, it.to.as_deref().unwrap_or(""))
        }),
        other => format!("{other:?}"),
    }
    .to_lowercase()
}

fn check(cases: &str, hints: impl Fn(&str) -> Vec<Hint>) {
    let wrong = cases.lines().filter_map(|case| {
        let (sql, expected) = case.rsplit_once("=>")?;
        let found = hints(sql).iter().map(short).collect::<Vec<_>>().join(", ");
        (found != expected.trim()).then(|| format!("{case}\n  gave {found}\n"))
    });
    let report: String = wrong.collect();
    assert!(report.is_empty(), "{report}");
}

fn statements(dialect: Dialect, cases: &str) {
    check(cases, |sql| split(sql, dialect).unwrap().into_iter().flat_map(|it| it.hints).collect());
}

#[test]
fn postgres() {
    statements(Dialect::Postgres, "
        CREATE TABLE IF NOT EXISTS s.t (a int GENERATED ALWAYS AS (1) STORED) => create table s.t
        CREATE TABLE t AS SELECT a, b + 1, c AS d FROM u => create table t, insert t, copy u t 0:a>a 2:c>d
        CREATE TEMP TABLE t AS SELECT * FROM u => session
        CREATE TEMP TABLE t AS WITH d AS (DELETE FROM u RETURNING *) TABLE d => session, delete u
        SELECT * INTO t FROM u => create table t, insert t, copy u t
        CREATE UNIQUE INDEX CONCURRENTLY ON ONLY t (a) => alter table t
        CREATE FUNCTION f() RETURNS void AS $$ DELETE FROM t $$ LANGUAGE sql => create routine f
        ALTER TABLE IF EXISTS ONLY t DROP key CASCADE, ALTER b TYPE numeric(1, 2), ADD c int => alter table t, drop key, cascade, convert b
        ALTER TABLE s.t RENAME TO u; ALTER TABLE t RENAME a TO b => alter table s.t, rename s.t s.u, alter table t, a to b
        ALTER TABLE t SET SCHEMA s => alter table t, rename t s.t
        ALTER TYPE e RENAME VALUE 'a' TO 'b' => alter type e, a to b
        DROP FUNCTION f(int, int), g CASCADE => drop routine f, drop routine g, cascade
        DROP TRIGGER g ON t; DROP INDEX i => alter table t, drop part i
        COMMENT ON COLUMN s.t.a IS 'x'; GRANT SELECT ON a, b TO r => alter table s.t, alter table a, alter table b
        WITH d AS (DELETE FROM a RETURNING *) INSERT INTO b SELECT * FROM d => delete a, insert b
        INSERT INTO s.t (a) VALUES (now()), (1), (2) ON CONFLICT (a) DO UPDATE SET a = 1 => insert s.t, update s.t
        INSERT INTO t VALUES (1), (2), (f(3)) => insert t, code
        UPDATE ONLY t x SET b = x.a, c = NULL, d = a + 1 => update t, copy t t 0:a>b
        DELETE FROM t USING u WHERE a IN (1); TRUNCATE a, b CASCADE => delete t, delete a, delete b, cascade
        MERGE INTO t USING u ON a WHEN MATCHED THEN DELETE => insert t, update t, delete t
        EXPLAIN ANALYZE DELETE FROM t; EXPLAIN DELETE FROM u; ANALYZE t; SELECT count(*) FROM t => delete t
        SELECT pg_catalog.set_config('a', '', false); SELECT f() => session, code
        DO $$ DECLARE comment text; n int; BEGIN SELECT 1 INTO n; IF a THEN DROP TABLE t; END IF; EXCEPTION WHEN others THEN NULL; END $$ => code, drop table t
        DO $$ BEGIN FOR r IN DELETE FROM t RETURNING a LOOP EXECUTE r.a; END LOOP; END $$ => code, delete t, unknown
        UPDATE pg_enum SET enumlabel = 'a'; DROP OWNED BY r => update pg_enum, unknown, unknown");
}

#[test]
fn mysql() {
    statements(Dialect::Mysql, "
        CREATE OR REPLACE TABLE t LIKE u => drop table t, create table t
        /*!50001 CREATE ALGORITHM=MERGE */ /*!50013 DEFINER=a@b SQL SECURITY DEFINER */ /*!50001 VIEW v AS SELECT 1 */ => create view v
        CREATE TRIGGER g AFTER INSERT ON t FOR EACH ROW DELETE FROM u => alter table t
        ALTER IGNORE TABLE t RENAME u, CHANGE a b int, MODIFY c int, DROP KEY k, DROP d => alter table t, delete t, convert a, a to b, convert c, drop d, rename t u
        ALTER TABLE t CONVERT TO CHARACTER SET utf8, ENGINE=InnoDB => alter table t, convert *
        ALTER TABLE t DROP PARTITION a, b => alter table t, delete t
        REPAIR TABLE a, b => delete a, delete b
        RENAME TABLE a TO b, c TO d.a => rename a b, rename c d.a
        UPDATE a x JOIN b AS y ON x.i = y.i SET y.v = x.v => update b
        UPDATE a, (b JOIN c USING (i)) SET v = 1 => update a, update b, update c
        DELETE x, b.* FROM a x LEFT JOIN b ON 1 JOIN c; DELETE FROM y USING d y, e => delete a, delete b, delete d
        INSERT IGNORE t (a) VALUES (1) ON DUPLICATE KEY UPDATE a = VALUES(a); REPLACE u SET a = 1 => insert t, update t, insert u, delete u
        SET STATEMENT a = 1 FOR DELETE FROM t; SELECT 1 INTO @a => delete t, session
        PREPARE s FROM @a; EXECUTE s; CALL p() => session, unknown, unknown, code
        IF a THEN TRUNCATE t; END IF => code, delete t");
}

#[test]
fn sqlite() {
    statements(
        Dialect::Sqlite,
        "
        INSERT INTO n (a, b, c) SELECT x, 'y', \"z\" FROM o => insert n, copy o n 0:x>a 2:z>c
        INSERT OR REPLACE INTO t SELECT * FROM u => insert t, copy u t, delete t
        UPDATE OR REPLACE 't' SET a = 1 => update t, delete t
        CREATE VIRTUAL TABLE t USING fts5(a); PRAGMA foreign_keys = OFF => create table t, session
        ALTER TABLE t DROP COLUMN [a b]; FROB t => alter table t, drop a b, unknown",
    );
}

#[test]
fn bodies() {
    check("
        CREATE FUNCTION f() RETURNS trigger AS $$ <<l>> BEGIN NEW.a := 1; UPDATE t SET a = 1; RETURN NEW; END l $$ LANGUAGE plpgsql => update t
        CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN IF g() THEN RETURN QUERY EXECUTE a; END IF; END' => code, unknown
        CREATE FUNCTION f() RETURNS int LANGUAGE c AS 'lib', 'f' => unknown
        CREATE PROCEDURE p() BEGIN ATOMIC DELETE FROM t; END => delete t
        CREATE RULE r AS ON DELETE TO t DO INSTEAD (DELETE FROM a; DELETE FROM b) => delete a, delete b
        CREATE TRIGGER g AFTER DELETE ON t EXECUTE FUNCTION f() => code", |sql| body_hints(sql, Dialect::Postgres));
    check("
        CREATE PROCEDURE p() BEGIN DECLARE a int; SET a = 1; WHILE a DO DELETE FROM t; END WHILE; CALL q; END => delete t, code
        CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW SET NEW.a = now() =>", |sql| body_hints(sql, Dialect::Mysql));
    check("CREATE TRIGGER g DELETE ON t BEGIN DELETE FROM u; END; => delete u", |sql| body_hints(sql, Dialect::Sqlite));
}
