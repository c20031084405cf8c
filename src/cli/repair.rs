//! `instep repair`.

use super::{Context, Exit, report};
use crate::Result;

/// Back out a crashed migration
///
/// Schema and rows go back to where they were before it. Rows that this overwrites or removes are
/// kept on the shelf. Where a table matches another of its versions, as after a partial restore,
/// the ledger is corrected.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(ctx: &Context, _: &Args) -> Result<Exit> {
    let swaps = crate::deploy::recover(&ctx.project.url()?, &ctx.settings())?;
    let mut database = ctx.write_database()?;
    let mut report = database.repair()?;
    let is_sound = report.is_empty() && swaps.is_empty();
    report.warnings.extend(swaps);
    report::print_ending(ctx, database.url(), &report, if is_sound { "nothing to repair" } else { "repaired" })?;
    Ok(Exit::Done)
}
