//! The command line. Each command has a file, which parses, calls the library and prints.

#[macro_use]
mod output;
mod child;
mod clear_up;
mod context;
mod exit;
mod findings;
mod fleet;
mod interrupt;
mod packages;
mod progress;
mod report;
mod trace;
mod veto;
mod worktree;
mod written;

mod alter;
mod backup;
mod bootstrap;
mod bundle;
mod capture;
mod check;
mod deploy;
mod diff;
mod hook;
mod hooks;
mod init;
mod lint;
mod load;
mod log;
mod ls;
mod new;
mod node;
mod packaging;
mod repair;
mod resolve;
mod restore;
mod save;
mod schema;
mod shelf;
mod squash;
mod status;
mod step;
mod update;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::context::Context;
use self::exit::Exit;
use crate::project::Overrides;
use crate::{Error, ErrorKind, Result};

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

/// The doc comment of each command's `Args` is its help. To set them all up takes a quarter of an idle hook's time.
#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    Init(init::Args),
    Load(load::Args),
    Save(save::Args),
    Status(status::Args),
    Ls(ls::Args),
    Log(log::Args),
    Step(step::Args),
    Repair(repair::Args),
    Schema(schema::Args),
    Diff(diff::Args),
    Check(check::Args),
    Resolve(resolve::Args),
    Verify(verify::Args),
    Shelf(shelf::Args),
    New(new::Args),
    Alter(alter::Args),
    Capture(capture::Args),
    Bootstrap(bootstrap::Args),
    Squash(squash::Args),
    Deploy(deploy::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Lint(lint::Args),
    Node(node::Args),
    Bundle(bundle::Args),
    Update(update::Args),
    Hooks(hooks::Args),
    Completions(packaging::Completions),
    Man(packaging::Man),
    Hook(hook::Args),
}

impl Command {
    fn is_for_production(&self) -> bool {
        matches!(
            self,
            Self::Deploy(_)
                | Self::Backup(_)
                | Self::Restore(_)
                | Self::Node(_)
                | Self::Update(_)
                | Self::Verify(_)
                | Self::Repair(_)
        )
    }

    /// Whether `--package` hides the other packages from it. A command that writes or judges migrations needs them all.
    fn narrows(&self) -> Result<bool> {
        match self {
            Self::Load(_) | Self::Save(_) | Self::Status(_) | Self::Ls(_) | Self::Step(_) | Self::Verify(_) => Ok(true),
            Self::Deploy(_) => Ok(true),
            Self::Check(_)
            | Self::New(_)
            | Self::Alter(_)
            | Self::Capture(_)
            | Self::Squash(_)
            | Self::Log(_)
            | Self::Lint(_) => Ok(false),
            _ => Err(Error::new(ErrorKind::Usage, "this command is about all packages, so it takes no --package")),
        }
    }
}

impl Cli {
    fn run(self) -> Result<Exit> {
        let wait = std::time::Duration::from_secs(self.wait.unwrap_or(0).into());
        let narrows = self.package.is_some() && self.command.narrows()?;
        let git_is_optional = self.command.is_for_production();
        let Self { database_url, scratch_url, migration_dir, package, .. } = self;
        let overrides = Overrides { database_url, scratch_url, migration_dir, package, wait, git_is_optional };
        let context = || Context::new(&overrides, self.json).map(|ctx| Context { narrows, ..ctx });
        match self.command {
            Command::Load(args) => load::run(&context()?, &args),
            Command::Status(args) => status::run(&context()?, &args),
            Command::Ls(args) => ls::run(&context()?, &args),
            Command::Log(args) => log::run(&context()?, &args),
            Command::Step(args) => step::run(&context()?, &args),
            Command::Repair(args) => repair::run(&context()?, &args),
            Command::Schema(args) => schema::run(&context()?, &args),
            Command::Diff(args) => diff::run(&context()?, &args),
            Command::Check(args) => check::run(&context()?, &args),
            Command::Resolve(args) => resolve::run(&context()?, &args),
            Command::Verify(args) => verify::run(&context()?, &args),
            Command::Shelf(args) => shelf::run(&context()?, &args),
            Command::Alter(args) => alter::run(&context()?, &args),
            Command::New(args) => new::run(&context()?, &args),
            Command::Capture(args) => capture::run(&context()?, &args),
            Command::Bootstrap(args) => bootstrap::run(&context()?, &args),
            Command::Squash(args) => squash::run(&context()?, &args),
            Command::Init(args) => init::run(context()?, &args),
            Command::Save(args) => save::run(&context()?, &args),
            Command::Completions(args) => Ok(packaging::completions(&args)),
            Command::Man(_) => Ok(packaging::man()),
            Command::Lint(args) => lint::run(&context()?, &args),
            Command::Node(args) => node::run(&context()?, &args),
            Command::Hook(args) => Ok(hook::run(&args)),
            Command::Deploy(args) => deploy::run(&context()?, &args),
            Command::Backup(args) => backup::run(&context()?, &args),
            Command::Restore(args) => restore::run(&context()?, &args),
            Command::Bundle(args) => bundle::run(&context()?, &args),
            Command::Update(args) => update::run(&context()?, &args),
            Command::Hooks(args) => hooks::run(&context()?, &args),
        }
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
    if let Some(exit) = clear_up::run_if_asked() {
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
