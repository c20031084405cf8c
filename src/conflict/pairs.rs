//! Finds the concurrent migrations, by git and by stamps, and keeps the pairs that share something.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::ConflictKind;
use super::branches::Provenance;
use super::checker::Checker;
use super::overlap::{Overlap, Side, overlaps, unnamed_drops};
use crate::migration::{Migration, Role, Stamp, Stamped, Usage};
use crate::schema::Key;

/// What each pair shares. The first of a pair is the one that gives way.
pub(super) type Pairs = BTreeMap<(usize, usize), Vec<Overlap>>;

/// Finds the pairs that may conflict. `published` also asks for the pairs in which neither migration is new.
pub(super) fn find_pairs(checker: &mut Checker<'_>, published: bool) -> Pairs {
    let mut pairs = Pairs::new();
    // The newest first, since the replay of its side holds those of the others.
    let new: Vec<usize> = checker.origins.keys().rev().copied().collect();
    for &ours in &new {
        if checker.require_stamp(ours).is_none() {
            continue;
        }
        for other in 0..checker.branches.entries.len() {
            if are_concurrent(checker, ours, other)
                && checker.require_stamp(other).is_some()
                && !stamps_connect(checker, ours, other)
            {
                add(checker, &mut pairs, ours, other, None);
            }
            for overlap in unnamed_drops_of(checker, ours, other) {
                pairs.entry((ours, other)).or_default().push(overlap);
            }
        }
    }
    for (first, second, key) in collisions(checker) {
        if published || new.contains(&first) || new.contains(&second) {
            add(checker, &mut pairs, first, second, Some(&key));
        }
    }
    for (first, second) in repeated_versions(checker) {
        let version = checker.migration(first).version().unwrap_or_default();
        pairs.entry(ordered(checker, first, second)).or_default().push(Overlap::same_version(&version));
    }
    pairs
}

/// A migration that was edited after a merge is taken to build on what the merge brought, except where it drops
/// one of the other side's columns without naming it.
fn unnamed_drops_of(checker: &mut Checker<'_>, ours: usize, other: usize) -> Vec<Overlap> {
    let is_late = checker.origins[&ours].came_late(checker.migration(other));
    let Some(stamp) = checker.stamp(ours).ok().filter(|it| is_late && it.objects.iter().any(Stamped::shrinks)) else {
        return Vec::new();
    };
    unnamed_drops(
        Side { migration: checker.migration(ours), stamp: &stamp },
        checker.migration(other),
        checker.replayer.dialect(),
    )
}

/// The two as a key of [`Pairs`].
fn ordered(checker: &Checker<'_>, a: usize, b: usize) -> (usize, usize) {
    let gives_way = |place: usize| (checker.branches.entries[place].is_movable(), checker.branches.rank(place));
    if gives_way(a) > gives_way(b) { (a, b) } else { (b, a) }
}

/// Adds what two concurrent migrations share, or only what they share in one object.
fn add(checker: &mut Checker<'_>, pairs: &mut Pairs, a: usize, b: usize, only: Option<&Key>) {
    let (yours, theirs) = ordered(checker, a, b);
    let (Ok(ours), Ok(other)) = (checker.stamp(yours), checker.stamp(theirs)) else { return };
    if pairs.contains_key(&(yours, theirs)) && only.is_none()
        || ours.follows.contains(&checker.migration(theirs).name) && yours > theirs
        || other.follows.contains(&checker.migration(yours).name) && theirs > yours
    {
        return;
    }
    let sides = [
        Side { migration: checker.migration(yours), stamp: &ours },
        Side { migration: checker.migration(theirs), stamp: &other },
    ];
    for overlap in overlaps(sides, checker.replayer.dialect()) {
        let is_asked =
            only.is_none_or(|key| overlap.key.as_ref() == Some(key) || overlap.kind == ConflictKind::SameName);
        if is_asked && !pairs.get(&(yours, theirs)).is_some_and(|known| known.contains(&overlap)) {
            pairs.entry((yours, theirs)).or_default().push(overlap);
        }
    }
}

/// Whether git's history says that the new migration `ours` and `other` did not know of each other.
fn are_concurrent(checker: &Checker<'_>, ours: usize, other: usize) -> bool {
    let entry = &checker.branches.entries[other];
    let knows = |a: usize, b: usize| checker.origins.get(&a).is_some_and(|origin| origin.has(checker.migration(b)));
    if ours == other || knows(other, ours) || entry.is_squash_or_baseline() && entry.provenance != Provenance::Published
    {
        return false;
    }
    !knows(ours, other) && entry.migration.role != Role::Baseline || sorts_before_published(checker, ours, other)
}

