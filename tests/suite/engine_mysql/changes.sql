-- Each case is a schema, and after `-- then` a migration. `$DB` is the database's name.
-- A case whose title ends in the name of a server, in brackets, is for that one alone.

-- case: columns
CREATE TABLE t (a int, b varchar(9) NOT NULL DEFAULT 'x,)' COMMENT 'it''s\n', c int CHECK (c > 0), d json, Name text,
  e varbinary(4) DEFAULT x'00ff27', f timestamp(3) NOT NULL DEFAULT '2020-01-01' ON UPDATE now(3), `g``h` bit(3) DEFAULT 5);
-- then
ALTER TABLE t MODIFY a bigint unsigned AFTER c, DROP b, MODIFY c int, MODIFY d text, CHANGE Name name text, DROP e, DROP f,
  ADD z int INVISIBLE FIRST, ADD y text ⟦COMPRESSED⟧, DROP `g``h`;

-- case: generated columns
CREATE TABLE t (a int, v int AS (a + 1) VIRTUAL, s int AS (a * 2) STORED, p int, KEY (v), KEY (p), CONSTRAINT k CHECK (v > 0));
-- then
ALTER TABLE t DROP CONSTRAINT k, DROP v, MODIFY s int, MODIFY p int AS (a + 3) STORED;
ALTER TABLE t ADD v int AS (a + 2) STORED, ADD KEY (v);

-- case: order of keys and checks
CREATE TABLE t (a int NOT NULL, b int, c int, d text, g point NOT NULL, KEY z (a), KEY y (b DESC) COMMENT 'c', KEY x (d(5)),
  UNIQUE u2 (c), UNIQUE u1 (b), UNIQUE u3 (d⟦¦(9)⟧), FULLTEXT f (d), SPATIAL s (g), CONSTRAINT q CHECK (a > 0), CONSTRAINT p CHECK (b > 0));
-- then
ALTER TABLE t DROP KEY z, DROP KEY u2, DROP CONSTRAINT q, ⟦ALTER KEY y IGNORED¦ALTER INDEX y INVISIBLE⟧;
ALTER TABLE t ADD KEY z (a), ADD UNIQUE u2 (c), ADD CONSTRAINT q CHECK (a > 0);

-- case: only the order of keys
CREATE TABLE t (a int, b int, KEY a (a), KEY b (b));
-- then
DROP INDEX a ON t; CREATE INDEX a ON t (a);

-- case: options and character sets
CREATE TABLE t (a varchar(9), b text, c char(2) CHARSET ascii, KEY (a)) CHARSET latin1 COMMENT 'AUTO_INCREMENT=3 x';
CREATE TABLE u (a varchar(9), KEY (a)) ENGINE=MyISAM CHECKSUM=1 MAX_ROWS=9 PACK_KEYS=1;
CREATE TABLE v (a varchar(9), KEY (a));
CREATE TABLE w (a varchar(9)) ENGINE=⟦Aria¦MEMORY⟧;
-- then
ALTER TABLE t CONVERT TO CHARSET utf8mb4 COLLATE utf8mb4_bin, COMMENT '', STATS_PERSISTENT=0, ⟦PAGE_COMPRESSED=1¦COMPRESSION='zlib'⟧;
ALTER TABLE u ENGINE=InnoDB CHECKSUM=0 MAX_ROWS=0 PACK_KEYS=DEFAULT DEFAULT CHARSET latin1;
ALTER TABLE v ROW_FORMAT=COMPRESSED KEY_BLOCK_SIZE=4;
ALTER TABLE w ENGINE=InnoDB;

-- case: partitions and versioning
CREATE TABLE t (a int, b int) PARTITION BY RANGE (a) (PARTITION p0 VALUES LESS THAN (5));
CREATE TABLE u (a int PRIMARY KEY);
CREATE TABLE v (a int, s date NOT NULL, e date NOT NULL);
⟦CREATE TABLE w (a int) WITH SYSTEM VERSIONING;⟧
-- then
ALTER TABLE t ADD PARTITION (PARTITION p1 VALUES LESS THAN MAXVALUE);
ALTER TABLE u ADD b int PARTITION BY HASH (a) PARTITIONS 2;
⟦ALTER TABLE v ADD PERIOD FOR p (s, e); ALTER TABLE v ADD SYSTEM VERSIONING;
SET system_versioning_alter_history = KEEP; ALTER TABLE w ADD b int;⟧

