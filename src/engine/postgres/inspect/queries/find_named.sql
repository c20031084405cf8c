-- The relations of these names, with the sequences that they own.
SELECT o.oid AS id FROM pg_class o
WHERE o.oid = ANY (ARRAY(
    SELECT unnest(named.oid || ARRAY(
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_class'::regclass AND refobjid = named.oid AND refobjsubid > 0
            AND classid = 'pg_class'::regclass AND deptype = 'a'))
    FROM (
        SELECT oid FROM pg_class WHERE {whole} AND relname = ANY ($1::name[])
        UNION ALL
        -- Every tenant has a table of each name, so the index is asked for the name and the schema together.
        SELECT (SELECT oid FROM pg_class WHERE relname = wanted AND relnamespace = schema)
        FROM unnest($1::name[]) wanted, unnest({schemas}) schema WHERE NOT {whole}
    ) named
)) AND {tracked}
