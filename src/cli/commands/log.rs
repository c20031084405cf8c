//! `instep log`.

use chrono::DateTime;

use crate::Result;
use crate::cli::{Context, Exit, output};
use crate::ledger::{LogEntry, Outcome};
use crate::migration::split_name;

/// Show each migration that was applied or undone, oldest first
///
/// The columns are number, start time (UTC), duration, direction, name and host.
#[derive(clap::Args)]
pub struct Args {
    /// Only the last N
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<u32>,
}

fn milliseconds(entry: &LogEntry) -> Option<i64> {
    let [start, end] =
        [&entry.started_at, entry.ended_at.as_ref()?].map(|time| DateTime::parse_from_rfc3339(time).ok());
    Some((end? - start?).num_milliseconds())
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let mut log = ctx.read_database()?.log(args.limit.filter(|_| ctx.project.package.is_none()))?;
    if let Some(package) = &ctx.project.package {
        log.retain(|entry| split_name(&entry.name).0 == package);
        log.drain(..args.limit.map_or(0, |limit| log.len().saturating_sub(limit as usize)));
    }
    if ctx.json {
        return output::json(&log).map(|()| Exit::Done);
    }
    // One very long name must not push every line off the screen.
    let width = log.iter().map(|entry| entry.name.chars().count()).filter(|width| *width <= 70).max().unwrap_or(0);
    for entry in &log {
        let LogEntry { number, name, direction, host, outcome, .. } = entry;
        let started = entry.started_at.get(..19).unwrap_or(&entry.started_at).replace('T', " ");
        let took = milliseconds(entry).map_or(String::new(), |took| format!("{took} ms"));
        let outcome = if *outcome == Outcome::Done { String::new() } else { format!("  {outcome}") };
        say!("{number:>4}  {started}  {took:>8}  {direction:4}  {name:width$}  {host}{outcome}");
    }
    Ok(Exit::Done)
}
