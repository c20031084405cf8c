//! The note that a step leaves while no transaction covers it. One that outlives its run is a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::tables::{Batch, META, damaged, meta_writes, text, to_json};
use super::tracked::Entries;
use super::{Checkpoint, Direction, Progress};
use crate::Result;
use crate::engine::{Counters, Engine};
use crate::rows::Size;
use crate::schema::{Catalog, Key, Kind, Object};
use crate::sql::{self, Dialect, Hint};
use crate::words::shell_operand;

/// What a name starts with while it makes way for a rename.
pub const TEMP_NAME_PREFIX: &str = "instep_aside_";

const STEP: &str = "journal";
const REACHED: &str = "reached";
const CHECKPOINT: &str = "checkpoint";
const PROGRESS: &str = "backfill";

/// What a step may do to the rows of a table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Writes {
    pub insert: bool,
    pub update: bool,
    pub delete: bool,
    /// Change the type of a column.
    pub convert: bool,
    /// Drop the table, or a column.
    pub drop: bool,
}

impl Writes {
    pub const NONE: Self = Self { insert: false, update: false, delete: false, convert: false, drop: false };
    pub const ALL: Self = Self { insert: true, update: true, delete: true, convert: true, drop: true };

    pub fn with(self, other: Self) -> Self {
        Self {
            insert: self.insert || other.insert,
            update: self.update || other.update,
            delete: self.delete || other.delete,
            convert: self.convert || other.convert,
            drop: self.drop || other.drop,
        }
    }

    pub fn touches_rows(self) -> bool {
        self.insert || self.update || self.delete
    }
}

/// The rows that a table had when the step began.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SavedTable {
    pub key: Key,
    pub columns: Vec<String>,
    pub blob: i64,
    pub size: Size,
    pub writes: Writes,
    /// The condition that picks the rows which were copied, unless all were.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
}

/// All that is needed to back one step out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StepJournal {
    pub migration: String,
    pub direction: Direction,
    /// The objects that differed from their recorded versions when the step began, as they were.
    pub drift: Vec<(Key, Option<Arc<Object>>)>,
    pub tables: Vec<SavedTable>,
    pub counters: Vec<(Key, Counters)>,
    /// The script's statements that rename, copy or drop, each with its number.
    pub moves: Vec<(usize, String)>,
    /// The columns that its updates set, for the tables of which that is known.
    pub assignments: BTreeMap<String, BTreeSet<String>>,
    /// The names of the objects that the step may create. `None` means any.
    pub scope: Option<BTreeSet<String>>,
    /// The step is on a protected database. It has a checkpoint and no copies, and is never backed out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub resumable: bool,
    /// The shelf items that a repair on a protected database has made of `tables`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shelved: Vec<i64>,
}

impl StepJournal {
    /// The journal of a step that has copied nothing, and may create any object.
    pub fn new(migration: &str, direction: Direction, drift: Vec<(Key, Option<Arc<Object>>)>) -> Self {
        Self {
            migration: migration.to_owned(),
            direction,
            drift,
            tables: Vec::new(),
            counters: Vec::new(),
            moves: Vec::new(),
            assignments: BTreeMap::new(),
            scope: None,
            resumable: false,
            shelved: Vec::new(),
        }
    }

    /// Whether the step may have created or changed an object.
    pub fn may_have_changed(&self, object: &Object) -> bool {
        // A table takes along the keys that point at it, and the views that read it.
        self.may_have_created(object)
            || object.parts.iter().any(|part| self.names(&part.name))
            || object.all_needs().any(|need| self.names(&need.key.name))
    }

    fn may_have_created(&self, object: &Object) -> bool {
        let Key { kind, name, .. } = &object.key;
        let is_owned = *kind == Kind::Sequence && object.all_needs().any(|need| self.names(&need.key.name));
        self.scope.is_none() || self.names(name) || name.starts_with(TEMP_NAME_PREFIX) || is_owned
    }

    fn names(&self, name: &str) -> bool {
        self.scope.as_ref().is_some_and(|scope| scope.contains(&name.to_lowercase()))
    }