-- case: primary key and auto-increment
CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, b int NOT NULL);
CREATE TABLE u (a int, b int, PRIMARY KEY (a, b), FOREIGN KEY (a) REFERENCES t (id));
-- then
ALTER TABLE t DROP PRIMARY KEY, ADD PRIMARY KEY (id, b)⟦¦, ADD UNIQUE (id)⟧;
ALTER TABLE u ADD KEY (a), DROP PRIMARY KEY, ADD id int AUTO_INCREMENT PRIMARY KEY FIRST;

-- case: an implicit index gives way
CREATE TABLE p (id int PRIMARY KEY);
CREATE TABLE c (a int, b int, c int, d int, FOREIGN KEY (a) REFERENCES p (id), KEY d (d), FOREIGN KEY (d) REFERENCES p (id),
  CONSTRAINT named FOREIGN KEY (b) REFERENCES p (id) ON DELETE CASCADE, KEY c (c));
-- then
CREATE INDEX wide ON c (a, c); CREATE INDEX wider ON c (b, c);

-- case: an explicit index stays until it is dropped
CREATE TABLE p (id int PRIMARY KEY);
CREATE TABLE c (a int, b int, KEY a (a), FOREIGN KEY (a) REFERENCES p (id));
-- then
CREATE INDEX wide ON c (a, b); DROP INDEX a ON c;

-- case: foreign keys come and go
CREATE TABLE p (id int PRIMARY KEY, c int);
CREATE TABLE c (id int PRIMARY KEY, a int, b int, FOREIGN KEY (a) REFERENCES p (id), KEY (b));
-- then
ALTER TABLE c DROP FOREIGN KEY c_ibfk_1;
ALTER TABLE c ADD CONSTRAINT other FOREIGN KEY (a) REFERENCES p (id) ON DELETE SET NULL, ADD FOREIGN KEY (b) REFERENCES c (id);
ALTER TABLE p ADD FOREIGN KEY (c) REFERENCES c (id);
CREATE TABLE n (a int, b int, FOREIGN KEY (a) REFERENCES p (id), FOREIGN KEY (b) REFERENCES c (id));

-- case: types under foreign keys
CREATE TABLE p (id int PRIMARY KEY, k varchar(9) UNIQUE);
CREATE TABLE c (a int, k varchar(9), CONSTRAINT f FOREIGN KEY (a) REFERENCES p (id), CONSTRAINT g FOREIGN KEY (k) REFERENCES p (k));
-- then
ALTER TABLE c DROP FOREIGN KEY f, DROP FOREIGN KEY g;
ALTER TABLE p MODIFY id bigint, CONVERT TO CHARSET latin1; ALTER TABLE c MODIFY a bigint, CONVERT TO CHARSET latin1;
ALTER TABLE c ADD CONSTRAINT f FOREIGN KEY (a) REFERENCES p (id), ADD CONSTRAINT g FOREIGN KEY (k) REFERENCES p (k);

-- case: renames seen as drops
CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE q (id int PRIMARY KEY);
CREATE TABLE c (a int, b int, FOREIGN KEY (a) REFERENCES p (id), FOREIGN KEY (b) REFERENCES q (id));
CREATE TRIGGER x BEFORE INSERT ON q FOR EACH ROW SET NEW.id = 1;
-- then
ALTER TABLE p CHANGE id n int NOT NULL; RENAME TABLE q TO r;

-- case: views
CREATE TABLE t (a int, b int); CREATE FUNCTION f(x int) RETURNS int DETERMINISTIC RETURN x;
CREATE ALGORITHM=MERGE SQL SECURITY INVOKER VIEW z AS SELECT a, f(b) b FROM t WHERE a > 0 WITH LOCAL CHECK OPTION;
CREATE DEFINER=CURRENT_USER VIEW y AS WITH w AS (SELECT * FROM z) SELECT a, 'é' e FROM w;
CREATE VIEW x AS SELECT y.a FROM y JOIN z USING (a);
-- then
DROP VIEW x; CREATE TABLE x (a int); ALTER TABLE t ADD c int;
ALTER VIEW z AS SELECT a, c FROM t; CREATE OR REPLACE VIEW y AS SELECT c FROM z; DROP FUNCTION f;

-- case: triggers, routines and events
CREATE TABLE t (a int);
SET sql_mode = 'ANSI', NAMES latin1, time_zone = '+02:00';
CREATE TRIGGER $DB.one BEFORE INSERT ON $DB.t FOR EACH ROW SET NEW.a = 1;
create trigger two before insert on t for each row precedes one set new.a = 2;
CREATE PROCEDURE same(IN x int) COMMENT 'c' SELECT "a" || 'é' FROM $DB.t;
CREATE FUNCTION same() RETURNS text NO SQL RETURN 'a';
CREATE EVENT e ON SCHEDULE EVERY 1 DAY STARTS '2036-01-01 03:00' DISABLE DO DELETE FROM t;
SET sql_mode = DEFAULT, NAMES utf8mb4, time_zone = DEFAULT;
-- then
DROP TRIGGER two; CREATE TRIGGER three BEFORE INSERT ON t FOR EACH ROW SET NEW.a = 3;
DROP PROCEDURE same; ⟦CREATE OR REPLACE¦DROP FUNCTION same; CREATE⟧ FUNCTION same() RETURNS int NO SQL RETURN 1; ALTER EVENT e DO SELECT 1;

