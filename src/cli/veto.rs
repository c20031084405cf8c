//! The conflict check as the hooks run it.

use std::io::BufRead;
use std::rc::Rc;

use super::commands::hook;
use super::context::current_dir;
use super::output::{self, BOLD, paint};
use super::{Context, Exit, exit, findings};
use crate::conflict::{self, Options, Subject};
use crate::git::{Hook, Repository};
use crate::migration::Stamp;
use crate::project::Project;
use crate::{Error, Result};

/// Refuses a commit, merge or push that has a conflict. Whatever cannot be checked is let through.
pub fn run(hook: Hook) -> Exit {
    match refuses(hook) {
        Ok(false) => return Exit::Done,
        Ok(true) => {}
        Err(error) => {
            let_through(&error.context("could not check for conflicts"));
            return Exit::Done;
        }
    }
    let what = match hook {
        Hook::PrePush => "push",
        Hook::PreMergeCommit => "merge",
        _ => "commit",
    };
    note!("\n{} stopped this {what}; `--no-verify` skips the check", paint(BOLD, "instep:"));
    Exit::No
}

fn refuses(hook: Hook) -> Result<bool> {
    let subjects = if hook == Hook::PrePush { pushed() } else { vec![Subject::Index] };
    let Some(repository) = Repository::discover(&current_dir()?)?.map(Rc::new) else { return Ok(false) };
    let mut refused = false;
    for project in Project::all_pinned(&repository) {
        let ctx = Context { project: project?, json: false, narrows: false };
        for subject in &subjects {
            let outcome =
                is_due(&ctx.project, &repository, subject).and_then(|due| Ok(due && report(&ctx, subject, None)?));
            refused |= outcome
                .inspect_err(|error| let_through(&error.clone().context("could not check for conflicts")))
                .unwrap_or(false);
        }
    }
    Ok(refused)
}

fn is_due(project: &Project, repository: &Repository, subject: &Subject) -> Result<bool> {
    match subject {
        _ if repository.relative(&project.dir).is_none() => Ok(false),
        Subject::Commit { id, .. } => Ok(!project.tree_at(id)?.is_empty()),
        _ => {
            let mut dirs = project.directories().0.into_values().chain([project.root.join(Stamp::DIR)]);
            dirs.try_fold(false, |found, dir| Ok(found || repository.has_staged(&dir)?))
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

/// Tells of the conflicts that a rebase or cherry-pick has left, which no hook could stop.
pub fn warn(ctx: &Context) {
    if let Err(error) = report(ctx, &Subject::Worktree, Some("these commits leave migrations in conflict")) {
        let_through(&error.context("could not check for conflicts"));
    }
}

/// Prints what a check finds, under `warning` if there is one, and returns whether that is a conflict.
fn report(ctx: &Context, subject: &Subject, warning: Option<&str>) -> Result<bool> {
    let Some(url) = ctx.project.pinned_url()? else { return Ok(false) };
    ctx.project.pin().into_iter().for_each(hook::restore_environment);
    let options =
        Options { subject: subject.clone(), published: warning.is_some(), ..Options::new(url, hook::settings(ctx)) };
    let check = if warning.is_some() { conflict::check_after_rebase } else { conflict::check };
    let found = check(&ctx.project, &options)?;
    found.unchecked.iter().for_each(let_through);
    if !found.conflicts.is_empty() {
        warning.into_iter().for_each(output::warn);
        note!("{}", findings::report(&found));
    }
    Ok(!found.conflicts.is_empty())
}

fn let_through(error: &Error) {
    output::warn(format!("instep {}", error.message()));
    exit::explain(error);
}
