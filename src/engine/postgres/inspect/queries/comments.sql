-- The comments on these things and on their columns. An extension's stock comment does not count.
SELECT d.classoid AS class, d.objoid AS id, d.objsubid AS own_column, quote_literal(d.description) AS comment
FROM unnest($1::oid[], $2::oid[]) thing (class, id), LATERAL (
    SELECT * FROM pg_description WHERE objoid = thing.id AND classoid = thing.class OFFSET 0
) d
WHERE d.classoid <> 'pg_extension'::regclass
