-- Who is reading, and how many rows its transaction has written to each watched catalog. A new relation or
-- index adds rows to pg_class and pg_attribute, which change nothing that was read before.
SELECT current_user AS role,
    (SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = current_database()) AS database_owner,
    pg_current_xact_id_if_assigned() AS transaction,
    to_json(ARRAY(
        SELECT pg_stat_get_xact_tuples_updated(id) + pg_stat_get_xact_tuples_deleted(id)
            + CASE WHEN id IN ('pg_class'::regclass, 'pg_attribute'::regclass) THEN 0
                ELSE pg_stat_get_xact_tuples_inserted(id) END
        FROM unnest('{watched}'::regclass[]) id
    )) AS writes
