-- Triggers, rules, policies and extended statistics.
SELECT tgrelid AS object, tableoid AS class, oid AS id, 'trigger' AS kind, tgname::text AS name,
    pg_get_triggerdef(oid) AS sql, format('TRIGGER %I ON %s', tgname, tgrelid::regclass) AS target,
    tgenabled AS enabled, format('TRIGGER %I', tgname) AS switch
FROM pg_trigger WHERE tgrelid = ANY ($1::oid[]) AND NOT tgisinternal AND tgparentid = 0
UNION ALL
SELECT ev_class, tableoid, oid, 'trigger', 'rule ' || rulename, rtrim(pg_get_ruledef(oid), ';'),
    format('RULE %I ON %s', rulename, ev_class::regclass), ev_enabled, format('RULE %I', rulename)
FROM pg_rewrite WHERE ev_class = ANY ($1::oid[]) AND rulename <> '_RETURN'
UNION ALL
SELECT polrelid, tableoid, oid, 'policy', polname,
    concat(format('CREATE POLICY %I ON %s', polname, polrelid::regclass),
        CASE WHEN NOT polpermissive THEN ' AS RESTRICTIVE' END,
        ' FOR ' || CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' END,
        ' TO ' || (SELECT string_agg(r::regrole::text, ', ' ORDER BY r::regrole::text) FROM unnest(polroles) r WHERE r <> 0),
        ' USING (' || pg_get_expr(polqual, polrelid) || ')',
        ' WITH CHECK (' || pg_get_expr(polwithcheck, polrelid) || ')'),
    format('POLICY %I ON %s', polname, polrelid::regclass), NULL, NULL
FROM pg_policy WHERE polrelid = ANY ($1::oid[])
UNION ALL
SELECT stxrelid, tableoid, oid, 'setting', 'statistics ' || stxname,
    concat(pg_get_statisticsobjdef(oid),
        format(E';\nALTER STATISTICS %s.%I SET STATISTICS ', stxnamespace::regnamespace, stxname) || nullif(stxstattarget, -1)),
    format('STATISTICS %s.%I', stxnamespace::regnamespace, stxname), NULL, NULL
FROM pg_statistic_ext WHERE stxrelid = ANY ($1::oid[])
