-- Whatever the other queries leave out.
SELECT i.type || ' ' || i.identity AS name
FROM (
    SELECT o.tableoid, o.oid FROM pg_class o WHERE o.relkind = 'f' AND {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_type o WHERE o.typtype IN ('b', 'p') AND {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_foreign_server o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_foreign_data_wrapper o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_publication o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_publication_rel o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_opclass o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_opfamily o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_am o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_language o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_conversion o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_transform o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_ts_parser o WHERE {own}
    UNION ALL SELECT o.tableoid, o.oid FROM pg_ts_template o WHERE {own}
) x (class, id), pg_identify_object(x.class, x.id, 0) i
UNION
SELECT 'user mapping for ' || usename || ' on server ' || srvname FROM pg_user_mappings WHERE {whole}
UNION
SELECT 'subscription ' || subname FROM pg_subscription s JOIN pg_database d ON d.oid = s.subdbid
WHERE {whole} AND d.datname = current_database()
UNION
SELECT 'security label on ' || (pg_identify_object(classoid, objoid, objsubid)).identity FROM pg_seclabel WHERE {whole}
UNION
SELECT 'tablespace of ' || oid::regclass FROM pg_class o
WHERE oid >= 16384 AND reltablespace <> 0 AND {covered} AND relkind IN ('r', 'p', 'm', 'i')
    AND relpersistence <> 't' AND relnamespace <> 'pg_toast'::regnamespace
UNION
SELECT 'privileges of ' || a.grantee::regrole || ' on schema public' FROM pg_namespace n, aclexplode(nullif(n.nspacl, '{}')) a
WHERE {whole} AND n.nspname = 'public' AND a.grantee NOT IN (0, n.nspowner)
UNION
SELECT 'database setting ' || split_part(setting, '=', 1)
FROM pg_db_role_setting s JOIN pg_database d ON d.oid = s.setdatabase, unnest(s.setconfig) setting
WHERE {whole} AND d.datname = current_database()
ORDER BY 1
