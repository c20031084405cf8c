//! Foreign keys while they are off: finds the rows that a step has left without a parent, and shelves them.

use std::collections::{BTreeMap, BTreeSet};

use super::Restock;
use super::write::RejectedRows;
use crate::Result;
use crate::engine::{Row, Value};
use crate::rows::UNSET;
use crate::schema::{Catalog, Key, Object, Part};
use crate::sync::copies;
use crate::sync::run::Run;

/// A foreign key, by its table and its columns.
type LinkId = (Key, String);

/// What a step knows of foreign keys.
#[derive(Default)]
pub(in crate::sync) struct Links {
    /// Whether rows broke each before instep wrote any. Such rows are the user's affair, and stay.
    was_broken: BTreeMap<LinkId, bool>,
    /// The tables that gain one.
    pub gained: BTreeSet<Key>,
}

/// A foreign key of a table that holds rows.
struct Link<'a> {
    child: &'a Object,
    parent: &'a Object,
    columns: &'a [String],
    parent_columns: &'a [String],
    proven: bool,
}

impl Link<'_> {
    fn name(&self) -> String {
        self.columns.join(", ")
    }

    fn id(&self) -> LinkId {
        (self.child.key.clone(), self.name())
    }
}

/// The foreign keys of a table, those of the table that it is a partition of included.
fn links_of<'a>(catalog: &'a Catalog, child: &'a Object) -> impl Iterator<Item = Link<'a>> {
    let owners = catalog.family(&child.key).filter_map(|key| catalog.get(key)).filter(|_| child.holds_rows());
    owners.flat_map(|owner| &owner.parts).filter_map(move |part| {
        let reference = part.references.as_ref()?;
        let parent = catalog.get(&reference.table)?;
        let parent_columns = if reference.columns.is_empty() { parent.primary_key()? } else { &reference.columns };
        let is_sound =
            parent_columns.len() == part.columns.len() && parent_columns.iter().all(|c| parent.column(c).is_some());
        is_sound.then_some(Link { child, parent, columns: &part.columns, parent_columns, proven: reference.proven })
    })
}

/// The foreign keys from or to a table.
fn links_around<'a>(catalog: &'a Catalog, key: &Key) -> Vec<Link<'a>> {
    let family: Vec<&Key> = catalog.family(key).collect();
    let links = catalog.tables().flat_map(|table| links_of(catalog, table));
    links.filter(|link| link.child.key == *key || family.contains(&&link.parent.key)).collect()
}

