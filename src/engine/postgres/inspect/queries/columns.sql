-- The columns of tables and views.
SELECT a.attrelid AS object, a.attnum AS id, a.attname AS name, quote_ident(a.attname) AS quoted,
    format_type(a.atttypid, a.atttypmod) AS type, a.attnotnull AS not_null, a.attislocal AS local,
    CASE WHEN a.attcollation <> 0 AND a.attcollation <> (SELECT typcollation FROM pg_type WHERE oid = a.atttypid)
        THEN a.attcollation::regcollation::text END AS collation,
    CASE WHEN a.atthasdef THEN (
        SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum
    ) END AS expression,
    CASE WHEN a.atthasdef THEN (
        SELECT tableoid || ':' || oid FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum
    ) END AS sources,
    CASE WHEN a.attnotnull AND {names_not_null} THEN (
        SELECT quote_ident(conname) FROM pg_constraint
        WHERE conrelid = a.attrelid AND contype = 'n' AND conkey[1] = a.attnum
            AND conname::text <> (SELECT relname FROM pg_class WHERE oid = a.attrelid) || '_' || a.attname || '_not_null'
    ) END AS not_null_name,
    CASE WHEN a.attnotnull AND {names_not_null} THEN (
        SELECT quote_ident(conname) FROM pg_constraint
        WHERE conrelid = a.attrelid AND contype = 'n' AND conkey[1] = a.attnum AND NOT convalidated AND conislocal
    ) END AS unproven_not_null,
    CASE WHEN NOT a.attislocal THEN (
        SELECT bool_or((SELECT attnotnull FROM pg_attribute WHERE attrelid = inhparent AND attname = a.attname))
        FROM pg_inherits WHERE inhrelid = a.attrelid
    ) END AS parent_not_null,
    a.attgenerated AS generated, a.attidentity AS identity,
    CASE WHEN a.attidentity <> '' THEN (
        SELECT json_build_array(seqrelid::regclass::text,
            format('START WITH %s, INCREMENT BY %s, MINVALUE %s, MAXVALUE %s, CACHE %s, %s', seqstart, seqincrement,
                seqmin, seqmax, seqcache, CASE WHEN seqcycle THEN 'CYCLE' ELSE 'NO CYCLE' END),
            (SELECT coalesce(to_json(relacl)::text, '[]') FROM pg_class WHERE oid = seqrelid),
            CASE WHEN seqtypid = a.atttypid THEN ''
                ELSE format('%s MINVALUE %s MAXVALUE %s', seqtypid::regtype, seqmin, seqmax) END)
        FROM pg_sequence WHERE seqrelid = (
            SELECT objid FROM pg_depend
            WHERE refclassid = 'pg_class'::regclass AND refobjid = a.attrelid AND refobjsubid = a.attnum
                AND classid = 'pg_class'::regclass AND deptype = 'i')
    ) END AS sequence,
    a.attstorage AS storage,
    CASE WHEN a.attlen < 0 THEN (SELECT typstorage FROM pg_type WHERE oid = a.atttypid) END AS type_storage,
    {compression} AS compression, nullif(a.attstattarget, -1) AS statistics,
    to_json(a.attoptions) AS options, to_json(a.attacl) AS acl
FROM pg_attribute a
WHERE a.attrelid = ANY ($1::oid[]) AND a.attnum > 0 AND NOT a.attisdropped
ORDER BY a.attrelid, a.attnum