-- case: sequences [MariaDB]
CREATE SEQUENCE s START WITH 5 INCREMENT BY 2 COMMENT 'c'; CREATE SEQUENCE gone;
CREATE TABLE t (a int DEFAULT (NEXT VALUE FOR gone));
-- then
ALTER SEQUENCE s INCREMENT BY 3 MAXVALUE 9999 CYCLE; ALTER TABLE s COMMENT '';
ALTER TABLE t MODIFY a int DEFAULT (NEXT VALUE FOR s); DROP SEQUENCE gone;

-- case: two foreign keys share an implicit index, and another outlives its key
CREATE TABLE p (id int PRIMARY KEY);
CREATE TABLE c (a int, b int, c int, FOREIGN KEY (a) REFERENCES p (id), FOREIGN KEY (b) REFERENCES p (id),
  FOREIGN KEY (c) REFERENCES p (id));
ALTER TABLE c DROP FOREIGN KEY c_ibfk_1;
ALTER TABLE c ADD CONSTRAINT again FOREIGN KEY (b) REFERENCES p (id);
-- then
ALTER TABLE c ADD KEY (a, b), ADD KEY (b, c), ADD KEY (c, a);

-- case: an index takes the name of the implicit one
CREATE TABLE p (id int PRIMARY KEY);
CREATE TABLE c (a int, CONSTRAINT f FOREIGN KEY (a) REFERENCES p (id));
-- then
CREATE INDEX f ON c (a); ALTER TABLE c ADD b int;

-- case: collations that are inherited, typed, or typed like the table's
CREATE TABLE t (a varchar(9), b text COLLATE utf8mb4_unicode_ci, c char(2) CHARSET utf8mb4, d enum('é') CHARSET latin1,
  e varchar(9) COLLATE utf8mb4_bin, f text CHARSET latin1 COLLATE latin1_bin) CHARSET utf8mb4 COLLATE utf8mb4_unicode_ci;
CREATE TABLE u (a varchar(9), b text CHARSET latin1) CHARSET latin1;
-- then
ALTER TABLE t DROP a, DROP b, DROP d, MODIFY c char(3), ADD g text; ALTER TABLE u ⟦COLLATE latin1_bin,⟧ ADD c text;

-- case: expressions with text in them
CREATE TABLE t (a varchar(9) DEFAULT (concat('é', 'it''s')), j json, s varchar(9) AS (json_unquote(json_extract(j, '$.s'))),
  b text DEFAULT ('a\\b'), CONSTRAINT k CHECK (a IN ('é', 'it''s', 'a\\b')));
SET NAMES latin1; CREATE TABLE u (a varchar(9), v varchar(19) AS (concat(a, 'x')), CONSTRAINT l CHECK (a <> 'y')); SET NAMES utf8mb4;
-- then
ALTER TABLE t ADD n int, ADD KEY (s), DROP b; ALTER TABLE u DROP CONSTRAINT l, DROP v;

-- case: a check moves to another table
CREATE TABLE a (n int); CREATE TABLE b (n int, CONSTRAINT k CHECK (n > 0));
-- then
ALTER TABLE b DROP CONSTRAINT k; ALTER TABLE a ADD CONSTRAINT k CHECK (n > 0);

-- case: keys on expressions, spatial references and unenforced checks [MySQL]
CREATE TABLE t (id int PRIMARY KEY, a varchar(9), j json, g point NOT NULL SRID 4326, d text, KEY e ((lower(a)), id),
  KEY m ((CAST(j->'$.n' AS unsigned ARRAY))), SPATIAL KEY (g), FULLTEXT f (d) WITH PARSER ngram,
  CONSTRAINT k CHECK (id > 0) NOT ENFORCED, u binary(16) DEFAULT (uuid_to_bin(uuid())));
CREATE TABLE u (a int) TABLESPACE innodb_system;
-- then
ALTER TABLE t DROP KEY e, DROP KEY m, DROP KEY f, ALTER CHECK k ENFORCED, DROP g, ALTER d SET INVISIBLE;
ALTER TABLE u TABLESPACE innodb_file_per_table;
