//! The clauses that define a column, and that convert its values.

use crate::engine::postgres::fact::{self, Facts};
use crate::schema::{Catalog, Column};

pub fn name(column: &Column) -> &str {
    if column.has(fact::QUOTED) { column.fact(fact::QUOTED) } else { &column.name }
}

/// Its type without a collation.
pub fn bare_type(column: &Column) -> &str {
    column.data_type.strip_suffix(column.fact(fact::COLLATE)).unwrap_or(&column.data_type)
}

pub fn is_integer(column: &Column) -> bool {
    ["smallint", "integer", "bigint"].contains(&bare_type(column))
}

/// The column as `CREATE TABLE` and `ADD COLUMN` take it.
pub fn definition(column: &Column) -> String {
    let mut sql = format!("{} {}", name(column), column.data_type);
    if let Some(default) = &column.default {
        sql += &format!(" DEFAULT {default}");
    }
    if column.generated {
        sql += &format!(" GENERATED ALWAYS AS {}", column.fact(fact::GENERATED));
    }
    if column.has(fact::IDENTITY) {
        sql += &format!(" {}", identity(column));
    }
    if column.has(fact::NOT_NULL_NAME) {
        sql += &format!(" CONSTRAINT {}", column.fact(fact::NOT_NULL_NAME));
    }
    if column.not_null {
        sql += " NOT NULL";
    }
    sql
}

pub fn identity(column: &Column) -> String {
    let options = column.fact(fact::IDENTITY_OPTIONS).replace(',', "");
    let (when, sequence) = (column.fact(fact::IDENTITY), column.fact(fact::SEQUENCE));
    format!("GENERATED {when} AS IDENTITY (SEQUENCE NAME {sequence} {options})")
}

/// The action of `ALTER COLUMN` that gives a column this one's default.
pub fn default_action(column: &Column) -> String {
    column.default.as_ref().map_or("DROP DEFAULT".to_owned(), |default| format!("SET DEFAULT {default}"))
}

/// Types between which the server converts on assignment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Text,
    Number,
    Money,
    Moment,
    Time,
    Bits,
    Boolean,
    Other,
}

/// A column's family, and whether it is an array.
fn family(column: &Column) -> (Family, bool) {
    let spelled = bare_type(column);
    let family = match spelled.split(['(', ' ', '[']).next().unwrap_or_default() {
        "text" | "character" | "bpchar" => Family::Text,
        "smallint" | "integer" | "bigint" | "numeric" | "real" | "double" => Family::Number,
        "money" => Family::Money,
        "date" | "timestamp" => Family::Moment,
        "time" => Family::Time,
        "bit" => Family::Bits,
        "boolean" => Family::Boolean,
        _ => Family::Other,
    };
    (family, spelled.ends_with("[]"))
}

/// The `USING` clause that converts `old` to `new`, where one is needed. It leaves the last step
/// to assignment where it can, because a cast would cut a long string short without a word.
pub fn using(old: &Column, new: &Column, from: &Catalog, to: &Catalog) -> String {
    let (name, target) = (name(old), bare_type(new));
    let attributes = |column: &Column, catalog: &Catalog| {
        let composite = catalog.get(column.user_type.as_ref()?).filter(|found| found.has(fact::ATTRIBUTES))?;
        Some(composite.fact(fact::ATTRIBUTES).to_owned())
    };
    let reshaped = attributes(old, from).zip(attributes(new, to)).is_some_and(|(had, has)| had != has);
    let value = match (family(old), family(new)) {
        ((_, false), (_, false)) if reshaped => format!("json_populate_record(NULL::{target}, to_json({name}))"),
        ((_, true), (Family::Other, false)) if target.starts_with("json") => format!("to_json({name})"),
        ((_, true), (is, false)) => {
            let cast = if is == Family::Text { String::new() } else { format!("::{target}") };
            format!("(CASE cardinality({name}) WHEN 1 THEN ({name})[1]::text ELSE {name}::text END){cast}")
        }
        (_, (Family::Text, false)) => return String::new(),
        (was, is) if was == is && is.0 != Family::Other => return String::new(),
        ((Family::Moment, false), (Family::Time, false)) => format!("{name}::timestamptz"),
        ((Family::Money, false), (Family::Number, false)) => format!("{name}::numeric"),
        ((Family::Boolean, false), (Family::Number, false)) => format!("{name}::integer"),
        ((Family::Number, false), (Family::Boolean, false)) => format!("{name}::numeric <> 0"),
        ((_, false), (is, true)) if bare_type(old).starts_with("json") => {
            let element = if is == Family::Text { "text[]" } else { target };
            // A subquery cannot stand here, so the brackets of a flat list become those of an array.
            format!("regexp_replace({name}::text, '^[[](.*)[]]$', '{{\\1}}')::{element}")
        }
        ((was, false), (is, true)) => {
            let element = if is == Family::Text { "text[]" } else { target };
            let spelled = if was == Family::Text {
                format!(" WHEN {name} LIKE '{{%}}' THEN {name}::text::{element}")
            } else {
                String::new()
            };
            format!("CASE WHEN {name} IS NULL THEN NULL{spelled} ELSE ARRAY[{name}::text]::{element} END")
        }
        (_, (Family::Text, true)) => format!("{name}::text[]"),
        _ => format!("{name}::text::{target}"),
    };
    format!(" USING {value}")
}
