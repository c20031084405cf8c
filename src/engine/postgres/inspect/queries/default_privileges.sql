-- Default privileges: one object for each schema and class of object. The dump leaves out whose they are.
WITH listed AS (
    SELECT o.tableoid AS class, o.oid AS id, o.defaclrole AS role,
        coalesce(' IN SCHEMA ' || nullif(o.defaclnamespace, 0)::regnamespace, '') AS scope,
        CASE o.defaclobjtype WHEN 'r' THEN 'TABLES' WHEN 'S' THEN 'SEQUENCES' WHEN 'f' THEN 'FUNCTIONS' WHEN 'T' THEN 'TYPES'
            WHEN 'n' THEN 'SCHEMAS' ELSE 'LARGE OBJECTS' END AS objects,
        o.defaclacl AS acl,
        CASE WHEN o.defaclnamespace = 0 THEN acldefault(translate(o.defaclobjtype::text, 'S', 's')::"char", o.defaclrole) END AS stock
    FROM pg_default_acl o WHERE {covered}
), clauses AS (
    SELECT l.*, 'ALTER DEFAULT PRIVILEGES FOR ROLE ' || l.role::regrole || l.scope AS head,
        format(CASE WHEN p.granted THEN ' GRANT %s ON %s TO %s%s' ELSE ' REVOKE %s ON %s FROM %s' END,
            p.privileges, l.objects, p.grantee, CASE WHEN p.is_grantable THEN ' WITH GRANT OPTION' END) AS clause,
        format(CASE WHEN p.granted THEN ' REVOKE %s ON %s FROM %s' ELSE ' GRANT %s ON %s TO %s' END,
            p.privileges, l.objects, p.grantee) AS undo
    FROM listed l, LATERAL (
        SELECT granted, is_grantable, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') AS grantee,
            string_agg(privilege_type, ', ' ORDER BY privilege_type) AS privileges
        FROM (
            (SELECT true AS granted, * FROM aclexplode(nullif(l.acl, '{}')) EXCEPT SELECT true, * FROM aclexplode(l.stock))
            UNION ALL
            (SELECT false, * FROM aclexplode(l.stock) EXCEPT SELECT false, * FROM aclexplode(nullif(l.acl, '{}')))
        ) differences GROUP BY 1, 2, 3
    ) p
)
SELECT class, min(id) AS id, 'other' AS kind, 'default privileges on ' || lower(objects || scope) AS name,
    'DEFAULT PRIVILEGES' AS word, bool_and(pg_has_role(role, 'MEMBER')) AS alterable,
    string_agg(head || clause, E';\n' ORDER BY clause DESC, head) AS sql,
    string_agg('ALTER DEFAULT PRIVILEGES' || scope || clause, E';\n' ORDER BY clause DESC) AS canonical,
    string_agg(head || undo, E';\n' ORDER BY undo DESC, head) AS drop
FROM clauses GROUP BY class, objects, scope
