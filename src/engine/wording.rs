//! What the engines' own wording says about a statement, an object or a part, where the catalog has no field for it.

use crate::schema::{Column, Kind, Object, Part, PartKind};
use crate::sql::{self, Dialect, Statement};

/// Whether a statement changes roles or the database as a whole, which no catalog shows.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
pub(crate) fn is_beyond_the_schema(statement: &Statement, dialect: Dialect) -> bool {
    let words: Vec<_> = sql::tokens(&statement.sql, dialect).filter(|it| !it.is_trivia()).take(4).collect();
    let starts = |phrase| super::phrase::starts(&words, phrase);
    starts("CREATE|ALTER|DROP ROLE|USER") && !starts("CREATE|ALTER|DROP USER MAPPING")
        || starts("ALTER DATABASE")
        || starts("PRAGMA journal_mode") && words.len() > 2
}

/// Whether it is a function that only a trigger can call.
pub(crate) fn is_trigger_function(object: &Object) -> bool {
    object.key.kind == Kind::Routine && object.sql.contains("RETURNS trigger")
}

/// A constraint's definition, whether or not the old rows have been checked against it.
pub(crate) fn without_validity(part: &Part) -> &str {
    part.definition().trim_end_matches("NOT VALID")
}

/// Whether a unique key takes two NULLs for one value.
pub(crate) fn nulls_collide(part: &Part) -> bool {
    part.sql.contains("NULLS NOT")
}

/// A column's type up to its character set.
pub(crate) fn without_charset(column: &Column) -> &str {
    column.data_type.split(" CHARACTER SET ").next().unwrap_or_default()
}

/// Whether the dump of a table attaches it to another as a partition.
pub(crate) fn is_partition(dump: &str) -> bool {
    dump.lines().any(|line| line.starts_with("ALTER TABLE ") && line.contains(" ATTACH PARTITION "))
}

/// What a statement takes away outside any schema.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removal {
    Privilege,
    /// A role, its login, or all that it was granted.
    Role,
    Database,
}

/// What a statement takes away that a scratch database may not show.
pub(crate) fn removal(statement: &Statement, dialect: Dialect) -> Option<Removal> {
    let words: Vec<_> = sql::tokens(&statement.sql, dialect).filter(|it| !it.is_trivia()).take(12).collect();
    let (starts, has) = (|it| super::phrase::starts(&words, it), |it| super::phrase::find(&words, it).is_some());
    if starts("REVOKE") {
        Some(Removal::Privilege)
    } else if starts("DROP ROLE|USER|GROUP|OWNED") && !starts("DROP USER MAPPING")
        || starts("RENAME USER")
        || starts("ALTER ROLE|USER") && (has("NOLOGIN|RENAME") || has("ACCOUNT LOCK"))
    {
        Some(Removal::Role)
    } else {
        (starts("DROP DATABASE") || dialect == Dialect::Mysql && starts("DROP SCHEMA")).then_some(Removal::Database)
    }
}

/// Each privilege that a part grants, with the role that gets it.
pub(crate) fn privileges(part: &Part) -> Vec<(&str, &str)> {
    let grants = part.sql.split(";\n").filter(|_| part.kind == PartKind::Grant).filter_map(|grant| {
        let (list, rest) = grant.strip_prefix("GRANT ")?.split_once(" ON ")?;
        let role = rest.rsplit_once(" TO ")?.1.trim_end_matches(" WITH GRANT OPTION");
        Some(list.split(", ").map(move |privilege| (privilege, role)))
    });
    grants.flatten().collect()
}

/// Whether a part is the switch that turns on a table's policies.
pub(crate) fn enables_row_security(part: &Part) -> bool {
    part.sql.ends_with(" ENABLE ROW LEVEL SECURITY")
}

/// Whether a policy or switch can only hide rows. An ordinary policy can only show more.
pub(crate) fn restricts_rows(part: &Part) -> bool {
    part.sql.contains(" AS RESTRICTIVE") || part.sql.ends_with(" FORCE ROW LEVEL SECURITY")
}

/// What follows `REPLICA IDENTITY` for a table.
pub(crate) fn replica_identity(table: &Object) -> &str {
    let mut settings = table.parts.iter().filter(|part| part.kind == PartKind::Setting);
    settings.find_map(|part| part.sql.split_once(" REPLICA IDENTITY ")).map_or("DEFAULT", |(_, identity)| identity)
}

/// Whether a trigger or rule is switched off for ordinary sessions.
pub(crate) fn is_disabled(trigger: &Part) -> bool {
    let switch = trigger.sql.rsplit_once(";\nALTER TABLE ").map_or("", |(_, switch)| switch);
    switch.contains(" DISABLE ") || switch.contains(" ENABLE REPLICA ")
}

/// Whether a part is an exclusion constraint.
pub(crate) fn is_exclusion(part: &Part) -> bool {
    part.kind == PartKind::Check && part.sql.contains(" EXCLUDE USING ")
}

/// Whether a new foreign key leaves the old rows unchecked, given the statements around it.
pub(crate) fn skips_old_rows(key: &Part, statements: &[&Statement], dialect: Dialect) -> bool {
    let turns_checks_off = |it: &&Statement| super::phrase::Words::of(it, dialect).has("foreign_key_checks = 0|OFF");
    key.kind == PartKind::ForeignKey && (key.sql.ends_with("NOT VALID") || statements.iter().any(turns_checks_off))
}

/// Whether a column is an identity that refuses a value of the writer's own.
pub(crate) fn is_always_generated(column: &Column) -> bool {
    column.facts.get("identity").is_some_and(|it| it == "ALWAYS")
}

/// Whether a column has a type without an equality operator, which `DISTINCT` and `UNION` need.
pub(crate) fn lacks_equality(column: &Column, dialect: Dialect) -> bool {
    dialect == Dialect::Postgres && matches!(&*column.data_type, "json" | "json[]")
}

/// Whether a domain refuses NULL.
pub(crate) fn is_required_domain(object: &Object) -> bool {
    object.sql.starts_with("CREATE DOMAIN ") && object.sql.ends_with(" NOT NULL")
}

/// The attributes of a composite type, each with its type.
pub(crate) fn attributes(object: &Object) -> impl Iterator<Item = &str> {
    let is_composite =
        object.key.kind == Kind::Type && object.sql.lines().next().is_some_and(|it| it.ends_with(" AS ("));
    object
        .sql
        .lines()
        .filter(move |_| is_composite)
        .filter_map(|line| Some(line.strip_prefix("    ")?.trim_end_matches(',')))
}

/// Whether a call of the routine `old` also reaches `new`: it has the same arguments, and defaults for any more.
pub(crate) fn takes_calls_of(new: &Object, old: &Object) -> bool {
    let has_defaults = new.sql.lines().next().is_some_and(|head| head.contains(" DEFAULT "));
    new.key.signature == old.key.signature
        || has_defaults && new.key.signature.starts_with(old.key.signature.trim_end_matches(')'))
}

/// Whether a foreign key deletes its rows with their parent.
pub(crate) fn deletes_children(key: &Part) -> bool {
    key.definition().to_uppercase().contains("ON DELETE CASCADE")
}
