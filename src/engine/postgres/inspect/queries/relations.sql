-- Tables, views and sequences.
SELECT o.tableoid AS class, o.oid AS id, o.relkind, o.relname AS name,
    (SELECT nspname FROM pg_namespace WHERE oid = o.relnamespace) AS schema,
    o.oid::regclass::text AS target, pg_get_userbyid(o.relowner) AS owner, to_json(o.relacl) AS acl,
    o.relpersistence = 'u' AS unlogged, o.relispopulated AS populated, o.relhassubclass AS has_children,
    to_json(o.reloptions) AS options,
    (SELECT to_json(reloptions) FROM pg_class WHERE oid = o.reltoastrelid) AS toast_options,
    (SELECT quote_ident(amname) FROM pg_am WHERE oid = o.relam AND amname <> 'heap') AS method,
    o.relrowsecurity AS row_security, o.relforcerowsecurity AS forced, o.relreplident AS replica_identity,
    nullif(o.reloftype, 0)::regtype::text AS of_type,
    CASE WHEN o.relkind = 'p' THEN pg_get_partkeydef(o.oid) END AS partition_key,
    pg_get_expr(o.relpartbound, o.oid) AS bound,
    CASE WHEN o.relispartition THEN (
        SELECT json_agg(conname ORDER BY conname) FROM pg_constraint
        WHERE conrelid = o.oid AND contype = 'f' AND coninhcount > 0
    ) END AS inherited_foreign_keys,
    (
        SELECT json_agg(pg_identify_object_as_address(o.tableoid, inhparent, 0) ORDER BY inhseqno)
        FROM pg_inherits WHERE inhrelid = o.oid
    ) AS parents,
    (SELECT string_agg(inhparent::regclass::text, ', ' ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = o.oid)
        AS parent_names,
    CASE WHEN o.relkind IN ('v', 'm') THEN pg_get_viewdef(o.oid) END AS query,
    CASE WHEN o.relkind IN ('v', 'm') THEN (
        SELECT tableoid || ':' || oid FROM pg_rewrite WHERE ev_class = o.oid AND rulename = '_RETURN'
    ) END AS sources,
    CASE WHEN o.relkind = 'S' THEN (
        SELECT format('AS %s START WITH %s INCREMENT BY %s MINVALUE %s MAXVALUE %s CACHE %s %s', seqtypid::regtype,
            seqstart, seqincrement, seqmin, seqmax, seqcache, CASE WHEN seqcycle THEN 'CYCLE' ELSE 'NO CYCLE' END)
        FROM pg_sequence WHERE seqrelid = o.oid
    ) END AS sequence,
    CASE WHEN o.relkind = 'S' THEN (
        SELECT (pg_identify_object(refclassid, refobjid, refobjsubid)).identity FROM pg_depend
        WHERE classid = o.tableoid AND objid = o.oid AND refclassid = o.tableoid AND deptype = 'a'
    ) END AS owned_by
FROM pg_class o
WHERE o.oid = ANY ($1::oid[])
