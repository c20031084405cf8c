//! `instep load`.

use crate::Result;
use crate::cli::{Context, Exit, report};
use crate::engine::DatabaseUrl;
use crate::migration::Set;
use crate::parallel;
use crate::project::Idle;
use crate::sync::{Database, LoadOptions, Report};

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
    if let Some(url) = ctx.project.url().ok().filter(|url| !dry_run && ctx.project.is_pinned(url)) {
        return load_pinned(ctx, &url, &options);
    }
    let set = ctx.read_set()?;
    let mut database = if dry_run { ctx.read_database()? } else { ctx.write_database()? };
    load(ctx, &mut database, &set, &options).map(|(exit, _)| exit)
}

/// Looks at the files while it connects, and reads none if all is as at the last load that had nothing to do.
fn load_pinned(ctx: &Context, url: &DatabaseUrl, options: &LoadOptions) -> Result<Exit> {
    let (source, last) = (ctx.project.source()?, ctx.project.last_idle());
    let look = || {
        let files = source.fingerprint();
        let is_known = last.as_ref().is_some_and(|last| Some(&last.files) == files.as_ref());
        (files, (!is_known).then(|| source.recall()))
    };
    let ((files, set), glance) = parallel::join(look, || ctx.glance());
    let (set, mut glance) = (set.map(|set| ctx.accept(set?)).transpose()?, glance?);
    let given = files.zip(glance.fingerprint(options)?).map(|(files, database)| Idle { files, database });
    if given.is_some() && given == last {
        return report::print(ctx, url, &Report::default()).map(|()| Exit::Done);
    }
    let set = set.map_or_else(|| ctx.read_set(), Ok)?;
    let (exit, was_idle) = load(ctx, &mut ctx.ready_to_write(glance)?, &set, options)?;
    if let Some(given) = given.filter(|_| was_idle && !set.migrations.is_empty()) {
        ctx.project.remember_idle(&given);
    }
    Ok(exit)
}

/// Also returns whether it had nothing to do and nothing to say.
fn load(ctx: &Context, database: &mut Database, set: &Set, options: &LoadOptions) -> Result<(Exit, bool)> {
    let (report, held) = database.load_gated(set, options)?;
    if let Some(hold) = held {
        return Ok((super::node::print_held(ctx, database.url(), &report, &hold)?, false));
    }
    report::print(ctx, database.url(), &report)?;
    Ok((Exit::Done, report.steps.is_empty() && report.warnings.is_empty() && set.warnings.is_empty()))
}
