//! Runs the two sides one after the other on a scratch database, to see what a pair's overlap comes to.

use std::collections::{BTreeMap, BTreeSet};

use super::ConflictKind;
use super::checker::Checker;
use super::loss::{losses, omissions};
use super::overlap::{Certainty, Overlap};
use super::pairs::Pairs;
use super::replay::{Replay, Schema};
use crate::migration::{Migration, Role};
use crate::{Error, Result};

/// What goes wrong for each migration that was tried in its new place. Nothing, for one that fits.
pub(super) type Clashes = BTreeMap<usize, Vec<String>>;

/// The order in which the migrations would run, with those that give way behind the others.
pub(super) struct Order {
    pub places: Vec<usize>,
    /// The places of the migrations that are put behind the others.
    pub moved: BTreeSet<usize>,
}

/// The order once `to_move` have given way. Each of them that is free to move takes the branch's later migrations with it.
pub(super) fn new_order(checker: &Checker<'_>, to_move: impl Iterator<Item = usize>) -> Order {
    let branches = &checker.branches;
    let first = to_move.filter(|place| branches.entries[*place].is_movable()).map(|place| branches.rank(place)).min();
    let moves = |place: &usize| {
        let entry = &branches.entries[*place];
        entry.is_movable()
            && !entry.is_squash_or_baseline()
            && first.is_some_and(|first| branches.rank(*place) >= first)
    };
    let mut places: Vec<usize> = (0..branches.entries.len()).collect();
    let moved = places.iter().copied().filter(moves).collect();
    places.sort_by_key(|place| match checker.migration(*place).role {
        Role::Repeatable => (2, None),
        _ if moves(place) => (1, Some(branches.rank(*place))),
        _ => (0, None),
    });
    Order { places, moved }
}

/// Drops the overlaps that a database shows to be harmless, and says how the rest turn out.
pub(super) fn try_pairs(checker: &mut Checker<'_>, pairs: &mut Pairs) -> Clashes {
    if pairs.is_empty() {
        return Clashes::new();
    }
    let order = new_order(checker, pairs.keys().map(|(yours, _)| *yours));
    let outcome = run_past_failures(checker, order.places.clone());
    let (clashes, failed) = match outcome {
        Ok((ran, replay, failed)) => (find_clashes(checker, pairs, &ran, &replay, &failed), Some(failed)),
        Err(error) => {
            let is_open = |it: &Overlap| it.kind == ConflictKind::SameName && it.certainty == Certainty::Possible;
            let open = pairs.iter().filter(|(_, overlaps)| overlaps.iter().any(is_open));
            checker.unchecked.extend(open.map(|((yours, _), _)| (*yours, error.clone())));
            (Clashes::new(), None)
        }
    };
    let is_sure = |yours: usize| {
        let mut overlaps = pairs.iter().filter(|((it, _), _)| *it == yours).flat_map(|(_, overlaps)| overlaps);
        overlaps.any(|it| it.certainty != Certainty::Possible && it.kind != ConflictKind::SameVersion)
    };
    let sure: BTreeSet<usize> = pairs.keys().map(|(yours, _)| *yours).filter(|yours| is_sure(*yours)).collect();
    for (&(yours, theirs), overlaps) in pairs.iter_mut() {
        overlaps.retain(|overlap| match (overlap.certainty, &failed) {
            (Certainty::Certain, _) | (Certainty::Likely { .. }, None) => true,
            (Certainty::Likely { by_yours: true }, Some(failed)) if runs_later(&order, yours, theirs) => {
                failed.contains_key(&yours)
            }
            (Certainty::Likely { by_yours }, Some(failed)) => {
                let (user, owner) = if by_yours { (yours, theirs) } else { (theirs, yours) };
                fails_after(checker, &order, user, owner, failed)
            }
            (Certainty::Possible, _) => clashes.get(&yours).is_some_and(|it| !it.is_empty()) && !sure.contains(&yours),
        });
    }
    pairs.retain(|_, overlaps| !overlaps.is_empty());
    clashes
}

fn runs_later(order: &Order, a: usize, b: usize) -> bool {
    order.places.iter().rev().find(|place| **place == a || **place == b) == Some(&a)
}

