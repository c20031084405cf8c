//! The command line: the global options here, a file for each command in `commands/`, and what they print with.

#[macro_use]
mod output;
mod child;
mod cleanup;
mod commands;
mod context;
mod exit;
mod findings;
mod fleet;
mod interrupt;
mod packages;
mod progress;
mod report;
mod trace;
mod written;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use self::commands::Command;
use self::context::Context;
use self::exit::Exit;
use crate::Result;
use crate::project::Overrides;

/// Keeps a SQLite, PostgreSQL or MariaDB database in step with a git branch.
#[derive(Parser)]
#[command(name = "instep", version, max_term_width = 100, after_help = "Start with `instep init`.")]
#[command(subcommand_precedence_over_arg = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// The database [default: $DATABASE_URL, then the one that `init` pinned, then .env, then dev.db]
    #[arg(long, global = true, value_name = "URL", help_heading = "Global options")]
    database_url: Option<String>,

    /// Where to make scratch databases: a role that may create them, or an empty database to borrow
    /// [default: $INSTEP_SCRATCH_URL, then the one that `init` was given]
    #[arg(long, global = true, value_name = "URL", help_heading = "Global options")]
    scratch_url: Option<String>,

    /// The migrations directory [default: `dir` in instep.toml, then migrations]
    #[arg(long, global = true, value_name = "DIR", help_heading = "Global options")]
    migration_dir: Option<PathBuf>,

    /// Act on one entry of [packages] in instep.toml, or on `main`
    #[arg(long, global = true, value_name = "NAME", help_heading = "Global options")]
    package: Option<String>,

    /// Wait for a server that is still starting [default: 60 seconds]
    #[arg(long, global = true, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "60", help_heading = "Global options")]
    wait: Option<u32>,

    /// Print JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,

    /// Print each SQL statement and its time on standard error [default: $INSTEP_LOG]
    #[arg(short, long, global = true, help_heading = "Global options")]
    verbose: bool,
}

impl Cli {
    fn run(self) -> Result<Exit> {
        let wait = std::time::Duration::from_secs(self.wait.unwrap_or(0).into());
        let narrows = self.package.is_some() && self.command.narrows()?;
        let git_is_optional = self.command.is_for_production();
        let Self { database_url, scratch_url, migration_dir, package, .. } = self;
        let overrides = Overrides { database_url, scratch_url, migration_dir, package, wait, git_is_optional };
        let context = || Context::new(&overrides, self.json).map(|ctx| Context { narrows, ..ctx });
        self.command.run(context)
    }
}

/// The command line with every command set up.
fn whole_command() -> clap::Command {
    let mut command = Cli::command();
    command.build();
    command
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    if let Some(exit) = cleanup::run_if_asked() {
        return exit;
    }
    // Help and errors speak of all commands.
    let parse_whole = |_| Cli::from_arg_matches(&whole_command().try_get_matches()?);
    let cli = match Cli::try_parse().or_else(parse_whole) {
        Ok(cli) => cli,
        Err(error) => return exit::report_usage(&error).into(),
    };
    trace::start(cli.verbose);
    let json = cli.json;
    // `node run` passes signals on to its command.
    let outcome = if matches!(cli.command, Command::Node(_)) { cli.run() } else { interrupt::watching(|| cli.run()) };
    outcome.unwrap_or_else(|error| exit::report(&error, json)).into()
}
