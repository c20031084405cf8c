//! The steps from an active set to a wanted one. Pure.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::footprint::Footprint;
use crate::Result;
use crate::ledger::Record;
use crate::migration::{Checksum, Migration};

/// A migration, as far as planning needs to know it.
#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub name: &'a str,
    /// `None` for an active migration that no file stands for, so that it is undone and applied again.
    pub checksum: Option<&'a str>,
}

impl<'a> From<&'a Record> for Entry<'a> {
    fn from(record: &'a Record) -> Self {
        Self { name: &record.name, checksum: record.checksum.as_ref().map(Checksum::as_str) }
    }
}

impl<'a> From<&'a Migration> for Entry<'a> {
    fn from(file: &'a Migration) -> Self {
        Self { name: &file.name, checksum: Some(file.checksum.as_str()) }
    }
}

/// A migration by its place in one of the two lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Place {
    Active(usize),
    Wanted(usize),
}

/// Which migrations to move out of the way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    /// None.
    Alone,
    /// Those that depend on a migration which is undone.
    Least,
    /// Also those whose order against another matters, so that the result equals a fresh load.
    Exact,
    /// All after the longest prefix that both lists share.
    CommonPrefix,
}

/// Places in the active list and in the wanted list.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Order {
    /// Newest first.
    pub undo: Vec<usize>,
    /// The active ones that stay, each with the wanted one that it is.
    pub keep: Vec<(usize, usize)>,
    /// In order.
    pub apply: Vec<usize>,
}

/// For each active migration, the wanted one with its checksum: of the same name, or else of a new one.
pub fn pair(active: &[Entry], wanted: &[Entry]) -> Vec<Option<usize>> {
    let by_name: HashMap<&str, usize> = wanted.iter().enumerate().map(|(w, entry)| (entry.name, w)).collect();
    let active_names: HashSet<&str> = active.iter().map(|entry| entry.name).collect();
    let mut new: Vec<usize> = (0..wanted.len()).filter(|&w| !active_names.contains(wanted[w].name)).collect();
    let partner = |entry: &Entry| match by_name.get(entry.name) {
        Some(&w) => (wanted[w].checksum == entry.checksum).then_some(w),
        None => new.iter().position(|&w| wanted[w].checksum == entry.checksum).map(|place| new.remove(place)),
    };
    active.iter().map(partner).collect()
}

/// `active` is in order of application. `footprint` is asked only about migrations that may be in the way.
pub fn plan(
    active: &[Entry],
    wanted: &[Entry],
    strategy: Strategy,
    footprint: &mut dyn FnMut(Place) -> Result<Footprint>,
) -> Result<Order> {
    let partners = pair(active, wanted);
    let shared = partners.iter().enumerate().take_while(|(a, partner)| **partner == Some(*a)).count();
    let mut stays: Vec<Option<usize>> = partners.clone();
    if strategy == Strategy::CommonPrefix {
        stays[shared..].fill(None);
    }
    let mut known: HashMap<Place, Rc<Footprint>> = HashMap::new();
    let mut meet = |a: Place, b: Place| -> Result<bool> {
        for place in [a, b] {
            if let std::collections::hash_map::Entry::Vacant(slot) = known.entry(place) {
                slot.insert(footprint(place)?.into());
            }
        }
        Ok(known[&a].meets(&known[&b]))
    };
    // Moving one migration out puts it in the way of others, so go round until nothing moves.
    let mut moved = strategy != Strategy::Alone;
    while std::mem::take(&mut moved) {
        let mut leaving: Vec<usize> = Vec::new();
        let mut arriving = arrivals(&stays, wanted.len());
        let mut highest = None;
        for a in shared..active.len() {
            let Some(w) = stays[a] else {
                leaving.push(a);
                continue;
            };
            let mut obstacles: Vec<Place> = leaving.iter().map(|&earlier| Place::Active(earlier)).collect();
            if strategy == Strategy::Exact {
                obstacles.extend(arriving.iter().filter(|&&new| new < w).map(|&new| Place::Wanted(new)));
            }
            if any(obstacles, |obstacle| meet(Place::Active(a), obstacle))? {
                (stays[a], moved) = (None, true);
                leaving.push(a);
                arriving.push(w);
            } else if strategy == Strategy::Exact && highest > Some(w) {
                for earlier in (shared..a).filter(|&earlier| partners[earlier] > Some(w)) {
                    if stays[earlier].is_some() && meet(Place::Active(earlier), Place::Active(a))? {
                        (stays[earlier], moved) = (None, true);
                    }
                }
            }
            highest = highest.max(stays[a]);
        }
    }
    Ok(Order {
        undo: (0..active.len()).rev().filter(|&a| stays[a].is_none()).collect(),
        keep: stays.iter().enumerate().filter_map(|(a, w)| Some((a, (*w)?))).collect(),
        apply: arrivals(&stays, wanted.len()),
    })
}

