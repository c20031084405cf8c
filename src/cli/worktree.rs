//! What the hook, `init` and `status` do about other worktrees.

use std::rc::Rc;
use std::time::Duration;

use serde_json::json;

use super::Context;
use super::output::{DIM, paint};
use crate::engine::{self, Access, DatabaseUrl};
use crate::git::{Hook, Repository};
use crate::project::{Orphan, Project};
use crate::sync::Database;
use crate::{ErrorKind, Result};

/// After `git worktree add`, pins a copy of each database that is meant to be one for each worktree.
pub fn set_up_if_new(repository: &Rc<Repository>, hook: Hook, args: &[String]) -> Result<()> {
    let is_first_checkout = args.first().is_some_and(|old| old.bytes().all(|digit| digit == b'0'));
    if hook != Hook::PostCheckout || !is_first_checkout {
        return Ok(());
    }
    for mut project in Project::all_unpinned(repository)? {
        let Some(origin) = project.origin()? else { continue };
        let Some(url) = (if project.inherit(&origin)? { project.pinned_url()? } else { None }) else { continue };
        // The branch may have put a link in the file's place.
        if !project.is_pinned(&url) {
            continue;
        }
        project.pin().into_iter().for_each(super::commands::hook::restore_environment);
        project.save_pin(&url)?;
        // With husky, each worktree has a hooks folder of its own.
        let hooks = repository.hooks()?;
        if hooks.folder().starts_with(repository.worktree()) && !hooks.state(hook)?.is_active() {
            super::commands::hooks::install(&hooks, false, false)
                .unwrap_or_else(|error| super::output::warn(error.message()));
        }
        match copy(&Context { project, json: false, narrows: false }, &origin, &url) {
            Ok(done) => done.into_iter().for_each(|done| note!("instep: {done}")),
            Err(error) => super::commands::hook::complain(Some(url), &error),
        }
    }
    Ok(())
}

/// Starts this worktree's database as a copy of the origin's, unless it has one. Returns what was done.
pub fn copy(ctx: &Context, origin: &Project, url: &DatabaseUrl) -> Result<Option<String>> {
    let Some(from) = origin.pinned_url()?.filter(|from| from != url && from.dialect() == url.dialect()) else {
        return Ok(None);
    };
    let mut source = match Database::open(&from, &ctx.settings_for(origin), Access::Write) {
        Err(error) if error.kind() == ErrorKind::NoDatabase => return Ok(None),
        source => source?,
    };
    let is_copied = source.is_dev()
        && source.copy_to(url, &ctx.settings()).map_err(|error| {
            let again = format!("run `{}`, and then `instep init`", url.drop_command());
            error.context(format!("cannot copy {from}")).hint(again)
        })?;
    Ok(is_copied.then(|| format!("copied {from} with its rows to {url}")))
}

/// The databases whose worktrees are gone, and that have not been dropped.
pub fn orphans(ctx: &Context) -> Vec<Orphan> {
    let options = engine::Options { connect_timeout: Duration::from_secs(1), ..engine::Options::default() };
    let mut orphans = ctx.project.orphans();
    let is_dropped = |orphan: &mut Orphan| {
        engine::connect(&orphan.url, &options, Access::Read).is_err_and(|error| error.kind() == ErrorKind::NoDatabase)
    };
    orphans.extract_if(.., is_dropped).for_each(|orphan| orphan.forget());
    orphans
}

pub fn orphans_as_json(orphans: &[Orphan]) -> Vec<serde_json::Value> {
    let entry =
        |it: &Orphan| json!({ "database": it.url.to_string(), "worktree": it.root, "drop": it.url.drop_command() });
    orphans.iter().map(entry).collect()
}

pub fn print_orphans(orphans: &[Orphan]) {
    for Orphan { url, root, .. } in orphans {
        say!("  {url} is left from the worktree {}, which is gone", root.display());
        say!("    {} {}", paint(DIM, "to drop it:"), url.drop_command());
    }
}
