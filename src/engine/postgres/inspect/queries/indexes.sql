-- Indexes. Of one that backs a constraint, only the settings count.
SELECT i.indrelid AS object, 'pg_class'::regclass::oid AS class, i.indexrelid AS id,
    (SELECT relname FROM pg_class WHERE oid = i.indexrelid) AS name,
    (SELECT to_json(reloptions) FROM pg_class WHERE oid = i.indexrelid) AS options,
    CASE WHEN i.indisunique THEN 'unique' ELSE 'index' END AS kind,
    CASE WHEN NOT i.indisprimary THEN pg_get_indexdef(i.indexrelid) END AS sql,
    'DROP INDEX ' || i.indexrelid::regclass AS drop, 'INDEX ' || i.indexrelid::regclass AS target,
    CASE WHEN i.indexprs IS NULL AND i.indpred IS NULL AND i.indisvalid
        THEN to_json((i.indkey::int2[])[0:i.indnkeyatts - 1]) END AS columns,
    (SELECT (SELECT relname FROM pg_class WHERE oid = inhparent) FROM pg_inherits WHERE inhrelid = i.indexrelid)
        AS inherits,
    (SELECT contype FROM pg_constraint WHERE conrelid = i.indrelid AND conindid = i.indexrelid AND contype IN ('p', 'u', 'x'))
        AS backs,
    (SELECT (SELECT NOT indisvalid FROM pg_index WHERE indexrelid = inhparent) FROM pg_inherits WHERE inhrelid = i.indexrelid)
        AS parent_is_invalid,
    NOT i.indisvalid AS invalid, i.indisclustered AS clustered, i.indisreplident AS replica_identity
FROM pg_index i
WHERE i.indrelid = ANY ($1::oid[])
