//! PostgreSQL builds, checks and rewrites under a lock, unless it is asked not to.

use super::{Alteration, Cost, NEW_COLUMN, QUIET_HOUR, Wait, Words};
use crate::engine::TypeName;
use crate::schema::{Column, Part, PartKind};
use crate::sql::Dialect::Postgres;

/// Defaults that differ for each row, so that they have to be stored in each.
const VOLATILE: [&str; 7] =
    ["random(", "uuid_generate_", "uuidv", "random_uuid(", "clock_timestamp(", "timeofday(", "nextval("];

pub(super) fn of_alteration(change: &Alteration) -> Vec<Cost> {
    let table = &change.after.key;
    let statements: Vec<Words> = change.statements.iter().map(|statement| Words::of(statement, Postgres)).collect();
    let mut costs: Vec<Cost> = change.parts.iter().filter_map(|part| of_part(change, part, &statements)).collect();
    for (old, new) in &change.kept {
        let name = &new.name;
        if !is_same_on_disk(old, new) {
            let what = format!("rewrites {table} to change the type of {name}, and reads and writes wait");
            costs.push(Cost::new(Wait::Rewrite, name, what, NEW_COLUMN));
        } else if new.not_null && !old.not_null && !is_proven_not_null(change, old) {
            let what = format!("scans {table} for NULLs in {name}, and reads and writes wait");
            let advice = "first add CHECK (column IS NOT NULL) NOT VALID, and validate it in a later deploy";
            costs.push(Cost::new(Wait::Scan, name, what, advice));
        }
    }
    for column in &change.added {
        let is_volatile = column.default.as_ref().is_some_and(|it| VOLATILE.iter().any(|call| it.contains(call)))
            && !statements.iter().any(|words| words.has("SET DEFAULT") && words.names(&column.name));
        if is_volatile || column.counted || column.generated {
            let what = format!("rewrites {table} to compute {} for each row, and reads and writes wait", column.name);
            let advice =
                "add a plain column, set its default in a second statement, and fill the old rows with a backfill";
            costs.push(Cost::new(Wait::Rewrite, &column.name, what, advice));
        }
    }
    costs
}

fn of_part(change: &Alteration, part: &Part, statements: &[Words]) -> Option<Cost> {
    let (table, name) = (&change.after.key, &part.name);
    // A statement that does not name it may have left the naming to the server.
    let is_named = statements.iter().any(|words| words.names(name));
    let says = |phrase: &str| statements.iter().any(|words| words.has(phrase) && (words.names(name) || !is_named));
    let is_exclusion = part.kind == PartKind::Check && part.sql.contains(" EXCLUDE ");
    match part.kind {
        PartKind::Check if is_exclusion => {
            let what = format!("builds the index of {name}, and reads and writes of {table} wait");
            Some(Cost::new(Wait::Index, name, what, QUIET_HOUR))
        }
        PartKind::Index | PartKind::Unique | PartKind::PrimaryKey => {
            // The index of a partitioned table alone has no rows to read.
            if says("CONCURRENTLY") || says("USING INDEX") || !change.after.holds_rows() && says("ON ONLY") {
                return None;
            }
            let advice = match part.sql.starts_with("CREATE") {
                true => "use CREATE INDEX CONCURRENTLY, in a migration of its own",
                false => "use CREATE UNIQUE INDEX CONCURRENTLY, and then ADD CONSTRAINT ... USING INDEX",
            };
            Some(Cost::new(Wait::Index, name, format!("builds the index {name}, and writes to {table} wait"), advice))
        }
        PartKind::Check | PartKind::ForeignKey if !part.sql.ends_with("NOT VALID") => {
            // The server does not look at the rows for the key of a column that is new and empty.
            let is_empty = |name: &String| change.added.iter().any(|it| it.name == *name && it.default.is_none());
            if part.kind == PartKind::ForeignKey && part.columns.iter().any(is_empty) {
                return None;
            }
            let what = format!("checks every row of {table} against {name}, and writes wait");
            Some(Cost::new(Wait::Scan, name, what, "add it NOT VALID, and VALIDATE CONSTRAINT in a later deploy"))
        }
        _ => None,
    }
}

/// Whether the server takes the stored values as they are.
fn is_same_on_disk(old: &Column, new: &Column) -> bool {
    let [was, is] = [old, new].map(|column| TypeName::parse(&column.data_type, Postgres));
    let is_text = |name: &TypeName| matches!(name.base.as_str(), "text" | "character varying");
    let keeps_scale = is.sizes.is_empty() || is.sizes.get(1) == was.sizes.get(1);
    let is_renamed =
        old.user_type.is_some() && new.user_type.is_some() && old.id.is_some() && old.user_type == new.user_type;
    (&was.base, &was.sizes) == (&is.base, &is.sizes) && is.holds(&was, Postgres)
        || is_renamed
        || is.holds(&was, Postgres)
            && (is_text(&was) && is_text(&is) || was.base == is.base && was.base != "character" && keeps_scale)
}

fn is_proven_not_null(change: &Alteration, column: &Column) -> bool {
    let proof = format!("({} IS NOT NULL)", column.name);
    let mut checks = change.before.parts.iter().filter(|part| part.kind == PartKind::Check);
    checks.any(|check| check.sql.replace('"', "").contains(&proof) && !check.sql.ends_with("NOT VALID"))
}

pub(super) fn of_statement(words: &Words) -> Option<(Wait, &'static str, &'static str)> {
    let moves = ["SET TABLESPACE", "SET LOGGED", "SET UNLOGGED", "SET ACCESS METHOD"];
    if words.starts("VACUUM") && words.has("FULL")
        || words.starts("CLUSTER")
        || words.starts("ALTER TABLE") && moves.iter().any(|phrase| words.has(phrase))
    {
        Some((Wait::Rewrite, "rewrites a table, and reads and writes wait", QUIET_HOUR))
    } else if words.starts("REINDEX") && !words.has("CONCURRENTLY") {
        Some((Wait::Index, "builds indexes anew, and writes wait", "add CONCURRENTLY"))
    } else if words.starts("REFRESH") && !words.has("CONCURRENTLY") {
        Some((Wait::Lock, "refreshes a materialized view, and its readers wait", "add CONCURRENTLY"))
    } else {
        words.starts("LOCK").then_some((Wait::Lock, "locks a table until the run commits", QUIET_HOUR))
    }
}