impl Run<'_> {
    /// The condition that picks a link's rows without a parent.
    fn orphan_filter(&self, link: &Link) -> String {
        let child = self.engine.qualify(&link.child.key);
        let own = |name: &String| format!("{child}.{}", self.engine.quote(name));
        let filled = link.columns.iter().map(|name| format!("{} IS NOT NULL AND ", own(name)));
        let pairs = link.columns.iter().zip(link.parent_columns);
        let matches: Vec<String> =
            pairs.map(|(c, p)| format!("instep_parent.{} = {}", self.engine.quote(p), own(c))).collect();
        let (filled, parent) = (filled.collect::<String>(), self.engine.qualify(&link.parent.key));
        format!("{filled}NOT EXISTS (SELECT 1 FROM {parent} AS instep_parent WHERE {})", matches.join(" AND "))
    }

    fn is_broken(&mut self, link: &Link) -> Result<bool> {
        if link.proven {
            return Ok(false);
        }
        self.engine.has_any(&format!("{} WHERE {}", self.engine.qualify(&link.child.key), self.orphan_filter(link)))
    }

    /// The foreign keys that a table's rows break now.
    pub(in crate::sync) fn broken_keys(&mut self, table: &Object) -> Result<Vec<String>> {
        let (live, mut broken) = (self.live.clone(), Vec::new());
        for link in links_of(&live, table) {
            if self.is_broken(&link)? {
                broken.push(link.name());
            }
        }
        Ok(broken)
    }

    /// Notes which foreign keys from or to a table are broken, before instep writes to it.
    pub(in crate::sync) fn survey_links(&mut self, key: &Key) -> Result<()> {
        let live = self.live.clone();
        for link in links_around(&live, key) {
            let is_touched = [&link.child.key, &link.parent.key].iter().any(|key| self.step.opened.contains(key));
            if !is_touched && !self.step.links.was_broken.contains_key(&link.id()) {
                let broken = self.is_broken(&link)?;
                self.step.links.was_broken.insert(link.id(), broken);
            }
        }
        Ok(())
    }

    /// Notes the foreign keys that returning rows broke when they were shelved.
    pub(super) fn excuse_links(&mut self, table: &Key, names: &[String]) {
        self.step.links.was_broken.extend(names.iter().map(|name| ((table.clone(), name.clone()), true)));
    }

    fn is_excused(&self, link: &Link) -> bool {
        self.step.links.was_broken.get(&link.id()) == Some(&true)
    }

    /// Whether `to` has a foreign key that `from` lacks, which is noted for later.
    pub(in crate::sync) fn gains_link(&mut self, from: &Object, to: &Object) -> bool {
        let ends = |part: &Part| part.references.as_ref().map(|to| (part.columns.clone(), to.table.clone(), to.proven));
        let gains =
            to.parts.iter().filter_map(ends).any(|new| !from.parts.iter().filter_map(ends).any(|old| old == new));
        if gains {
            self.step.links.gained.insert(to.key.clone());
        }
        gains
    }

    /// Takes out the rows that have lost their parent, and theirs in turn. Returns every table that was written.
    pub(super) fn evict_orphans(
        &mut self,
        target: &Catalog,
        valued: BTreeMap<Key, Vec<String>>,
        restock: &Restock,
    ) -> Result<Vec<Key>> {
        let mut written: BTreeSet<Key> = valued.keys().cloned().collect();
        let mut unchecked: BTreeSet<Key> = written.iter().chain(&self.step.links.gained).cloned().collect();
        while let Some(key) = unchecked.pop_first() {
            for link in links_around(target, &key) {
                if !self.is_excused(&link)
                    && self.evict(target, &link, valued.get(&link.child.key).map_or(&[], Vec::as_slice), restock)?
                {
                    written.insert(link.child.key.clone());
                    unchecked.insert(link.child.key.clone());
                }
            }
        }
        Ok(written.into_iter().collect())
    }

    /// A row whose link is a value that has just come back stays, and the value goes back to the shelf.
    fn evict(&mut self, target: &Catalog, link: &Link, valued: &[String], restock: &Restock) -> Result<bool> {
        let (table, filter) = (link.child, self.orphan_filter(link));
        let orphans = copies::read(self.engine, table, Some(&filter), u64::MAX)?;
        if orphans.rows.is_empty() {
            return Ok(false);
        }
        self.open(&[table.key.clone()].into(), target)?;
        self.engine.clear(table, Some(&filter))?;
        let (mapping, pairs, _) = self.line_up(table, &orphans)?;
        let can_unlink = |name: &String| {
            link.columns.contains(name) && valued.contains(name) && table.column(name).is_some_and(|c| !c.not_null)
        };
        let unlinked: Vec<bool> = mapping.now.iter().map(can_unlink).collect();
        let stays = |base: &Row| !base.is_empty() && unlinked.contains(&true);
        let values = pairs.filter_map(|[base, row]| {
            let bare = row
                .iter()
                .zip(&unlinked)
                .map(|(value, &unlink)| if unlink { Value::Null } else { value.clone() })
                .collect();
            (!row.is_empty() && stays(&base)).then_some([base, bare, row])
        })?;
        let rows = pairs.filter_map(|[base, row]| {
            let bare = row
                .iter()
                .zip(&mapping.now)
                .map(|(value, name)| if valued.contains(name) { UNSET } else { value.clone() });
            let as_it_was = bare.collect();
            (!row.is_empty() && !stays(&base)).then_some([base, as_it_was, row])
        })?;
        let item = restock.owner.item(restock.due, &table.key);
        let staying = values.filter_map(|[base, bare, _]| Some([base, bare.clone(), bare]))?;
        let refused = self.write_rows(table, &mapping, &staying, true)?;
        self.hold(&item, &mapping, refused)?;
        self.hold_returning(&item, &mapping, RejectedRows { rows, values })?;
        Ok(true)
    }
}
