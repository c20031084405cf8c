//! `instep verify`.

use super::output::{self, RED, paint};
use super::{Context, Exit};
use crate::Result;
use crate::aside::alongside;
use crate::deploy::Rolling;
use crate::site::Waiting;
use crate::sync::{Mismatch, Verdict};

/// Check, without writing, that the database is the one this code needs
///
/// Exits 3 when code and database are at different versions or an update is pending, and 4 when the database is not what
/// its ledger says. Read-only rights are enough.
#[derive(clap::Args)]
pub struct Args {
    /// Also check that a table is at a version. With this, no migrations directory is needed
    #[arg(long, value_name = "TABLE=N", value_parser = expectation)]
    expect: Vec<(String, u32)>,

    /// Accept a database that older nodes hold back, or that is ahead by harmless migrations only
    #[arg(long)]
    rolling: bool,

    /// Pass although an update bundle is pending
    #[arg(long)]
    ignore_updates: bool,
}

fn expectation(text: &str) -> Result<(String, u32), &'static str> {
    let parsed = text
        .rsplit_once('=')
        .and_then(|(table, version)| Some((table.trim().to_owned(), version.trim().parse().ok()?)));
    parsed.filter(|(table, _)| !table.is_empty()).ok_or("write a table and a version number, such as users=4")
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let updates = Waiting::at(&ctx.project.root)?;
    // A new site gets its directory from the bundle that is pending.
    let needs_directory = (args.expect.is_empty() || args.rolling) && !updates.blocks(args.ignore_updates);
    let source = (needs_directory || ctx.project.has_directory()).then(|| ctx.project.source()).transpose()?;
    let (set, database) = alongside(|| source.map(|source| source.read()), || ctx.read_database()?.read_ahead());
    let (set, mut database) = (set.map(|set| ctx.accept(set?)).transpose()?, database?);
    let verdict = database.verify(set.as_ref(), &args.expect)?;
    let packages = match set.as_ref().filter(|_| !ctx.project.config.packages.is_empty()) {
        Some(set) => database.standing(set).map(|standing| database.by_package(set, &standing))?,
        None => database.missing_packages(),
    };
    let rolling = set.filter(|_| args.rolling).map(|set| database.verify_rolling(&set, &verdict)).transpose()?;
    let is_excused = rolling.as_ref().is_some_and(|rolling| rolling.accepted);
    let exit = match (verdict.is_sound(), (verdict.is_current() || is_excused) && !updates.blocks(args.ignore_updates))
    {
        (false, _) => Exit::Diverged,
        (true, false) => Exit::No,
        (true, true) => Exit::Done,
    };
    if ctx.json {
        let mut json = serde_json::json!(verdict);
        json["database"] = database.url().to_string().into();
        json["ok"] = (exit == Exit::Done).into();
        json["rolling"] = serde_json::json!(rolling);
        json["packages"] = serde_json::json!(packages);
        json["updates"] = serde_json::json!(updates);
        return output::json(&json).map(|()| exit);
    }
    verdict.unchecked.iter().for_each(|what| output::warn(format!("not checked: {what}")));
    output::heading(database.url());
    super::packages::print(&packages);
    if exit != Exit::Done {
        print(&verdict, ctx.catch_up_command(&database), database.is_dev());
    }
    print_updates(&updates, args.ignore_updates);
    verdict.backfill.iter().for_each(|backfill| say!("{backfill}"));
    rolling.iter().for_each(print_rolling);
    if exit == Exit::Done {
        say!("{}", if verdict.is_current() { "in step" } else { "fit for this code in a rolling deploy" });
    }
    Ok(exit)
}

fn print_updates(updates: &Waiting, are_ignored: bool) {
    if updates.unfinished {
        say!("{}", Waiting::UNFINISHED);
    }
    updates.pending.iter().for_each(|name| say!("an update is pending: {name}"));
    if !updates.pending.is_empty() && !are_ignored {
        say!("hint: run `instep update install`, or start anyway with --ignore-updates");
    }
}

fn print_rolling(rolling: &Rolling) {
    rolling.held.iter().for_each(|hold| say!("{}", super::node::describe(hold)));
    if !rolling.harmless.is_empty() {
        say!("ahead by harmless migrations: {}", crate::words::some_of(&rolling.harmless));
    }
    rolling.harmful.iter().for_each(|(name, harm)| say!("{name} may break this code: it {harm}"));
}

fn print(verdict: &Verdict, catch_up: &str, is_dev: bool) {
    let behind = format!("the database is behind the code; {catch_up} applies these pending migrations:");
    for (names, heading) in [
        (&verdict.pending, behind.as_str()),
        (&verdict.unknown, "the database is ahead of the code; it has applied these, which the code lacks:"),
        (&verdict.edited, "these were edited after the database applied them:"),
    ] {
        if !names.is_empty() {
            say!("{heading}\n  {}", names.join("\n  "));
        }
    }
    for Mismatch { table, expected, found } in &verdict.mismatches {
        let way = if found < expected { "behind" } else { "ahead of" };
        say!("the database is {way} the code: {table} is at version {found}, and the code expects {expected}");
    }
    if let Some(crash) = &verdict.crash {
        say!("{}", crash.error());
    }
    for drift in &verdict.drift {
        say!("{} {drift} (- ledger, + database)", paint(RED.bold(), "drift:"));
        output::diff(&drift.difference.to_string());
    }
    if verdict.drift.iter().any(|drift| drift.matches_version.is_some()) {
        say!("hint: `instep repair` records the version that it matches");
    }
    if !verdict.drift.is_empty() {
        let back = if is_dev { "and `instep capture --discard` takes it back" } else { "or else take it back by hand" };
        say!("hint: `instep capture NAME` makes it a migration, {back}");
    }
}
