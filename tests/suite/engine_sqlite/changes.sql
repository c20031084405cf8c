-- case: columns added at the end, before the constraints
CREATE TABLE t (id INTEGER PRIMARY KEY, a TEXT -- the last one, so far
, UNIQUE (a));
INSERT INTO t VALUES (4, 'x');
-- then
ALTER TABLE t ADD COLUMN b INT NOT NULL DEFAULT -1 CHECK (b <> 0);
ALTER TABLE t ADD c REFERENCES t ON DELETE SET NULL;
CREATE INDEX t_b ON t (b DESC) WHERE t.b > 0;

-- case: a column dropped from the middle, under a view and a trigger
CREATE TABLE t (a, gone TEXT /* why, though */, b);
CREATE TABLE log (a);
CREATE VIEW v AS SELECT a FROM t;
CREATE TRIGGER t_log AFTER INSERT ON t BEGIN INSERT INTO log VALUES (new.a); END;
INSERT INTO t (rowid, a, b) VALUES (70, 1.0, x'00'), (9, '1', NULL);
-- then
ALTER TABLE t DROP COLUMN gone;

-- case: a parent rebuilt, with its counter, children and generated columns
CREATE TABLE p (id INTEGER PRIMARY KEY AUTOINCREMENT, n INT CHECK (p.n > 0), twice AS (n * 2) STORED);
CREATE TABLE c (p REFERENCES P (ID) ON DELETE CASCADE);
CREATE INDEX p_n ON p (n + 1);
INSERT INTO p (id, n) VALUES (1, 5), (90, 6);
DELETE FROM p WHERE id = 90;
INSERT INTO c VALUES (1);
-- then
CREATE TABLE q (id INTEGER PRIMARY KEY AUTOINCREMENT, n INT NOT NULL, twice INT GENERATED ALWAYS AS (n * 2)) STRICT;
INSERT INTO q (id, n) SELECT id, n FROM p;
UPDATE sqlite_sequence SET seq = 90 WHERE name = 'q';
DROP TABLE p;
ALTER TABLE q RENAME TO p;
CREATE INDEX p_n ON p (n + 1);

-- case: to WITHOUT ROWID, with odd names
CREATE TABLE "it's ""odd""" ([order] TEXT, `desc` INT, 'ключ' DEFAULT "none", key, PRIMARY KEY ([order], desc DESC));
INSERT INTO "it's ""odd""" VALUES ('a', 1, 2, 3);
-- then
DROP TABLE "it's ""odd""";
CREATE TABLE "it's ""odd""" ("order" TEXT COLLATE NOCASE, desc INT, ключ, key,
  CONSTRAINT pk PRIMARY KEY ("order") CHECK (desc - -1 > 0 AND key IS NOT NULL)) WITHOUT ROWID;

-- case: strings in double quotes beside a new column
CREATE TABLE t (a CHECK (a IN ("On", "Off")));
CREATE TABLE u (a);
CREATE VIEW v AS SELECT a FROM t WHERE a = "On";
INSERT INTO u VALUES (1);
-- then
ALTER TABLE u ADD COLUMN b;

-- case: a broken view beside a new column
CREATE TABLE t (a);
CREATE VIEW broken AS SELECT * FROM missing;
INSERT INTO t VALUES (1);
-- then
ALTER TABLE t ADD COLUMN b;

-- case: views on views, and their triggers
CREATE TABLE t (a, b);
CREATE VIEW z AS SELECT a, b FROM t;
CREATE VIEW y (first) AS WITH w AS (SELECT z.a FROM t, z) SELECT CASE WHEN a THEN -a ELSE 0 END FROM w LEFT JOIN t USING (a);
CREATE TRIGGER z_in INSTEAD OF INSERT ON z BEGIN SELECT RAISE(ABORT, 'no') WHERE new.a < 0; UPDATE t SET b = 1; END;
-- then
DROP VIEW z;
CREATE VIEW z AS SELECT a AS A FROM t;

-- case: names that change hands
CREATE TABLE a (x);
CREATE TABLE b (x);
CREATE INDEX i ON b (x);
CREATE VIEW v AS SELECT 1;
-- then
DROP INDEX i;
DROP VIEW v;
CREATE INDEX i ON a (x);
CREATE TABLE v (x);

-- case: virtual tables
CREATE TABLE docs_content (id INTEGER PRIMARY KEY, body);
CREATE VIRTUAL TABLE notes USING fts5(body, tokenize = 'porter');
INSERT INTO notes (rowid, body) VALUES (7, 'running');
-- then
CREATE VIRTUAL TABLE docs USING fts5(body, content='docs_content', content_rowid=id);
CREATE VIRTUAL TABLE old USING fts4(a, b, tokenize porter);
CREATE VIRTUAL TABLE box USING rtree(id, x0, x1, +label);
CREATE VIRTUAL TABLE terms USING fts5vocab(notes, row);
DROP TABLE notes;
CREATE VIRTUAL TABLE notes USING fts5(body, title UNINDEXED);

-- case: only the quotes differ
CREATE TABLE p (id INTEGER PRIMARY KEY, key, end INT CHECK (end > 0));
CREATE TABLE c (p REFERENCES P (ID));
CREATE UNIQUE INDEX i ON P (KEY) WHERE Key NOTNULL;
CREATE VIEW v AS SELECT key FROM P;
CREATE TRIGGER g AFTER UPDATE OF key ON p BEGIN DELETE FROM c WHERE c.p = old.id; END;
INSERT INTO p VALUES (1, 2, 3);
-- then
ALTER TABLE p RENAME TO q;
ALTER TABLE q RENAME key TO "k 2";
ALTER TABLE q RENAME end TO "e";
ALTER TABLE q RENAME "k 2" TO "key";
ALTER TABLE q RENAME e TO "end";
ALTER TABLE q RENAME TO p;

-- case: a default in double quotes, and a table made by a query, beside new columns
CREATE TABLE t (a DEFAULT "x", b DEFAULT "", c REFERENCES "u" ("a"));
CREATE TABLE u AS SELECT 1 AS a, 'b' AS "b c";
-- then
ALTER TABLE u ADD COLUMN d TEXT DEFAULT "y";
ALTER TABLE u ADD COLUMN e AS (a + 1);
ALTER TABLE u ADD COLUMN "f" UNSIGNED BIG INT NULL;
