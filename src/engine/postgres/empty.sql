-- Starts a restore: removes all that the backup will create, and all that was created after it.
BEGIN;
SET LOCAL client_min_messages = error;
SET LOCAL statement_timeout = 0;
SET LOCAL lock_timeout = '30s';
SET LOCAL search_path = pg_catalog;
DO $$
DECLARE
    removal text;
BEGIN
    LOOP
        SELECT statement INTO removal FROM (
            SELECT 1, format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger e
            WHERE pg_has_role(evtowner, 'USAGE') AND NOT EXISTS (
                SELECT FROM pg_depend WHERE (classid, objid, deptype) = (e.tableoid, e.oid, 'e'))
            UNION ALL
            SELECT 2, format('DROP PUBLICATION %I', pubname) FROM pg_publication
            UNION ALL
            -- One that an administrator installed stays, and the backup finds it with IF NOT EXISTS.
            SELECT 3, format('DROP EXTENSION %I CASCADE', extname) FROM pg_extension
            WHERE oid >= 16384 AND pg_has_role(extowner, 'USAGE')
            UNION ALL
            SELECT 4, format('DROP SCHEMA %I CASCADE', nspname) FROM pg_namespace
            WHERE nspname !~ '^(pg_|(public|information_schema)$)'
                -- A backup leaves out the schemas that are closed to its role.
                AND has_schema_privilege(oid, 'USAGE')
            UNION ALL
            -- pg_dump takes the schema public for granted, so it is emptied and not dropped.
            (SELECT 5, format('DROP %s %s CASCADE', replace(o.type, 'statistics object', 'statistics'), o.identity)
            FROM (
                SELECT classid, objid FROM pg_depend d
                WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace('public') AND deptype = 'n'
                    AND NOT EXISTS (
                        SELECT FROM pg_depend part
                        WHERE (part.classid, part.objid, part.objsubid) = (d.classid, d.objid, 0)
                            AND part.deptype IN ('e', 'i') AND (part.refclassid, part.refobjid) <> (d.classid, d.objid))
                    AND classid <> 'pg_extension'::regclass
                LIMIT 1
            ) one, pg_identify_object(classid, objid, 0) o)
            UNION ALL
            SELECT 6, format('DROP SERVER %I CASCADE', srvname) FROM pg_foreign_server
            UNION ALL
            SELECT 7, format('DROP %s %s CASCADE', replace(o.type, '-', ' '), o.identity)
            FROM (SELECT tableoid, oid FROM pg_foreign_data_wrapper) w, pg_identify_object(w.tableoid, w.oid, 0) o
            WHERE NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = (w.tableoid, w.oid, 'e'))
            UNION ALL
            SELECT 8, format('DROP CAST (%s AS %s) CASCADE', castsource::regtype, casttarget::regtype) FROM pg_cast c
            WHERE oid >= 16384 AND NOT EXISTS (
                SELECT FROM pg_depend WHERE (classid, objid) = (c.tableoid, c.oid) AND deptype IN ('e', 'i'))
        ) found (turn, statement) ORDER BY turn LIMIT 1;
        EXIT WHEN removal IS NULL;
        EXECUTE removal;
    END LOOP;
    PERFORM lo_unlink(oid) FROM pg_largeobject_metadata;
    -- The backup's objects must not pick these up. It sets its own at its end.
    FOR removal IN
        SELECT DISTINCT format('ALTER DEFAULT PRIVILEGES FOR ROLE %s %s REVOKE ALL ON %s FROM %s', defaclrole::regrole,
            'IN SCHEMA ' || nullif(defaclnamespace, 0)::regnamespace,
            CASE defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' WHEN 'f' THEN 'FUNCTIONS'
                WHEN 'T' THEN 'TYPES' WHEN 'n' THEN 'SCHEMAS' ELSE 'LARGE OBJECTS' END,
            coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC'))
        FROM pg_default_acl, aclexplode(defaclacl) a
        WHERE pg_has_role(defaclrole, 'USAGE') AND (defaclnamespace <> 0 OR a.grantee NOT IN (0, defaclrole))
    LOOP
        EXECUTE removal;
    END LOOP;
END
$$;
