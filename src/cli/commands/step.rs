//! `instep step`.

use crate::cli::{Context, Exit, report};
use crate::ledger::Direction;
use crate::plan::LoadOptions;
use crate::{Result, sync};

/// Apply or undo one migration
///
/// Without NAME, --up takes the first pending migration and --down the last one applied. Later
/// migrations that touch the same objects are undone and applied again around it.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("direction").required(true))]
pub struct Args {
    /// Apply it
    #[arg(long, group = "direction")]
    up: bool,

    /// Undo it
    #[arg(long, group = "direction")]
    down: bool,

    /// The migration: its name, its version or its file
    name: Option<String>,

    /// Record it without running anything
    #[arg(long)]
    falsify: bool,

    /// Let a protected database drop tables and columns that hold data
    #[arg(long)]
    destructive_force: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let options =
        LoadOptions { falsify: args.falsify, destructive_force: args.destructive_force, ..LoadOptions::default() };
    let direction = if args.up { Direction::Up } else { Direction::Down };
    let set = ctx.read_set()?;
    let mut database = ctx.write_database()?;
    let report = sync::step(&mut database, &set, direction, args.name.as_deref(), &options)?;
    report::print_ending(ctx, database.url(), &report, if args.falsify { "recorded, and not run" } else { "done" })?;
    Ok(Exit::Done)
}
