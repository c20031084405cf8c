//! The conflict check as the hooks run it. Whatever cannot be checked is let through.

use std::io::BufRead;
use std::rc::Rc;

use super::frontend::{Frontend, hook_settings};
use super::hook::Hook;
use crate::Result;
use crate::conflict::{self, Options, Subject};
use crate::git::{self, Repository};
use crate::migration::Stamp;
use crate::project::Project;
use crate::project::revision;

/// Returns whether the commit, merge or push that `hook` comes before has a conflict in any pinned project.
pub(super) fn all_projects(repository: &Rc<Repository>, hook: Hook, frontend: &dyn Frontend) -> Result<bool> {
    let subjects = if hook == Hook::PrePush { pushed() } else { vec![Subject::Index] };
    let mut has_conflict = false;
    for project in Project::all_pinned(repository) {
        let project = project?;
        for subject in &subjects {
            let found =
                is_due(&project, repository, subject).and_then(|due| Ok(due && check(&project, subject, frontend)?));
            has_conflict |= or_let_through(found, frontend);
        }
    }
    Ok(has_conflict)
}

/// Tells of the conflicts that a rebase or cherry-pick has left, which no hook could stop.
pub(super) fn after_rebase(project: &Project, frontend: &dyn Frontend) {
    or_let_through(check(project, &Subject::Worktree, frontend), frontend);
}

/// Whether a check found a conflict. One that failed is shown, and counts as having found none.
pub(super) fn or_let_through(found: Result<bool>, frontend: &dyn Frontend) -> bool {
    found.map_err(|error| frontend.unchecked(&error.context("could not check for conflicts"))).unwrap_or(false)
}

fn is_due(project: &Project, repository: &Repository, subject: &Subject) -> Result<bool> {
    match subject {
        _ if repository.relative(&project.dir).is_none() => Ok(false),
        Subject::Commit { id, .. } => Ok(!revision::tree_at(project, id)?.is_empty()),
        _ => {
            let mut dirs = project.directories().0.into_values().chain([project.root.join(Stamp::DIR)]);
            dirs.try_fold(false, |found, dir| Ok(found || git::has_staged(repository, &dir)?))
        }
    }
}

/// The branches that git says it is about to push. A deletion has an id of zeros.
fn pushed() -> Vec<Subject> {
    let subject = |line: String| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [local, id, remote, _] if remote.starts_with("refs/heads/") && id.bytes().any(|digit| digit != b'0') => {
            Some(Subject::Commit { id: id.to_owned(), branch: local.strip_prefix("refs/heads/").map(str::to_owned) })
        }
        _ => None,
    };
    std::io::stdin().lock().lines().map_while(std::io::Result::ok).filter_map(subject).collect()
}

/// Shows what a check finds, and returns whether that is a conflict. Only a rebase has the worktree as its subject.
fn check(project: &Project, subject: &Subject, frontend: &dyn Frontend) -> Result<bool> {
    let Some(url) = project.pinned_url()? else { return Ok(false) };
    project.restore_environment();
    let (is_rebase, settings) = (*subject == Subject::Worktree, hook_settings(project, frontend));
    let options = Options { subject: subject.clone(), published: is_rebase, ..Options::new(url, settings) };
    let found =
        if is_rebase { conflict::check_after_rebase(project, &options) } else { conflict::check(project, &options) }?;
    found.unchecked.iter().for_each(|error| frontend.unchecked(error));
    if !found.conflicts.is_empty() {
        if is_rebase {
            frontend.warn("these commits leave migrations in conflict".to_owned());
        }
        frontend.conflicts(&found);
    }
    Ok(!found.conflicts.is_empty())
}
