//! `resolve`: puts the branch's migrations after the others, once a scratch database has proved the result.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use chrono::Utc;

use super::check::describe;
use super::checker::Checker;
use super::compatibility::{Order, find_clashes, new_order, try_pairs};
use super::journal::ResolveJournal;
use super::origin::Origin;
use super::pairs::{Pairs, find_pairs};
use super::{Findings, Moved, Options, rules};
use crate::author::files;
use crate::leftover::Leftover;
use crate::migration::{Migration, Role, Set, Stamp, Stamped, draft};
use crate::project::Project;
use crate::schema::Effect;
use crate::{Error, Result};

#[derive(Debug)]
pub enum Resolution {
    /// These migrations were put in their places, which is none if all were there.
    Done(Vec<Moved>),
    /// Nothing was changed, and these conflicts need the user first.
    Blocked(Findings),
}

/// Renames, restamps and stages the migrations on disk that have to give way. It leaves the database alone.
pub fn resolve(project: &Project, options: &Options) -> Result<Resolution> {
    let resumed = match ResolveJournal::find(project)? {
        Some(journal) => journal.apply(project)?,
        None => Vec::new(),
    };
    Ok(match resolve_anew(project, options)? {
        Resolution::Done(moved) => Resolution::Done(resumed.into_iter().chain(moved).collect()),
        blocked => blocked,
    })
}

fn resolve_anew(project: &Project, options: &Options) -> Result<Resolution> {
    let mut checker = Checker::open(project, options)?;
    let mut pairs = find_pairs(&mut checker, true);
    let clashes = try_pairs(&mut checker, &mut pairs);
    let mut findings = describe(&mut checker, &pairs, &clashes)?;
    let (rewritten, advice) = rules::rewritten(&checker.branches);
    if let Some(advice) = advice {
        return Ok(Resolution::Blocked(Findings { conflicts: rewritten, advice: vec![advice], ..findings }));
    }
    let is_absent = |(_, theirs): &(usize, usize)| checker.branches.entries[*theirs].elsewhere.is_some();
    if pairs.keys().any(is_absent) || findings.conflicts.iter().any(|it| it.compatible == Some(false)) {
        return Ok(Resolution::Blocked(findings));
    }
    if let Some(error) = findings.unchecked.pop() {
        return Err(error.nothing_changed());
    }
    let mut to_move: BTreeSet<usize> = pairs.keys().map(|(yours, _)| *yours).chain(edited(&mut checker)?).collect();
    to_move.extend(overtaken(&mut checker));
    if to_move.is_empty() {
        return Ok(Resolution::Done(Vec::new()));
    }
    let order = new_order(&checker, to_move.iter().copied());
    if let Some(squash) = order.moved.iter().find_map(|place| checker.branches.entries[*place].squash.as_ref()) {
        return Err(Error::refused(format!("the squash {} holds migrations that have to move", squash.name))
            .nothing_changed()
            .hint("take the squash back, run `instep resolve`, and squash again"));
    }
    let placed = rename_into_order(&checker, &order)?;
    refuse_order_of_packages(&checker, &pairs, &placed)?;
    let sequence: Vec<&Migration> = placed.iter().map(|(_, migration)| migration).collect();
    let ran: Vec<usize> = placed.iter().map(|(place, _)| *place).collect();
    let replay = checker.replayer.run_whole(&sequence).map_err(|error| error.nothing_changed())?;
    if let (Some(failure), Some(place)) = (&replay.failure, ran.get(replay.effects.len())) {
        let file = checker.branches.shown(checker.branches.file(checker.migration(*place)));
        return Err(failure.clone().context("in the new order").nothing_changed().hint(format!(
            "edit {} so that it builds on the other side, and run `instep resolve` again",
            file.display()
        )));
    }
    let clashes = find_clashes(&mut checker, &pairs, &ran, &replay, &BTreeMap::new());
    if clashes.values().any(|found| !found.is_empty()) {
        return describe(&mut checker, &pairs, &clashes).map(Resolution::Blocked);
    }
    let (mut changes, mut touched) = (Vec::new(), BTreeSet::new());
    for (turn, (place, migration)) in placed.iter().enumerate() {
        let old = checker.branches.entries[*place].stamp.as_deref();
        // The versions in a later stamp move up with those that it builds on.
        let builds_on_moved = old.is_some_and(|old| touched.iter().any(|key| old.start(key).is_some()));
        if to_move.contains(place) || order.moved.contains(place) || builds_on_moved {
            let mut stamp = replay.stamp(turn, migration, checker.replayer.dialect())?;
            stamp.follows = followed(*place, &pairs, &placed, old);
            old.into_iter().for_each(|old| keep_other_engines(&mut stamp, old));
            // In the new order, one that seemed overtaken may be just where its stamp has it.
            if old == Some(&stamp) && !order.moved.contains(place) {
                continue;
            }
            touched.extend(stamp.objects.iter().map(|object| object.key.clone()));
            changes.push((*place, migration, stamp));
        }
    }
    let journal = journal(&checker, &changes, &sequence)?;
    let _note = Leftover::HalfDone.note();
    journal.store(project)?.apply(project).map(Resolution::Done)
}

