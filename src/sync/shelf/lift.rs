//! Clears the way for a migration to insert its rows again.
//!
//! A row that a migration inserted and the user then changed stays through the undo. While the
//! migration runs again, that row and its dependents are out of their tables. Then it takes the place of the repeat.

use std::collections::BTreeMap;

use super::merge::Work;
use super::{ColumnMapping, Owner, Restock};
use crate::Result;
use crate::engine::Row;
use crate::execute::risk::Risk;
use crate::ledger::{Item, ItemKind, Ledger, RestoreOn};
use crate::rows::{Image, Spool, UNSET, Writer, join, key_bytes, positions, project};
use crate::schema::{Key, Object, RenameMap};
use crate::sync::copies;
use crate::sync::run::Run;

/// Wants each lifted row back as it was. A column that is new keeps what the repeat got.
pub(super) fn put_back(lifted: &Spool<1>, work: &Work, mapping: &ColumnMapping) -> Result<Work> {
    let (all, mut out): (Vec<usize>, _) = ((0..mapping.base.len()).collect(), Writer::default());
    let key = |row: &Row| (!row.is_empty()).then(|| key_bytes(row, &all));
    join(work, lifted, &|[base, ..]| key(base), &|[row]| key(row), &mut |entry, lifted| {
        let Some([base, now, mut want]) = entry else { return Ok(()) };
        if lifted.is_some() {
            want = project(&base, &mapping.sources);
            want.iter_mut()
                .zip(&now)
                .filter(|(value, _)| **value == UNSET)
                .for_each(|(value, now)| *value = now.clone());
        }
        out.push(&[base, now, want])
    })?;
    out.finish()
}

impl Run<'_> {
    /// Takes the rows out, and notes them in the step.
    pub(in crate::sync) fn lift_changed_seeds(&mut self, due: &[Item]) -> Result<()> {
        let (target, unchanged) = (self.live.clone(), RenameMap::default());
        let mut written: BTreeMap<Key, Vec<String>> = BTreeMap::new();
        for item in due.iter().filter(|item| item.kind == ItemKind::Seeds && !item.whole) {
            let Some(table) = target.get(&item.table).filter(|table| table.holds_rows()) else { continue };
            if let Some((now, work)) = self.without_changed_seeds(table, item)? {
                self.open(&[table.key.clone()].into(), &target)?;
                self.write_rows(table, &ColumnMapping::new(table, &now, table, &now, &unchanged), &work, false)?;
                written.insert(table.key.clone(), Vec::new());
            }
        }
        if written.is_empty() {
            return Ok(());
        }
        let owner = Owner::named(&self.step.report.name);
        let restock =
            Restock { owner: &owner, due: RestoreOn::Apply, items: &[], derived: true, scripted: &Risk::new() };
        for table in self.evict_orphans(&target, written, &restock)?.iter().filter_map(|key| target.get(key)) {
            let now = copies::read(self.engine, table, None, u64::MAX)?;
            let lifted = self.line_up(table, &now)?.1.filter_map(|[base, now]| now.is_empty().then_some([base]))?;
            self.step.lifted.insert(table.key.clone(), lifted);
        }
        self.converge(&target)
    }

    /// A table's rows, and the work that removes those with the key of a changed seed, if there are any.
    fn without_changed_seeds(&mut self, table: &Object, item: &Item) -> Result<Option<(Image, Spool<3>)>> {
        let changed =
            Ledger::item_rows(self.engine, item)?.filter_map(|[shelved, seed]| shelved.is_empty().then_some([seed]))?;
        let Some(key) = table.keys().next().filter(|_| !changed.is_empty()) else { return Ok(None) };
        let now = copies::read(self.engine, table, None, u64::MAX)?;
        let (Some(in_now), Some(in_item)) = (positions(&now.columns, key), positions(&item.columns, key)) else {
            return Ok(None);
        };
        let (mut work, mut found) = (Writer::default(), false);
        join(
            &now.rows,
            &changed,
            &|[row]| Some(key_bytes(row, &in_now)),
            &|[seed]| Some(key_bytes(seed, &in_item)),
            &mut |row, seed| {
                let Some([row]) = row else { return Ok(()) };
                found |= seed.is_some();
                work.push(&[row.clone(), row.clone(), if seed.is_some() { Row::new() } else { row }])
            },
        )?;
        Ok(found.then_some((now, work.finish()?)))
    }
}