    /// The schema to which a back-out returns: the one that the step began with, and the objects that
    /// someone else has created since. `recorded` is the ledger's schema.
    pub fn schema_to_restore(&self, recorded: Catalog, live: &Catalog) -> Catalog {
        let mut before = self.schema_at_start(recorded);
        for (key, object) in live.objects.iter() {
            if before.get(key).is_none() && !self.may_have_created(object) {
                before.insert(object.clone());
            }
        }
        before
    }

    /// `live` as it would be had the step not begun. Changes that cannot be its work stay.
    pub fn schema_without_step(&self, recorded: Catalog, live: &Catalog) -> Catalog {
        let (start, mut before) = (self.schema_at_start(recorded), live.clone());
        for key in start.changed_keys(live) {
            if [start.get(&key), live.get(&key)].into_iter().flatten().any(|object| self.may_have_changed(object)) {
                before.set(&key, start.objects.get(&key).cloned());
            }
        }
        before
    }

    fn schema_at_start(&self, mut recorded: Catalog) -> Catalog {
        self.drift.iter().for_each(|(key, object)| recorded.set(key, object.clone()));
        recorded
    }

    /// The hints of the statements that rename, copy or drop, up to and with the statement `reached`.
    pub fn hints_until(&self, reached: usize, dialect: Dialect) -> Result<Vec<Hint>> {
        let ran = self.moves.iter().filter(|(number, _)| *number <= reached).map(|(_, text)| sql::split(text, dialect));
        Ok(ran.collect::<Result<Vec<_>>>()?.into_iter().flatten().flat_map(|statement| statement.hints).collect())
    }

    /// A hint with the two commands by which the user ends the step.
    pub fn by_hand(&self) -> String {
        let (on, back) = if self.direction == Direction::Up { ("--up", "--down") } else { ("--down", "--up") };
        let name = shell_operand(&self.migration);
        format!(
            "finish it by hand and run `instep step {on} --falsify {name}`, or take it back by hand and run `instep step {back} --falsify {name}`"
        )
    }
}

/// The rows of the `meta` table that tell of the step which is under way, or was when its run was killed.
#[derive(Default)]
pub struct Journal {
    entries: Entries,
    was_closed: bool,
}

impl Journal {
    pub(super) const NAMES: [&str; 4] = [STEP, REACHED, CHECKPOINT, PROGRESS];

    pub(super) fn new(entries: Vec<(String, String)>) -> Self {
        Self { entries: entries.into_iter().collect(), was_closed: false }
    }

    pub fn is_open(&self) -> bool {
        self.entries.text(STEP).is_some()
    }

    /// The step that the journal is open for.
    pub fn step(&self) -> Result<Option<StepJournal>> {
        self.parse(STEP, "note of a crashed migration")
    }

    pub fn open(&mut self, step: &StepJournal) -> Result<()> {
        self.entries.set_text(STEP, Some(to_json(step)?));
        Ok(())
    }

    pub fn close(&mut self) {
        self.was_closed |= self.is_open();
        Self::NAMES.iter().for_each(|name| self.entries.set_text(name, None));
    }

    /// The number of the last statement known to have started on a dev database, and where that is in its file.
    pub fn reached(&self) -> Option<(usize, &str)> {
        let (number, place) = self.entries.text(REACHED)?.split_once(' ')?;
        Some((number.parse().ok()?, place))
    }

    pub fn set_reached(&mut self, number: usize, place: &str) {
        self.entries.set_text(REACHED, Some(format!("{number} {place}")));
    }

    /// Replaces the stored [`Journal::reached`] at once, and in one statement.
    pub fn write_reached(engine: &mut dyn Engine, number: usize, place: &str) -> Result<()> {
        let sql = format!("UPDATE {} SET value = ? WHERE name = '{REACHED}'", META.name(engine));
        engine.query(&sql, &[format!("{number} {place}").into()]).map(drop)
    }

    /// The step's checkpoint, if it was begun on a protected database.
    pub fn checkpoint(&self) -> Result<Option<Checkpoint>> {
        let is_resumable = self.entries.text(CHECKPOINT).is_some() && self.step()?.is_some_and(|step| step.resumable);
        if is_resumable { self.parse(CHECKPOINT, "checkpoint of a migration") } else { Ok(None) }
    }

    /// The checkpoint is written even if it equals the last one set, since [`Journal::checkpoint_sql`] may have changed the stored one.
    pub fn set_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<()> {
        self.entries.set(CHECKPOINT.to_owned(), Some(to_json(checkpoint)?));
        Ok(())
    }