/// Copies the other engines' dumps from the old stamp, if this engine's dumps have not changed.
fn keep_other_engines(stamp: &mut Stamp, old: &Stamp) {
    let is_unmoved = |it: &Stamped| {
        old.object(&it.key).is_some_and(|was| it.dumps.iter().all(|(engine, now)| was.dumps.get(engine) == Some(now)))
    };
    if stamp.objects.iter().all(is_unmoved) {
        stamp.merge(old);
    }
}

/// The concurrent migrations that the one at `place` is now proved to follow, with those of its old stamp.
fn followed(place: usize, pairs: &Pairs, placed: &[(usize, Migration)], old: Option<&Stamp>) -> Vec<String> {
    let theirs = placed.iter().filter(|(other, _)| pairs.contains_key(&(place, *other))).map(|(_, it)| it.name.clone());
    let names: BTreeSet<String> = theirs.chain(old.into_iter().flat_map(|old| old.follows.clone())).collect();
    names.into_iter().collect()
}

/// The branch's migrations that were edited since they were committed or stamped, as after a clash.
fn edited(checker: &mut Checker<'_>) -> Result<Vec<usize>> {
    let parents = checker.branches.parents()?;
    let is_edited = |place: &usize| {
        let entry = &checker.branches.entries[*place];
        let is_committed = parents.iter().any(|parent| parent.tree.has_exactly(&entry.migration));
        entry.is_stale
            || checker.origins[place].is_edit && entry.stamp.is_none() && entry.squash.is_none() && !is_committed
    };
    Ok(checker.origins.keys().copied().filter(is_edited).collect())
}

/// The migrations whose stamps start from versions that a harmless merge has since moved, such as one that
/// added another row of a constants table. A deploy compares the database with these stamps.
fn overtaken(checker: &mut Checker<'_>) -> Vec<usize> {
    let entries = &checker.branches.entries;
    let here: Vec<usize> = (0..entries.len()).filter(|place| entries[*place].elsewhere.is_none()).collect();
    if here.iter().all(|place| entries[*place].stamp.is_none()) {
        return Vec::new();
    }
    let sequence: Vec<&Migration> = here.iter().map(|place| &entries[*place].migration).collect();
    let replay = checker.replayer.run(&sequence).unwrap_or_default();
    let is_behind = |place: usize, effect: &Effect| {
        let from = |key| Some(entries[place].stamp.as_ref()?.object(key)?.from);
        effect.transitions.iter().any(|it| from(&it.key).is_some_and(|from| from < it.from))
    };
    here.into_iter().zip(&replay.effects).filter(|(place, it)| is_behind(*place, it)).map(|(place, _)| place).collect()
}