/// Whether a new migration sorts before a published one, which databases will have run first.
fn sorts_before_published(checker: &Checker<'_>, ours: usize, other: usize) -> bool {
    let entry = &checker.branches.entries[other];
    other > ours && entry.provenance == Provenance::Published && entry.migration.role == Role::Versioned
}

/// Whether the stamps lead from one of the two to the other, which settles the matter.
fn stamps_connect(checker: &mut Checker<'_>, ours: usize, other: usize) -> bool {
    let is_committed = checker.branches.entries[ours].stamp.is_some();
    if checker.branches.entries[other].is_squash_or_baseline()
        || !is_committed && checker.origins[&ours].has(checker.migration(other))
    {
        return false;
    }
    let (Ok(a), Ok(b)) = (checker.stamp(ours), checker.stamp(other)) else { return false };
    let shared = a.objects.iter().filter_map(|object| Some((object, b.object(&object.key)?)));
    let shared: Vec<(&Stamped, &Stamped)> = shared.collect();
    // A table that both drop, or both create, is at version 0 twice without being a link.
    if shared.iter().any(|(a, b)| a.from == b.from) && !is_bridged(checker, ours, other, &shared) {
        return false;
    }
    shared.iter().any(|(a, b)| leads_to(a, b) || leads_to(b, a) && (ours < other || a.to != 0))
        || is_bridged(checker, ours, other, &shared)
        || b.objects
            .iter()
            .any(|it| it.from == 0 && it.to != 0 && a.object(&it.key).is_none() && a.start(&it.key).is_some())
}

/// Whether the migrations between the two carry some object from the earlier to the later.
fn is_bridged(checker: &mut Checker<'_>, ours: usize, other: usize, shared: &[(&Stamped, &Stamped)]) -> bool {
    if shared.is_empty() || checker.branches.entries[ours].stamp.is_none() {
        return false;
    }
    let between = ours.min(other) + 1..ours.max(other);
    let stamps: Vec<Rc<Stamp>> = between.filter_map(|place| checker.stamp(place).ok()).collect();
    shared.iter().map(|&(a, b)| if ours < other { (a, b) } else { (b, a) }).any(|(first, last)| {
        let mut reached = vec![first];
        for step in stamps.iter().filter_map(|stamp| stamp.object(&first.key)) {
            if reached.iter().any(|it| leads_to(it, step)) {
                reached.push(step);
            }
        }
        reached.iter().skip(1).any(|it| leads_to(it, last))
    })
}

/// The pairs whose stamps start from one version of an object, each with that object.
fn collisions(checker: &mut Checker<'_>) -> Vec<(usize, usize, Key)> {
    let stamps = stamps_to_walk(checker);
    let mut writers: HashMap<&Key, Vec<(usize, &Stamped)>> = HashMap::new();
    let mut found = Vec::new();
    for (&place, stamp) in &stamps {
        let starts = stamp.objects.iter().map(|it| (&it.key, it.from));
        for (key, version) in starts.chain(stamp.sees.iter().map(|it| (&it.key, it.version))) {
            let missed = missed(writers.get(key).map_or(&[], Vec::as_slice), version);
            if missed.first().is_some_and(|(first, _)| !may_be_remade(checker, key, *first, place, &stamps)) {
                found.extend(missed.iter().map(|(earlier, _)| (*earlier, place, key.clone())));
            }
        }
        for object in stamp.objects.iter().filter(|it| it.shrinks() || !it.names.is_empty()) {
            for &(earlier, made) in writers.values().filter_map(|all| all.last()).filter(|(_, it)| it.to != 0) {
                let is_unseen = stamp.start(&made.key).is_none_or(|version| version < made.to);
                let depends_on_it = object.shrinks()
                    && stamps[&earlier].start(&object.key) == Some(object.from)
                    && made.dumps.values().flat_map(|it| &it.after).any(|dump| dump.contains(&object.key.name));
                let has_its_name =
                    checker.origins.contains_key(&place) && made.names.iter().any(|it| object.names.contains(it));
                if is_unseen
                    && (depends_on_it || has_its_name)
                    && !may_be_remade(checker, &made.key, earlier, place, &stamps)
                {
                    found.push((earlier, place, object.key.clone()));
                }
            }
        }
        stamp.objects.iter().for_each(|object| writers.entry(&object.key).or_default().push((place, object)));
    }
    let entries = &checker.branches.entries;
    found.retain(|(first, second, _)| {
        let is_committed = |place: &usize| entries[*place].stamp.is_some();
        is_committed(second) && (is_committed(first) || entries[*second].provenance != Provenance::Published)
    });
    found
}

