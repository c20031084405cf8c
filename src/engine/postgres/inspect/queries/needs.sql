-- What each of these things depends on. `needed` is null for the relation that the thing belongs to.
SELECT d.classid AS class, d.objid AS id, d.objsubid AS own_column, d.refclassid = 'pg_type'::regclass AS is_type,
    CASE WHEN d.refobjsubid > 0 THEN (SELECT attname FROM pg_attribute WHERE attrelid = d.refobjid AND attnum = d.refobjsubid)
    END AS column,
    CASE WHEN d.refobjid <> thing.owner OR d.refclassid <> 'pg_class'::regclass THEN (
        -- An array type stands for its element, a row type for its table, a member for its extension.
        WITH RECURSIVE up (class, id, depth) AS (
            SELECT d.refclassid, d.refobjid, 0
            UNION ALL
            SELECT p.refclassid, p.refobjid, up.depth + 1 FROM up, LATERAL (
                SELECT refclassid, refobjid FROM pg_depend
                WHERE classid = up.class AND objid = up.id AND objsubid = 0 AND deptype IN ('i', 'e') LIMIT 1
            ) p WHERE up.depth < 5
        )
        SELECT json_build_object(
            'address', pg_identify_object_as_address(class, id, 0),
            'identity', (pg_identify_object(class, id, 0)).identity,
            'name', CASE class
                WHEN 'pg_type'::regclass THEN (
                    SELECT ARRAY[(SELECT nspname FROM pg_namespace WHERE oid = typnamespace), typname]::text[]
                    FROM pg_type WHERE oid = id)
                WHEN 'pg_class'::regclass THEN (
                    SELECT (pg_identify_object_as_address(class, indrelid, 0)).object_names FROM pg_index WHERE indexrelid = id)
            END,
            'on_view', (SELECT (SELECT relkind = 'm' FROM pg_class WHERE oid = indrelid) FROM pg_index WHERE indexrelid = id),
            'arguments', (SELECT oidvectortypes(proargtypes) FROM pg_proc WHERE oid = id AND tableoid = class))
        FROM (SELECT class, id FROM up ORDER BY depth DESC LIMIT 1) top
    ) END AS needed
FROM unnest($1::oid[], $2::oid[], $3::oid[]) thing (class, id, owner), LATERAL (
    SELECT * FROM pg_depend WHERE classid = thing.class AND objid = thing.id AND deptype IN ('n', 'a') OFFSET 0
) d
WHERE d.refobjid >= 16384
