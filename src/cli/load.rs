//! `instep load`.

use super::{Context, Exit, report};
use crate::Result;
use crate::sync::LoadOptions;

/// Make the database match the directory
///
/// Undoes the active migrations that the directory lacks, newest first, and applies the missing
/// ones in order. If anything fails, the whole run is backed out. It stops, and exits 3, before a
/// migration that a live node lacks.
#[derive(clap::Args)]
pub struct Args {
    /// Print the plan with its SQL, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// First go back to the longest prefix that the database and the directory share
    #[arg(long)]
    common_prefix: bool,

    /// Stop at a failure, and keep the migrations that succeeded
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
    let &Args { dry_run, common_prefix, no_atomic, allow_undo, destructive_force } = args;
    let options = LoadOptions { dry_run, common_prefix, no_atomic, allow_undo, destructive_force, falsify: false };
    let set = ctx.read_set()?;
    let mut database = if dry_run { ctx.read_database()? } else { ctx.write_database()? };
    let (report, held) = database.load_gated(&set, &options)?;
    if let Some(hold) = held {
        return super::node::print_held(ctx, database.url(), &report, &hold);
    }
    report::print(ctx, database.url(), &report)?;
    Ok(Exit::Done)
}
