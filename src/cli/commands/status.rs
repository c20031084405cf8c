//! `instep status`.

use serde_json::json;

use crate::cli::output::{self, BOLD, DIM, GREEN, RED, YELLOW, paint};
use crate::cli::{Context, Exit};
use crate::database::Database;
use crate::project::worktree::{Orphan, orphans};
use crate::status::{self, State};
use crate::sync::{self, LedgerDiff};
use crate::words::{bytes, count, some_of};
use crate::{Result, shelf};

/// Show where the database stands against the directory
#[derive(clap::Args)]
pub struct Args {}

pub fn run(ctx: &Context, _: &Args) -> Result<Exit> {
    let set = ctx.read_set()?;
    super::hooks::warn_if_replaced(ctx)?;
    let mut database = ctx.read_database()?;
    let is_unmarked = warn_if_unmarked(ctx, &database);
    let status = status::status(&mut database, &set)?;
    let (news, orphans) =
        (sync::companion_diff(&mut database, &set)?, ctx.project.repository().map(orphans).unwrap_or_default());
    let is_settled = database.has_ledger() && news.is_none() && status.crash.is_none() && status.running.is_none();
    let drift = if is_settled {
        database.inspect().and_then(|live| status::drift_in_view(&mut database, &live))?
    } else {
        Vec::new()
    };
    let shelf = shelf::list(&mut database)?;
    let (shelved_rows, shelved_bytes) =
        shelf.iter().fold((0, 0), |(rows, size), item| (rows + item.count, size + item.bytes()));
    let active = status.migrations.iter().filter(|listed| listed.state == State::Active).count();
    let (pending, edited) = (status.pending(), status.edited());
    let (unsaved, unknown): (Vec<_>, Vec<_>) =
        status.unknown().into_iter().partition(|it| sync::unsaved::names(&database).contains(it));
    let in_step =
        pending.is_empty() && unknown.is_empty() && edited.is_empty() && status.crash.is_none() && news.is_none();
    let packages = status::by_package(&database, &set, &status);
    if ctx.json {
        let entry =
            |it: &Orphan| json!({ "database": it.url.to_string(), "worktree": it.root, "drop": it.url.drop_command() });
        let orphans: Vec<_> = orphans.iter().map(entry).collect();
        output::json(&json!({
            "database": database.url().to_string(), "dev": database.is_dev(), "in_step": in_step, "active": active,
            "pending": pending, "unknown": unknown, "unsaved": unsaved, "edited": edited, "crash": status.crash,
            "running": status.running, "interrupted": status.interrupted, "backfill": status.backfill, "drift": drift, "shelved_rows": shelved_rows,
            "packages": packages,
            "companion": database.ledger.companion().map(|companion| companion.tool), "orphans": orphans,
        }))?;
        return Ok(Exit::Done);
    }
    let is_protected = !database.is_dev();
    say!("{} {} ({})", paint(BOLD, "instep:"), database.url(), if is_protected { "protected" } else { "dev" });
    if packages.is_empty() {
        say!("  {} active, from {}", count(active as u64, "migration"), output::short_path(&ctx.project.dir));
    }
    crate::cli::packages::print(&packages);
    database.ledger.companion().iter().for_each(|companion| say!("  keeps {companion} up to date"));
    news.iter().for_each(print_news);
    unknown.iter().for_each(|name| say!("  {} {name}   applied, and not in the directory", paint(RED, '-')));
    unsaved.iter().for_each(|name| say!("  {} {name}   applied, and waits for `instep save`", paint(YELLOW, '*')));
    edited.iter().for_each(|name| say!("  {} {name}   edited since it was applied", paint(YELLOW, '~')));
    // Which files the other tool has applied is known only once a load has looked.
    pending.iter().filter(|_| news.is_none()).for_each(|name| say!("  {} {name}   pending", paint(GREEN, '+')));
    drift.iter().for_each(|drift| say!("  {} {drift}", paint(YELLOW, '!')));
    if shelved_rows > 0 {
        say!("  {} on the shelf ({})", count(shelved_rows, "row"), bytes(shelved_bytes));
    }
    status.backfill.iter().for_each(|backfill| say!("  {backfill}"));
    if let Some(entry) = &status.interrupted {
        say!("  the run that began with {} at {} was killed, and rolled back", entry.name, entry.started_at);
    }
    for Orphan { url, root } in &orphans {
        say!("  {url} is left from the worktree {}, which is gone", root.display());
        say!("    {} {}", paint(DIM, "to drop it:"), url.drop_command());
    }
    match (&status.crash, &status.running) {
        (Some(crash), _) => say!("{}", crash.error()),
        (_, Some(holder)) => say!("a run is under way: {holder}"),
        _ if news.is_some() && !database.has_ledger() => {
            say!("not adopted yet: run {}", ctx.catch_up_command(&database))
        }
        _ if !in_step && is_unmarked => say!("not in step: run `instep init --dev`"),
        _ if !in_step && is_protected && !(unknown.is_empty() && edited.is_empty()) => {
            say!("not in step: a protected database only goes forward, so check out the code that it has applied");
        }
        _ if !in_step => say!("not in step: run {}", ctx.catch_up_command(&database)),
        _ if !drift.is_empty() => say!("in step, but for drift: see `instep verify`"),
        _ => say!("in step"),
    }
    Ok(Exit::Done)
}

fn print_news(news: &LedgerDiff) {
    for (verb, names) in [("applied", &news.applied()[..]), ("reverted", news.reverted())] {
        if !names.is_empty() {
            let tool = news.companion.tool;
            say!("  {} {tool} has {verb} {} by itself; a load only takes note", paint(YELLOW, '='), some_of(names));
        }
    }
}

/// Says so, and returns true, if the pinned database has the dev mark of another place, as after `git worktree move`.
fn warn_if_unmarked(ctx: &Context, database: &Database) -> bool {
    let is_ours = !database.is_dev() && ctx.project.is_pinned(database.url());
    let Some(worktree) = database.ledger.meta().dev_mark().map(|mark| mark.worktree).filter(|_| is_ours) else {
        return false;
    };
    let why = match worktree == ctx.project.worktree_id() {
        true => "is a copy of a dev database".to_owned(),
        false => format!("is marked for the worktree {worktree}"),
    };
    output::warn(format!(
        "{} {why}, so hooks do not sync it; to have them sync it here, run `instep init --dev`",
        database.url()
    ));
    true
}
