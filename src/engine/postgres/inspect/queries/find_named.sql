-- The relations of these names, with the sequences that they own.
SELECT o.oid AS id FROM pg_class o
WHERE o.oid = ANY (ARRAY(
    SELECT unnest(named.oid || ARRAY(
        SELECT objid FROM pg_depend
        WHERE refclassid = 'pg_class'::regclass AND refobjid = named.oid AND refobjsubid > 0
            AND classid = 'pg_class'::regclass AND deptype = 'a'))
    FROM pg_class named WHERE named.relname = ANY ($1::name[]) AND ({whole} OR named.relnamespace = ANY ({schemas}))
)) AND {tracked}
