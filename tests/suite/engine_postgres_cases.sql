-- Each case is a schema and a migration. "rows" is a query that must read the same after the undo.

-- case: columns
CREATE TABLE t (id serial PRIMARY KEY, a int NOT NULL DEFAULT 1, b varchar(10), c text COLLATE "C", gone date,
    flag int, j json, at timestamp, tags text, "order" numeric(8,2) DEFAULT -1.5);
INSERT INTO t (b, c, flag, j, at, tags) VALUES ('x', '12', 1, '{"a": 1}', '2020-01-02 03:04', 'red');
-- then
ALTER TABLE t ALTER a DROP NOT NULL, ALTER a TYPE bigint, ALTER b TYPE text, ALTER b SET DEFAULT 'it''s \',
    ALTER c TYPE int USING c::int, DROP gone, ADD fresh uuid, ALTER flag TYPE boolean USING flag <> 0,
    ALTER j TYPE jsonb, ALTER at TYPE timestamptz, ALTER tags TYPE text[] USING ARRAY[tags], ALTER "order" DROP DEFAULT;
-- rows: SELECT id, a, b, c, flag, j, at, tags, "order" FROM t

-- case: awkward names
CREATE SCHEMA "My ""Schema";
CREATE TYPE "My ""Schema"."a.b(c" AS ENUM ('it''s', 'b\');
CREATE TABLE "My ""Schema"."ta'b.le" ("se?lect" serial PRIMARY KEY, "Ü ;" "My ""Schema"."a.b(c" DEFAULT 'b\',
    "n""" int GENERATED ALWAYS AS IDENTITY);
INSERT INTO "My ""Schema"."ta'b.le" DEFAULT VALUES;
-- then
ALTER TYPE "My ""Schema"."a.b(c" ADD VALUE '$$';
CREATE INDEX "in dex" ON "My ""Schema"."ta'b.le" ("Ü ;");
COMMENT ON COLUMN "My ""Schema"."ta'b.le"."Ü ;" IS 'back\slash ''and'' quote';
-- rows: SELECT * FROM "My ""Schema"."ta'b.le"

-- case: constraints and indexes
CREATE EXTENSION btree_gist;
CREATE TABLE a (id int PRIMARY KEY WITH (fillfactor = 70), b_id int, code text, during tsrange, up int REFERENCES a);
CREATE TABLE b (id int PRIMARY KEY, a_id int REFERENCES a ON DELETE CASCADE, code text);
CREATE UNIQUE INDEX a_code ON a (code) INCLUDE (b_id);
ALTER TABLE b ADD CONSTRAINT by_code FOREIGN KEY (code) REFERENCES a (code);
COMMENT ON CONSTRAINT by_code ON b IS 'rebuilt with the index';
COMMENT ON INDEX a_pkey IS 'the key';
ALTER TABLE a CLUSTER ON a_code;
-- then
ALTER TABLE a ADD FOREIGN KEY (b_id) REFERENCES b DEFERRABLE INITIALLY DEFERRED,
    ADD EXCLUDE USING gist (b_id WITH =, during WITH &&) WHERE (code <> ''), ADD CHECK (id > 0) NOT VALID;
ALTER TABLE a ADD CONSTRAINT code_key UNIQUE USING INDEX a_code;
CREATE INDEX ON a (lower(code) text_pattern_ops DESC NULLS LAST) WITH (fillfactor = 50) WHERE b_id IS NULL;
ALTER TABLE a REPLICA IDENTITY USING INDEX a_pkey;

-- case: expressions that the server respells
CREATE TABLE t (state varchar(10) CHECK (state IN ('a', 'b, c')), n int, m int,
    CHECK (n BETWEEN 1 AND 5 AND m > 0), CHECK (n NOT BETWEEN 7 AND 8 OR m IN (n, n + 1) OR m = 0),
    ok boolean GENERATED ALWAYS AS (n BETWEEN 1 AND 2 AND m > 1) STORED);
CREATE INDEX ON t (n) WHERE state NOT IN ('a', 'b');
CREATE VIEW v AS SELECT 'x' AS kind, n, NULL::int AS gap FROM t WHERE state IN ('a', 'z') AND n BETWEEN 1 AND 2
    UNION ALL SELECT 'y', m, NULL FROM t WHERE n BETWEEN 1 AND 2 AND m = 1;
-- then
DROP VIEW v;
ALTER TABLE t ALTER state TYPE varchar(20);

-- case: views over a changed column
CREATE TABLE t (id int PRIMARY KEY, n int, note text);
CREATE VIEW inner_view WITH (security_barrier) AS SELECT id, n FROM t WHERE n > 0 WITH CHECK OPTION;
CREATE VIEW grouped AS SELECT id, note FROM t GROUP BY id;
CREATE MATERIALIZED VIEW frozen WITH (fillfactor = 60) AS SELECT n FROM inner_view;
CREATE UNIQUE INDEX ON frozen (n);
ALTER VIEW inner_view ALTER n SET DEFAULT 3;
COMMENT ON COLUMN inner_view.n IS 'number';
INSERT INTO t VALUES (1, 2);
REFRESH MATERIALIZED VIEW frozen;
-- then
DROP VIEW inner_view, grouped CASCADE;
ALTER TABLE t ALTER n TYPE bigint, DROP CONSTRAINT t_pkey, ADD CONSTRAINT other_key PRIMARY KEY (id);
CREATE VIEW inner_view AS SELECT id, n FROM t;
CREATE VIEW grouped AS SELECT id, note FROM t GROUP BY id;
CREATE MATERIALIZED VIEW frozen AS SELECT n FROM inner_view;
-- rows: SELECT * FROM frozen

-- case: a label under everything that can use an enum
CREATE TYPE mood AS ENUM ('sad', 'ok');
COMMENT ON TYPE mood IS 'moods';
CREATE DOMAIN good AS mood DEFAULT 'ok' CHECK (VALUE <> 'sad');
CREATE TYPE pair AS (m mood, n int);
CREATE FUNCTION rank_of(mood) RETURNS int IMMUTABLE LANGUAGE sql AS $$ SELECT ($1 = 'ok')::int $$;
CREATE FUNCTION usual() RETURNS mood LANGUAGE sql AS $$ SELECT 'ok'::public.mood $$;
CREATE TABLE t (m mood DEFAULT 'ok' CHECK (m <> 'sad'), many mood[] DEFAULT '{}', g good, p pair, u mood DEFAULT usual(),
    r int GENERATED ALWAYS AS (rank_of(m)) STORED);
CREATE INDEX ON t (m) WHERE m = 'ok';
CREATE VIEW v AS SELECT m, g FROM t;
CREATE POLICY p ON t USING (m = 'ok');
INSERT INTO t (many, p) VALUES ('{sad,ok}', '(sad,1)');
-- then
ALTER TYPE mood ADD VALUE 'happy' BEFORE 'ok';
-- rows: SELECT m, many, g, p, u, r FROM t

-- case: one enum for another
CREATE TYPE state AS ENUM ('a', 'b');
CREATE TABLE t (s state NOT NULL DEFAULT 'a', plain text DEFAULT 'b');
INSERT INTO t DEFAULT VALUES;
-- then
CREATE TYPE status AS ENUM ('a', 'b', 'c');
ALTER TABLE t ALTER s DROP DEFAULT, ALTER s TYPE status USING s::text::status,
    ALTER plain DROP DEFAULT, ALTER plain TYPE status USING plain::status;
DROP TYPE state;
CREATE TABLE state (id int);
-- rows: SELECT s, plain FROM t

-- case: domains, composites, ranges and collations
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE TYPE point3 AS (x int, label text COLLATE "C");
CREATE TABLE t (n positive, p point3);
INSERT INTO t VALUES (1, '(1,a)'), (2, NULL);
-- then
ALTER DOMAIN positive SET DEFAULT 1;
ALTER DOMAIN positive SET NOT NULL;
ALTER DOMAIN positive ADD CONSTRAINT small CHECK (VALUE < 9);
COMMENT ON CONSTRAINT small ON DOMAIN positive IS 'small';
ALTER TYPE point3 ADD ATTRIBUTE z int;
COMMENT ON COLUMN point3.z IS 'height';
CREATE TYPE span AS RANGE (SUBTYPE = float8, SUBTYPE_DIFF = float8mi);
CREATE COLLATION plain (locale = 'C');
ALTER TABLE t ADD s span, ADD name text COLLATE plain;
CREATE TYPE shape AS (a int);
CREATE TABLE typed OF shape;
-- rows: SELECT n, p FROM t

-- case: serial and identity
CREATE TABLE t (id serial PRIMARY KEY, n int GENERATED BY DEFAULT AS IDENTITY, m int GENERATED ALWAYS AS IDENTITY, s serial);
CREATE SEQUENCE down INCREMENT -2;
INSERT INTO t DEFAULT VALUES;
-- then
ALTER TABLE t ALTER id DROP DEFAULT, ALTER m DROP IDENTITY, DROP s;
DROP SEQUENCE t_id_seq;
ALTER TABLE t ALTER id ADD GENERATED ALWAYS AS IDENTITY;
ALTER TABLE t ALTER n TYPE bigint, ALTER n SET GENERATED ALWAYS SET INCREMENT BY 5 SET CACHE 3, ADD big bigserial;
ALTER SEQUENCE t_n_seq RENAME TO numbers;
ALTER SEQUENCE down AS int CYCLE OWNED BY t.m;
GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO pg_monitor;
-- rows: SELECT id, n, m FROM t

-- case: generated columns
CREATE TABLE t (a int, twice int GENERATED ALWAYS AS (a * 2) STORED, fixed int GENERATED ALWAYS AS (1) STORED);
CREATE INDEX ON t (twice);
INSERT INTO t VALUES (4);
-- then
ALTER TABLE t DROP twice, ALTER fixed DROP EXPRESSION;
ALTER TABLE t ALTER a TYPE bigint;
ALTER TABLE t ADD twice bigint GENERATED ALWAYS AS (a * 3) STORED;
CREATE INDEX ON t (twice);
-- rows: SELECT a, twice, fixed FROM t

-- case: routines, triggers and rules
CREATE TABLE log (n int);
CREATE FUNCTION one() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 1';
CREATE TABLE t (id int DEFAULT one(), n int CHECK (n > one()));
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$;
CREATE TRIGGER touch BEFORE UPDATE OF n ON t FOR EACH ROW WHEN (OLD.n <> NEW.n) EXECUTE FUNCTION touch();
CREATE FUNCTION a_count() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM log';
CREATE FUNCTION rows_of() RETURNS SETOF t LANGUAGE sql BEGIN ATOMIC SELECT * FROM t; END;
-- then
CREATE OR REPLACE FUNCTION touch() RETURNS trigger SECURITY DEFINER SET search_path = '' LANGUAGE plpgsql
    AS $$ BEGIN RETURN OLD; END $$;
ALTER TABLE t DISABLE TRIGGER touch;
DROP FUNCTION one CASCADE;
CREATE FUNCTION one() RETURNS smallint IMMUTABLE LANGUAGE sql AS 'SELECT 1';
ALTER TABLE t ALTER id SET DEFAULT one();
CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t DEFERRABLE FOR EACH ROW EXECUTE FUNCTION touch();
CREATE RULE copy AS ON INSERT TO t DO ALSO INSERT INTO log VALUES (NEW.n);
COMMENT ON RULE copy ON t IS 'copies';
CREATE PROCEDURE fill(a int, INOUT b text DEFAULT 'x', VARIADIC c int[] DEFAULT '{}') LANGUAGE plpgsql AS 'BEGIN END';
CREATE AGGREGATE total(int) (SFUNC = int4pl, STYPE = int, INITCOND = '0', PARALLEL = SAFE);
CREATE AGGREGATE tally(*) (SFUNC = int8inc, STYPE = bigint, INITCOND = '0');
CREATE VIEW totals AS SELECT total(n), tally(*) FROM t;

-- case: policies, grants and settings
CREATE TABLE t (id int, body text, secret text);
CREATE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1';
GRANT SELECT ON t TO pg_monitor;
GRANT SELECT (id), UPDATE (body) ON t TO pg_monitor;
CREATE UNLOGGED TABLE cache (id int);
-- then
ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, REPLICA IDENTITY FULL,
    SET (fillfactor = 80, autovacuum_enabled = off, toast.autovacuum_enabled = off),
    ALTER body SET STORAGE EXTERNAL, ALTER body SET STATISTICS 50, ALTER id SET (n_distinct = -1);
CREATE POLICY mine ON t AS RESTRICTIVE FOR UPDATE TO pg_monitor USING (id > 0) WITH CHECK (body <> '');
GRANT INSERT ON t TO pg_monitor WITH GRANT OPTION;
GRANT ALL ON cache TO PUBLIC;
REVOKE ALL ON FUNCTION f FROM PUBLIC;
CREATE STATISTICS both_columns ON id, body FROM t;
ALTER TABLE cache SET LOGGED;
COMMENT ON TABLE t IS 'things';

-- case: default privileges
CREATE SCHEMA app;
CREATE TABLE app.older (id int);
ALTER DEFAULT PRIVILEGES IN SCHEMA app GRANT SELECT ON TABLES TO pg_monitor;
-- then
DROP TABLE app.older;
ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
GRANT USAGE ON SCHEMA app TO pg_monitor;
CREATE TABLE app.newer (id int);

-- case: partitions
CREATE TABLE kinds (id int PRIMARY KEY);
CREATE TABLE events (id serial, day date NOT NULL, kind int REFERENCES kinds, n int CHECK (n > 0), PRIMARY KEY (id, day))
    PARTITION BY RANGE (day);
CREATE TABLE events_old PARTITION OF events FOR VALUES FROM (MINVALUE) TO ('2020-01-01');
CREATE TABLE events_rest PARTITION OF events DEFAULT;
CREATE TABLE notes (id int, day date, FOREIGN KEY (id, day) REFERENCES events);
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NEW; END $$;
CREATE TRIGGER touch AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION touch();
INSERT INTO events (day, n) VALUES ('2019-01-01', 1);
INSERT INTO notes VALUES (1, '2019-01-01');
-- then
ALTER TABLE events ADD note text DEFAULT '', ALTER n TYPE bigint;
CREATE INDEX ON events (kind);
CREATE TABLE events_2020 PARTITION OF events FOR VALUES FROM ('2020-01-01') TO ('2021-01-01') PARTITION BY HASH (id);
CREATE TABLE events_2020_a PARTITION OF events_2020 FOR VALUES WITH (MODULUS 1, REMAINDER 0);
ALTER TABLE events DETACH PARTITION events_rest;
-- rows: SELECT id, day, n FROM events

-- case: a table becomes partitioned
CREATE TABLE t (id int PRIMARY KEY, name varchar(5));
CREATE VIEW v AS SELECT name FROM t;
INSERT INTO t VALUES (1, 'a');
-- then
DROP VIEW v;
DROP TABLE t;
CREATE TABLE t (id int PRIMARY KEY, name varchar(5)) PARTITION BY LIST (id);
CREATE TABLE t_all PARTITION OF t DEFAULT;
CREATE VIEW v AS SELECT name FROM t;
INSERT INTO t VALUES (1, 'a');
-- rows: SELECT * FROM v

-- case: inheritance
CREATE TABLE parent (id serial, name text, gone int, CHECK (id > 0));
CREATE TABLE child (extra int) INHERITS (parent);
CREATE VIEW v AS SELECT id FROM child;
INSERT INTO child (name) VALUES ('a');
-- then
ALTER TABLE parent ADD born date DEFAULT '2020-01-01', DROP gone, ALTER name TYPE varchar(9), ADD CHECK (name <> '');
ALTER TABLE ONLY child ALTER name SET DEFAULT 'child';
CREATE TABLE grandchild () INHERITS (child);
-- rows: SELECT id, name FROM parent

-- case: extensions, operators, casts and text search
CREATE TABLE t (name text);
-- then
CREATE SCHEMA extensions;
CREATE EXTENSION pg_trgm WITH SCHEMA extensions;
CREATE EXTENSION citext;
CREATE EXTENSION unaccent;
CREATE EXTENSION earthdistance CASCADE;
ALTER TABLE t ADD email citext UNIQUE CHECK (email <> ''), ADD aliases citext[];
CREATE INDEX ON t USING gin (name extensions.gin_trgm_ops);
CREATE TEXT SEARCH DICTIONARY bare (TEMPLATE = simple, STOPWORDS = english);
CREATE TEXT SEARCH CONFIGURATION folded (COPY = simple);
ALTER TEXT SEARCH CONFIGURATION folded ALTER MAPPING FOR word WITH unaccent, bare;
CREATE INDEX words ON t USING gin (to_tsvector('folded', name));
CREATE FUNCTION near(int, int) RETURNS boolean LANGUAGE sql AS 'SELECT abs($1 - $2) < 2';
CREATE OPERATOR ~~~ (FUNCTION = near, LEFTARG = int, RIGHTARG = int, COMMUTATOR = ~~~);
CREATE TYPE color AS ENUM ('red');
CREATE CAST (varchar AS color) WITH INOUT AS IMPLICIT;

-- case: renames and cascades seen from their dependents
CREATE TABLE a (id serial PRIMARY KEY, n int);
CREATE TABLE b (a_id int REFERENCES a, next int DEFAULT nextval('a_id_seq'));
CREATE TABLE c (id int PRIMARY KEY);
CREATE TABLE d (c_id int REFERENCES c);
CREATE VIEW v AS SELECT n FROM a;
CREATE VIEW w AS SELECT * FROM c;
CREATE VIEW x AS SELECT * FROM w;
-- then
ALTER TABLE a RENAME n TO number;
ALTER TABLE a RENAME TO renamed;
ALTER INDEX a_pkey RENAME TO renamed_pkey;
ALTER SEQUENCE a_id_seq RENAME TO renamed_id_seq;
DROP TABLE c CASCADE;

-- case: conversions between types
CREATE TABLE t (a money, c time, d text[], e boolean, f bytea, g uuid, h int[], i date, k real);
INSERT INTO t VALUES (1.5, '03:04', '{x,y}', true, 'ab', '00000000-0000-0000-0000-000000000001', '{1,2}',
    '2020-01-02', 0.5);
-- then
ALTER TABLE t ALTER a TYPE numeric, ALTER c TYPE interval,
    ALTER d TYPE text, ALTER e TYPE smallint USING e::int, ALTER f TYPE text, ALTER g TYPE varchar(36),
    ALTER h TYPE jsonb USING to_jsonb(h), ALTER i TYPE timestamptz,
    ALTER k TYPE numeric;
-- rows: SELECT * FROM t

-- case: keys and names change hands
CREATE TABLE old (id serial PRIMARY KEY, n int GENERATED ALWAYS AS IDENTITY);
CREATE TABLE child (id int REFERENCES old);
CREATE FUNCTION all_old() RETURNS SETOF old LANGUAGE sql AS 'SELECT * FROM old';
CREATE VIEW swapped AS SELECT id FROM all_old();
CREATE TABLE holder (whole old);
-- then
DROP VIEW swapped;
CREATE TABLE swapped (id int PRIMARY KEY);
ALTER TABLE old ADD note text;
ALTER TABLE child DROP CONSTRAINT child_id_fkey, ADD FOREIGN KEY (id) REFERENCES swapped;
CREATE SCHEMA archive;
CREATE TABLE archive.old (LIKE old INCLUDING ALL);
DROP INDEX IF EXISTS missing;
CLUSTER old USING old_pkey;
GRANT SELECT ON ALL TABLES IN SCHEMA archive TO pg_monitor;
SELECT 1 AS n INTO made;
DO $$ BEGIN EXECUTE 'ALTER TABLE made ADD m int'; END $$;

-- case: an extension moves and an event trigger watches
CREATE EXTENSION citext;
CREATE TABLE t (email citext UNIQUE DEFAULT 'a');
CREATE VIEW v AS SELECT email FROM t WHERE email <> '';
INSERT INTO t VALUES ('A');
-- then
CREATE SCHEMA extensions;
ALTER EXTENSION citext SET SCHEMA extensions;
CREATE FUNCTION watch() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
CREATE EVENT TRIGGER watch ON ddl_command_end WHEN TAG IN ('CREATE TABLE') EXECUTE FUNCTION watch();
-- rows: SELECT * FROM v

-- case: a write that changes the schema
CREATE TABLE t (name text);
CREATE FUNCTION spawn() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN EXECUTE format('CREATE TABLE %I ()', NEW.name); RETURN NEW; END $$;
CREATE TRIGGER spawn AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION spawn();
-- then
INSERT INTO t VALUES ('spawned');

-- case: inheritance ends
CREATE TABLE base (a int DEFAULT 1 CHECK (a > 0));
CREATE TABLE other (b int);
CREATE TABLE kid (c serial PRIMARY KEY) INHERITS (base, other);
CREATE TABLE grandkid () INHERITS (kid);
CREATE TABLE only_kid () INHERITS (other);
INSERT INTO kid (a, b) VALUES (1, 2);
INSERT INTO grandkid (a, b) VALUES (3, 4);
INSERT INTO only_kid VALUES (5);
-- then
ALTER TABLE kid NO INHERIT base;
ALTER TABLE only_kid NO INHERIT other;
-- rows: SELECT tableoid::regclass::text, a, b, c FROM kid UNION ALL SELECT '', b, b, b FROM only_kid ORDER BY 1

-- case: a parent drops a column that its child keeps
CREATE TABLE base (a int, b int, t text);
CREATE TABLE kid () INHERITS (base);
ALTER TABLE ONLY kid ALTER t SET DEFAULT '7';
INSERT INTO kid VALUES (1, 2, '3');
-- then
ALTER TABLE ONLY base DROP b;
ALTER TABLE kid ALTER t DROP DEFAULT;
ALTER TABLE base ALTER t TYPE int USING t::int;
ALTER TABLE kid ALTER t SET DEFAULT 8;
-- rows: SELECT a, b, t FROM kid

-- case: the defaults of partitions
CREATE TYPE mood AS ENUM ('ok', 'sad');
CREATE TABLE log (day int NOT NULL, n int DEFAULT 1, m mood) PARTITION BY RANGE (day);
CREATE TABLE log_a PARTITION OF log (n DEFAULT 5, m DEFAULT 'sad') FOR VALUES FROM (0) TO (10);
CREATE TABLE log_b PARTITION OF log FOR VALUES FROM (10) TO (20) PARTITION BY LIST (n);
CREATE TABLE log_c PARTITION OF log_b (n DEFAULT 6) DEFAULT;
INSERT INTO log VALUES (1, 1, 'ok'), (11, 2, 'ok');
-- then
ALTER TABLE log ALTER n SET DEFAULT 9;
ALTER TABLE ONLY log_b ALTER n DROP DEFAULT;
ALTER TYPE mood ADD VALUE 'glad';
-- rows: SELECT day, n, m FROM log ORDER BY 1

-- case: indexes and keys on only a partitioned table
CREATE TABLE log (day int NOT NULL, n int NOT NULL) PARTITION BY RANGE (day);
CREATE TABLE log_a PARTITION OF log FOR VALUES FROM (0) TO (10);
CREATE TABLE log_b PARTITION OF log FOR VALUES FROM (10) TO (20);
CREATE INDEX log_n ON ONLY log (n);
COMMENT ON INDEX log_n IS 'partial';
CREATE INDEX log_a_n ON log_a (n);
CREATE INDEX log_b_n ON log_b (n);
ALTER INDEX log_n ATTACH PARTITION log_a_n;
ALTER TABLE ONLY log ADD PRIMARY KEY (day);
ALTER TABLE log_a ADD PRIMARY KEY (day);
INSERT INTO log VALUES (1, 1), (11, 2);
-- then
ALTER INDEX log_n ATTACH PARTITION log_b_n;
ALTER INDEX log_pkey ATTACH PARTITION log_a_pkey;
CREATE INDEX log_both ON ONLY log (n, day);
-- rows: SELECT * FROM log ORDER BY 1

-- case: counters beyond their old bounds
CREATE SEQUENCE rising MAXVALUE 10;
CREATE SEQUENCE falling INCREMENT -1 MINVALUE -10;
CREATE TABLE t (id smallint GENERATED BY DEFAULT AS IDENTITY);
-- then
ALTER SEQUENCE rising MAXVALUE 1000 RESTART WITH 500;
ALTER SEQUENCE falling MINVALUE -1000 RESTART WITH -500;
ALTER TABLE t ALTER id TYPE bigint;
ALTER TABLE t ALTER id RESTART WITH 100000;

-- case: defaults and materialized views that read through functions
CREATE TABLE t (id int PRIMARY KEY);
CREATE TABLE z (n int);
CREATE FUNCTION total() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT sum(n) FROM z';
CREATE TABLE a (id int, total bigint DEFAULT total());
CREATE MATERIALIZED VIEW source AS SELECT 1 AS n;
CREATE FUNCTION first() RETURNS int LANGUAGE sql AS 'SELECT n FROM public.source';
CREATE MATERIALIZED VIEW reader AS SELECT first();
-- then
DROP MATERIALIZED VIEW reader, source;
ALTER TABLE a DROP total;
DROP TABLE z;
CREATE FUNCTION next_id() RETURNS int LANGUAGE sql RETURN (SELECT max(id) + 1 FROM t);
ALTER TABLE t ALTER id SET DEFAULT next_id();
-- rows: SELECT * FROM reader

-- case: a family whose default reads it, and a child without its parent's check
CREATE TABLE log (day int, n int DEFAULT 1) PARTITION BY RANGE (day);
CREATE TABLE log_a PARTITION OF log (n DEFAULT 5) DEFAULT;
CREATE TABLE base (a int CHECK (a > 0));
CREATE TABLE kid (a int, CONSTRAINT base_a_check CHECK (a > 0)) INHERITS (base);
-- then
CREATE FUNCTION most() RETURNS int LANGUAGE sql RETURN (SELECT max(n) FROM log);
ALTER TABLE log ALTER n SET DEFAULT most();
ALTER TABLE kid NO INHERIT base;
ALTER TABLE kid DROP CONSTRAINT base_a_check;
