-- The constraints of tables. A partition has its own copy of each but the foreign keys.
SELECT o.conrelid AS object, o.tableoid AS class, o.oid AS id, o.conname AS name,
    CASE o.contype WHEN 'p' THEN 'primary_key' WHEN 'u' THEN 'unique' WHEN 'f' THEN 'foreign_key' ELSE 'check' END
        AS kind,
    format('ALTER TABLE %s ADD CONSTRAINT %I %s', o.conrelid::regclass, o.conname, pg_get_constraintdef(o.oid)) AS sql,
    format('ALTER TABLE %s DROP CONSTRAINT %I', o.conrelid::regclass, o.conname) AS drop,
    format('CONSTRAINT %I ON %s', o.conname, o.conrelid::regclass) AS target,
    CASE WHEN o.contype IN ('p', 'u', 'f') THEN to_json(o.conkey) END AS columns,
    CASE WHEN o.contype = 'x' THEN 'pg_class'::regclass::oid || ':' || o.conindid
        WHEN o.contype = 'f' THEN (
            SELECT string_agg(tableoid || ':' || oid, ' ') FROM pg_constraint
            WHERE conrelid = o.conrelid AND conparentid = o.oid)
    END AS sources,
    CASE WHEN o.conparentid <> 0 THEN (SELECT conname FROM pg_constraint WHERE oid = o.conparentid)
        WHEN o.coninhcount > 0 THEN o.conname END AS inherits,
    NOT o.conislocal AS inherited_only,
    CASE WHEN o.contype = 'f' THEN to_json((pg_identify_object_as_address('pg_class'::regclass, o.confrelid, 0)).object_names)
    END AS parent,
    CASE WHEN o.contype = 'f' THEN (
        SELECT json_agg((SELECT attname FROM pg_attribute WHERE attrelid = o.confrelid AND attnum = k.number) ORDER BY k.place)
        FROM unnest(o.confkey) WITH ORDINALITY k (number, place)
    ) END AS parent_columns,
    o.confdeltype IN ('c', 'n', 'd') OR o.confupdtype IN ('c', 'n', 'd') AS cascades, o.convalidated AS proven
FROM pg_constraint o
WHERE o.conrelid = ANY ($1::oid[]) AND o.contype IN ('p', 'u', 'c', 'x', 'f') AND (o.contype <> 'f' OR o.conparentid = 0)
