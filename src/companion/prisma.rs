//! Prisma Migrate's ledger, which has a row for each attempt at a migration.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use sha2::{Digest, Sha256};

use super::format::{Entry, EntryState, Facts, Format, History, Table, is_true, text, up_bytes};
use crate::Result;
use crate::migration::{Layout, Migration};

pub(super) struct Prisma;

impl Format for Prisma {
    fn facts(&self) -> &'static Facts {
        &Facts {
            name: "prisma",
            table: "_prisma_migrations",
            columns: &[
                "migration_name",
                "id",
                "checksum",
                "finished_at",
                "logs",
                "rolled_back_at",
                "started_at",
                "applied_steps_count",
            ],
            layout: Layout::Prisma,
            mend: "settle it with `prisma migrate resolve`",
        }
    }

    fn read_version(&self, name: &str) -> Option<String> {
        Some(name.to_owned())
    }

    fn order(&self, a: &str, b: &str) -> Ordering {
        a.cmp(b)
    }

    fn checksum(&self, migration: &Migration) -> Option<String> {
        Some(hex::encode(Sha256::digest(up_bytes(migration))))
    }

    /// Prisma takes either kind of line end, and its early releases left out the leading zero of a byte.
    fn accepts(&self, entry: &Entry, migration: &Migration) -> bool {
        let text = String::from_utf8_lossy(up_bytes(migration));
        [text.to_string(), text.replace("\r\n", "\n"), text.replace('\n', "\r\n")].iter().any(|text| {
            let digest = Sha256::digest(text);
            let unpadded = || digest.iter().map(|byte| format!("{byte:x}")).collect::<String>();
            entry.checksum.as_ref().is_none_or(|stored| *stored == hex::encode(digest) || *stored == unpadded())
        })
    }

    fn read(&self, table: &mut Table) -> Result<History> {
        let columns = "migration_name, checksum, finished_at IS NOT NULL";
        // An unfinished attempt blocks Prisma even beside a finished one, so it comes last and decides.
        let rows = table.select(columns, "WHERE rolled_back_at IS NULL ORDER BY 3 DESC")?;
        let entries = rows.iter().map(|row| Entry {
            checksum: Some(text(&row[1])),
            state: if is_true(&row[2]) { EntryState::Applied } else { EntryState::Failed },
            ..Entry::bare(&row[0])
        });
        let by_name: BTreeMap<_, _> = entries.map(|entry| (entry.version.clone(), entry)).collect();
        Ok(History::of(by_name.into_values()))
    }

    fn insert(&self, table: &mut Table, version: &str, migration: &Migration) -> Result<()> {
        table.insert(
            "id, checksum, migration_name, started_at, finished_at, applied_steps_count",
            "?, ?, ?, CURRENT_TIMESTAMP, CURRENT_TIMESTAMP, 1",
            &[uuid(version).into(), self.checksum(migration).unwrap_or_default().into(), version.into()],
        )
    }
}

/// An id in the shape of a random UUID, which differs for each name and moment.
fn uuid(name: &str) -> String {
    let digits = hex::encode(Sha256::digest(format!("{name} {:?}", std::time::SystemTime::now())));
    format!("{}-{}-4{}-8{}-{}", &digits[..8], &digits[8..12], &digits[12..15], &digits[15..18], &digits[18..30])
}
