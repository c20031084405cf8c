-- Collations, operators, casts, text search and event triggers. Each is named by its type and identity.
SELECT x.class, x.id, 'other' AS kind, i.type || ' ' || i.identity AS name, i.schema AS home,
    upper(i.type) AS word, i.identity AS target,
    replace(x.sql, '{name}', i.identity) AS sql
FROM (
    SELECT o.tableoid AS class, o.oid AS id, format('CREATE COLLATION {name} (%s)', concat_ws(', ',
        'provider = ' || CASE o.collprovider WHEN 'i' THEN 'icu' WHEN 'b' THEN 'builtin' ELSE 'libc' END,
        CASE WHEN NOT o.collisdeterministic THEN 'deterministic = false' END,
        coalesce('locale = ' || quote_literal(coalesce(to_jsonb(o) ->> 'colllocale', to_jsonb(o) ->> 'colliculocale')),
            format('lc_collate = %L, lc_ctype = %L', o.collcollate, o.collctype)),
        'rules = ' || quote_literal(to_jsonb(o) ->> 'collicurules'))) AS sql
    FROM pg_collation o WHERE {own}
    UNION ALL
    SELECT o.tableoid, o.oid, format('CREATE OPERATOR %s.%s (%s)', o.oprnamespace::regnamespace, o.oprname, concat_ws(', ',
        'FUNCTION = ' || o.oprcode, 'LEFTARG = ' || nullif(o.oprleft, 0)::regtype, 'RIGHTARG = ' || nullif(o.oprright, 0)::regtype,
        (SELECT format('COMMUTATOR = OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = o.oprcom),
        (SELECT format('NEGATOR = OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = o.oprnegate),
        'RESTRICT = ' || nullif(o.oprrest::oid, 0)::regproc, 'JOIN = ' || nullif(o.oprjoin::oid, 0)::regproc,
        CASE WHEN o.oprcanhash THEN 'HASHES' END, CASE WHEN o.oprcanmerge THEN 'MERGES' END))
    FROM pg_operator o WHERE o.oprcode::oid <> 0 AND {own}
    UNION ALL
    SELECT o.tableoid, o.oid, concat('CREATE CAST {name} ',
        CASE o.castmethod WHEN 'f' THEN 'WITH FUNCTION ' || o.castfunc::regprocedure WHEN 'i' THEN 'WITH INOUT' ELSE 'WITHOUT FUNCTION' END,
        CASE o.castcontext WHEN 'a' THEN ' AS ASSIGNMENT' WHEN 'i' THEN ' AS IMPLICIT' END)
    FROM pg_cast o WHERE {own}
    UNION ALL
    SELECT o.tableoid, o.oid, format('CREATE TEXT SEARCH DICTIONARY {name} (TEMPLATE = %s%s)',
        (pg_identify_object('pg_ts_template'::regclass, o.dicttemplate, 0)).identity, ', ' || o.dictinitoption)
    FROM pg_ts_dict o WHERE {own}
    UNION ALL
    SELECT o.tableoid, o.oid, format('CREATE TEXT SEARCH CONFIGURATION {name} (PARSER = %s)%s',
        (pg_identify_object('pg_ts_parser'::regclass, o.cfgparser, 0)).identity, (
            SELECT string_agg(format(E';\nALTER TEXT SEARCH CONFIGURATION {name} ADD MAPPING FOR %I WITH ', t.alias) || (
                SELECT string_agg(mapdict::regdictionary::text, ', ' ORDER BY mapseqno)
                FROM pg_ts_config_map WHERE mapcfg = o.oid AND maptokentype = t.tokid), '' ORDER BY t.tokid)
            FROM ts_token_type(o.cfgparser) t))
    FROM pg_ts_config o WHERE {own}
    UNION ALL
    SELECT o.tableoid, o.oid, concat('CREATE EVENT TRIGGER {name} ON ', o.evtevent,
        ' WHEN TAG IN (' || (SELECT string_agg(quote_literal(tag), ', ') FROM unnest(o.evttags) tag) || ')',
        ' EXECUTE FUNCTION ', o.evtfoid::regprocedure,
        E';\nALTER EVENT TRIGGER {name} '
            || CASE o.evtenabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' WHEN 'A' THEN 'ENABLE ALWAYS' END)
    FROM pg_event_trigger o WHERE {own}
) x, pg_identify_object(x.class, x.id, 0) i
