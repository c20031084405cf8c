//! `instep load`.

use crate::cli::{Context, Exit, report};
use crate::hooks::skip::load_unless_idle;
use crate::plan::LoadOptions;
use crate::{Result, deploy};

/// Make the database match the directory
///
/// Undoes the active migrations that the directory lacks, newest first, and applies the missing
/// ones in order. If anything fails on a dev database, the whole run is backed out. On a protected
/// one, what was committed stays. It stops, and exits 3, before a migration that a live node lacks.
#[derive(clap::Args)]
pub struct Args {
    /// Print the plan with its SQL, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// First go back to the longest prefix that the database and the directory share
    #[arg(long)]
    common_prefix: bool,

    /// On a protected database, refuse to start unless one transaction covers the run
    #[arg(long, conflicts_with = "no_atomic")]
    atomic: bool,

    /// Commit each migration, so that a failure keeps those that succeeded
    #[arg(long)]
    no_atomic: bool,

    /// Let a protected database undo migrations
    #[arg(long)]
    allow_undo: bool,

    /// Let a protected database drop tables and columns that hold data
    #[arg(long)]
    destructive_force: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let &Args { dry_run, common_prefix, atomic, no_atomic, allow_undo, destructive_force } = args;
    let options =
        LoadOptions { dry_run, common_prefix, atomic, no_atomic, allow_undo, destructive_force, falsify: false };
    let (url, (report, held)) = match ctx.project.url().ok().filter(|url| !dry_run && ctx.project.is_pinned(url)) {
        Some(url) => (url, load_unless_idle(&ctx.project, &ctx.settings(), &options, |set| ctx.accept(set))?),
        None => {
            let set = ctx.read_set()?;
            let mut database = if dry_run { ctx.read_database()? } else { ctx.write_database()? };
            (database.url().clone(), deploy::load_gated(&mut database, &set, &options)?)
        }
    };
    match held {
        Some(hold) => super::node::print_held(ctx, &url, &report, &hold),
        None => report::print(ctx, &url, &report).map(|()| Exit::Done),
    }
}
