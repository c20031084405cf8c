//! `instep squash`.

use serde_json::json;

use crate::author::{self, Squashed};
use crate::cli::{Context, Exit, written};
use crate::database::Database;
use crate::engine::Access;
use crate::migration::Set;
use crate::plan::LoadOptions;
use crate::status::{self, Listed, State};
use crate::words::count;
use crate::{ErrorKind, Result, sync};

/// Replace the first migrations with one
///
/// A new database runs the squash alone, seed rows included. One that has the originals only swaps
/// its record, and one that is part-way runs the rest of them. No table version changes. It is
/// proved on a scratch database before any file changes.
#[derive(clap::Args)]
pub struct Args {
    /// What to call it, such as baseline
    name: String,

    /// The last migration to replace [default: the last of all]
    #[arg(long, value_name = "NAME")]
    to: Option<String>,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let (url, set) = ctx.read_set().and_then(|_| Ok((ctx.project.url()?, ctx.project.read_home()?)))?;
    let Squashed { squash, replaced, rows } =
        author::squash(&ctx.project, &set, (&url, &ctx.settings()), &args.name, args.to.as_deref())?;
    let facts = json!({ "replaced": replaced, "rows": rows });
    if written::print(ctx, &squash, facts, || {})? {
        let seeds = if rows == 0 { String::new() } else { format!(", with {}", count(rows, "seed row")) };
        say!("{} replaces {}{seeds}; their files are deleted", squash.name, count(replaced.len() as u64, "migration"));
    }
    if let Err(error) = swap_record(ctx, &ctx.project.read_set()?) {
        crate::cli::output::warn(format!("{url} keeps its old records until the next load: {}", error.message()));
    }
    Ok(Exit::Done)
}

/// Lets a dev database that was in step stay so. Any other is left for its next load.
fn swap_record(ctx: &Context, set: &Set) -> Result<()> {
    let mut database = match Database::open(&ctx.project.url()?, &ctx.settings(), Access::Write) {
        Err(error) if error.kind() == ErrorKind::NoDatabase => return Ok(()),
        opened => opened?,
    };
    let status = status::status(&mut database, set)?;
    let is_settled =
        |it: &Listed| it.state == State::Inactive || it.state == State::Active && it.in_directory && !it.edited;
    if database.is_dev() && status.migrations.iter().all(is_settled) {
        ctx.project.forget_sync();
        sync::load(&mut database, set, &LoadOptions::default())?;
    }
    Ok(())
}
