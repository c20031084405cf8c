-- The statements that give the database `clone` the owner, grants, comment and settings of `home`.
, d AS (SELECT d.*, clone FROM pg_database d JOIN names ON datname = home)
SELECT statement FROM (
    SELECT 1, 0, format('ALTER DATABASE %I CONNECTION LIMIT %s', clone, datconnlimit) FROM d
    UNION ALL
    SELECT 2, 0, format('ALTER DATABASE %I OWNER TO %s', clone, datdba::regrole) FROM d
    UNION ALL
    SELECT 3, 0, format('COMMENT ON DATABASE %I IS %L', clone, shobj_description(oid, 'pg_database')) FROM d
    UNION ALL
    SELECT 4, 0, format('REVOKE ALL ON DATABASE %I FROM PUBLIC, %s', clone, datdba::regrole) FROM d
    WHERE datacl IS NOT NULL
    UNION ALL
    SELECT 5, n, format('GRANT %s ON DATABASE %I TO %s %s', privilege, clone,
        coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), CASE WHEN grantable THEN 'WITH GRANT OPTION' END)
    FROM d, aclexplode(datacl) WITH ORDINALITY a (grantor, grantee, privilege, grantable, n)
    UNION ALL
    -- SET would quote a whole list as one of its items, so a list goes by way of the session.
    SELECT 6, n, CASE WHEN name IN ('search_path', 'temp_tablespaces') OR name LIKE '%preload\_libraries'
        THEN format('SELECT pg_catalog.set_config(%L, %L, true); %s SET %I FROM CURRENT', name, value, target, name)
        ELSE format('%s SET %I = %L', target, name, value) END
    FROM d JOIN pg_db_role_setting s ON setdatabase = d.oid, unnest(setconfig) WITH ORDINALITY c (item, n),
        LATERAL (SELECT split_part(item, '=', 1), substr(item, strpos(item, '=') + 1),
            CASE setrole WHEN 0 THEN format('ALTER DATABASE %I', clone)
                ELSE format('ALTER ROLE %s IN DATABASE %I', setrole::regrole, clone) END) x (name, value, target)
) steps (turn, n, statement) ORDER BY turn, n
