//! The hooks that run after git has changed the worktree: they load its migrations into each pinned database.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::folder::HooksFolder;
use super::frontend::{Frontend, hook_settings};
use super::hook::Hook;
use super::install::{install, state};
use super::operation::Operation;
use super::{check, skip};
use crate::database::Database;
use crate::git::{self, Repository};
use crate::migration::{self, MAIN, Set};
use crate::plan::LoadOptions;
use crate::project::{Project, database};
use crate::{Error, Result, parallel, status, sync};

pub(super) fn all_projects(
    repository: &Rc<Repository>,
    hook: Hook,
    args: &[String],
    frontend: &dyn Frontend,
) -> Result<()> {
    let Some(operation) = Operation::of(repository, hook, args) else { return Ok(()) };
    // After `git worktree add`, the commit that was checked out before has an id of zeros.
    if hook == Hook::PostCheckout && args.first().is_some_and(|old| old.bytes().all(|digit| digit == b'0')) {
        set_up_worktree(repository, frontend).unwrap_or_else(|error| frontend.not_in_step(None, &error));
    }
    for project in Project::all_pinned(repository) {
        match project {
            Ok(project) => sync(&project, repository, &operation, frontend)
                .unwrap_or_else(|error| frontend.not_in_step(project.pinned_url().ok().flatten(), &error)),
            Err(error) if operation.is_complete()? => frontend.not_in_step(None, &error),
            Err(_) => {}
        }
    }
    Ok(())
}

fn sync(project: &Project, repository: &Repository, operation: &Operation<'_>, frontend: &dyn Frontend) -> Result<()> {
    let Some(url) = project.pinned_url()? else { return Ok(()) };
    if !skip::is_due(project, repository, operation)? {
        return Ok(());
    }
    if operation.is_rebase_or_pick() {
        check::after_rebase(project, frontend);
    }
    project.forget_sync();
    project.restore_environment();
    let stash = operation.autostash()?;
    let open = || database::open_pinned(project, &url, &hook_settings(project, frontend));
    let (set, mut database) = match &stash {
        Some(stash) => (unstashed(project, repository, stash)?, open()?),
        None => {
            let source = project.source()?;
            // What has just been committed has as a rule been loaded already.
            let prepare =
                |database: Database| if operation.is_single_commit() { Ok(database) } else { database.read_ahead() };
            let (set, database) = parallel::join(|| source.read_cached(), || open().and_then(prepare));
            (set?, database?)
        }
    };
    database.ledger.records_mut().cover(Some(packages(project, repository, &set)?));
    let clean_tree = || if stash.is_none() { skip::clean_tree(project, &set) } else { Ok(None) };
    let (report, tree) = parallel::join(|| sync::load(&mut database, &set, &LoadOptions::default()), clean_tree);
    let report = report?;
    skip::remember_sync(project, tree.ok().flatten());
    if report.is_empty() {
        let missing = status::missing_packages(&database);
        missing.iter().filter(|package| package.active > 0).for_each(|package| frontend.warn(package.absence()));
    } else {
        set.warnings.into_iter().for_each(|warning| frontend.warn(warning));
        frontend.synced(&url, &report);
    }
    Ok(())
}

/// The migrations as they will be when git has applied this stash.
fn unstashed(project: &Project, repository: &Repository, stash: &str) -> Result<Set> {
    let files = project.directories().read(|dir| {
        let mut files = migration::read_files(dir)?;
        match git::unstash(repository, stash, dir, &mut files)? {
            true => Ok(files),
            false => Err(Error::refused("git has yet to merge your stashed changes into a migration")),
        }
    });
    Set::from_packages(files?, &project.config.placeholders)
}

/// The packages to sync. An empty main directory counts only if git has it, and is otherwise a leftover.
fn packages(project: &Project, repository: &Repository, set: &Set) -> Result<BTreeSet<String>> {
    let mut packages = set.packages();
    if packages.is_empty()
        || !packages.contains(MAIN) && project.dir.is_dir() && git::is_tracked(repository, &project.dir)?
    {
        packages.insert(MAIN.to_owned());
    }
    Ok(packages)
}

/// In a new worktree, pins a copy of each database that is meant to be one for each worktree.
fn set_up_worktree(repository: &Rc<Repository>, frontend: &dyn Frontend) -> Result<()> {
    for mut project in Project::all_unpinned(repository)? {
        let Some(origin) = project.origin()? else { continue };
        let Some(url) = (if project.inherit(&origin)? { project.pinned_url()? } else { None }) else { continue };
        // The branch may have put a link in the file's place.
        if !project.is_pinned(&url) {
            continue;
        }
        project.restore_environment();
        project.save_pin(&url)?;
        // With husky, each worktree has a hooks folder of its own.
        let folder = HooksFolder::of(repository)?;
        if folder.path.starts_with(repository.worktree()) && !state(&folder, Hook::PostCheckout)?.is_active() {
            let installed = install(&folder, false, false, &|text| frontend.warn(text));
            installed.unwrap_or_else(|error| frontend.warn(error.message().to_owned()));
        }
        match database::copy_from(&origin, &url, [&frontend.settings(&origin), &frontend.settings(&project)]) {
            Ok(done) => done.into_iter().for_each(|done| frontend.note(done)),
            Err(error) => frontend.not_in_step(Some(url), &error),
        }
    }
    Ok(())
}
