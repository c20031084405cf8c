//! The faults that take only one migration: changing published history, and a missing stamp.

use std::collections::HashSet;

use super::branches::{Branch, BranchMigrations, Provenance};
use super::{Advice, Conflict, ConflictKind, Subject, advice};
use crate::Result;
use crate::git::Source;
use crate::migration::{MAIN, Migration, Role, Set, Stamp};
use crate::schema::line_diff;

impl BranchMigrations<'_> {
    /// The published migrations that the tree edits or deletes, and how to put them back.
    pub fn rewritten(&self) -> (Vec<Conflict>, Option<Advice>) {
        let Some(upstream) = &self.upstream else { return (Vec::new(), None) };
        let replaced: HashSet<&String> = self.tree.set.migrations.iter().flat_map(|it| &it.replaces).collect();
        let (mut conflicts, mut files, mut copies) = (Vec::new(), Vec::new(), Vec::new());
        let packages = self.tree.set.packages();
        for published in upstream.tree.set.migrations.iter().filter(|it| it.role != Role::Repeatable) {
            let had = self.bases.iter().filter_map(|base| base.tree.get(&published.name)).collect::<Vec<_>>();
            let (kind, reason, now) = match self.tree.get(&published.name) {
                _ if replaced.contains(&published.name) => continue,
                Some(now) if had.iter().chain([&published]).any(|it| it.checksum == now.checksum) => continue,
                Some(now) if had.is_empty() && !self.bases.is_empty() => {
                    (ConflictKind::Edited, "is the name of a different migration that is published", Some(now))
                }
                Some(now) => (ConflictKind::Edited, "is published, and has been edited", Some(now)),
                // A package that is gone as a whole is left alone.
                None if published.package() != MAIN && !packages.contains(published.package()) => continue,
                None if had.is_empty() || self.is_under_baseline(published) => continue,
                None => (ConflictKind::Deleted, "is published, and has been deleted or renamed", None),
            };
            conflicts.push(self.rewrite(kind, reason, published, now, upstream));
            files.extend(published.files.iter().map(|file| self.project.dir_for(published).join(&file.path)));
            let is_copy = |it: &&Migration| {
                now.is_none()
                    && it.package() == published.package()
                    && upstream.tree.get(&it.name).is_none()
                    && it.files.iter().all(|file| published.files.iter().any(|old| old.bytes == file.bytes))
            };
            let renamed = self.tree.set.migrations.iter().filter(is_copy).flat_map(|it| &it.files);
            copies.extend(renamed.map(|file| self.project.dir_for(published).join(&file.path)));
        }
        let advice = (!files.is_empty()).then(|| advice::restore(self, &upstream.name, &files, &copies));
        (conflicts, advice)
    }

    fn rewrite(
        &self,
        kind: ConflictKind,
        reason: &str,
        published: &Migration,
        now: Option<&Migration>,
        upstream: &Branch,
    ) -> Conflict {
        let yours = self.party(now.unwrap_or(published), Provenance::Published, None, "yours");
        let text = |migration: &Migration| migration.up.iter().map(|it| it.text()).collect::<Vec<_>>().join("\n");
        Conflict {
            theirs: vec![self.party(published, Provenance::Published, Some(upstream), "upstream")],
            diff: now.map(|now| line_diff(&text(published), &text(now))).unwrap_or_default(),
            ..Conflict::of(kind, format!("{} {reason}", published.name), yours)
        }
    }

    /// Whether a new database would skip it in favour of one of the tree's Flyway baselines.
    fn is_under_baseline(&self, migration: &Migration) -> bool {
        let baselines = self.tree.set.migrations.iter().filter(|it| it.role == Role::Baseline);
        let set = Set::of(baselines.chain([migration]).cloned().collect());
        set.is_ok_and(|set| set.effective(&|_| false).iter().all(|it| it.name != migration.name))
    }

    /// The migrations whose stamp is stale, and the branch's own that have none in git.
    pub fn unstamped(&self) -> Result<Vec<Conflict>> {
        let mut conflicts = Vec::new();
        for entry in self.entries.iter().filter(|entry| entry.elsewhere.is_none()) {
            let fault = match &entry.stamp {
                None if entry.is_stale => "has changed since it was stamped",
                None if entry.is_movable() && !entry.is_squash_or_baseline() && entry.squash.is_none() => {
                    "has no stamp"
                }
                Some(_) if entry.is_movable() && self.lacks_stamp_in_git(&entry.migration)? => {
                    "has a stamp that git does not"
                }
                _ => continue,
            };
            let yours = self.party(&entry.migration, entry.provenance, None, "yours");
            conflicts.push(Conflict::of(ConflictKind::Unstamped, format!("{} {fault}", entry.migration.name), yours));
        }
        Ok(conflicts)
    }

    fn lacks_stamp_in_git(&self, migration: &Migration) -> Result<bool> {
        let Some(repository) = self.project.repository().filter(|_| *self.subject == Subject::Worktree) else {
            return Ok(false);
        };
        let stamp = repository.file(Source::Index, &Stamp::path(&self.project.root, &migration.name))?;
        Ok(stamp.is_none() && repository.is_tracked(&self.file(migration))?)
    }
}