fn arrivals(stays: &[Option<usize>], wanted: usize) -> Vec<usize> {
    let mut present = vec![false; wanted];
    stays.iter().flatten().for_each(|&w| present[w] = true);
    (0..wanted).filter(|&w| !present[w]).collect()
}

fn any(places: Vec<Place>, mut test: impl FnMut(Place) -> Result<bool>) -> Result<bool> {
    places.into_iter().try_fold(false, |found, place| Ok(found || test(place)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a migration: `NAME` or `NAME=CHECKSUM`. The letters of its checksum are its tables.
    fn steps(active: &str, wanted: &str, strategy: Strategy) -> String {
        let [active, wanted] = [active, wanted].map(|list| {
            let entries = list.split_whitespace().map(|word| word.split_once('=').unwrap_or((word, word)));
            entries.map(|(name, checksum)| Entry { name, checksum: Some(checksum) }).collect::<Vec<_>>()
        });
        let plan = plan(&active, &wanted, strategy, &mut |place| {
            let entry = match place {
                Place::Active(a) => active[a],
                Place::Wanted(w) => wanted[w],
            };
            let writes = entry.checksum.unwrap().chars().filter(char::is_ascii_alphabetic).map(String::from).collect();
            Ok(Footprint { writes, ..Footprint::default() })
        })
        .unwrap();
        let undone = plan.undo.iter().map(|&a| format!("-{}", active[a].name));
        undone.chain(plan.apply.iter().map(|&w| format!("+{}", wanted[w].name))).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn plans() {
        use Strategy::*;
        for (active, wanted, strategy, expected) in [
            ("1a 2b", "1a 2b", Exact, ""),
            ("1a 2b 3b", "1a 4c", Exact, "-3b -2b +4c"),
            ("1a 3b", "1a 2c 3b", Exact, "+2c"),
            ("1a 3b 4c", "1a 2b 3b 4c", Exact, "-3b +2b +3b"),
            ("1a 3b 4c", "1a 2b 3b 4c", Least, "+2b"),
            ("1a 3b 4c", "1a 2d 3b 4c", CommonPrefix, "-4c -3b +2d +3b +4c"),
            ("1a 2ab 3b 4c", "2ab 3b 4c", Least, "-3b -2ab -1a +2ab +3b"),
            ("1=1a 2b 3a", "1=9a 2b 3a", Exact, "-3a -1 +1 +3a"),
            ("1a 2=2b", "1a 7=2b", Exact, ""),
            ("1a 2=2b", "1a 3b 7=2b", Exact, "-2 +3b +7"),
            ("1a 3b 2c", "1a 2c 3b", Exact, ""),
            ("1a 3b 2b", "1a 2b 3b", Exact, "-2b -3b +2b +3b"),
        ] {
            assert_eq!(steps(active, wanted, strategy), expected, "{active} to {wanted}");
        }
    }
}
