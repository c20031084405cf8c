-- Functions, procedures and aggregates.
SELECT o.tableoid AS class, o.oid AS id, 'routine' AS kind, n.nspname AS schema, n.nspname AS home, o.proname AS name,
    '(' || oidvectortypes(o.proargtypes) || ')' AS signature,
    CASE o.prokind WHEN 'p' THEN 'PROCEDURE' WHEN 'a' THEN 'AGGREGATE' ELSE 'FUNCTION' END AS word,
    format('%I.%I(%s)', n.nspname, o.proname, CASE WHEN o.prokind = 'a'
        THEN coalesce(nullif(pg_get_function_identity_arguments(o.oid), ''), '*') ELSE oidvectortypes(o.proargtypes) END) AS target,
    pg_get_userbyid(o.proowner) AS owner, to_json(o.proacl) AS acl,
    CASE WHEN o.prokind <> 'a' THEN concat_ws(' ', o.prokind, pg_get_function_arguments(o.oid), pg_get_function_result(o.oid))
    END AS frame,
    o.prosrc ~* '\m(create|alter|drop|execute|grant|revoke|comment)\s' AS runs_ddl,
    CASE WHEN o.prokind <> 'a' THEN rtrim(pg_get_functiondef(o.oid), E'\n') ELSE (
        SELECT format(E'CREATE AGGREGATE %I.%I(%s) (\n    %s\n)', n.nspname, o.proname,
            coalesce(nullif(pg_get_function_arguments(o.oid), ''), '*'),
            concat_ws(E',\n    ',
                'SFUNC = ' || aggtransfn, 'STYPE = ' || aggtranstype::regtype, 'SSPACE = ' || nullif(aggtransspace, 0),
                'INITCOND = ' || quote_literal(agginitval),
                'FINALFUNC = ' || nullif(aggfinalfn::oid, 0)::regproc, CASE WHEN aggfinalextra THEN 'FINALFUNC_EXTRA' END,
                'FINALFUNC_MODIFY = ' || CASE aggfinalmodify WHEN 'r' THEN 'READ_ONLY' WHEN 's' THEN 'SHAREABLE' ELSE 'READ_WRITE' END,
                'COMBINEFUNC = ' || nullif(aggcombinefn::oid, 0)::regproc,
                'SERIALFUNC = ' || nullif(aggserialfn::oid, 0)::regproc,
                'DESERIALFUNC = ' || nullif(aggdeserialfn::oid, 0)::regproc,
                'MSFUNC = ' || nullif(aggmtransfn::oid, 0)::regproc, 'MINVFUNC = ' || nullif(aggminvtransfn::oid, 0)::regproc,
                'MSTYPE = ' || nullif(aggmtranstype, 0)::regtype, 'MSSPACE = ' || nullif(aggmtransspace, 0),
                'MINITCOND = ' || quote_literal(aggminitval),
                'MFINALFUNC = ' || nullif(aggmfinalfn::oid, 0)::regproc, CASE WHEN aggmfinalextra THEN 'MFINALFUNC_EXTRA' END,
                'MFINALFUNC_MODIFY = ' || CASE WHEN aggmfinalfn::oid = 0 THEN NULL WHEN aggmfinalmodify = 'r' THEN 'READ_ONLY'
                    WHEN aggmfinalmodify = 's' THEN 'SHAREABLE' ELSE 'READ_WRITE' END,
                (SELECT format('SORTOP = OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = aggsortop),
                CASE WHEN aggkind = 'h' THEN 'HYPOTHETICAL' END,
                'PARALLEL = ' || CASE o.proparallel WHEN 's' THEN 'SAFE' WHEN 'r' THEN 'RESTRICTED' END))
        FROM pg_aggregate WHERE aggfnoid = o.oid
    ) END AS sql
FROM pg_proc o JOIN pg_namespace n ON n.oid = o.pronamespace
WHERE {own}
