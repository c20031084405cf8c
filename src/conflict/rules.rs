//! The faults that take only one migration: changing published history, and a missing stamp.

use std::collections::HashSet;

use super::branches::{BranchMigrations, Provenance};
use super::tree::Branch;
use super::{Advice, Conflict, ConflictKind, Subject, advice};
use crate::Result;
use crate::git::{self, Source};
use crate::migration::{MAIN, Migration, Role, Set, Stamp};
use crate::schema::line_diff;

/// The published migrations that the tree edits or deletes, and how to put them back.
pub fn rewritten(branches: &BranchMigrations<'_>) -> (Vec<Conflict>, Option<Advice>) {
    let Some(upstream) = &branches.upstream else { return (Vec::new(), None) };
    let replaced: HashSet<&String> = branches.tree.set.migrations.iter().flat_map(|it| &it.replaces).collect();
    let (mut conflicts, mut files, mut copies) = (Vec::new(), Vec::new(), Vec::new());
    let packages = branches.tree.set.packages();
    for published in upstream.tree.set.migrations.iter().filter(|it| it.role != Role::Repeatable) {
        let had = branches.bases.iter().filter_map(|base| base.tree.get(&published.name)).collect::<Vec<_>>();
        let (kind, reason, now) = match branches.tree.get(&published.name) {
            _ if replaced.contains(&published.name) => continue,
            Some(now) if had.iter().chain([&published]).any(|it| it.checksum == now.checksum) => continue,
            Some(now) if had.is_empty() && !branches.bases.is_empty() => {
                (ConflictKind::Edited, "is the name of a different migration that is published", Some(now))
            }
            Some(now) => (ConflictKind::Edited, "is published, and has been edited", Some(now)),
            // A package that is gone as a whole is left alone.
            None if published.package() != MAIN && !packages.contains(published.package()) => continue,
            None if had.is_empty() || is_under_baseline(branches, published) => continue,
            None => (ConflictKind::Deleted, "is published, and has been deleted or renamed", None),
        };
        conflicts.push(rewrite(branches, kind, reason, published, now, upstream));
        files.extend(published.files.iter().map(|file| branches.project.dir_for(published).join(&file.path)));
        let is_copy = |it: &&Migration| {
            now.is_none()
                && it.package() == published.package()
                && upstream.tree.get(&it.name).is_none()
                && it.files.iter().all(|file| published.files.iter().any(|old| old.bytes == file.bytes))
        };
        let renamed = branches.tree.set.migrations.iter().filter(is_copy).flat_map(|it| &it.files);
        copies.extend(renamed.map(|file| branches.project.dir_for(published).join(&file.path)));
    }
    let advice = (!files.is_empty()).then(|| advice::restore(branches, &upstream.name, &files, &copies));
    (conflicts, advice)
}

fn rewrite(
    branches: &BranchMigrations<'_>,
    kind: ConflictKind,
    reason: &str,
    published: &Migration,
    now: Option<&Migration>,
    upstream: &Branch,
) -> Conflict {
    let yours = branches.party(now.unwrap_or(published), Provenance::Published, None, "yours");
    Conflict {
        theirs: vec![branches.party(published, Provenance::Published, Some(upstream), "upstream")],
        diff: now.map(|now| line_diff(&published.up_text(), &now.up_text())).unwrap_or_default(),
        ..Conflict::of(kind, format!("{} {reason}", published.name), yours)
    }
}

/// Whether a new database would skip it in favour of one of the tree's Flyway baselines.
fn is_under_baseline(branches: &BranchMigrations<'_>, migration: &Migration) -> bool {
    let baselines = branches.tree.set.migrations.iter().filter(|it| it.role == Role::Baseline);
    let set = Set::of(baselines.chain([migration]).cloned().collect());
    set.is_ok_and(|set| set.effective(&|_| false).iter().all(|it| it.name != migration.name))
}

/// The migrations whose stamp is stale, and the branch's own that have none in git.
pub fn unstamped(branches: &BranchMigrations<'_>) -> Result<Vec<Conflict>> {
    let mut conflicts = Vec::new();
    for entry in branches.entries.iter().filter(|entry| entry.elsewhere.is_none()) {
        let fault = match &entry.stamp {
            None if entry.is_stale => "has changed since it was stamped",
            None if entry.is_movable() && !entry.is_squash_or_baseline() && entry.squash.is_none() => "has no stamp",
            Some(_) if entry.is_movable() && lacks_stamp_in_git(branches, &entry.migration)? => {
                "has a stamp that git does not"
            }
            _ => continue,
        };
        let yours = branches.party(&entry.migration, entry.provenance, None, "yours");
        conflicts.push(Conflict::of(ConflictKind::Unstamped, format!("{} {fault}", entry.migration.name), yours));
    }
    Ok(conflicts)
}

fn lacks_stamp_in_git(branches: &BranchMigrations<'_>, migration: &Migration) -> Result<bool> {
    let Some(repository) = branches.project.repository().filter(|_| *branches.subject == Subject::Worktree) else {
        return Ok(false);
    };
    let stamp = repository.file(Source::Index, &Stamp::path(&branches.project.root, &migration.name))?;
    Ok(stamp.is_none() && git::is_tracked(repository, &branches.file(migration))?)
}
