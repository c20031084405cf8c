//! How a command ends: its exit code, and the report of a failure.

use std::process::ExitCode;

use serde_json::json;

use super::output::{self, BOLD, RED, paint};
use crate::{Error, ErrorKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// Done, or the check holds.
    Done = 0,
    /// It failed or was refused.
    Failed = 1,
    /// Wrong arguments.
    Usage = 2,
    /// The answer is no.
    No = 3,
    /// The database is not what the ledger says.
    Diverged = 4,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

/// Prints an error on standard error, and under `--json` also on standard output.
pub fn report(error: &Error, json: bool) -> Exit {
    note!("{} {}", paint(RED.bold(), "error:"), error.message());
    explain(error);
    if json {
        let _ = output::json(&json!({ "error": error }));
    }
    match error.kind() {
        ErrorKind::Usage => Exit::Usage,
        ErrorKind::Drift | ErrorKind::Crashed => Exit::Diverged,
        ErrorKind::Outdated => Exit::No,
        _ => Exit::Failed,
    }
}

/// Prints what goes under an error's first line.
pub fn explain(error: &Error) {
    for line in error.details().iter().flat_map(|detail| detail.lines()) {
        note!("  {line}");
    }
    if let Some(hint) = error.next_step() {
        note!("{} {hint}", paint(BOLD, "hint:"));
    }
}

/// Prints the help, the version, or what is wrong with the arguments.
pub fn report_usage(error: &clap::Error) -> Exit {
    if !error.use_stderr() {
        let _ = error.print();
        return Exit::Done;
    }
    // clap quotes the argument that it cannot place, which may be a URL with its password.
    let urls = std::env::args_os().filter_map(|arg| arg.into_string().ok()).filter(|arg| arg.contains("://"));
    let urls: Vec<String> = urls.collect();
    let hide = |text: String| urls.iter().fold(text, |text, url| text.replace(url, "URL"));
    note!("{}", hide(error.render().ansi().to_string()).trim_end());
    if std::env::args_os().any(|arg| arg == "--json") {
        let text = hide(error.to_string());
        let message = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
        let _ = output::json(&json!({ "error": Error::new(ErrorKind::Usage, message) }));
    }
    Exit::Usage
}
