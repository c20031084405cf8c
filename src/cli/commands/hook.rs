//! `instep hook`, which the installed scripts call.

use std::collections::BTreeSet;
use std::env;
use std::rc::Rc;
use std::time::Duration;

use crate::cli::context::current_dir;
use crate::cli::output::{self, BOLD, RED, paint};
use crate::cli::{Context, Exit, report, veto};
use crate::engine::{Access, DatabaseUrl};
use crate::git::{Hook, Operation, Repository};
use crate::migration::{self, MAIN, Set};
use crate::parallel;
use crate::project::{Pin, Project};
use crate::sync::{Database, LoadOptions, Settings};
use crate::{Error, Result};

/// git waits for the hook, so the hook does not wait long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const LOCK_WAIT: Duration = Duration::from_secs(5);

const MAX_DETAIL_LINES: usize = 8;

/// Do instep's part of a git hook
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    /// git's name for the hook
    name: String,
    /// What git passed to the hook
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<String>,
}

pub fn run(args: &Args) -> Exit {
    if env::var_os("INSTEP_SKIP").is_some_and(|value| !value.is_empty() && value != "0") {
        return Exit::Done;
    }
    match Hook::named(&args.name) {
        Some(
            hook @ (Hook::PostCheckout
            | Hook::PostMerge
            | Hook::PostCommit
            | Hook::PostRewrite
            | Hook::PostApplypatch
            | Hook::ReferenceTransaction),
        ) => sync_all(hook, &args.args).unwrap_or_else(|error| complain(None, &error)),
        Some(hook @ (Hook::PreCommit | Hook::PreMergeCommit | Hook::PrePush)) => return veto::run(hook),
        // A script that another version installed must not stop git.
        None => output::warn(format!("instep has no {} hook; run `instep hooks install`", args.name)),
    }
    Exit::Done
}

fn sync_all(hook: Hook, args: &[String]) -> Result<()> {
    let Some(repository) = Repository::discover(&current_dir()?)?.map(Rc::new) else { return Ok(()) };
    let Some(operation) = Operation::of(&repository, hook, args) else { return Ok(()) };
    crate::cli::worktree::set_up_if_new(&repository, hook, args).unwrap_or_else(|error| complain(None, &error));
    for project in Project::all_pinned(&repository) {
        match project {
            Ok(project) => {
                let ctx = Context { project, json: false, narrows: false };
                if let Err(error) = sync(&ctx, &repository, &operation) {
                    complain(ctx.project.pinned_url().ok().flatten(), &error);
                }
            }
            Err(error) if operation.is_complete()? => complain(None, &error),
            Err(_) => {}
        }
    }
    Ok(())
}

fn sync(ctx: &Context, repository: &Repository, operation: &Operation<'_>) -> Result<()> {
    let project = &ctx.project;
    let Some(url) = project.pinned_url()? else { return Ok(()) };
    if !is_due(project, repository, operation)? {
        return Ok(());
    }
    if operation.is_rebase_or_pick() {
        veto::warn(ctx);
    }
    project.forget_sync();
    project.pin().into_iter().for_each(restore_environment);
    let stash = operation.autostash()?;
    let (set, mut database) = match &stash {
        Some(stash) => (unstashed(ctx, repository, stash)?, open(ctx, &url, &settings(ctx))?),
        None => {
            let source = project.source()?;
            // What has just been committed has as a rule been loaded already.
            let prepare =
                |database: Database| if operation.is_single_commit() { Ok(database) } else { database.read_ahead() };
            let (set, database) =
                parallel::join(|| source.recall(), || open(ctx, &url, &settings(ctx)).and_then(prepare));
            (set?, database?)
        }
    };
    database.cover(packages(project, repository, &set)?);
    let clean_tree = || if stash.is_none() { project.clean_tree(&set) } else { Ok(None) };
    let (report, tree) = parallel::join(|| database.load(&set, &LoadOptions::default()), clean_tree);
    let report = report?;
    // Without the memo, the next hook only asks the database.
    if let Ok(Some(tree)) = tree {
        project.remember_sync(&tree);
    }
    if report.is_empty() {
        let missing = database.missing_packages();
        missing.iter().filter(|package| package.active > 0).for_each(|package| output::warn(package.absence()));
        return Ok(());
    }
    set.warnings.iter().for_each(output::warn);
    report::print(ctx, &url, &report)
}

