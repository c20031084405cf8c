//! The migrations that a database knows, each with its files and its effect.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::blob::{PIECE, get_piece, put_piece};
use super::tables::{Batch, MIGRATIONS};
use super::{Ledger, damaged, text, to_json};
use crate::engine::{Engine, Value};
use crate::migration::{Checksum, Migration, Placeholders, SourceFile, split_name};
use crate::schema::Effect;
use crate::{Error, Result};

/// Where a migration stands in a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It is applied.
    Active,
    /// It is in the directory, and not applied.
    Pending,
    /// It was undone, and the directory lacks it.
    Inactive,
    /// It stopped half-way.
    Crashed,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Pending => "pending",
            Self::Inactive => "inactive",
            Self::Crashed => "crashed",
        })
    }
}

/// A migration that the ledger holds.
#[derive(Debug, Clone)]
pub struct Record {
    /// Its whole name.
    pub name: String,
    /// Active or inactive.
    pub state: State,
    /// When it was last applied, in UTC.
    pub applied_at: String,
    /// The checksum of the up that ran. It is empty when part of its work was found to be missing.
    pub checksum: Checksum,
    /// The checksum of its stored files.
    pub source_checksum: Checksum,
    order: i64,
    /// Its files and effect, compressed. Read only when needed.
    body: Option<Arc<[u8]>>,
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

impl Ledger {
    /// Reads the list of migrations.
    pub fn read_records(&mut self, engine: &mut dyn Engine) -> Result<()> {
        if !self.exists {
            return Ok(());
        }
        let columns = "name, state, applied_order, applied_at, checksum, source_checksum";
        let records = MIGRATIONS.select(engine, columns, "", &[])?.into_iter().map(|row| Record {
            name: text(&row[0]),
            state: if row[1].as_str() == Some("active") { State::Active } else { State::Inactive },
            order: row[2].as_int().unwrap_or(0),
            applied_at: text(&row[3]),
            checksum: text(&row[4]).into(),
            source_checksum: text(&row[5]).into(),
            body: None,
        });
        self.records = records.map(|record| (record.name.clone(), record)).collect();
        self.last_position = self.records.values().map(|record| record.order).max().unwrap_or(0);
        Ok(())
    }

    pub(super) fn record_writes(&mut self, engine: &mut dyn Engine) -> Result<Batch> {
        let mut rows = Vec::new();
        for record in self.records.edited().map(|(_, record)| record.clone()).collect::<Vec<_>>() {
            let (mut body, mut spill) = (record.body.as_deref().unwrap_or_default(), 0);
            if body.len() > PIECE {
                spill = self.new_id(engine)?;
                (1..)
                    .zip(body.chunks(PIECE))
                    .try_for_each(|(piece, data)| put_piece(engine, spill, piece, data.to_vec()))?;
                body = &[];
            }
            rows.push(vec![
                record.name.into(),
                record.state.to_string().into(),
                record.order.into(),
                record.applied_at.into(),
                record.checksum.as_str().into(),
                record.source_checksum.as_str().into(),
                spill.into(),
                Value::Blob(body.to_vec()),
            ]);
        }
        Ok(MIGRATIONS.writes(engine, self.records.outdated().map(|name| name.as_str().into()), rows))
    }

    pub fn record(&self, name: &str) -> Option<&Record> {
        self.records.get(name)
    }

    pub fn is_active(&self, name: &str) -> bool {
        self.record(name).is_some_and(|record| record.state == State::Active)
    }

    /// The records of the packages that are covered, in order of application.
    pub fn records(&self) -> Vec<&Record> {
        let mut records = self.all_records();
        records.retain(|record| self.covers(split_name(&record.name).0));
        records
    }

    pub(super) fn all_records(&self) -> Vec<&Record> {
        let mut records: Vec<&Record> = self.records.values().collect();
        records.sort_by_key(|record| record.order);
        records
    }

    /// The active records, in order of application.
    pub fn active(&self) -> Vec<&Record> {
        let mut records = self.records();
        records.retain(|record| record.state == State::Active);
        records
    }

