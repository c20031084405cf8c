//! Flyway's ledger, a log in which later rows override earlier ones.
//!
//! A version here is `1.2` for `V1_2__`, `B1.2` for a baseline file, and `R` with the description
//! for a repeatable one.

use std::collections::BTreeMap;

use super::format::{Entry, EntryState, Facts, Format, History, Table, is_true, text, up_bytes};
use crate::Result;
use crate::engine::Value;
use crate::migration::{Layout, Migration, Role, decode_where};

const CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);

pub(super) struct Flyway;

/// The letter, the version with dots, and the description of a name.
fn parts(name: &str) -> Option<(&str, String, String)> {
    let (letter, rest) = name.split_at_checked(1)?;
    let (version, description) = rest.split_once("__").unwrap_or((rest, ""));
    let mut description = description.replace('_', " ");
    // Flyway cuts a description to the width of its column.
    if description.chars().count() > 200 {
        description = description.chars().take(197).chain("...".chars()).collect();
    }
    Some((letter, version.replace('_', "."), description))
}

/// One spelling for equal versions: `1`, `01` and `1.0` are the same.
fn normal(version: &str) -> Option<String> {
    let numbers: Option<Vec<u128>> = version.split('.').map(|part| part.parse().ok()).collect();
    let mut numbers = numbers?;
    while numbers.len() > 1 && numbers.pop_if(|last| *last == 0).is_some() {}
    Some(numbers.iter().map(u128::to_string).collect::<Vec<_>>().join("."))
}

/// Of the lines without their ends. A repeatable migration's is taken after its placeholders are filled.
fn checksum(migration: &Migration) -> i32 {
    let mut text = decode_where(&migration.name, up_bytes(migration), |_| true).unwrap_or_default();
    if migration.role == Role::Repeatable {
        text = migration
            .placeholders
            .iter()
            .fold(text, |text, (name, value)| text.replace(&format!("${{{name}}}"), value));
    }
    CRC32.checksum(text.replace(['\r', '\n'], "").as_bytes()).cast_signed()
}

impl Format for Flyway {
    fn facts(&self) -> &'static Facts {
        &Facts {
            name: "flyway",
            table: "flyway_schema_history",
            columns: &[
                "installed_rank",
                "version",
                "description",
                "type",
                "script",
                "checksum",
                "installed_by",
                "installed_on",
                "execution_time",
                "success",
            ],
            layout: Layout::Flyway,
            mend: "take back what it did, and run `flyway repair`",
        }
    }

    fn read_version(&self, name: &str) -> Option<String> {
        match parts(name)? {
            ("V" | "U", version, _) => normal(&version),
            ("B", version, _) => Some(format!("B{}", normal(&version)?)),
            ("R", _, description) => Some(format!("R {description}")),
            _ => None,
        }
    }

    fn checksum(&self, migration: &Migration) -> Option<String> {
        Some(checksum(migration).to_string())
    }

    fn label(&self, migration: &Migration) -> Option<String> {
        parts(&migration.name).map(|(.., description)| description)
    }

    fn read(&self, table: &mut Table) -> Result<History> {
        let (mut entries, mut through) = (BTreeMap::<String, Entry>::new(), None);
        let columns = "installed_rank, version, description, type, checksum, success";
        for row in table.select(columns, "ORDER BY installed_rank")? {
            let (number, description, kind) = (normal(&text(&row[1])), text(&row[2]), text(&row[3]));
            let version = match (kind.as_str(), number) {
                ("SCHEMA", _) => continue,
                ("BASELINE", number) => {
                    through = number;
                    continue;
                }
                ("SQL_BASELINE", Some(number)) => format!("B{number}"),
                (_, Some(number)) => number,
                (_, None) => format!("R {description}"),
            };
            let mut rows = entries.remove(&version).map(|earlier| earlier.rows).unwrap_or_default();
            rows.push(row[0].clone());
            let state = match kind.as_str() {
                _ if !is_true(&row[5]) => EntryState::Failed,
                kind if kind == "DELETE" || kind.starts_with("UNDO") => continue,
                "SQL" | "SQL_BASELINE" => EntryState::Applied,
                _ => EntryState::Program,
            };
            let checksum = row[4].as_int().map(|checksum| checksum.to_string());
            entries.insert(version.clone(), Entry { version, label: Some(description), checksum, state, rows });
        }
        Ok(History { entries: entries.into_values().collect(), through })
    }

    fn insert(&self, table: &mut Table, _: &str, migration: &Migration) -> Result<()> {
        let (_, version, description) = parts(&migration.name).unwrap_or_default();
        let last = table.select("max(installed_rank)", "")?.concat().first().and_then(Value::as_int);
        let values = [
            (last.unwrap_or(0) + 1).into(),
            if migration.role == Role::Repeatable { Value::Null } else { version.into() },
            description.into(),
            if migration.role == Role::Baseline { "SQL_BASELINE" } else { "SQL" }.into(),
            migration.up_file().map_or("", |file| &file.path).into(),
            i64::from(checksum(migration)).into(),
        ];
        table.insert(
            "installed_rank, version, description, type, script, checksum, installed_by, execution_time, success",
            "?, ?, ?, ?, ?, ?, 'instep', 0, TRUE",
            &values,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_have_one_spelling_and_sort_as_numbers() {
        let names = ["V01_0__a", "U1.2__a", "B1.10__all_of_it", "V2", "R__a_view"];
        let versions = names.map(|name| Flyway.version(name).unwrap());
        assert_eq!(versions, ["1", "1.2", "B1.10", "2", "R a view"]);
        assert!(versions.is_sorted_by(|a, b| Flyway.order(a, b).is_lt()));
        assert_eq!(Flyway.version("Views"), None);
    }
}
