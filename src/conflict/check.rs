//! `check`: gathers the findings, and words them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::branches::Provenance;
use super::checker::Checker;
use super::compatibility::{Clashes, try_pairs};
use super::pairs::{Pairs, find_pairs};
use super::three_way::three_way;
use super::{Conflict, ConflictKind, Findings, Options, Party, advice, rules};
use crate::git;
use crate::migration::{Dumps, Stamp, split_name};
use crate::project::Project;
use crate::schema::Key;
use crate::words::some_of;
use crate::{Error, Result};

/// Looks for conflicts between the subject's migrations and those of the branches that it will meet.
pub fn check(project: &Project, options: &Options) -> Result<Findings> {
    let mut checker = Checker::open(project, options)?;
    let mut pairs = find_pairs(&mut checker, options.published);
    let clashes = try_pairs(&mut checker, &mut pairs);
    let mut findings = describe(&mut checker, &pairs, &clashes)?;
    let (rewritten, advice) = rules::rewritten(&checker.branches);
    findings.conflicts.splice(0..0, rewritten);
    findings.advice.splice(0..0, advice);
    if options.strict {
        let unstamped = rules::unstamped(&checker.branches)?;
        findings.advice.extend((!unstamped.is_empty()).then(|| advice::stamp(&checker.branches)));
        findings.conflicts.extend(unstamped);
    }
    if let Some(package) = &project.package {
        let is_ours = |name: &str| split_name(name).0 == package;
        findings.checked.retain(|name| is_ours(name));
        findings.conflicts.retain(|it| it.theirs.iter().chain([&it.yours]).any(|party| is_ours(&party.name)));
        findings.advice.retain(|_| !findings.conflicts.is_empty());
    }
    Ok(findings)
}

/// The check after a rebase or cherry-pick. Where upstream is the very branch that was picked onto,
/// the picks would count as published at once, so it is compared with where it stood before them.
pub fn check_after_rebase(project: &Project, options: &Options) -> Result<Findings> {
    let repository = project.require_repository()?;
    let upstream = git::upstream(repository, project.config.upstream.as_deref())?;
    let is_on_upstream = upstream.is_some() && upstream == git::branch(repository)?;
    let Some(before) = git::before_picks(repository).filter(|_| is_on_upstream) else { return check(project, options) };
    let mut findings = check(project, &Options { against: Some(before.clone()), ..options.clone() })?;
    if findings.conflicts.iter().any(|it| !it.yours.published) {
        let commands = findings.advice.iter_mut().filter_map(|it| it.command.as_mut());
        for command in commands.filter(|it| it.contains("instep resolve")) {
            *command = format!("git reset --soft {before} && {command}");
        }
    }
    Ok(findings)
}

pub(super) fn describe(checker: &mut Checker<'_>, pairs: &Pairs, clashes: &Clashes) -> Result<Findings> {
    let to_move: BTreeSet<usize> = pairs.keys().map(|(yours, _)| *yours).collect();
    let conflicts: Vec<Conflict> = to_move.into_iter().map(|yours| conflict(checker, yours, pairs, clashes)).collect();
    let advice =
        if conflicts.is_empty() { Vec::new() } else { advice::reorder(&mut checker.branches, pairs, &conflicts)? };
    Ok(Findings {
        upstream: checker.branches.upstream.as_ref().map(|upstream| upstream.name.clone()),
        checked: checker.origins.keys().map(|place| checker.migration(*place).name.clone()).collect(),
        conflicts,
        advice,
        unchecked: unchecked_by_cause(checker),
        warnings: checker.branches.warnings.clone(),
    })
}

fn unchecked_by_cause(checker: &Checker<'_>) -> Vec<Error> {
    let mut by_cause: BTreeMap<&str, (&Error, Vec<&str>)> = BTreeMap::new();
    for (place, error) in &checker.unchecked {
        by_cause.entry(error.message()).or_insert((error, Vec::new())).1.push(&checker.migration(*place).name);
    }
    let word = |(error, names): (&Error, Vec<&str>)| {
        error.clone().context(format!("could not check {} for conflicts", some_of(&names)))
    };
    by_cause.into_values().map(word).collect()
}