/// The tree's migrations in their new order, under the names that give it.
fn rename_into_order(checker: &Checker<'_>, order: &Order) -> Result<Vec<(usize, Migration)>> {
    let mut placed: Vec<(usize, Migration)> = Vec::new();
    let mut renames: Vec<(String, String)> = Vec::new();
    let mut before = Set::default();
    for &place in &order.places {
        let mut migration = checker.migration(place).clone();
        if order.moved.contains(&place) {
            for (old, new) in renames.iter().filter(|(old, _)| checker.migration(place).after.contains(old)) {
                migration = migration.following(old, new)?;
            }
            if migration.role == Role::Versioned && !comes_last(&before, &migration) {
                let renamed = draft::renamed_after(&migration, &before, Utc::now())?;
                renames.push((std::mem::replace(&mut migration, renamed).name, migration.name.clone()));
            }
        }
        before.migrations.push(migration.clone());
        if checker.branches.entries[place].elsewhere.is_none() {
            placed.push((place, migration));
        }
    }
    Ok(placed)
}

/// No name puts a migration after one of another package. That takes an `after`, which is the author's to write.
fn refuse_order_of_packages(checker: &Checker<'_>, pairs: &Pairs, placed: &[(usize, Migration)]) -> Result<()> {
    let set = Set::of(placed.iter().map(|(_, migration)| migration.clone()).collect())?;
    let turn = |place: usize| {
        let (_, migration) = placed.iter().find(|(other, _)| *other == place)?;
        set.migrations.iter().position(|it| it.name == migration.name)
    };
    let is_early = |(yours, theirs): &&(usize, usize)| {
        checker.migration(*yours).package() != checker.migration(*theirs).package() && turn(*yours) < turn(*theirs)
    };
    let Some((yours, theirs)) = pairs.keys().filter(is_early).max_by_key(|(_, theirs)| turn(*theirs)) else {
        return Ok(());
    };
    let (yours, theirs) = (checker.migration(*yours), checker.migration(*theirs));
    let (file, first) =
        (checker.branches.shown(checker.branches.file(yours)), format!("{}/{}", theirs.package(), theirs.own_name()));
    Err(Error::refused(format!("{} runs before {first}, which is in another package", yours.name))
        .nothing_changed()
        .hint(format!("add `-- instep: after {first}` to {}, and run `instep resolve` again", file.display())))
}

/// The journal of the file edits for these changes. Each is a place, the migration as it will be, and its new stamp.
fn journal(
    checker: &Checker<'_>,
    changes: &[(usize, &Migration, Stamp)],
    tree: &[&Migration],
) -> Result<ResolveJournal> {
    let project = checker.branches.project;
    let contents = |migration: &Migration| -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let dir = project.dir_for(migration);
        migration.files.iter().map(|file| Ok((files::place(&dir, &file.path)?, file.bytes.clone()))).collect()
    };
    let (mut old_paths, mut new_files, mut placed) = (BTreeSet::new(), BTreeMap::new(), Vec::new());
    for (place, migration, _) in changes {
        let old = checker.migration(*place);
        old_paths.extend(contents(old)?.into_iter().map(|(path, _)| path));
        old_paths.insert(Stamp::path(&project.root, &old.name));
        new_files.extend(contents(migration)?);
    }
    if let Some(taken) = new_files.keys().find(|it| !old_paths.contains(*it) && it.symlink_metadata().is_ok()) {
        return Err(Error::refused(format!("{} already exists", taken.display())).nothing_changed());
    }
    for (place, migration, stamp) in changes {
        new_files.insert(Stamp::path(&project.root, &migration.name), stamp.to_bytes());
        let versions = stamp.objects.iter().map(|it| format!("{} {} -> {}", it.key, it.from, it.to)).collect();
        let renamed_from = Some(checker.migration(*place).name.clone()).filter(|old| *old != migration.name);
        let moved = Moved { name: migration.name.clone(), renamed_from, versions };
        placed.push((moved, Origin::among(tree.iter().copied(), migration, false)));
    }
    ResolveJournal::new(project, old_paths, new_files, placed)
}

/// Whether `migration` sorts after all the others that run once, and has a version of its own.
fn comes_last(others: &Set, migration: &Migration) -> bool {
    let version = migration.exclusive_version();
    let is_taken = version.is_some() && others.migrations.iter().any(|other| other.exclusive_version() == version);
    let all = Set::of(
        others.migrations.iter().filter(|it| it.package() == migration.package()).chain([migration]).cloned().collect(),
    );
    !is_taken && all.is_ok_and(|all| all.migrations.last().is_some_and(|last| last.name == migration.name))
}
