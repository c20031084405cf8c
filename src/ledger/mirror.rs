//! Repeats each change to instep's list of migrations in the companion's ledger, in the same transaction.

use std::collections::{BTreeMap, BTreeSet};

use super::Records;
use crate::Result;
use crate::companion::Companion;
use crate::engine::Engine;

/// Makes the companion's rows for these versions say what is active.
pub(super) fn write(
    engine: &mut dyn Engine,
    records: &mut Records,
    companion: &Companion,
    versions: &BTreeSet<String>,
) -> Result<()> {
    if versions.is_empty() {
        return Ok(());
    }
    let format = companion.tool.format();
    let active = records.active().into_iter().filter_map(|it| Some((format.version(&it.name)?, it.name.clone())));
    let mut active: Vec<_> =
        active.filter(|(version, _)| format.keeps_one_row() || versions.contains(version)).collect();
    active.sort_by(|(a, _), (b, _)| format.order(b, a));
    let mut wanted = BTreeMap::new();
    for (version, name) in active {
        let migration = records.stored(engine, &name)?.0;
        if format.reads(&migration) {
            wanted.entry(version).or_insert(migration);
            // A ledger of one row has only the highest version.
            if format.keeps_one_row() {
                break;
            }
        }
    }
    companion.write(engine, versions, wanted)
}
