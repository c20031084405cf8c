//! Running the git command.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use crate::{Error, ErrorKind, Result};

/// git in a folder. It takes no lock, asks no question, and reads no path as a pattern.
pub(super) fn git(folder: &Path) -> Command {
    let mut command = Command::new("git");
    command.current_dir(folder).args(["--no-optional-locks", "--literal-pathspecs"]).env("GIT_TERMINAL_PROMPT", "0");
    command
}

/// What a command that has to succeed prints, given `input`.
pub(super) fn bytes(command: &mut Command, input: &[u8]) -> Result<Vec<u8>> {
    let output = run(command, input)?;
    if output.status.success() { Ok(output.stdout) } else { Err(failure(&output)) }
}

/// What a command that has to succeed prints, without the last line end.
pub(super) fn text(command: &mut Command) -> Result<String> {
    Ok(trimmed(&bytes(command, &[])?))
}

/// The records that a command prints under `-z`.
pub(super) fn records(command: &mut Command) -> Result<Vec<String>> {
    Ok(text(command)?.split_terminator('\0').map(str::to_owned).collect())
}

/// What a look-up prints, or `None` when it finds nothing, which git says by failing in silence.
pub(super) fn find(command: &mut Command) -> Result<Option<String>> {
    let output = run(command, &[])?;
    match output.status.code() {
        Some(0) => Ok(Some(trimmed(&output.stdout))),
        Some(1) => Ok(None),
        _ if output.stderr.is_empty() => Ok(None),
        _ => Err(failure(&output)),
    }
}

pub(super) fn error(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Git, message)
}

fn run(command: &mut Command, input: &[u8]) -> Result<Output> {
    let cannot_run = |cause| error(format!("cannot run git: {cause}")).hint("install git, or put it on PATH");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(cannot_run)?;
    let stdin = child.stdin.take();
    std::thread::scope(|scope| {
        // git answers while it reads, so writing from this thread could fill both pipes. If it
        // stops reading, its exit status says why.
        scope.spawn(move || stdin.map(|mut stdin| stdin.write_all(input)));
        child.wait_with_output().map_err(cannot_run)
    })
}

fn failure(output: &Output) -> Error {
    error("git failed").detail(trimmed(&output.stderr))
}

fn trimmed(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\n').to_owned()
}
