//! `instep repair`.

use crate::Result;
use crate::cli::{Context, Exit, report};
use crate::sync::{self, MissingRows, RepairOptions};

/// Deal with a migration that was cut short
///
/// On a dev database it is backed out, and rows that this overwrites are kept on the shelf. On a
/// protected one no row is touched: repair finds out whether the statement in flight took effect, and
/// the next deploy goes on from there. Where a table matches another of its versions, as after a
/// partial restore, the ledger is corrected.
#[derive(clap::Args)]
pub struct Args {
    /// Print what there is to repair, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// The statement that was cut short took effect, so go on after it
    #[arg(long, conflicts_with = "no_effect")]
    took_effect: bool,

    /// The statement that was cut short had no effect, so run it again
    #[arg(long)]
    no_effect: bool,

    /// After a crash of an earlier release, add the copied rows that the tables lack, and overwrite none
    #[arg(long, conflicts_with = "keep_rows")]
    insert_missing_rows: bool,

    /// After a crash of an earlier release, leave the tables' rows as they are
    #[arg(long)]
    keep_rows: bool,

    /// After a crash of an earlier release, drop what its migration added even if that holds data
    #[arg(long)]
    destructive_force: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let options = RepairOptions {
        dry_run: args.dry_run,
        took_effect: (args.took_effect || args.no_effect).then_some(args.took_effect),
        missing_rows: args
            .insert_missing_rows
            .then_some(MissingRows::Insert)
            .or(args.keep_rows.then_some(MissingRows::Leave)),
        destructive_force: args.destructive_force,
    };
    let swaps = if args.dry_run { Vec::new() } else { crate::deploy::recover(&ctx.project.url()?, &ctx.settings())? };
    let mut database = if args.dry_run { ctx.read_database() } else { ctx.write_database() }?;
    let mut report = sync::repair(&mut database, &options)?;
    let is_sound = report.is_empty() && swaps.is_empty();
    report.warnings.extend(swaps);
    report::print_ending(ctx, database.url(), &report, if is_sound { "nothing to repair" } else { "repaired" })?;
    Ok(Exit::Done)
}
