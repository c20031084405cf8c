//! The migrations that a database knows, each with its files and its effect.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::blobs::{Blobs, PIECE, read_bytes};
use super::tables::{Batch, MIGRATIONS, damaged, text, to_json};
use super::tracked::Tracked;
use crate::engine::{Engine, Value};
use crate::migration::{Checksum, Migration, Placeholders, SourceFile, split_name};
use crate::schema::Effect;
use crate::{Error, Result};

/// A migration that the ledger holds.
#[derive(Debug, Clone)]
pub struct Record {
    /// Its whole name.
    pub name: String,
    /// Whether it is applied. An inactive one has been undone.
    pub is_active: bool,
    /// When it was last applied, in UTC.
    pub applied_at: String,
    /// The checksum of the up that ran. `None` once `repair` has found part of its work to be missing.
    pub checksum: Option<Checksum>,
    /// The checksum of its stored files.
    pub source_checksum: Checksum,
    order: i64,
    /// Its files and effect, compressed. Read only when needed.
    body: Option<Arc<[u8]>>,
}

impl Record {
    /// Whether the up that ran is that of `migration`, and all its work is there.
    pub fn ran(&self, migration: &Migration) -> bool {
        self.checksum.as_ref() == Some(&migration.checksum)
    }
}

/// The first line of a body. The bytes of the files follow it.
#[derive(Serialize, Deserialize)]
struct Head {
    layout: String,
    files: Vec<(String, usize)>,
    #[serde(default, skip_serializing_if = "Placeholders::is_empty")]
    placeholders: Placeholders,
    effect: Effect,
}

fn pack(migration: &Migration, effect: &Effect) -> Result<Arc<[u8]>> {
    let head = Head {
        layout: migration.layout.as_str().to_owned(),
        files: migration.files.iter().map(|file| (file.path.clone(), file.bytes.len())).collect(),
        placeholders: migration.placeholders.clone(),
        effect: effect.clone(),
    };
    let mut bytes = to_json(&head)?.into_bytes();
    bytes.push(b'\n');
    migration.files.iter().for_each(|file| bytes.extend_from_slice(&file.bytes));
    Ok(lz4_flex::compress_prepend_size(&bytes).into())
}

fn unpack(name: &str, body: &[u8]) -> Result<(Migration, Effect)> {
    let broken = |cause: &dyn fmt::Display| damaged(&format!("copy of {name}"), cause);
    let bytes = lz4_flex::decompress_size_prepended(body).map_err(|cause| broken(&cause))?;
    let mut lines = bytes.splitn(2, |&byte| byte == b'\n');
    let head: Head = serde_json::from_slice(lines.next().unwrap_or_default()).map_err(|cause| broken(&cause))?;
    let mut rest = lines.next().unwrap_or_default();
    let files =
        head.files.into_iter().map(|(path, size)| Some(SourceFile { path, bytes: rest.split_off(..size)?.to_vec() }));
    let files = files.collect::<Option<_>>().ok_or_else(|| broken(&"a file is cut short"))?;
    let layout = head.layout.parse().map_err(|_| broken(&"its layout is unknown"))?;
    Ok((Migration::from_files(name, layout, files, &head.placeholders)?, head.effect))
}

/// The migrations that the ledger holds.
///
/// A command may be about some packages only. The records of the others are left out of its lists, so that
/// no plan can take them for migrations that should be undone.
#[derive(Default)]
pub struct Records {
    records: Tracked<String, Record>,
    /// The packages whose records are listed. `None` means all.
    packages: Option<BTreeSet<String>>,
    last_order: i64,
    has_read_spill: bool,
}

impl Records {
    /// Reads the list, without the migrations' files and effects.
    pub fn read(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let columns = "name, state, applied_order, applied_at, checksum, source_checksum";
        let records = MIGRATIONS.select(engine, columns, "", &[])?.into_iter().map(|row| Record {
            name: text(&row[0]),
            is_active: row[1].as_str() == Some("active"),
            order: row[2].as_int().unwrap_or(0),
            applied_at: text(&row[3]),
            checksum: Some(text(&row[4])).filter(|hex| !hex.is_empty()).map(Checksum::from),
            source_checksum: text(&row[5]).into(),
            body: None,
        });
        self.records = records.map(|record| (record.name.clone(), record)).collect();
        self.last_order = self.records.values().map(|record| record.order).max().unwrap_or(0);
        Ok(())
    }

