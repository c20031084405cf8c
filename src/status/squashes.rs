//! What a database has, as it will read once its records are merged or split.

use std::collections::HashSet;

use super::{Listed, State};
use crate::database::Database;
use crate::migration::{Migration, Set};
use crate::{Result, plan};

/// The active migrations, with each squash whole or in its parts as `set` has it.
pub fn active_as_in(db: &mut Database, set: &Set) -> Result<Vec<Migration>> {
    let mut active = db.all_stored(&db.records().active_names())?;
    let files = set.effective(&|name| db.records().is_active(name));
    let route = plan::squashes::route(db, &files)?;
    for swap in route.splits.iter().filter(|swap| route.wanted.iter().any(|it| swap.has(&it.name))) {
        let Some(place) = active.iter().position(|it| it.name == swap.squash.name) else { continue };
        active.splice(place..=place, swap.parts.iter().cloned());
    }
    for swap in &route.merges {
        let is_there = |part: &Migration| active.iter().any(|it| it.name == part.name && it.checksum == part.checksum);
        if swap.parts.iter().all(is_there) {
            active.retain(|it| !swap.has(&it.name));
            active.insert(0, swap.squash.clone());
        }
    }
    Ok(active)
}

/// Corrects a listing of `files` and the ledger for the records that `load` would only swap.
pub(super) fn correct_listing(db: &mut Database, files: &[&Migration], listing: &mut Vec<Listed>) -> Result<()> {
    // Where there is no route, `load` says why.
    let route = plan::squashes::route(db, files).unwrap_or_default();
    for swap in route.splits.iter().filter(|swap| route.wanted.iter().any(|it| swap.has(&it.name))) {
        let applied_at = db.records().get(&swap.squash.name).map(|record| record.applied_at.clone());
        listing.retain(|it| it.in_directory || it.name != swap.squash.name && !swap.has(&it.name));
        for part in &swap.parts {
            let file = files.iter().find(|file| file.name == part.name);
            let listed = Listed {
                name: part.name.clone(),
                state: State::Active,
                in_directory: file.is_some(),
                edited: file.is_some_and(|file| file.checksum != part.checksum),
                applied_at: applied_at.clone(),
            };
            match listing.iter_mut().find(|it| it.name == part.name) {
                Some(it) => *it = listed,
                None => listing.push(listed),
            }
        }
    }
    for swap in &route.merges {
        let active = listing.iter().filter(|it| it.state == State::Active && swap.has(&it.name));
        let times: Vec<Option<String>> = active.map(|it| it.applied_at.clone()).collect();
        let is_edited = |part: &Migration| db.records().get(&part.name).is_some_and(|it| it.is_active && !it.ran(part));
        let squash = listing.iter_mut().find(|it| it.name == swap.squash.name);
        if let Some(squash) = squash.filter(|_| times.len() == swap.parts.len()) {
            (squash.state, squash.edited) = (State::Active, swap.parts.iter().any(is_edited));
            squash.applied_at = times.into_iter().max().flatten();
        }
    }
    let replaced: HashSet<&String> = files.iter().flat_map(|file| &file.replaces).collect();
    listing.retain(|it| it.in_directory || it.state == State::Crashed || !replaced.contains(&it.name));
    Ok(())
}
