//! `instep hook`, which the installed scripts call.

use crate::cli::context::settings_of;
use crate::cli::output::{self, BOLD, RED, paint};
use crate::cli::{Exit, exit, findings, report};
use crate::conflict::Findings;
use crate::engine::DatabaseUrl;
use crate::execute::{Report, Settings};
use crate::hooks::{self, Frontend, Hook};
use crate::project::Project;
use crate::{Error, cache};

const MAX_DETAIL_LINES: usize = 8;

/// Do instep's part of a git hook
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Args {
    /// git's name for the hook
    name: String,
    /// What git passed to the hook
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<String>,
}

pub fn run(args: &Args) -> Exit {
    if cache::is_switched_on("INSTEP_SKIP") {
        return Exit::Done;
    }
    let Some(hook) = Hook::named(&args.name) else {
        // A script that another version installed must not stop git.
        output::warn(format!("instep has no {} hook; run `instep hooks install`", args.name));
        return Exit::Done;
    };
    if hooks::run(hook, &args.args, &Terminal) {
        return Exit::Done;
    }
    let what = match hook {
        Hook::PrePush => "push",
        Hook::PreMergeCommit => "merge",
        _ => "commit",
    };
    note!("\n{} stopped this {what}; `--no-verify` skips the check", paint(BOLD, "instep:"));
    Exit::No
}

struct Terminal;

impl Frontend for Terminal {
    fn settings(&self, project: &Project) -> Settings {
        settings_of(project)
    }

    fn note(&self, text: String) {
        note!("instep: {text}");
    }

    fn warn(&self, text: String) {
        output::warn(text);
    }

    fn synced(&self, url: &DatabaseUrl, report: &Report) {
        report::print_text(url, report, report::IN_STEP);
    }

    fn not_in_step(&self, url: Option<DatabaseUrl>, error: &Error) {
        let target = url.map_or_else(|| "the database".to_owned(), |url| url.to_string());
        note!("instep: {target} {}: {}", paint(RED.bold(), "is not in step"), error.message());
        let mut lines = error.details().iter().flat_map(|detail| detail.lines());
        lines.by_ref().take(MAX_DETAIL_LINES).for_each(|line| note!("  {line}"));
        if lines.next().is_some() {
            note!("  ... `instep load` shows the rest");
        }
        note!("{} {}", paint(BOLD, "hint:"), error.next_step().unwrap_or("when that is put right, run `instep load`"));
    }

    fn conflicts(&self, found: &Findings) {
        note!("{}", findings::report(found));
    }

    fn unchecked(&self, error: &Error) {
        output::warn(format!("instep {}", error.message()));
        exit::explain(error);
    }
}
