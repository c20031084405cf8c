-- Starts the restore of a tenant: empties its schemas. They keep their owners, privileges and extensions.
BEGIN;
SET LOCAL client_min_messages = error;
SET LOCAL statement_timeout = 0;
SET LOCAL lock_timeout = '30s';
SET LOCAL search_path = pg_catalog;
SELECT set_config('instep.schemas', {schemas}, true);
DO $$
DECLARE
    schemas oid[] := ARRAY(SELECT oid FROM pg_namespace WHERE current_setting('instep.schemas')::jsonb ? nspname);
    removal text;
BEGIN
    LOOP
        SELECT format('DROP %s %s CASCADE', replace(o.type, 'statistics object', 'statistics'), o.identity) INTO removal
        FROM (
            SELECT classid, objid FROM pg_depend d
            WHERE refclassid = 'pg_namespace'::regclass AND refobjid = ANY (schemas) AND deptype = 'n'
                AND classid <> 'pg_extension'::regclass AND NOT EXISTS (
                    SELECT FROM pg_depend part
                    WHERE (part.classid, part.objid, part.objsubid) = (d.classid, d.objid, 0)
                        AND part.deptype IN ('e', 'i') AND (part.refclassid, part.refobjid) <> (d.classid, d.objid))
            LIMIT 1
        ) one, pg_identify_object(classid, objid, 0) o;
        EXIT WHEN removal IS NULL;
        EXECUTE removal;
    END LOOP;
END
$$;