fn conflict(checker: &mut Checker<'_>, yours: usize, pairs: &Pairs, clashes: &Clashes) -> Conflict {
    let against = || pairs.range((yours, 0)..=(yours, usize::MAX));
    let theirs: Vec<usize> = against().map(|((_, theirs), _)| *theirs).collect();
    let mut overlaps: Vec<_> = against().flat_map(|(_, overlaps)| overlaps).collect();
    overlaps.sort_by_key(|overlap| overlap.kind);
    // Several migrations of the other side may change one object, which is said once.
    let mut said = BTreeSet::new();
    overlaps.retain(|it| said.insert((it.kind, &it.key, (it.kind != ConflictKind::SameObject).then_some(&it.reason))));
    let mut keys: Vec<&Key> = Vec::new();
    for key in overlaps.iter().flat_map(|it| it.key.iter().chain(&it.dependents)) {
        keys.extend((!keys.contains(&key)).then_some(key));
    }
    let is_history = !checker.branches.entries[yours].is_movable();
    let side = |place: usize| match checker.branches.entries[place].provenance {
        _ if is_history => "first",
        Provenance::Published => "upstream",
        _ => "theirs",
    };
    let sides = [if is_history { "second" } else { "yours" }, theirs.first().map_or("theirs", |place| side(*place))];
    let parties = theirs.iter().map(|place| party(checker, *place, side(*place))).collect();
    let diffs: Vec<String> = keys.iter().filter_map(|key| diff(checker, key, yours, &theirs, sides)).collect();
    let is_squashed = checker.branches.entries[yours].squash.is_some();
    Conflict {
        kind: overlaps.first().map_or(ConflictKind::SameObject, |overlap| overlap.kind),
        reasons: overlaps.iter().map(|overlap| overlap.reason.clone()).collect(),
        objects: keys.iter().map(ToString::to_string).collect(),
        yours: party(checker, yours, sides[0]),
        theirs: parties,
        diff: diffs.join("\n\n"),
        compatible: if is_squashed { Some(false) } else { clashes.get(&yours).map(Vec::is_empty) },
        clashes: clashes.get(&yours).cloned().unwrap_or_default(),
    }
}

fn party(checker: &Checker<'_>, place: usize, side: &'static str) -> Party {
    let entry = &checker.branches.entries[place];
    let holder = entry.squash.as_deref().unwrap_or(&entry.migration);
    let party = checker.branches.party(holder, entry.provenance, entry.elsewhere.as_ref(), side);
    Party { name: entry.migration.name.clone(), ..party }
}

/// What both sides do to one object, in the dumps of an engine that all their stamps have.
fn diff(checker: &mut Checker<'_>, key: &Key, yours: usize, theirs: &[usize], sides: [&str; 2]) -> Option<String> {
    let ours = checker.stamp(yours).ok()?;
    let others: Vec<Rc<Stamp>> = theirs.iter().filter_map(|place| checker.stamp(*place).ok()).collect();
    let mut engines = std::iter::once(checker.replayer.dialect()).chain(ours.engines.iter().copied());
    let engine = engines.find(|it| others.iter().chain([&ours]).all(|stamp| stamp.engines.contains(it)))?;
    let dumps = |stamp: &Rc<Stamp>| stamp.object(key)?.dumps.get(&engine).cloned();
    let (ours, others): (Option<Dumps>, Vec<Dumps>) = (dumps(&ours), others.iter().filter_map(dumps).collect());
    let is_squash = theirs.iter().any(|place| checker.branches.entries[*place].is_squash_or_baseline());
    let first = if is_squash { ours.as_ref() } else { others.first().or(ours.as_ref()) };
    let base = first?.before.clone().unwrap_or_default();
    let [ours, theirs] =
        [ours.as_ref(), others.last()].map(|it| it.map_or(&*base, |it| it.after.as_deref().unwrap_or_default()));
    Some(three_way(&base, [(sides[0], ours), (sides[1], theirs)]))
}
