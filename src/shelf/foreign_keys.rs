//! Foreign keys while they are off: which of them rows break, and which they broke before the step.

use std::collections::{BTreeMap, BTreeSet};

use super::StepRows;
use crate::Result;
use crate::execute::RunContext;
use crate::schema::{Catalog, Key, Object, Part};

/// A foreign key, by its table and its columns.
type ForeignKeyId = (Key, String);

/// What a step knows of foreign keys.
#[derive(Default)]
pub(super) struct ForeignKeys {
    /// Whether rows broke a foreign key before instep wrote any. Such rows are the user's affair, and stay.
    was_broken: BTreeMap<ForeignKeyId, bool>,
    /// The tables that gain a foreign key.
    pub gained: BTreeSet<Key>,
}

impl ForeignKeys {
    /// Notes the foreign keys that returning rows broke when they were shelved.
    pub(super) fn excuse(&mut self, table: &Key, names: &[String]) {
        self.was_broken.extend(names.iter().map(|name| ((table.clone(), name.clone()), true)));
    }

    pub(super) fn is_excused(&self, link: &ForeignKey) -> bool {
        self.was_broken.get(&link.id()) == Some(&true)
    }

    /// Whether `to` has a foreign key that `from` lacks, and if so notes that its rows have to be checked.
    pub(super) fn note_if_gained(&mut self, from: &Object, to: &Object) -> bool {
        let ends = |part: &Part| part.references.as_ref().map(|to| (part.columns.clone(), to.table.clone(), to.proven));
        let gains =
            to.parts.iter().filter_map(ends).any(|new| !from.parts.iter().filter_map(ends).any(|old| old == new));
        if gains {
            self.gained.insert(to.key.clone());
        }
        gains
    }
}

/// A foreign key of a table that holds rows.
pub(super) struct ForeignKey<'a> {
    pub child: &'a Object,
    parent: &'a Object,
    pub columns: &'a [String],
    parent_columns: &'a [String],
    proven: bool,
}

impl ForeignKey<'_> {
    fn name(&self) -> String {
        self.columns.join(", ")
    }

    fn id(&self) -> ForeignKeyId {
        (self.child.key.clone(), self.name())
    }
}

/// The foreign keys of a table, those of the table that it is a partition of included.
fn foreign_keys_of<'a>(catalog: &'a Catalog, child: &'a Object) -> impl Iterator<Item = ForeignKey<'a>> {
    let owners = catalog.family(&child.key).filter_map(|key| catalog.get(key)).filter(|_| child.holds_rows());
    owners.flat_map(|owner| &owner.parts).filter_map(move |part| {
        let reference = part.references.as_ref()?;
        let parent = catalog.get(&reference.table)?;
        let parent_columns = if reference.columns.is_empty() { parent.primary_key()? } else { &reference.columns };
        let is_sound =
            parent_columns.len() == part.columns.len() && parent_columns.iter().all(|c| parent.column(c).is_some());
        is_sound.then_some(ForeignKey {
            child,
            parent,
            columns: &part.columns,
            parent_columns,
            proven: reference.proven,
        })
    })
}

/// The foreign keys from or to a table.
pub(super) fn foreign_keys_around<'a>(catalog: &'a Catalog, key: &Key) -> Vec<ForeignKey<'a>> {
    let family: Vec<&Key> = catalog.family(key).collect();
    let links = catalog.tables().flat_map(|table| foreign_keys_of(catalog, table));
    links.filter(|link| link.child.key == *key || family.contains(&&link.parent.key)).collect()
}

/// The condition that picks the rows that break a foreign key.
pub(super) fn orphan_filter(cx: &RunContext, link: &ForeignKey) -> String {
    let child = cx.engine.qualify(&link.child.key);
    let own = |name: &String| format!("{child}.{}", cx.engine.quote(name));
    let filled = link.columns.iter().map(|name| format!("{} IS NOT NULL AND ", own(name)));
    let pairs = link.columns.iter().zip(link.parent_columns);
    let matches: Vec<String> =
        pairs.map(|(c, p)| format!("instep_parent.{} = {}", cx.engine.quote(p), own(c))).collect();
    let (filled, parent) = (filled.collect::<String>(), cx.engine.qualify(&link.parent.key));
    format!("{filled}NOT EXISTS (SELECT 1 FROM {parent} AS instep_parent WHERE {})", matches.join(" AND "))
}

fn is_broken(cx: &mut RunContext, link: &ForeignKey) -> Result<bool> {
    if link.proven {
        return Ok(false);
    }
    cx.engine.has_any(&format!("{} WHERE {}", cx.engine.qualify(&link.child.key), orphan_filter(cx, link)))
}

/// The foreign keys that a table's rows break now.
pub(super) fn broken_keys(cx: &mut RunContext, table: &Object) -> Result<Vec<String>> {
    let (live, mut broken) = (cx.live.clone(), Vec::new());
    for link in foreign_keys_of(&live, table) {
        if is_broken(cx, &link)? {
            broken.push(link.name());
        }
    }
    Ok(broken)
}

/// Notes which foreign keys from or to a table are broken, before instep writes to it.
pub(super) fn note_broken_keys(cx: &mut RunContext, step: &mut StepRows, key: &Key) -> Result<()> {
    let live = cx.live.clone();
    for link in foreign_keys_around(&live, key) {
        let is_touched = [&link.child.key, &link.parent.key].iter().any(|key| step.unguarded.contains(key));
        if !is_touched && !step.foreign_keys.was_broken.contains_key(&link.id()) {
            let broken = is_broken(cx, &link)?;
            step.foreign_keys.was_broken.insert(link.id(), broken);
        }
    }
    Ok(())
}