    /// A record with its body, which an edit needs in order to be taken back.
    fn whole(&mut self, engine: &mut dyn Engine, name: &str) -> Result<Option<Record>> {
        let Some(record) = self.records.cached(&name.to_owned()) else { return Ok(None) };
        if record.body.is_none() {
            let rows = MIGRATIONS.select(engine, "spill, body", "WHERE name = ?", &[name.into()])?;
            let row = rows.first().ok_or_else(|| damaged("list of migrations", format!("{name} is gone")))?;
            let mut body = row[1].as_bytes().unwrap_or_default().to_vec();
            if let Some(spill) = row[0].as_int().filter(|&id| id != 0) {
                for piece in 1.. {
                    let Some(data) = get_piece(engine, spill, piece)? else { break };
                    body.extend(data);
                }
                self.loose_blobs = true;
            }
            record.body = Some(body.into());
        }
        Ok(Some(record.clone()))
    }

    /// The stored copy of a migration, and what it did when it last ran.
    pub fn stored(&mut self, engine: &mut dyn Engine, name: &str) -> Result<(Migration, Effect)> {
        let body = self.whole(engine, name)?.and_then(|record| record.body);
        unpack(name, &body.ok_or_else(|| Error::input(format!("the ledger has no migration named {name}")))?)
    }

    /// Reads in one query what [`Ledger::stored`] would read one by one.
    pub fn read_bodies(&mut self, engine: &mut dyn Engine) -> Result<()> {
        if self.exists {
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
        let mut records = self.all_records();
        records.sort_by_key(|record| record.state == State::Active);
        let names: Vec<String> = records.into_iter().map(|record| record.name.clone()).collect();
        names.into_iter().map(|name| Ok((name.clone(), self.stored(engine, &name)?.1))).collect()
    }

    /// Records a migration as the last one applied.
    pub fn activate(&mut self, engine: &mut dyn Engine, migration: &Migration, effect: &Effect) -> Result<()> {
        self.whole(engine, &migration.name)?;
        self.last_position += 1;
        let record = Record {
            name: migration.name.clone(),
            state: State::Active,
            applied_at: crate::clock::now(),
            checksum: migration.checksum.clone(),
            source_checksum: migration.source_checksum.clone(),
            order: self.last_position,
            body: Some(pack(migration, effect)?),
        };
        self.records.set(record.name.clone(), Some(record));
        Ok(())
    }

    pub fn deactivate(&mut self, engine: &mut dyn Engine, name: &str) -> Result<()> {
        let record = self.whole(engine, name)?.map(|record| Record { state: State::Inactive, ..record });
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
        let Some(old) = self.whole(engine, name)? else { return Ok(()) };
        self.whole(engine, &migration.name)?;
        let record = Record {
            name: migration.name.clone(),
            checksum: migration.checksum.clone(),
            source_checksum: migration.source_checksum.clone(),
            body: Some(pack(migration, effect)?),
            ..old
        };
        self.records.set(name.to_owned(), None);
        self.records.set(record.name.clone(), Some(record));
        Ok(())
    }

    /// Makes migrations active in the turns just before the record called `name`, as applied when that was.
    pub fn insert_before(&mut self, engine: &mut dyn Engine, name: &str, new: &[(Migration, Effect)]) -> Result<()> {
        let Some(Record { order: first, applied_at, .. }) = self.record(name).cloned() else { return Ok(()) };
        let active: Vec<(String, i64)> = self.active().iter().map(|it| (it.name.clone(), it.order)).collect();
        // There is always room before the first record. Elsewhere, the earlier ones make way.
        let room = new.len() as i64;
        for (earlier, order) in active.into_iter().filter(|(_, order)| *order < first) {
            let record = self.whole(engine, &earlier)?.map(|record| Record { order: order - room, ..record });
            self.records.set(earlier, record);
        }
        for ((migration, effect), order) in new.iter().zip(first - room..) {
            let applied_at = self.record(&migration.name).map_or(&applied_at, |old| &old.applied_at).clone();
            self.activate(engine, migration, effect)?;
            let record = self.record(&migration.name).map(|record| Record { order, applied_at, ..record.clone() });
            self.records.set(migration.name.clone(), record);
        }
        Ok(())
    }

    /// Removes a record for good.
    pub fn forget(&mut self, engine: &mut dyn Engine, name: &str) -> Result<()> {
        self.whole(engine, name)?;
        self.records.set(name.to_owned(), None);
        Ok(())
    }
}