    pub(super) fn writes(&self, engine: &mut dyn Engine, blobs: &mut Blobs) -> Result<Batch> {
        let mut rows = Vec::new();
        for (name, record) in self.records.edited() {
            let (spill, body) = match record.body.as_deref().unwrap_or_default() {
                body if body.len() > PIECE => (blobs.store_bytes(engine, body)?, Vec::new()),
                body => (0, body.to_vec()),
            };
            rows.push(vec![
                name.as_str().into(),
                if record.is_active { "active" } else { "inactive" }.into(),
                record.order.into(),
                record.applied_at.as_str().into(),
                record.checksum.as_ref().map_or("", Checksum::as_str).into(),
                record.source_checksum.as_str().into(),
                spill.into(),
                Value::Blob(body),
            ]);
        }
        Ok(MIGRATIONS.writes(engine, self.records.outdated().map(|name| name.as_str().into()), rows))
    }

    /// Narrows the lists to these packages. `None` means all.
    pub fn cover(&mut self, packages: Option<BTreeSet<String>>) {
        self.packages = packages;
    }

    /// Whether the lists have the records of this package.
    pub fn covers(&self, package: &str) -> bool {
        self.packages.as_ref().is_none_or(|packages| packages.contains(package))
    }

    pub fn get(&self, name: &str) -> Option<&Record> {
        self.records.get(name)
    }

    pub fn is_active(&self, name: &str) -> bool {
        self.get(name).is_some_and(|record| record.is_active)
    }

    /// Whether a migration has run here, and has been undone.
    pub fn is_inactive(&self, name: &str) -> bool {
        self.get(name).is_some_and(|record| !record.is_active)
    }

    /// The records of the covered packages, in order of application.
    pub fn list(&self) -> Vec<&Record> {
        let mut records = self.of_all_packages();
        records.retain(|record| self.covers(split_name(&record.name).0));
        records
    }

    fn of_all_packages(&self) -> Vec<&Record> {
        let mut records: Vec<&Record> = self.records.values().collect();
        records.sort_by_key(|record| record.order);
        records
    }

    /// The active records of the covered packages, in order of application.
    pub fn active(&self) -> Vec<&Record> {
        let mut records = self.list();
        records.retain(|record| record.is_active);
        records
    }

    /// The names of the [active](Self::active) records.
    pub fn active_names(&self) -> Vec<String> {
        self.active().iter().map(|record| record.name.clone()).collect()
    }

    /// The names of the active migrations of every package, in order: all that it takes to rebuild the schema.
    pub fn everything_applied(&self) -> Vec<String> {
        self.of_all_packages().into_iter().filter(|it| it.is_active).map(|record| record.name.clone()).collect()
    }

    /// How many active migrations each package has that is not covered.
    pub fn left_alone(&self) -> BTreeMap<String, usize> {
        let mut counts = BTreeMap::new();
        let packages = self.records.values().filter(|record| record.is_active).map(|record| split_name(&record.name).0);
        for package in packages.filter(|package| !self.covers(package)) {
            *counts.entry(package.to_owned()).or_default() += 1;
        }
        counts
    }

    /// A record with its body. An edit reads that first, since a revert has to write it again.
    fn with_body(&mut self, engine: &mut dyn Engine, name: &str) -> Result<Option<Record>> {
        let Some(record) = self.records.cached(&name.to_owned()) else { return Ok(None) };
        if record.body.is_none() {
            let rows = MIGRATIONS.select(engine, "spill, body", "WHERE name = ?", &[name.into()])?;
            let row = rows.first().ok_or_else(|| damaged("list of migrations", format!("{name} is gone")))?;
            let spill = row[0].as_int().filter(|&id| id != 0);
            self.has_read_spill |= spill.is_some();
            record.body = Some(match spill {
                Some(id) => read_bytes(engine, id)?.into(),
                None => row[1].as_bytes().unwrap_or_default().into(),
            });
        }
        Ok(Some(record.clone()))
    }

    /// The stored copy of a migration, and what it did when it last ran.
    pub fn stored(&mut self, engine: &mut dyn Engine, name: &str) -> Result<(Migration, Effect)> {
        let body = self.with_body(engine, name)?.and_then(|record| record.body);
        unpack(name, &body.ok_or_else(|| Error::input(format!("the ledger has no migration named {name}")))?)
    }

    /// Reads in one query what [`Records::stored`] would read one by one.
    pub fn read_bodies(&mut self, engine: &mut dyn Engine) -> Result<()> {
        if self.records.values().any(|record| record.body.is_none()) {
            for row in MIGRATIONS.select(engine, "name, body", "WHERE spill = 0", &[])? {
                if let Some(record) = self.records.cached(&text(&row[0])) {
                    record.body.get_or_insert_with(|| row[1].as_bytes().unwrap_or_default().into());
                }
            }
        }
        Ok(())
    }

