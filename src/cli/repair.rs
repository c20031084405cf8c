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
    let mut database = ctx.write_database()?;
    let report = database.repair()?;
    report::print_ending(
        ctx,
        database.url(),
        &report,
        if report.is_empty() { "nothing to repair" } else { "repaired" },
    )?;
    Ok(Exit::Done)
}
