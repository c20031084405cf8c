-- The objects outside some schemas that depend on something in them, each with the schema that it needs.
-- What an extension brings does not count.
SELECT DISTINCT n.nspname AS name, pg_describe_object(d.classid, d.objid, d.objsubid) AS dependent
FROM pg_namespace n
    JOIN pg_depend member ON member.refclassid = n.tableoid AND member.refobjid = n.oid
    -- A table's row type and a type's array are pieces of it, and are in no schema by themselves.
    CROSS JOIN LATERAL (
        SELECT member.classid, member.objid
        UNION ALL
        SELECT classid, objid FROM pg_depend
        WHERE refclassid = member.classid AND refobjid = member.objid AND deptype = 'i' AND classid = 'pg_type'::regclass
    ) needed
    JOIN pg_depend d ON d.refclassid = needed.classid AND d.refobjid = needed.objid
WHERE n.nspname = ANY ({schemas}) AND member.classid <> 'pg_extension'::regclass
    -- A partition depends on its parent in the manner of an index.
    AND (d.deptype = 'n' OR d.deptype = 'a' AND d.classid = 'pg_class'::regclass)
    AND coalesce((pg_identify_object(d.classid, d.objid, 0)).schema,
            quote_ident((pg_identify_object_as_address(d.classid, d.objid, 0)).object_names[1]))
        <> ALL (ARRAY(SELECT quote_ident(unnest({schemas}))))
    AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = member.classid AND objid = member.objid AND deptype = 'e')
ORDER BY 2
