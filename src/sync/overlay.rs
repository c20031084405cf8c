//! Lays metadata and the rows of constants tables over what the engine reports, and keeps both right in a run.

use std::collections::BTreeSet;

use super::Database;
use super::run::Run;
use crate::Result;
use crate::engine::Row;
use crate::execute::constants::{self, values};
use crate::schema::{Catalog, Constants, Key};

/// The ledger's note of the `constants` for which its versions were last brought up to date.
const ENROLLED: &str = "constants";

impl Database {
    /// The schema as it is now, with its metadata and the rows of its constants tables.
    pub fn inspect(&mut self) -> Result<Catalog> {
        let live = self.read_ahead.take().map_or_else(|| self.engine.inspect(), Ok)?;
        self.overlaid(live)
    }

    /// The same for a schema that the engine has just given.
    pub(super) fn overlaid(&mut self, mut live: Catalog) -> Result<Catalog> {
        self.ledger.read_rest(self.engine.as_mut())?;
        live.take_metadata(&self.ledger.catalog());
        constants::read(self.engine.as_mut(), &self.settings.config, &mut live)?;
        Ok(live)
    }

    /// Brings the ledger in line with a changed `constants`. It costs nothing while that stays the same.
    pub(super) fn enrol_constants(&mut self) -> Result<()> {
        let names = Some(self.settings.config.constants.join("\n")).filter(|names| !names.is_empty());
        if self.ledger.meta(ENROLLED) == names.as_deref() {
            return Ok(());
        }
        self.ledger.set_meta(ENROLLED, names);
        if !self.ledger.exists() {
            return Ok(());
        }
        let live = self.inspect()?;
        let keys: Vec<Key> = self.ledger.versions().map(|version| version.object.key.clone()).collect();
        constants::enrol(self.engine.as_mut(), &mut self.ledger, &self.settings.config, &live, &keys)?;
        self.commit_ledger()
    }
}

impl Run<'_> {
    /// Gives constants tables the rows that `target` has, where neither a down nor the shelf has done so.
    pub(super) fn restore_constants(&mut self, target: &Catalog, changed: &[&Key]) -> Result<()> {
        self.mover().reread_constants()?;
        // Opening one table may read the schema again, which comes without the rows of the others.
        let (mut written, found) = (Vec::new(), self.live.clone());
        for table in changed.iter().filter_map(|key| target.get(key)) {
            let now = found.get(&table.key).and_then(|live| live.constants.clone());
            let Some((now, wanted)) = now.zip(table.constants.as_ref()) else { continue };
            let lacking = |these: &Constants, those: &Constants| -> Vec<Row> {
                let known: BTreeSet<&str> = those.statements().collect();
                these.rows.iter().filter(|row| !known.contains(row.sql.as_str())).map(values).collect()
            };
            if now.statements().eq(wanted.statements()) {
                continue;
            }
            self.open(&[table.key.clone()].into(), target)?;
            if let Some(key) = table.primary_key() {
                let extra = lacking(&now, wanted).into_iter().map(|row| row.into_iter().take(key.len()).collect());
                self.engine.delete(table, key, &extra.collect::<Vec<Row>>())?;
                self.engine.insert(table, &wanted.columns, &lacking(wanted, &now))?;
            } else {
                self.engine.clear(table, None)?;
                self.engine.insert(table, &wanted.columns, &wanted.rows.iter().map(values).collect::<Vec<_>>())?;
            }
            written.push(table.key.clone());
        }
        if written.is_empty() {
            return Ok(());
        }
        self.converge(target)?;
        self.engine.settle(target, &written)
    }
}
