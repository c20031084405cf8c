-- Schemas and extensions.
SELECT o.tableoid AS class, o.oid AS id, 'schema' AS kind, o.nspname AS name, o.nspname AS home,
    'SCHEMA' AS word, quote_ident(o.nspname) AS target, format('CREATE SCHEMA %I', o.nspname) AS sql,
    NULL AS frame, NULL AS alter, pg_get_userbyid(o.nspowner) AS owner, to_json(o.nspacl) AS acl
FROM pg_namespace o WHERE o.nspname <> 'public' AND {own}
UNION ALL
SELECT o.tableoid, o.oid, 'extension', o.extname, NULL, 'EXTENSION', quote_ident(o.extname),
    format('CREATE EXTENSION IF NOT EXISTS %I WITH SCHEMA %s', o.extname, o.extnamespace::regnamespace),
    CASE WHEN o.extrelocatable THEN 'extension' END,
    format('ALTER EXTENSION %I SET SCHEMA %s', o.extname, o.extnamespace::regnamespace), NULL, NULL
FROM pg_extension o WHERE o.extname <> 'plpgsql' AND {covered}
