//! Which of the rows that a migration reads have been written since its branch was left.
//!
//! Only what was computed from those is computed again. The rest returns as it was, since a second run would see the
//! writes that the user made on the branch after the first.

use std::collections::{BTreeMap, HashSet};

use super::digests::{Bearing, is_link};
use super::items::shelve;
use super::statements::{DataStatement, redefines};
use super::{Owner, StepRows};
use crate::Result;
use crate::engine::Value;
use crate::execute::RunContext;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Image, Writer, digest, pick, positions};
use crate::schema::{Catalog, Key, Object};

/// The tables from which the migration computes values, in the schema without it. A statement that computes a row from
/// that row alone needs none, since its item has the row.
fn tables_read<'c>(owner: &Owner, catalog: &'c Catalog) -> BTreeMap<&'c Key, &'c Object> {
    let is_read = |data: &DataStatement, table: &Object| match data.row_write.as_ref().filter(|it| it.is_row_local()) {
        None => true,
        Some(_) => {
            data.row_write_of(table).is_some()
                && (owner.sets_key_of(table) || owner.up.is_some_and(|(up, _)| redefines(up, table)))
        }
    };
    let tables =
        owner.statements.iter().flat_map(|data| data.tables(catalog).filter(move |table| is_read(data, table)));
    tables.map(|table| (&table.key, table)).collect()
}

/// After an undo, shelves a digest of each row that the migration reads.
pub(super) fn save_inputs(cx: &mut RunContext, step: &mut StepRows, owner: &Owner) -> Result<()> {
    let live = cx.live.clone();
    for table in tables_read(owner, &live).into_values() {
        let is_used = |name: &String| {
            is_link(table, name) || owner.sets_key_of(table) || owner.statements.iter().any(|it| it.may_use(name))
        };
        let columns: Vec<String> = table.columns().iter().map(|it| it.name.clone()).filter(is_used).collect();
        let key: Vec<String> = columns.iter().filter(|name| is_link(table, name)).cloned().collect();
        let (all, linked, mut rows): (Vec<usize>, _, _) =
            ((0..columns.len()).collect(), positions(&columns, &key).unwrap_or_default(), Writer::default());
        if !columns.is_empty() {
            cx.engine.scan(table, &columns, None, &mut |row| {
                rows.push(&[vec![Value::Int(digest(&row, &all))], pick(&row, &linked)])
            })?;
        }
        let item = Item {
            kind: ItemKind::Fills,
            columns,
            key,
            keyed_by_other_side: true,
            ..owner.item(RestoreOn::Apply, &table.key)
        };
        shelve(cx, step, item, &rows.finish()?)?;
    }
    Ok(())
}

/// The rows of one table that were written while the migration was undone.
struct Written {
    /// Their keys and references, before the write and after it.
    links: Image,
    only_inserts: bool,
}

/// What was written while the migration was undone, by the tables' keys before it.
#[derive(Default)]
pub struct ChangedInputs(BTreeMap<Key, Written>);

impl ChangedInputs {
    /// Compares the tables with the digests among the `due` items. Call it before the migration runs.
    pub fn find(cx: &mut RunContext, due: &[Item]) -> Result<Self> {
        let mut changed = Self::default();
        for item in due.iter().filter(|item| item.kind == ItemKind::Fills && item.keyed_by_other_side) {
            let has_columns = |table: &&Object| item.columns.iter().all(|name| table.column(name).is_some());
            let Some(table) = cx.live.get(&item.table).filter(has_columns) else { continue };
            let (entries, all): (_, Vec<usize>) = (item.rows(cx.engine)?, (0..item.columns.len()).collect());
            let known: HashSet<i64> =
                entries.iter().map(|it| Ok(it?[0][0].as_int().unwrap_or(0))).collect::<Result<_>>()?;
            let (mut missing, mut links, linked) =
                (known.clone(), Writer::default(), positions(&item.columns, &item.key).unwrap_or_default());
            cx.engine.scan(table, &item.columns, None, &mut |row| {
                missing.remove(&digest(&row, &all));
                if known.contains(&digest(&row, &all)) { Ok(()) } else { links.push(&[pick(&row, &linked)]) }
            })?;
            for entry in entries.iter().take_while(|_| !missing.is_empty()) {
                let [digest, link] = entry?;
                if digest[0].as_int().is_some_and(|digest| missing.contains(&digest)) {
                    links.push(&[link])?;
                }
            }
            let links = Image { columns: item.key.clone(), rows: links.finish()? };
            if !links.rows.is_empty() {
                changed.0.insert(item.table.clone(), Written { links, only_inserts: missing.is_empty() });
            }
        }
        Ok(changed)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The rows of `table` that the writes bear on. `old` is that table before the migration, if it was there.
    pub(super) fn bearing(
        &self,
        owner: &Owner,
        before: &Catalog,
        table: &Object,
        old: Option<&Object>,
    ) -> Result<Bearing> {
        let mut bearing = Bearing::default();
        for (source, written) in self.0.iter().filter_map(|(key, written)| Some((before.get(key)?, written))) {
            let is_own = old.is_some_and(|old| old.key == source.key);
            let is_named =
                |it: &DataStatement| [Some(table), old].into_iter().flatten().any(|table| it.names(&table.key.name));
            if !is_own && !owner.statements.iter().any(|it| is_named(it) && it.names(&source.key.name)) {
                continue;
            }
            let mut links = match source.keys().next().filter(|_| !owner.sets_key_of(source)) {
                Some(key) if is_own => vec![(key.to_vec(), key.to_vec())],
                _ if is_own => Vec::new(),
                _ => super::digests::links(old.unwrap_or(table), source),
            };
            links.retain(|(_, theirs)| positions(&written.links.columns, theirs).is_some());
            if links.is_empty() && written.only_inserts {
                continue;
            }
            written
                .links
                .rows
                .iter()
                .try_for_each(|row| row.map(|[row]| bearing.note(&links, &row, &written.links.columns)))?;
        }
        Ok(bearing)
    }
}
