//! `instep resolve`.

use serde_json::json;

use crate::cli::output::{self, DIM, paint};
use crate::cli::{Context, Exit, findings, report};
use crate::conflict::{self, Options, Resolution};
use crate::engine::DatabaseUrl;
use crate::execute::Report;
use crate::plan::LoadOptions;
use crate::project::database::open_pinned;
use crate::{Result, sync};

/// Put this branch's migrations after those that they conflict with
///
/// Renames them where the order needs it, proves the result on a scratch database, writes their
/// stamps, stages the files and syncs the dev database. Where the two sides clash it changes
/// nothing, says what to edit, and exits 3.
#[derive(clap::Args)]
pub struct Args {
    /// Take this revision as upstream
    #[arg(long, value_name = "REV")]
    against: Option<String>,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let options = Options { against: args.against.clone(), ..Options::new(ctx.project.url()?, ctx.settings()) };
    let moved = match conflict::resolve(&ctx.project, &options)? {
        Resolution::Done(moved) => moved,
        Resolution::Blocked(found) if ctx.json => return output::json(&found).map(|()| Exit::No),
        Resolution::Blocked(found) => {
            say!("{}\n\nNothing was changed.", findings::report(&found));
            return Ok(Exit::No);
        }
    };
    if !ctx.json {
        for migration in &moved {
            if let Some(old) = &migration.renamed_from {
                say!("  renamed  {old} to {}", migration.name);
            }
            let versions = if migration.versions.is_empty() {
                String::new()
            } else {
                format!("   ({})", migration.versions.join(", "))
            };
            say!("  stamped  {}{}", migration.name, paint(DIM, versions));
        }
        say!("{}", if moved.is_empty() { "nothing to resolve" } else { "resolved, and staged for you to commit" });
    }
    let synced = sync(ctx).map_err(|error| error.context("the files are resolved, and the database is not in step"))?;
    if ctx.json {
        let sync = synced.as_ref().map(|(url, run)| report::to_json(url, run));
        output::json(&json!({ "conflicts": [], "resolved": moved, "sync": sync }))?;
    } else if let Some((url, run)) = synced.filter(|(_, run)| !run.is_empty()) {
        report::print(ctx, &url, &run)?;
    }
    Ok(Exit::Done)
}

/// Only the pinned dev database is synced, whichever server the proof ran on.
fn sync(ctx: &Context) -> Result<Option<(DatabaseUrl, Report)>> {
    let Some(url) = ctx.project.pinned_url()? else { return Ok(None) };
    ctx.project.forget_sync();
    let run = sync::load(
        &mut open_pinned(&ctx.project, &url, &ctx.settings())?,
        &ctx.project.read_set()?,
        &LoadOptions::default(),
    )?;
    Ok(Some((url, run)))
}
