//! Tells the rows that the user has written while a migration was applied, from digests of the rows as it left them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::items::shelve;
use super::mapping::converted_key_bytes;
use super::statements::DataStatement;
use super::{Owner, StepRows};
use crate::Result;
use crate::engine::{Row, Value};
use crate::execute::{ParsedMigration, RunContext};
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::rows::{Spool, digest, pick, positions};
use crate::schema::{Catalog, Effect, Key, Object};

/// A foreign key between two tables, as the columns of the first and of the second.
pub(super) fn links(a: &Object, b: &Object) -> Vec<(Vec<String>, Vec<String>)> {
    let from = |child: &Object, parent: &Object| -> Vec<_> {
        let ends = child.parts.iter().filter_map(|part| {
            let to = part.references.as_ref().filter(|to| to.table == parent.key)?;
            Some((
                part.columns.clone(),
                if to.columns.is_empty() { parent.primary_key()? } else { &to.columns }.to_vec(),
            ))
        });
        ends.collect()
    };
    from(a, b).into_iter().chain(from(b, a).into_iter().map(|(child, parent)| (parent, child))).collect()
}

/// Whether a column is part of a key or of a foreign key.
pub(super) fn is_link(table: &Object, column: &String) -> bool {
    table.parts.iter().any(|part| (part.is_key() || part.references.is_some()) && part.columns.contains(column))
}

/// Shelves, for the undo, a digest of each row of the tables that the migration's data statements name or change.
pub fn save_digests(
    cx: &mut RunContext,
    step: &mut StepRows,
    owner: &Owner,
    down: &ParsedMigration,
    effect: &Effect,
) -> Result<()> {
    let (live, back, down) = (cx.live.clone(), effect.lineage.reversed(), DataStatement::all(down, cx.dialect()));
    let statements = || owner.statements.iter().chain(&down);
    let named = owner.sources_of_inserts(&live).chain(down.iter().flat_map(|it| it.tables(&live)));
    let keys: BTreeSet<&Key> = named.map(|table| &table.key).chain(&effect.rewrites).collect();
    for table in keys.into_iter().filter_map(|key| live.get(key)).filter(|table| table.holds_rows()) {
        // Where keys change, a row cannot be told from the one that had its key before.
        if table.keys().next().is_some() && owner.sets_key_of(table) {
            continue;
        }
        let now = step.snapshots.read_now(cx.engine, table)?;
        let is_named = statements().any(|it| it.names(&table.key.name)) && !table.has_triggers();
        let is_linked = |name: &String| is_link(table, name);
        let counts = |name: &&String| {
            let earlier = back.column(&table.key, name).unwrap_or(name);
            let is_used = !is_named
                || table.keys().next().is_none()
                || is_linked(name)
                || statements().any(|it| it.may_use(name) || it.may_use(earlier));
            is_used && table.column(name).is_some()
        };
        let columns: Vec<String> = now.columns.iter().filter(counts).cloned().collect();
        let key: Vec<String> = columns.iter().filter(|name| !down.is_empty() && is_linked(name)).cloned().collect();
        let [used, linked] = [&columns, &key].map(|names| positions(&now.columns, names).unwrap_or_default());
        // The user's rows that have just come back are still the user's.
        let users = step.users_rows.get(&table.key).and_then(|rows| Some((rows, positions(&now.columns, &rows.key)?)));
        let rows = now.rows.filter_map(|[row]| {
            let is_users = users.as_ref().is_some_and(|(rows, key)| rows.contains(&row, key));
            (!is_users).then(|| [vec![Value::Int(digest(&row, &used))], pick(&row, &linked)])
        })?;
        shelve(
            cx,
            step,
            Item { kind: ItemKind::Fills, columns, key, ..owner.item(RestoreOn::Undo, &table.key) },
            &rows,
        )?;
    }
    Ok(())
}

/// The rows of a table that are as the migration left them.
pub(super) struct Untouched {
    item: Item,
    entries: Spool<2>,
    digests: HashSet<i64>,
    /// The places of the digested columns in the table's snapshot.
    places: Vec<usize>,
}

