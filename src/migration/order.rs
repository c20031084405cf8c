//! The order in which migrations apply: their own tool's, then any `after` overrides.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, HashMap};

use super::model::Migration;
use super::packages::{join_name, split_name};
use super::version::{Key, Scheme};
use crate::words::nearest;
use crate::{Error, Result};

/// The scheme of the layout that most of the migrations have.
pub(super) fn scheme_of<'a>(migrations: impl IntoIterator<Item = &'a Migration>) -> Scheme {
    let schemes: Vec<Scheme> = migrations.into_iter().filter_map(|migration| migration.layout.scheme()).collect();
    let [numbers, diesel, text] = [Scheme::Numbers, Scheme::Diesel, Scheme::Text]
        .map(|scheme| schemes.iter().filter(|it| **it == scheme).count());
    match diesel + text {
        others if others == 0 || others < numbers => Scheme::Numbers,
        _ if diesel >= text => Scheme::Diesel,
        _ => Scheme::Text,
    }
}

/// Where a migration sorts under `scheme`.
pub(super) fn sort_key(scheme: Scheme, migration: &Migration) -> Key {
    let file = migration.up_file().filter(|_| !migration.layout.has_folders());
    scheme.key(migration.own_name(), file.map_or(migration.own_name(), |file| file.name()), migration.role)
}

/// Puts the migrations of one directory in running order.
pub(super) fn sort(mut migrations: Vec<Migration>) -> Result<Vec<Migration>> {
    let scheme = scheme_of(&migrations);
    migrations.sort_by_cached_key(|migration| (!migration.starts_from_empty(), sort_key(scheme, migration)));
    if migrations.iter().all(|migration| migration.after.is_empty()) {
        return Ok(migrations);
    }
    let ranks = ranks(&migrations)?;
    let mut ranked: Vec<_> = ranks.into_iter().zip(migrations).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    Ok(ranked.into_iter().map(|(_, migration)| migration).collect())
}

/// The position of each migration, once each is delayed until just after those that its `after` names.
fn ranks(migrations: &[Migration]) -> Result<Vec<usize>> {
    // A squash also answers to the names that it replaces.
    let names = migrations.iter().map(Migration::names);
    let places: HashMap<&str, usize> =
        names.zip(0..).flat_map(|(names, place)| names.map(move |name| (name.as_str(), place))).collect();
    let mut followers = vec![Vec::new(); migrations.len()];
    for (place, migration) in migrations.iter().enumerate() {
        for name in own_waits(migration) {
            let first = places.get(name.as_str()).ok_or_else(|| unknown(migration, name, migrations))?;
            followers[*first].push(place);
        }
    }
    let mut waits: Vec<usize> = migrations.iter().map(|migration| own_waits(migration).count()).collect();
    let mut ready: BinaryHeap<_> = (0..migrations.len()).filter(|place| waits[*place] == 0).map(Reverse).collect();
    let (mut ranks, mut rank) = (vec![0; migrations.len()], 0);
    while let Some(Reverse(place)) = ready.pop() {
        (ranks[place], rank) = (rank, rank + 1);
        for follower in &followers[place] {
            waits[*follower] -= 1;
            if waits[*follower] == 0 {
                ready.push(Reverse(*follower));
            }
        }
    }
    if rank == migrations.len() {
        return Ok(ranks);
    }
    let stuck = migrations.iter().zip(waits).filter(|(_, waits)| *waits > 0);
    let cycle = Error::input("the `after` settings of these migrations form a cycle").hint("remove one of them");
    Err(stuck.fold(cycle, |error, (it, _)| error.detail(format!("{} comes after {}", it.name, it.after.join(", ")))))
}

/// The migrations of its own directory that it comes after. Those of other packages count once the sets are joined.
fn own_waits(migration: &Migration) -> impl Iterator<Item = &String> {
    migration.after.iter().filter(|name| **name == join_name(migration.package(), split_name(name).1))
}

fn unknown(migration: &Migration, name: &str, all: &[Migration]) -> Error {
    let error = Error::input(format!("{} comes after `{name}`, and there is no such migration", migration.name));
    match nearest(name, all.iter().map(|other| other.name.as_str()).filter(|other| *other != migration.name)) {
        Some(near) => error.hint(format!("did you mean `{near}`?")),
        None => error.hint("name another package's migration as `PACKAGE/NAME`, and the main set's as `main/NAME`"),
    }
}

/// Puts the sorted migrations of each package one after the other, except that a migration waits for those that its `after` names,
/// and the rest of its package waits with it.
pub(super) fn join(mut queues: Vec<Vec<Migration>>) -> Result<Vec<Migration>> {
    let mut joined = Vec::new();
    queues.iter_mut().for_each(|queue| queue.reverse());
    let waits = foreign_waits(&queues.iter().flatten().collect::<Vec<_>>())?;
    let mut placed = BTreeSet::new();
    loop {
        let is_ready = |it: &mut Migration| waits.get(&it.name).into_iter().flatten().all(|it| placed.contains(it));
        let Some(next) = queues.iter_mut().find_map(|queue| queue.pop_if(is_ready)) else { break };
        placed.insert(next.name.clone());
        joined.push(next);
    }
    let stuck = queues.iter().filter_map(|queue| queue.last());
    let stuck: Vec<String> = stuck.map(|it| format!("{} comes after {}", it.name, it.after.join(", "))).collect();
    if stuck.is_empty() {
        return Ok(joined);
    }
    Err(Error::input("the `after` settings of these packages form a cycle")
        .detail(stuck.join("\n"))
        .hint("remove one of them; a package's later migrations wait for its earlier ones"))
}

/// For each migration, those in other packages that it waits for. One that names a missing package
/// waits for nothing here: the database has to have it by the time it runs.
fn foreign_waits(all: &[&Migration]) -> Result<HashMap<String, Vec<String>>> {
    let mut waits: HashMap<String, Vec<String>> = HashMap::new();
    for migration in all {
        for name in migration.after.iter().filter(|name| split_name(name).0 != migration.package()) {
            let theirs = || all.iter().filter(|other| other.package() == split_name(name).0);
            if let Some(other) = theirs().find(|other| other.name == *name || other.replaces.contains(name)) {
                waits.entry(migration.name.clone()).or_default().push(other.name.clone());
            } else if theirs().next().is_some() {
                let (package, own) = split_name(name);
                let message =
                    format!("{} comes after `{package}/{own}`, and there is no such migration", migration.name);
                let near = nearest(own, theirs().map(|other| other.own_name()));
                let hint = |error: Error, near| error.hint(format!("did you mean `{package}/{near}`?"));
                return Err(near.into_iter().fold(Error::input(message), hint));
            }
        }
    }
    Ok(waits)
}