/// The committed stamps, and those of earlier migrations that an unpublished one may have missed.
fn stamps_to_walk(checker: &mut Checker<'_>) -> BTreeMap<usize, Rc<Stamp>> {
    let entries = checker.branches.entries.iter().enumerate().filter(|(_, entry)| !entry.is_squash_or_baseline());
    let mut stamps: BTreeMap<usize, Rc<Stamp>> = entries.filter_map(|(n, it)| Some((n, it.stamp.clone()?))).collect();
    let mut wanted = Vec::new();
    for (&place, stamp) in
        stamps.iter().filter(|(n, _)| checker.branches.entries[**n].provenance != Provenance::Published)
    {
        for key in stamp.objects.iter().map(|object| &object.key) {
            let since = (0..place).rev().take_while(|n| stamps.get(n).is_none_or(|it| it.object(key).is_none()));
            let unstamped =
                since.filter(|n| !stamps.contains_key(n) && !checker.branches.entries[*n].is_squash_or_baseline());
            wanted.extend(unstamped.filter(|n| names(checker, checker.migration(*n), key)));
        }
    }
    // The committed stamps must do where there is no database.
    stamps.extend(wanted.into_iter().filter_map(|place| Some((place, checker.stamp(place).ok()?))));
    stamps
}

fn names(checker: &Checker<'_>, migration: &Migration, key: &Key) -> bool {
    has_word(migration, &key.name) && Usage::of(migration, checker.replayer.dialect()).uses(key)
}

/// Whether a migration with no stamp may have dropped or created the object between two places.
fn may_be_remade(
    checker: &Checker<'_>,
    key: &Key,
    first: usize,
    second: usize,
    stamps: &BTreeMap<usize, Rc<Stamp>>,
) -> bool {
    let was_dropped = stamps[&first].object(key).is_some_and(|object| object.to == 0);
    (first + 1..second)
        .filter(|place| !stamps.contains_key(place))
        .map(|place| checker.migration(place))
        .any(|it| (was_dropped || has_word(it, "drop") || has_word(it, "rename")) && names(checker, it, key))
}

/// The pairs with one version, unless published history shows that the project's tool allows that.
fn repeated_versions(checker: &Checker<'_>) -> Vec<(usize, usize)> {
    let mut first_of: HashMap<String, usize> = HashMap::new();
    let mut pairs = Vec::new();
    let mut places: Vec<usize> = (0..checker.branches.entries.len()).collect();
    places.sort_by_key(|place| checker.branches.rank(*place));
    for place in places {
        let Some(version) = checker.migration(place).exclusive_version() else { continue };
        if checker.branches.entries[place]
            .squash
            .as_ref()
            .is_some_and(|it| it.exclusive_version().as_ref() != Some(&version))
        {
            continue;
        }
        let first = *first_of.entry(version).or_insert(place);
        match checker.branches.entries[place].is_movable() {
            _ if first == place => {}
            true => pairs.push((first, place)),
            false if checker.branches.entries[place].provenance == Provenance::Pushed => {}
            false => return Vec::new(),
        }
    }
    pairs
}

fn has_word(migration: &Migration, word: &str) -> bool {
    let word = word.to_lowercase();
    migration.up.iter().any(|operation| operation.text().to_lowercase().contains(&word))
}

/// Whether `second` starts from just what `first` left.
pub(super) fn leads_to(first: &Stamped, second: &Stamped) -> bool {
    let agree =
        first.dumps.iter().all(|(engine, it)| second.dumps.get(engine).is_none_or(|next| next.before == it.after));
    first.to == second.from && agree
}

/// The earlier changes to an object that a migration written against `version` did not know of.
fn missed<'a>(writers: &'a [(usize, &'a Stamped)], version: u32) -> &'a [(usize, &'a Stamped)] {
    if writers.last().is_none_or(|(_, last)| last.to == version) {
        return &[];
    }
    let life = &writers[writers.iter().rposition(|(_, it)| it.from == 0).unwrap_or(0)..];
    life.iter().position(|(_, it)| it.from == version).map_or(&[], |first| &life[first..])
}
