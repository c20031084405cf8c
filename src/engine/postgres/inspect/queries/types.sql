-- Enum, domain, composite and range types.
SELECT o.tableoid AS class, o.oid AS id, 'type' AS kind, n.nspname AS schema, n.nspname AS home, o.typname AS name,
    CASE o.typtype WHEN 'd' THEN 'DOMAIN' ELSE 'TYPE' END AS word, o.oid::regtype::text AS target,
    pg_get_userbyid(o.typowner) AS owner, to_json(o.typacl) AS acl,
    CASE o.typtype
        WHEN 'e' THEN format(E'CREATE TYPE %s AS ENUM (%s\n)', o.oid::regtype, (
            SELECT string_agg(E'\n    ' || quote_literal(enumlabel), ',' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = o.oid))
        WHEN 'd' THEN concat('CREATE DOMAIN ', o.oid::regtype, ' AS ', domain.base,
            ' DEFAULT ' || pg_get_expr(o.typdefaultbin, 0), CASE WHEN o.typnotnull THEN ' NOT NULL' END)
        WHEN 'c' THEN format(E'CREATE TYPE %s AS (%s\n)', o.oid::regtype, (
            SELECT string_agg(concat(E'\n    ', quote_ident(attname), ' ', format_type(atttypid, atttypmod),
                ' COLLATE ' || nullif(attcollation, (SELECT typcollation FROM pg_type WHERE oid = atttypid))::regcollation),
                ',' ORDER BY attnum)
            FROM pg_attribute WHERE attrelid = o.typrelid AND NOT attisdropped))
        ELSE (
            SELECT concat('CREATE TYPE ', o.oid::regtype, ' AS RANGE (SUBTYPE = ', rngsubtype::regtype,
                ', SUBTYPE_OPCLASS = ' || (
                    SELECT opcnamespace::regnamespace || '.' || quote_ident(opcname) FROM pg_opclass WHERE oid = rngsubopc AND NOT opcdefault),
                ', COLLATION = ' || nullif(rngcollation, (SELECT typcollation FROM pg_type WHERE oid = rngsubtype))::regcollation,
                ', SUBTYPE_DIFF = ' || nullif(rngsubdiff::oid, 0)::regproc,
                ', MULTIRANGE_TYPE_NAME = ' || (to_jsonb(r) ->> 'rngmultitypid')::oid::regtype, ')')
            FROM pg_range r WHERE rngtypid = o.oid)
    END AS sql,
    domain.base AS frame,
    CASE WHEN o.typtype = 'd' THEN format(E'ALTER DOMAIN %1$s %2$s;\nALTER DOMAIN %1$s %3$s NOT NULL', o.oid::regtype,
        coalesce('SET DEFAULT ' || pg_get_expr(o.typdefaultbin, 0), 'DROP DEFAULT'),
        CASE WHEN o.typnotnull THEN 'SET' ELSE 'DROP' END) END AS alter,
    (SELECT json_agg(enumlabel ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = o.oid) AS labels,
    (SELECT nullif(count(*), 0) FROM pg_attribute WHERE attrelid = o.typrelid AND NOT attisdropped) AS attributes,
    'pg_class'::regclass::oid || ':' || nullif(o.typrelid, 0) AS sources
FROM pg_type o JOIN pg_namespace n ON n.oid = o.typnamespace, LATERAL (
    SELECT CASE WHEN o.typtype = 'd' THEN concat(format_type(o.typbasetype, o.typtypmod),
        ' COLLATE ' || nullif(o.typcollation, (SELECT typcollation FROM pg_type WHERE oid = o.typbasetype))::regcollation) END AS base
) domain
WHERE o.typtype IN ('e', 'd', 'c', 'r') AND {own}