    /// What each migration did, by name: the inactive ones, and then the active ones in order.
    pub fn effects(&mut self, engine: &mut dyn Engine) -> Result<Vec<(String, Effect)>> {
        self.read_bodies(engine)?;
        let mut records = self.of_all_packages();
        records.sort_by_key(|record| record.is_active);
        let names: Vec<String> = records.into_iter().map(|record| record.name.clone()).collect();
        names.into_iter().map(|name| Ok((name.clone(), self.stored(engine, &name)?.1))).collect()
    }

    /// Records a migration as the last one applied.
    pub fn activate(&mut self, engine: &mut dyn Engine, migration: &Migration, effect: &Effect) -> Result<()> {
        self.with_body(engine, &migration.name)?;
        self.last_order += 1;
        let record = Record {
            name: migration.name.clone(),
            is_active: true,
            applied_at: crate::clock::now(),
            checksum: Some(migration.checksum.clone()),
            source_checksum: migration.source_checksum.clone(),
            order: self.last_order,
            body: Some(pack(migration, effect)?),
        };
        self.records.set(record.name.clone(), Some(record));
        Ok(())
    }

    pub fn deactivate(&mut self, engine: &mut dyn Engine, name: &str) -> Result<()> {
        let record = self.with_body(engine, name)?.map(|record| Record { is_active: false, ..record });
        self.records.set(name.to_owned(), record);
        Ok(())
    }

    /// Puts `migration` and `effect` in the place of the record called `name`, which keeps its state and turn.
    pub fn restate(
        &mut self,
        engine: &mut dyn Engine,
        name: &str,
        migration: &Migration,
        effect: &Effect,
    ) -> Result<()> {
        let Some(old) = self.with_body(engine, name)? else { return Ok(()) };
        self.with_body(engine, &migration.name)?;
        let record = Record {
            name: migration.name.clone(),
            checksum: Some(migration.checksum.clone()),
            source_checksum: migration.source_checksum.clone(),
            body: Some(pack(migration, effect)?),
            ..old
        };
        self.records.set(name.to_owned(), None);
        self.records.set(record.name.clone(), Some(record));
        Ok(())
    }

    /// Notes that only `effect` is left of a migration's work, so that no file counts as that migration any more.
    pub fn mark_partial(&mut self, engine: &mut dyn Engine, name: &str, effect: &Effect) -> Result<()> {
        let body = Some(pack(&self.stored(engine, name)?.0, effect)?);
        let record = self.get(name).map(|record| Record { checksum: None, body, ..record.clone() });
        self.records.set(name.to_owned(), record);
        Ok(())
    }

    /// Makes migrations active in the turns just before the record called `name`, as applied when that was.
    pub fn insert_before(&mut self, engine: &mut dyn Engine, name: &str, new: &[(Migration, Effect)]) -> Result<()> {
        let Some(Record { order: first, applied_at, .. }) = self.get(name).cloned() else { return Ok(()) };
        let active: Vec<(String, i64)> = self.active().iter().map(|it| (it.name.clone(), it.order)).collect();
        // There is always room before the first record. Elsewhere, the earlier ones make way.
        let room = new.len() as i64;
        for (earlier, order) in active.into_iter().filter(|(_, order)| *order < first) {
            let record = self.with_body(engine, &earlier)?.map(|record| Record { order: order - room, ..record });
            self.records.set(earlier, record);
        }
        for ((migration, effect), order) in new.iter().zip(first - room..) {
            let applied_at = self.get(&migration.name).map_or(&applied_at, |old| &old.applied_at).clone();
            self.activate(engine, migration, effect)?;
            let record = self.get(&migration.name).map(|record| Record { order, applied_at, ..record.clone() });
            self.records.set(migration.name.clone(), record);
        }
        Ok(())
    }

    /// Removes a record for good.
    pub fn remove(&mut self, engine: &mut dyn Engine, name: &str) -> Result<()> {
        self.with_body(engine, name)?;
        self.records.set(name.to_owned(), None);
        Ok(())
    }

    /// The names of the records that the next commit writes or deletes.
    pub(super) fn edited_names(&self) -> impl Iterator<Item = &String> {
        self.records.outdated().chain(self.records.edited().map(|(name, _)| name))
    }

    /// Whether a body has been read from a blob since the last call. An edit of its record leaves that blob unused.
    pub(super) fn take_spilled(&mut self) -> bool {
        std::mem::take(&mut self.has_read_spill)
    }

    pub(super) fn mark(&self) -> usize {
        self.records.mark()
    }

    pub(super) fn revert(&mut self, mark: usize) {
        self.records.revert(mark);
    }

    pub(super) fn committed(&mut self) {
        self.records.committed();
    }
}
