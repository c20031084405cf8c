//! `instep hooks`.

use serde_json::json;

use crate::Result;
use crate::cli::output::{self, DIM, GREEN, RED, paint, short_path};
use crate::cli::{Context, Exit};
use crate::hooks::{self, Hook, HookState, HooksFolder};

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
    let folder = HooksFolder::of(ctx.project.require_repository()?)?;
    let shown = short_path(&folder.path);
    let mut summary = None;
    match args.action {
        Action::Install { all, global } => {
            hooks::install(&folder, all, global, &output::warn)?;
            summary = Some(format!("installed the hooks in {shown}"));
        }
        Action::Uninstall { global } => {
            let removed = hooks::uninstall(&folder, global)?.len() as u64;
            summary = Some(format!("removed {} from {shown}", crate::words::count(removed, "hook")));
        }
        Action::Status => {}
    }
    let states = Hook::ALL.iter().map(|&hook| Ok((hook, hooks::state(&folder, hook)?))).collect::<Result<Vec<_>>>()?;
    let database = ctx.project.pinned_url()?.map(|url| url.to_string());
    if ctx.json {
        let states: Vec<_> = states
            .iter()
            .map(|(hook, state)| json!({ "name": hook.name(), "state": state, "manager": hooks::manager(&folder, *hook) }))
            .collect();
        output::json(&json!({ "folder": folder.path, "database": database, "hooks": states }))?;
        return Ok(Exit::Done);
    }
    match summary {
        Some(summary) => say!("{summary}"),
        None => print_states(&folder, &states),
    }
    match database {
        _ if matches!(args.action, Action::Uninstall { .. }) => {}
        Some(database) => say!("they sync {database}"),
        None => say!("no database is pinned in this worktree, so they do nothing; run `instep init`"),
    }
    Ok(Exit::Done)
}

/// Warns where hooks that were meant to sync the database no longer reach instep.
pub fn warn_if_replaced(ctx: &Context) -> Result<()> {
    let Some(repository) = ctx.project.repository().filter(|_| ctx.project.has_pin()) else { return Ok(()) };
    if hooks::state(&HooksFolder::of(repository)?, Hook::PostCheckout)? == HookState::Other {
        output::warn("another hook has replaced instep's, so a switch does not sync; run `instep hooks install`");
    }
    Ok(())
}

fn print_states(folder: &HooksFolder<'_>, states: &[(Hook, HookState)]) {
    say!("hooks in {}", short_path(&folder.path));
    for &(hook, state) in states {
        let other = hooks::manager(folder, hook).map_or("another hook".to_owned(), |manager| manager.to_string());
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