/// Most calls end at the first test, which reads a few git objects and one small file.
fn is_due(project: &Project, repository: &Repository, operation: &Operation<'_>) -> Result<bool> {
    let is_synced = operation.is_single_commit() || project.was_synced(&project.head_tree()?);
    let (mut dirs, mut has_news) = (project.directories().0, false);
    dirs.retain(|_, dir| dir.is_dir());
    for dir in dirs.values() {
        has_news |= match repository.tree_id("HEAD", dir)? {
            Some(tree) => !is_synced || operation.changed(dir, &tree)?,
            // A tree without the directory, such as an orphan branch's, is no order to undo everything.
            None => repository.is_tracked(dir)?,
        };
    }
    let is_whole = || dirs.values().try_fold(true, |all, dir| Ok::<_, Error>(all && !repository.is_sparse(dir)?));
    Ok(has_news && operation.is_complete()? && is_whole()?)
}

/// The migrations as they will be when git has applied this stash.
fn unstashed(ctx: &Context, repository: &Repository, stash: &str) -> Result<Set> {
    let project = &ctx.project;
    let files = project.directories().read(|dir| {
        let mut files = migration::read_files(dir)?;
        match repository.unstash(stash, dir, &mut files)? {
            true => Ok(files),
            false => Err(Error::refused("git has yet to merge your stashed changes into a migration")),
        }
    });
    Set::from_packages(files?, &project.config.placeholders)
}

/// The packages to sync. An empty main directory counts only if git has it, and is otherwise a leftover.
fn packages(project: &Project, repository: &Repository, set: &Set) -> Result<BTreeSet<String>> {
    let mut packages = set.packages();
    if packages.is_empty() || !packages.contains(MAIN) && project.dir.is_dir() && repository.is_tracked(&project.dir)? {
        packages.insert(MAIN.to_owned());
    }
    Ok(packages)
}

/// The settings of a hook, which waits little and lets no statement reach a file or a program.
pub fn settings(ctx: &Context) -> Settings {
    let mut settings = ctx.settings();
    settings.lock_wait = LOCK_WAIT;
    settings.engine.lock_timeout = Some(LOCK_WAIT);
    settings.engine.connect_timeout = CONNECT_TIMEOUT;
    settings.engine.confined = true;
    settings
}

/// Opens the pinned database, if it is still this worktree's dev database.
pub fn open(ctx: &Context, url: &DatabaseUrl, settings: &Settings) -> Result<Database> {
    let not_ours = |why: &str| Error::refused(why).hint("to have hooks sync it, run `instep init --dev`");
    if !ctx.project.is_pinned(url) {
        return Err(not_ours("it has become a link to another file"));
    }
    ctx.project.pin().into_iter().for_each(restore_environment);
    let mut database = Database::open(url, settings, Access::Create)?;
    if !database.is_dev() {
        if !database.is_empty()? {
            return Err(not_ours("it is not marked as this worktree's dev database"));
        }
        database.mark_dev(false)?;
    }
    Ok(database)
}

/// Keeps the environment of this git command from changing where the pinned URL leads.
pub fn restore_environment(pin: &Pin) {
    for (name, value) in pin.environment().filter(|(name, value)| env::var(name).ok().as_deref() != *value) {
        // SAFETY: a project's first call comes while no other thread is at work, and later ones change nothing.
        unsafe {
            match value {
                Some(value) => env::set_var(name, value),
                None => env::remove_var(name),
            }
        }
    }
}

pub fn complain(url: Option<DatabaseUrl>, error: &Error) {
    let target = url.map_or_else(|| "the database".to_owned(), |url| url.to_string());
    note!("instep: {target} {}: {}", paint(RED.bold(), "is not in step"), error.message());
    let mut lines = error.details().iter().flat_map(|detail| detail.lines());
    lines.by_ref().take(MAX_DETAIL_LINES).for_each(|line| note!("  {line}"));
    if lines.next().is_some() {
        note!("  ... `instep load` shows the rest");
    }
    note!("{} {}", paint(BOLD, "hint:"), error.next_step().unwrap_or("when that is put right, run `instep load`"));
}
