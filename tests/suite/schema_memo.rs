//! The copy of a server's schema that is kept between runs. It is only made while nobody else
//! is at work, so these tests have a server of their own.

use instep::internals::engine::{self, Access, Options};

use crate::support::{Db, Kind, Repo, Server};

const POSTGRES: &str =
    "CREATE SCHEMA s; CREATE TYPE mood AS ENUM ('a'); CREATE DOMAIN small AS int; CREATE ROLE reader;
    CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
    CREATE COLLATION plain (locale = 'C'); CREATE TEXT SEARCH CONFIGURATION words (COPY = simple);
    CREATE TABLE s.t (id serial PRIMARY KEY, m mood DEFAULT 'a', n small, name text COLLATE plain);
    CREATE INDEX i ON s.t (n); CREATE VIEW v AS SELECT 1 AS one; GRANT SELECT ON s.t TO reader;
    CREATE TRIGGER g BEFORE INSERT ON s.t FOR EACH ROW EXECUTE FUNCTION f(); CREATE POLICY p ON s.t USING (true);
    CREATE STATISTICS pair ON id, n FROM s.t; ALTER TABLE s.t ADD CONSTRAINT c CHECK (n > 0) NOT VALID;";

/// Each touches as few catalogs as it can.
const POSTGRES_CHANGES: [&str; 22] = [
    "ALTER INDEX s.i SET (fillfactor = 50)",
    "ALTER TABLE s.t CLUSTER ON i",
    "DROP INDEX s.i",
    "ALTER TABLE s.t ALTER n SET NOT NULL",
    "ALTER TABLE s.t VALIDATE CONSTRAINT c",
    "ALTER TABLE s.t DISABLE TRIGGER g",
    "ALTER POLICY p ON s.t USING (false)",
    "ALTER STATISTICS pair SET STATISTICS 5",
    "ALTER SEQUENCE s.t_id_seq INCREMENT 2",
    "ALTER SEQUENCE s.t_id_seq OWNED BY NONE",
    "COMMENT ON COLUMN s.t.n IS 'x'",
    "COMMENT ON COLUMN s.t.n IS NULL",
    "CREATE OR REPLACE VIEW v AS SELECT 2 AS one",
    "ALTER TYPE mood RENAME VALUE 'a' TO 'b'",
    "ALTER DOMAIN small SET DEFAULT 1",
    "ALTER FUNCTION f() STABLE",
    "ALTER COLLATION plain RENAME TO bare",
    "ALTER TEXT SEARCH CONFIGURATION words DROP MAPPING FOR email",
    "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO reader",
    "CREATE CAST (date AS bool) WITH INOUT",
    "ALTER ROLE reader RENAME TO viewer",
    "ALTER SCHEMA s RENAME TO z",
];

const MARIADB: &str = "CREATE TABLE t (id int PRIMARY KEY, n int); CREATE VIEW v AS SELECT 1 AS one;
    ⟦CREATE SEQUENCE s;⟧ CREATE PROCEDURE widen() ALTER TABLE t ADD m int;";

const MARIADB_CHANGES: [&str; 11] = [
    "CALL widen()",
    "⟦EXECUTE IMMEDIATE¦PREPARE s FROM⟧ 'ALTER TABLE t DROP m'⟦¦; EXECUTE s⟧",
    "⟦SET STATEMENT lock_wait_timeout = 1 FOR⟧ CREATE INDEX i ON t (n)",
    "DROP INDEX i ON t",
    "ALTER VIEW v AS SELECT 2 AS one",
    "⟦ALTER SEQUENCE s INCREMENT 2¦ALTER TABLE t COMMENT 'x'⟧",
    "ALTER PROCEDURE widen COMMENT 'x'",
    "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW SET NEW.n = 1",
    "DROP TRIGGER g",
    "CREATE FUNCTION f() RETURNS int NO SQL RETURN 1",
    "RENAME TABLE t TO u; FLUSH STATUS",
];

#[test]
fn postgres() {
    the_copy_is_used_until_anything_changes(Kind::Postgres, POSTGRES, &POSTGRES_CHANGES);
}

#[test]
fn mariadb() {
    the_copy_is_used_until_anything_changes(Kind::Mariadb, MARIADB, &MARIADB_CHANGES);
}

fn the_copy_is_used_until_anything_changes(kind: Kind, schema: &str, changes: &[&str]) {
    let Some(server) = Server::new(kind) else { return };
    let (db, folder) = (Db::on(kind, &server.url()), tempfile::tempdir().unwrap());
    db.sql(&kind.flavour(schema));
    let file = folder.path().join("schema");
    let mut engine = engine::connect(&db.database_url(), &Options::default(), Access::Write).unwrap();
    server.settle();
    let mut known = engine.inspect_cached(&file).unwrap();
    for change in changes {
        // The mark shows that the answer comes from the file.
        known.uncovered.push("mark".to_owned());
        engine.save_schema_cache(&file, &known);
        let recalled = engine.inspect_cached(&file).unwrap();
        assert_eq!((&recalled.objects, &recalled.uncovered), (&known.objects, &known.uncovered), "before {change}");
        db.sql(&kind.flavour(change));
        server.settle();
        known = engine.inspect_cached(&file).unwrap();
        assert!(known.uncovered.is_empty(), "{change} went unnoticed");
        assert_ne!(known.objects, recalled.objects, "{change}");
    }

    db.sql("DROP VIEW v");
    engine.save_schema_cache(&file, &known);
    assert!(!file.exists(), "a change during the run went unnoticed");

    a_switch_keeps_and_uses_it(&server, Db::on(kind, &server.url()));
}

fn a_switch_keeps_and_uses_it(server: &Server, db: Db) {
    let repo = Repo::based_on(db, "CREATE TABLE a (id INT PRIMARY KEY, v INT);");
    repo.branch("x", "2_x", "ALTER TABLE a RENAME COLUMN v TO w; ALTER TABLE a ADD x INT;", "ALTER TABLE a DROP x;");
    repo.db.sql("INSERT INTO a VALUES (1, 2, 3);");
    for (branch, row) in [("main", "1|2"), ("x", "1|2|3"), ("main", "1|2"), ("x", "1|2|3")] {
        server.settle();
        repo.switch(branch);
        assert_eq!(repo.db.rows("* FROM a"), row);
        assert_eq!(repo.read(".git/instep/projects/@/schema").contains(r#""name":"x""#), branch == "x");
    }
    repo.assert_in_step();
    repo.db.sql("CREATE VIEW by_hand AS SELECT x FROM a;");
    repo.git(&["switch", "main"]).says("view by_hand was changed with no migration");
}
