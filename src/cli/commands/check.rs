//! `instep check`.

use crate::Result;
use crate::cli::output::{self, BOLD, paint};
use crate::cli::{Context, Exit, exit, findings};
use crate::conflict::{self, Options, Subject};
use crate::words::count;

/// Find migrations that conflict with each other or with upstream
///
/// Exits 3 on a conflict, and 1 if something could not be checked. It never fetches, and never
/// changes the database: a migration without a stamp is replayed on a scratch database beside it.
#[derive(clap::Args)]
pub struct Args {
    /// Take this revision as upstream [default: `upstream` in instep.toml, then the remote's default branch, then main]
    #[arg(long, value_name = "REV")]
    against: Option<String>,

    /// Check what is staged, and not the files on disk
    #[arg(long)]
    staged: bool,

    /// Also demand a fresh committed stamp of each unpublished migration
    #[arg(long)]
    strict: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let options = Options {
        subject: if args.staged { Subject::Index } else { Subject::Worktree },
        against: args.against.clone(),
        strict: args.strict,
        ..Options::new(ctx.project.url()?, ctx.settings())
    };
    let found = conflict::check(&ctx.project, &options)?;
    found.warnings.iter().for_each(output::warn);
    if ctx.json {
        output::json(&found)?;
    } else if !found.conflicts.is_empty() {
        say!("{}", findings::report(&found));
    } else if found.unchecked.is_empty() {
        let against =
            found.upstream.as_ref().map_or_else(|| "no upstream branch".to_owned(), |it| format!("against {it}"));
        say!("{} ({}, {against})", paint(BOLD, "no conflicts"), count(found.checked.len() as u64, "new migration"));
    }
    if std::env::var_os("GITHUB_ACTIONS").is_some_and(|value| value == "true") {
        for line in found.conflicts.iter().map(|conflict| findings::annotation(conflict, &found)) {
            // The runner reads both streams, and under `--json` the first is taken.
            if ctx.json { note!("{line}") } else { say!("{line}") }
        }
    }
    for error in &found.unchecked {
        exit::report(error, false);
    }
    Ok(match (found.conflicts.is_empty(), found.unchecked.is_empty()) {
        (false, _) => Exit::No,
        (true, false) => Exit::Failed,
        (true, true) => Exit::Done,
    })
}
