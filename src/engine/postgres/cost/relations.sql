-- The user's relations, each with this transaction's scans of it and its strongest lock on it:
-- 2 keeps readers out, 1 keeps writers out.
SELECT c.oid::text, c.relkind::text, n.nspname::text, c.relname::text, c.relfilenode::text,
    coalesce(i.indrelid, pg_partition_root(c.oid)::oid, c.oid)::text AS owner,
    pg_stat_get_xact_numscans(c.oid)::text, coalesce(l.strength, 0)::text
FROM pg_catalog.pg_class c
JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_catalog.pg_index i ON i.indexrelid = c.oid
{join} (
    SELECT relation, max(CASE WHEN mode = 'AccessExclusiveLock' THEN 2
        WHEN mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock') THEN 1 ELSE 0 END) AS strength
    FROM pg_catalog.pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation' GROUP BY relation
) l ON l.relation = c.oid
WHERE c.oid >= 16384 AND c.relpersistence <> 't' AND n.nspname <> 'pg_toast'