impl Untouched {
    pub fn contains(&self, row: &Row) -> bool {
        self.digests.contains(&digest(row, &self.places))
    }
}

/// The tables that the data statements of a written down name.
pub fn read_by(down: &ParsedMigration, cx: &RunContext) -> impl Iterator<Item = Key> + use<> {
    let statements = DataStatement::all(down, cx.dialect());
    statements.iter().flat_map(|it| it.tables(&cx.live)).map(|table| table.key.clone()).collect::<Vec<_>>().into_iter()
}

/// Reads the digests among the items that are due on an undo. Every row of a table without any counts as the user's.
pub fn read_digests(cx: &mut RunContext, step: &mut StepRows, due: &[Item]) -> Result<()> {
    for item in due.iter().filter(|item| item.kind == ItemKind::Fills) {
        let snapshot = step.snapshots.tables().get(&item.table);
        let Some(places) = snapshot.and_then(|it| positions(&it.image.columns, &item.columns)) else { continue };
        let entries = item.rows(cx.engine)?;
        let digests = entries.iter().map(|entry| Ok(entry?[0][0].as_int().unwrap_or(0))).collect::<Result<_>>()?;
        step.untouched.insert(item.table.clone(), Untouched { item: item.clone(), entries, digests, places });
    }
    Ok(())
}

/// The rows of one table on which the user's writes bear, as far as a script is concerned.
#[derive(Default)]
pub(super) struct Bearing {
    /// For each foreign key to or from a table that the script reads: this table's columns, and the values that they have
    /// in the rows which are linked to one that the user wrote.
    linked: BTreeMap<Vec<String>, HashSet<Vec<u8>>>,
    /// The user wrote a table that the script reads, and no foreign key says which rows that concerns.
    pub is_unlinked: bool,
}

impl Bearing {
    /// `table` is one that the statements of `down` write.
    pub fn of(step: &StepRows, table: &Object, down: &[DataStatement], before: &Catalog) -> Result<Self> {
        let mut bearing = Self::default();
        let sources = down.iter().filter(|it| it.names(&table.key.name)).flat_map(|it| it.tables(before));
        let sources: BTreeMap<&Key, &Object> =
            sources.filter(|it| it.key != table.key).map(|it| (&it.key, it)).collect();
        for source in sources.into_values() {
            let Some(snapshot) = step.snapshots.tables().get(&source.key) else { continue };
            let (image, untouched, links) = (&snapshot.image, step.untouched.get(&source.key), links(table, source));
            let mut missing = untouched.map(|it| it.digests.clone()).unwrap_or_default();
            for entry in image.rows.iter() {
                let [row] = entry?;
                match untouched.filter(|it| it.contains(&row)) {
                    Some(untouched) => _ = missing.remove(&digest(&row, &untouched.places)),
                    None => bearing.note(&links, &row, &image.columns),
                }
            }
            for Untouched { item, entries, .. } in untouched.filter(|_| !missing.is_empty()).into_iter() {
                for entry in entries.iter() {
                    let [digest, link] = entry?;
                    if digest[0].as_int().is_some_and(|digest| missing.contains(&digest)) {
                        bearing.note(&links, &link, &item.key);
                    }
                }
            }
        }
        Ok(bearing)
    }

    /// Notes a written row of another table, to which this one has these [`links`].
    pub fn note(&mut self, links: &[(Vec<String>, Vec<String>)], row: &Row, columns: &[String]) {
        self.is_unlinked |= links.is_empty();
        for (own, theirs) in links {
            match positions(columns, theirs) {
                Some(at) => _ = self.linked.entry(own.clone()).or_default().insert(converted_key_bytes(row, &at)),
                None => self.is_unlinked = true,
            }
        }
    }

    /// Whether a row with these columns is linked to one that the user wrote.
    pub fn reaches(&self, row: &Row, columns: &[String]) -> bool {
        let is_among = |(names, keys): (&Vec<String>, &HashSet<Vec<u8>>)| {
            positions(columns, names).is_some_and(|places| keys.contains(&converted_key_bytes(row, &places)))
        };
        self.linked.iter().any(is_among)
    }
}
