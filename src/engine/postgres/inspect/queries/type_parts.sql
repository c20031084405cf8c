-- The constraints of domains, and the comments on the attributes of composite types.
SELECT contypid AS object, tableoid AS class, oid AS id, 'check' AS kind, conname::text AS name,
    format('ALTER DOMAIN %s ADD CONSTRAINT %I %s', contypid::regtype, conname, pg_get_constraintdef(oid)) AS sql,
    format('ALTER DOMAIN %s DROP CONSTRAINT %I', contypid::regtype, conname) AS drop,
    format('CONSTRAINT %I ON DOMAIN %s', conname, contypid::regtype) AS target
FROM pg_constraint WHERE contypid = ANY (ARRAY(SELECT o.oid FROM pg_type o WHERE o.typtype = 'd' AND {own})) AND contype = 'c'
UNION ALL
SELECT c.reltype, NULL, NULL, 'comment', 'comment on ' || (pg_identify_object(d.classoid, d.objoid, d.objsubid)).identity,
    format('COMMENT ON COLUMN %s IS %L', (pg_identify_object(d.classoid, d.objoid, d.objsubid)).identity, d.description),
    format('COMMENT ON COLUMN %s IS NULL', (pg_identify_object(d.classoid, d.objoid, d.objsubid)).identity), NULL
FROM pg_description d JOIN pg_class c ON c.oid = d.objoid AND c.tableoid = d.classoid
WHERE d.objoid = ANY (ARRAY(SELECT o.typrelid FROM pg_type o WHERE o.typtype = 'c' AND {own})) AND d.objsubid > 0
