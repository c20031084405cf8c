//! The ledgers whose versions are integers: those of sqlx, goose and golang-migrate.

use std::collections::BTreeMap;

use sha2::{Digest, Sha384};

use super::format::{Entry, EntryState, Facts, Format, History, Table, is_true, text, up_bytes};
use crate::Result;
use crate::engine::Value;
use crate::migration::{Layout, Migration};

/// The integer in front of the first underscore.
fn version(name: &str) -> Option<String> {
    name.split_once('_')?.0.parse::<i64>().ok().map(|number| number.to_string())
}

fn number(version: &str) -> Value {
    version.parse().map_or(Value::Null, Value::Int)
}

fn state(succeeded: bool) -> EntryState {
    if succeeded { EntryState::Applied } else { EntryState::Failed }
}

pub(super) struct Sqlx;

impl Format for Sqlx {
    fn facts(&self) -> &'static Facts {
        &Facts {
            name: "sqlx",
            table: "_sqlx_migrations",
            columns: &["version", "description", "installed_on", "success", "checksum", "execution_time"],
            layout: Layout::Sql,
            mend: "take back what it did, and delete its row from that table",
        }
    }

    fn read_version(&self, name: &str) -> Option<String> {
        version(name)
    }

    fn checksum(&self, migration: &Migration) -> Option<String> {
        Some(hex::encode(Sha384::digest(up_bytes(migration))))
    }

    fn label(&self, migration: &Migration) -> Option<String> {
        let (_, rest) = migration.up_file()?.name().split_once('_')?;
        Some(rest.strip_suffix(".up.sql").or(rest.strip_suffix(".sql"))?.replace('_', " "))
    }

    fn read(&self, table: &mut Table) -> Result<History> {
        let rows = table.select("version, description, success, checksum", "")?;
        Ok(History::of(rows.iter().map(|row| Entry {
            label: Some(text(&row[1])),
            state: state(is_true(&row[2])),
            checksum: row[3].as_bytes().map(hex::encode),
            ..Entry::bare(&row[0])
        })))
    }

    fn insert(&self, table: &mut Table, version: &str, migration: &Migration) -> Result<()> {
        let checksum = Value::Blob(Sha384::digest(up_bytes(migration)).to_vec());
        let values = [number(version), self.label(migration).unwrap_or_default().into(), checksum];
        table.insert("version, description, success, checksum, execution_time", "?, ?, TRUE, ?, 0", &values)
    }
}

pub(super) struct Goose;

impl Format for Goose {
    fn facts(&self) -> &'static Facts {
        &Facts {
            name: "goose",
            table: "goose_db_version",
            columns: &["version_id", "id", "is_applied", "tstamp"],
            layout: Layout::Goose,
            mend: "",
        }
    }

    fn read_version(&self, name: &str) -> Option<String> {
        version(name).filter(|version| version != "0")
    }

    /// Old releases add a row for a rollback, so the last row of a version decides. Version 0 marks the start.
    fn read(&self, table: &mut Table) -> Result<History> {
        let rows = table.select("version_id, is_applied", "WHERE version_id > 0 ORDER BY id")?;
        let last: BTreeMap<_, _> = rows.iter().map(|row| (row[0].as_int(), row)).collect();
        Ok(History::of(last.values().filter(|row| is_true(&row[1])).map(|row| Entry::bare(&row[0]))))
    }

    /// goose takes its newest row for the current version, so the higher versions move behind the new one.
    fn insert(&self, table: &mut Table, version: &str, _: &Migration) -> Result<()> {
        let mut higher = self.read(table)?.entries;
        higher.retain(|entry| self.order(&entry.version, version).is_gt());
        for entry in std::iter::once(Entry::bare(&number(version))).chain(higher) {
            self.remove(table, &entry)?;
            table.insert("version_id, is_applied", "?, TRUE", &entry.rows)?;
        }
        Ok(())
    }
}

pub(super) struct GolangMigrate;

impl Format for GolangMigrate {
    fn facts(&self) -> &'static Facts {
        &Facts {
            name: "golang-migrate",
            table: "schema_migrations",
            columns: &["version", "dirty"],
            layout: Layout::Sql,
            mend: "take back what it did, and run `migrate force` with the version before it",
        }
    }

    fn read_version(&self, name: &str) -> Option<String> {
        version(name)
    }

    fn reads(&self, migration: &Migration) -> bool {
        version(&migration.name).is_some() && migration.up_file().is_some_and(|file| file.path.ends_with(".up.sql"))
    }

    fn keeps_one_row(&self) -> bool {
        true
    }

    fn read(&self, table: &mut Table) -> Result<History> {
        let rows = table.select("version, dirty", "ORDER BY version")?;
        let entries = rows.iter().map(|row| Entry { state: state(!is_true(&row[1])), ..Entry::bare(&row[0]) });
        Ok(History { through: rows.last().map(|row| text(&row[0])), entries: entries.collect() })
    }

    fn insert(&self, table: &mut Table, version: &str, _: &Migration) -> Result<()> {
        table.insert("version, dirty", "?, FALSE", &[number(version)])
    }
}
