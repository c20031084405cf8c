//! The process that clears up after a command which was interrupted or killed.
//!
//! It reads lists of leftovers, one a line, until its input ends with that command. The last list counts.

use std::io::{self, BufRead};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Duration;

use super::output;
use crate::database::Database;
use crate::engine::{self, Access, DatabaseUrl};
use crate::execute::Settings;
use crate::leftover::Leftover;
use crate::{ErrorKind, Result, deploy, partial};

const ARGUMENT: &str = "--clear-up";

/// The command that starts it. It ends by `signal`, unless that is 0.
pub fn command(signal: i32) -> io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([ARGUMENT, &signal.to_string()]);
    Ok(command)
}

/// A list of leftovers as one line of JSON. It has passwords, so it is sent through a pipe.
pub fn line(list: &[Leftover]) -> String {
    let entries = list.iter().filter_map(|leftover| serde_json::to_value(leftover).ok());
    format!("{}\n", entries.collect::<serde_json::Value>())
}

/// Does its work, if this process was started by [`command`].
pub fn run_if_asked() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|first| first == ARGUMENT)?;
    let signal: i32 = arguments.next()?.to_str()?.parse().ok()?;
    let lines = io::stdin().lock().lines().map_while(io::Result::ok);
    let list: Option<Vec<Leftover>> = lines.filter_map(|line| serde_json::from_str(&line).ok()).last();
    for leftover in list.unwrap_or_default().iter().rev() {
        if let Err(error) = clear(leftover, signal != 0) {
            output::warn(format!("clearing up is left to the next run: {}", error.message()));
        }
    }
    if signal != 0 {
        die_of(signal);
    }
    Some(ExitCode::SUCCESS)
}

/// Ends the process so that a shell sees the signal, and stops a script too.
pub fn die_of(signal: i32) -> ! {
    let _ = signal_hook::low_level::emulate_default_handler(signal);
    std::process::exit(128 + signal)
}

fn clear(leftover: &Leftover, is_awaited: bool) -> Result<()> {
    let parse = |url: &str| DatabaseUrl::parse(url, Path::new("/"));
    match leftover {
        Leftover::File(path) => {
            partial::remove_abandoned(path).map(drop).map_err(|cause| crate::Error::io("remove", path, cause))
        }
        Leftover::HalfDone => Ok(()),
        Leftover::Run(path) => end_run(&DatabaseUrl::of_file(path.clone())),
        Leftover::Scratch { url, name } => parse(url)?.discard_scratch(&engine::Options::default(), name),
        Leftover::Swap { url } => {
            if is_awaited {
                note!("instep: settling the clone and swap; a second Ctrl-C leaves that to `instep repair`");
            }
            deploy::recover(&parse(url)?, &Settings::default())?.iter().for_each(|line| note!("instep: {line}"));
            Ok(())
        }
    }
}

/// Takes the run lock and gives it up again, which removes what a dead run has left.
fn end_run(url: &DatabaseUrl) -> Result<()> {
    let mut settings = Settings { lock_wait: Duration::ZERO, ..Settings::default() };
    settings.engine.lock_timeout = Some(Duration::from_millis(200));
    let ended = Database::open(url, &settings, Access::Write).map(drop);
    // Another process is at work there, and that does as much.
    ended.or_else(|error| if error.kind() == ErrorKind::Locked { Ok(()) } else { Err(error) })
}