    /// The statement that replaces the stored checkpoint.
    pub fn checkpoint_sql(engine: &dyn Engine, checkpoint: &Checkpoint) -> Result<String> {
        Ok(update_sql(engine, CHECKPOINT, &to_json(checkpoint)?))
    }

    /// The progress of the step's backfill, if the step can go on from there.
    pub fn progress(&self) -> Result<Option<Progress>> {
        let can_resume = self.is_open() && self.entries.text(PROGRESS) != Some("");
        if can_resume { self.parse(PROGRESS, "progress of a backfill") } else { Ok(None) }
    }

    /// Whether the step has begun to keep the progress of a backfill.
    pub fn has_progress(&self) -> bool {
        self.entries.text(PROGRESS).is_some()
    }

    pub fn set_progress(&mut self, progress: Option<&Progress>) -> Result<()> {
        self.entries.set_text(PROGRESS, progress.map(to_json).transpose()?);
        Ok(())
    }

    /// The statement that replaces the stored progress. After one for `None`, a kill is a crash.
    pub fn progress_sql(engine: &dyn Engine, progress: Option<&Progress>) -> Result<String> {
        Ok(update_sql(engine, PROGRESS, &progress.map(to_json).transpose()?.unwrap_or_default()))
    }

    /// Reads the progress that the statements of [`Journal::progress_sql`] have committed.
    pub fn reread_progress(&mut self, engine: &mut dyn Engine) -> Result<Option<Progress>> {
        let rows = META.select(engine, "value", "WHERE name = ?", &[PROGRESS.into()])?;
        self.entries.set_text(PROGRESS, rows.first().map(|row| text(&row[0])));
        self.progress()
    }

    fn parse<T: serde::de::DeserializeOwned>(&self, name: &str, what: &str) -> Result<Option<T>> {
        self.entries.text(name).map(|json| serde_json::from_str(json).map_err(|cause| damaged(what, cause))).transpose()
    }

    /// Whether a journal has been closed since the last call, which leaves its copies unused.
    pub(super) fn take_closed(&mut self) -> bool {
        std::mem::take(&mut self.was_closed)
    }

    pub(super) fn entries(&self) -> &Entries {
        &self.entries
    }

    pub(super) fn writes(&self, engine: &dyn Engine) -> Batch {
        meta_writes(engine, &[&self.entries])
    }

    pub(super) fn committed(&mut self) {
        self.entries.committed();
    }
}

/// The statement that sets a row to `json`. The JSON is escaped to ASCII, because a script may have set the
/// character set of the session that sends it.
fn update_sql(engine: &dyn Engine, name: &str, json: &str) -> String {
    let escaped = |unit: u16| match u8::try_from(unit).ok().filter(u8::is_ascii) {
        Some(byte) => char::from(byte).to_string(),
        None => format!("\\u{unit:04x}"),
    };
    let value = crate::engine::driver(engine.capabilities().dialect)
        .pagination
        .literal(&json.encode_utf16().map(escaped).collect::<String>().into());
    format!("UPDATE {} SET value = {value} WHERE name = '{name}'", META.name(engine))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::Dependency;

    fn object(kind: Kind, name: &str, needs: Option<&str>) -> Arc<Object> {
        let needs = needs.map(|table| Dependency::of(Key::new(Kind::Table, table)));
        Object { key: Key::new(kind, name), needs: needs.into_iter().collect(), ..Object::default() }.into()
    }

    #[test]
    fn a_back_out_removes_only_what_the_step_may_have_created() {
        let journal =
            StepJournal { scope: Some(["tags".into()].into()), ..StepJournal::new("2", Direction::Up, Vec::new()) };
        for (kind, name, needs, stays) in [
            (Kind::Table, "Tags", None, false),
            (Kind::Sequence, "any_name", Some("tags"), false),
            (Kind::Table, "instep_aside_0", None, false),
            (Kind::Table, "tags_by_hand_seq", None, true),
            (Kind::Table, "notes", None, true),
        ] {
            let live: Catalog = [object(kind, name, needs)].into_iter().collect();
            assert_eq!(
                journal.schema_to_restore(Catalog::default(), &live).objects.len(),
                usize::from(stays),
                "{name}"
            );
        }
    }
}
