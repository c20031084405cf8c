//! `instep hooks`.

use std::path::Path;

use serde_json::json;

use crate::cli::output::{self, DIM, GREEN, RED, paint, short_path};
use crate::cli::{Context, Exit};
use crate::git::{Addition, Hook, HookState, Hooks};
use crate::{Error, Result};

/// Install, remove or inspect the git hooks
///
/// The hooks sync the pinned database after switch, checkout, merge, pull, rebase, cherry-pick,
/// revert, am and each bisect step. Hooks that are already there keep running. INSTEP_SKIP=1 turns
/// instep's part off for one command.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Install the hooks, or bring them up to date
    Install {
        /// Also sync after `git reset`, which makes most git commands a little slower
        #[arg(long)]
        all: bool,
        /// Write to a hooks folder that other repositories use too
        #[arg(long)]
        global: bool,
    },
    /// Remove the hooks, and put back those that were there
    Uninstall {
        /// Remove them from a hooks folder that other repositories use too
        #[arg(long)]
        global: bool,
    },
    /// Show which hooks reach instep
    Status,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let hooks = ctx.project.require_repository()?.hooks()?;
    let folder = short_path(hooks.folder());
    let mut summary = None;
    match args.action {
        Action::Install { all, global } => {
            install(&hooks, all, global)?;
            summary = Some(format!("installed the hooks in {folder}"));
        }
        Action::Uninstall { global } => {
            refuse_global(&hooks, global, "uninstall")?;
            let removed = hooks.uninstall()?.len() as u64;
            summary = Some(format!("removed {} from {folder}", crate::words::count(removed, "hook")));
        }
        Action::Status => {}
    }
    let states = Hook::ALL.iter().map(|&hook| Ok((hook, hooks.state(hook)?))).collect::<Result<Vec<_>>>()?;
    let database = ctx.project.pinned_url()?.map(|url| url.to_string());
    if ctx.json {
        let states: Vec<_> = states
            .iter()
            .map(|(hook, state)| json!({ "name": hook.name(), "state": state, "manager": hooks.manager(*hook) }))
            .collect();
        output::json(&json!({ "folder": hooks.folder(), "database": database, "hooks": states }))?;
        return Ok(Exit::Done);
    }
    match summary {
        Some(summary) => say!("{summary}"),
        None => print_states(&hooks, &states),
    }
    match database {
        _ if matches!(args.action, Action::Uninstall { .. }) => {}
        Some(database) => say!("they sync {database}"),
        None => say!("no database is pinned in this worktree, so they do nothing; run `instep init`"),
    }
    Ok(Exit::Done)
}

/// Installs the hooks. It fails, with the lines to add, where some of them are tracked files.
pub fn install(hooks: &Hooks<'_>, all: bool, global: bool) -> Result<()> {
    refuse_global(hooks, global, "install")?;
    let binary = std::env::current_exe().map_err(|cause| Error::io("find", Path::new("the instep binary"), cause))?;
    hooks.install(&binary, all)?;
    suggest_additions(hooks)?;
    let mut error = Error::refused("git tracks some of the hooks, so instep left those as they are")
        .hint("add each line to its file, above any `exit` or `exec`");
    for hook in Hook::ALL.into_iter().filter(|hook| all || !hook.is_optional()) {
        if hooks.state(hook)? == HookState::Tracked {
            let path = short_path(&hooks.folder().join(hook.name()));
            error = error.detail(format!("{path}:  {}", hook.call()));
        }
    }
    if error.details().is_empty() { Ok(()) } else { Err(error) }
}

/// A hook that had to be chained in front of a manager's works until the manager writes that again.
fn suggest_additions(hooks: &Hooks<'_>) -> Result<()> {
    for hook in Hook::ALL {
        let (Some(manager), Some(Addition { file, lines })) = (hooks.manager(hook), hooks.addition(hook)) else {
            continue;
        };
        if hooks.state(hook)?.is_active() {
            let file = short_path(&file);
            output::warn(format!(
                "{hook} reaches instep until {manager} is installed again. To make that last, add to {file}:"
            ));
            lines.lines().for_each(|line| note!("  {line}"));
        }
    }
    Ok(())
}

/// Warns where hooks that were meant to sync the database no longer reach instep.
pub fn warn_if_replaced(ctx: &Context) -> Result<()> {
    let Some(repository) = ctx.project.repository().filter(|_| ctx.project.pin().is_some()) else { return Ok(()) };
    let hooks = repository.hooks()?;
    if hooks.state(Hook::PostCheckout)? == HookState::Other {
        output::warn("another hook has replaced instep's, so a switch does not sync; run `instep hooks install`");
    }
    Ok(())
}

fn refuse_global(hooks: &Hooks<'_>, asked: bool, action: &str) -> Result<()> {
    if asked || !hooks.is_global()? {
        return Ok(());
    }
    let folder = hooks.folder().display();
    Err(Error::refused(format!("core.hooksPath is {folder} for all of your repositories, so instep left it alone"))
        .hint(format!("to change that folder, run `instep hooks {action} --global`")))
}

fn print_states(hooks: &Hooks<'_>, states: &[(Hook, HookState)]) {
    say!("hooks in {}", short_path(hooks.folder()));
    for &(hook, state) in states {
        let other = hooks.manager(hook).map_or("another hook".to_owned(), |manager| manager.to_string());
        let (called, taken) =
            (format!("called by {other}"), format!("{other} has taken its place; run `instep hooks install`"));
        let (style, text) = match state {
            HookState::Installed => (GREEN, "installed"),
            HookState::Chained => (GREEN, "installed, after the hook that was there"),
            HookState::Called => (GREEN, called.as_str()),
            _ if hook.is_optional() => (DIM, "off; `instep hooks install --all` adds it"),
            HookState::Other => (RED, taken.as_str()),
            HookState::Tracked => (RED, "a tracked hook is in its place; run `instep hooks install`"),
            HookState::Missing => (RED, "not installed; run `instep hooks install`"),
        };
        say!("  {hook:23}{}", paint(style, text));
    }
}
