//! `instep init`.

use std::fs;

use super::output::{self, short_path};
use super::{Context, Exit, exit, hooks, report};
use crate::engine::Access;

use crate::migration::Set;
use crate::sync::{Database, LoadOptions, State};
use crate::{Error, Result};

/// Pin and mark the dev database, install the hooks, and load
///
/// From then on the database follows the branch. A database or migrations directory that is missing
/// is created. No tracked file changes, and running it again is safe.
#[derive(clap::Args)]
pub struct Args {
    /// Take the database for development though it is on another host, was deployed to, or belongs
    /// to another worktree
    #[arg(long)]
    dev: bool,
}

pub fn run(mut ctx: Context, args: &Args) -> Result<Exit> {
    let url = ctx.project.url()?;
    if !url.is_local() && !args.dev {
        return Err(Error::refused(format!("{url} is not on this machine, so it may be shared"))
            .detail("A dev database is changed by every branch switch. Nothing was changed.")
            .hint("if it is yours alone, run `instep init --dev`; otherwise migrate it with `instep load`"));
    }
    let dir = ctx.project.dir.clone();
    let tree = ctx.project.clean_tree()?;
    let set = if dir.exists() { ctx.read_set()? } else { Set::default() };
    let mut database = Database::open(&url, &ctx.settings(), Access::Create)?;
    if !dir.exists() && database.records().iter().any(|record| record.state != State::Inactive) {
        return Err(Error::refused(format!("{url} has migrations, and there is no directory at {}", dir.display()))
            .hint("name the directory with --migration-dir, or write it from the database with `instep save`"));
    }
    let adopted = database.adopt_genesis(&set)?.unwrap_or_default();
    database.mark_dev(args.dev)?;

    let mut done = vec![format!("pinned {url} as the dev database")];
    if !dir.exists() {
        fs::create_dir_all(&dir).map_err(|cause| Error::io("create", &dir, cause))?;
        done.push(format!("created {}; `instep new NAME` starts a migration there", short_path(&dir)));
    }
    ctx.project.set_pin(&url)?;
    done.extend(install_hooks(&ctx));
    if !ctx.json {
        say!("{}", done.join("\n"));
    }

    let mut report = database.load(&set, &LoadOptions::default())?;
    report.steps.splice(..0, adopted.steps);
    if let Some(tree) = tree {
        ctx.project.remember_sync(&tree);
    }
    report::print(&ctx, &url, &report)?;
    Ok(Exit::Done)
}

/// Everything else works without hooks, so what stops them is only a warning.
fn install_hooks(ctx: &Context) -> Option<String> {
    let Some(repository) = ctx.project.repository() else {
        output::warn("this is not a git repository, so there are no hooks; `instep load` syncs the database");
        return None;
    };
    let installed = repository.hooks().and_then(|folder| {
        hooks::install(&folder, false, false)?;
        Ok(format!("installed the hooks in {}", short_path(folder.folder())))
    });
    let warn = |error: &Error| {
        output::warn(error.message());
        exit::explain(error);
    };
    installed.inspect_err(warn).ok()
}