/// Whether `user` fails when it is put straight after `owner`.
fn fails_after(
    checker: &mut Checker<'_>,
    order: &Order,
    user: usize,
    owner: usize,
    failed: &BTreeMap<usize, Error>,
) -> bool {
    if failed.contains_key(&owner) {
        return true;
    }
    let end = order.places.iter().rposition(|place| *place == user || *place == owner).unwrap_or(0);
    let others = order.places[..=end].iter().copied().filter(|place| *place != user && !failed.contains_key(place));
    !run_past_failures(checker, others.chain([user]).collect())
        .is_ok_and(|(ran, ..)| ran.ends_with(&[user]) && ran.contains(&owner))
}

/// Leaves out each migration that fails. Returns those that ran, their effects, and the failures.
fn run_past_failures(
    checker: &mut Checker<'_>,
    mut places: Vec<usize>,
) -> Result<(Vec<usize>, Replay, BTreeMap<usize, Error>)> {
    const MOST: usize = 25;
    let mut failed = BTreeMap::new();
    loop {
        let sequence: Vec<&Migration> =
            places.iter().map(|place| &checker.branches.entries[*place].migration).collect();
        let replay = checker.replayer.run(&sequence)?;
        match replay.failure.clone().filter(|_| replay.effects.len() < places.len()) {
            None => return Ok((places, replay, failed)),
            Some(failure) if failed.len() == MOST => return Err(failure),
            Some(failure) => failed.insert(places.remove(replay.effects.len()), failure),
        };
    }
}

/// How each `yours` of the pairs fared in a replay of the migrations `ran`.
pub(super) fn find_clashes(
    checker: &mut Checker<'_>,
    pairs: &Pairs,
    ran: &[usize],
    replay: &Replay,
    failed: &BTreeMap<usize, Error>,
) -> Clashes {
    let dialect = checker.replayer.dialect();
    let end = Schema::after(&replay.effects).catalog;
    let mut clashes = Clashes::new();
    for (&(yours, theirs), overlaps) in pairs {
        let turn = ran.iter().position(|place| *place == yours).filter(|turn| *turn < replay.effects.len());
        let found = clashes.entry(yours).or_insert_with(|| match turn {
            Some(turn) => lost(checker, yours, replay, turn),
            None => failed.get(&yours).map(failure).into_iter().collect(),
        });
        found.extend(failed.get(&theirs).map(failure).filter(|text| !found.contains(text)));
        let unnamed_drops = overlaps.iter().filter(|it| it.kind == ConflictKind::SameObject).flat_map(|it| &it.columns);
        found.extend(
            unnamed_drops.map(|column| format!("it would drop the other side's column {column} without naming it")),
        );
        for overlap in overlaps.iter().filter(|it| it.kind == ConflictKind::Dependency && turn.is_some()) {
            let Some(key) = &overlap.key else { continue };
            let is_gone = end.get(key).is_none_or(|it| overlap.columns.iter().any(|name| it.column(name).is_none()));
            let broken = overlap.dependents.iter().filter_map(|key| end.get(key));
            let broken = broken.filter(|object| is_gone && overlap.is_used_by(&object.dump(), dialect));
            found.extend(
                broken.map(|it| format!("the {} {} would be left using what is gone from {key}", it.key.kind, it.key)),
            );
        }
    }
    clashes
}

/// What the migration at `place` destroys, or no longer does, when it runs at `turn` of `replay`.
fn lost(checker: &mut Checker<'_>, place: usize, replay: &Replay, turn: usize) -> Vec<String> {
    let dialect = checker.replayer.dialect();
    let committed = checker.branches.entries[place].stamp.clone().filter(|stamp| stamp.engines.contains(&dialect));
    let Some(written) = committed.or_else(|| checker.replayed_stamp(place).ok()) else { return Vec::new() };
    let mut lost = losses(&written, &replay.effects[turn], dialect);
    if lost.is_empty() {
        let after = Schema::after(&replay.effects[..=turn]).catalog;
        lost = omissions(&written, &after, dialect);
    }
    lost
}

/// A failure as a paragraph: what the engine said, and the statement.
pub(super) fn failure(error: &Error) -> String {
    std::iter::once(error.message()).chain(error.details().iter().map(String::as_str)).collect::<Vec<_>>().join("\n")
}
