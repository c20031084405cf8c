-- The relations of these names, or all of them, with the sequences that they own.
WITH named AS (
    SELECT oid FROM pg_class WHERE relname = ANY ($1::name[])
    UNION ALL
    SELECT oid FROM pg_class WHERE $1::name[] IS NULL AND oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'S')
)
SELECT current_user AS role,
    (SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()) AS database_owner,
    ARRAY(
        SELECT (SELECT o.oid FROM pg_class o
            WHERE o.oid = found.oid AND o.relkind IN ('r', 'p', 'v', 'm', 'S') AND o.relpersistence <> 't'
                AND o.relnamespace IS DISTINCT FROM to_regnamespace('_instep') AND {own})
        FROM (
            SELECT oid FROM named
            UNION
            SELECT unnest(ARRAY(
                SELECT objid FROM pg_depend
                WHERE refclassid = 'pg_class'::regclass AND refobjid = named.oid AND refobjsubid > 0
                    AND classid = 'pg_class'::regclass AND deptype = 'a'))
            FROM named WHERE $1::name[] IS NOT NULL
        ) found
    ) AS ids
