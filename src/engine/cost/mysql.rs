//! InnoDB makes most changes while writes go on. For the rest it copies the table, and they wait.

use super::{Alteration, Cost, NEW_COLUMN, QUIET_HOUR, Wait, Words};
use crate::engine::TypeName;
use crate::schema::{Column, PartKind};
use crate::sql::Dialect::Mysql;

pub(super) fn of_alteration(change: &Alteration) -> Vec<Cost> {
    let table = &change.after.key;
    let statements: Vec<Words> = change.statements.iter().map(|statement| Words::of(statement, Mysql)).collect();
    // The server has refused such a statement if it needed a lock.
    let is_online = |words: &Words| {
        ["LOCK = NONE", "LOCK NONE", "ALGORITHM = INSTANT", "ALTER ONLINE"].iter().any(|it| words.has(it))
    };
    if statements.iter().any(is_online) && statements.iter().all(|words| is_online(words) || !words.starts("ALTER")) {
        return Vec::new();
    }
    let copy = |subject: &str, why: String, advice| {
        Cost::new(Wait::Rewrite, subject, format!("copies {table} to {why}, and writes wait"), advice)
    };
    let mut costs = Vec::new();
    for (old, new) in &change.kept {
        if !is_same_on_disk(old, new) || new.counted && !old.counted {
            costs.push(copy(&new.name, format!("change the type of {}", new.name), NEW_COLUMN));
        }
    }
    for column in &change.added {
        let is_stored = |line: &str| line.contains(&format!("`{}`", column.name)) && line.contains(" STORED");
        if column.counted || column.generated && change.after.sql.lines().any(is_stored) {
            let advice = "add a plain column, and fill it with a backfill";
            costs.push(copy(&column.name, format!("compute {} for each row", column.name), advice));
        }
    }
    for part in &change.parts {
        let name = &part.name;
        match part.kind {
            PartKind::ForeignKey if !statements.iter().any(|words| words.has("foreign_key_checks")) => {
                let advice = "check the rows yourself, and add it after SET foreign_key_checks = 0";
                costs.push(copy(name, format!("add the foreign key {name}"), advice));
            }
            // A check in the definition of a new column comes with it.
            PartKind::Check if change.added.iter().all(|column| format!("column {}", column.name) != *name) => {
                costs.push(copy(name, format!("add the check {name}"), QUIET_HOUR));
            }
            PartKind::PrimaryKey => {
                costs.push(Cost::new(
                    Wait::Rewrite,
                    "",
                    format!("rebuilds {table} around a new primary key"),
                    QUIET_HOUR,
                ));
            }
            PartKind::Index if part.sql.contains("FULLTEXT ") || part.sql.contains("SPATIAL ") => {
                let what = format!("builds the index {name}, and writes to {table} wait");
                costs.push(Cost::new(Wait::Index, name, what, QUIET_HOUR));
            }
            _ => {}
        }
    }
    costs
}

/// Whether the server takes the stored values as they are.
fn is_same_on_disk(old: &Column, new: &Column) -> bool {
    let [was, is] = [old, new].map(|column| TypeName::parse(&column.data_type, Mysql));
    if was.base != is.base || was.charset != is.charset || !is.holds(&was, Mysql) {
        return false;
    }
    let width =
        [("utf8mb4", 4), ("utf8", 3)].iter().find(|(name, _)| is.charset.starts_with(name)).map_or(1, |it| it.1);
    let bytes = |name: &TypeName| name.sizes.first().copied().unwrap_or(0) * width;
    match is.base.as_str() {
        // The length of a value under 128 bytes takes one byte in any column.
        "varchar" | "varbinary" => bytes(&was) < 128 || (bytes(&was) > 255) == (bytes(&is) > 255),
        "enum" | "set" => is.labels.starts_with(&was.labels),
        base => base.ends_with("int") || was.sizes == is.sizes,
    }
}

pub(super) fn of_statement(words: &Words) -> Option<(Wait, &'static str, &'static str)> {
    let rebuilds = ["FORCE", "ALGORITHM = COPY", "ENGINE =", "PARTITION BY", "ROW_FORMAT"];
    if words.starts("OPTIMIZE") || words.starts("ALTER TABLE") && rebuilds.iter().any(|phrase| words.has(phrase)) {
        Some((Wait::Rewrite, "rebuilds a table", QUIET_HOUR))
    } else {
        words.starts("LOCK").then_some((Wait::Lock, "locks a table against the application", QUIET_HOUR))
    }
}
