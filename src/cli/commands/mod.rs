//! One file a command. Each parses its arguments, calls the library and prints.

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

use clap::Subcommand;

use crate::cli::{Context, Exit};
use crate::{Error, ErrorKind, Result};

/// The doc comment of each command's `Args` is its help. Only the command that runs is set up, since
/// setting them all up would take a quarter of the time of a hook with nothing to do.
#[derive(Subcommand)]
#[command(defer = true)]
pub enum Command {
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
    pub fn is_for_production(&self) -> bool {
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
    pub fn narrows(&self) -> Result<bool> {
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

    /// Runs the command. `context` finds the project, which not every command needs.
    pub fn run(self, context: impl FnOnce() -> Result<Context>) -> Result<Exit> {
        match self {
            Self::Load(args) => load::run(&context()?, &args),
            Self::Status(args) => status::run(&context()?, &args),
            Self::Ls(args) => ls::run(&context()?, &args),
            Self::Log(args) => log::run(&context()?, &args),
            Self::Step(args) => step::run(&context()?, &args),
            Self::Repair(args) => repair::run(&context()?, &args),
            Self::Schema(args) => schema::run(&context()?, &args),
            Self::Diff(args) => diff::run(&context()?, &args),
            Self::Check(args) => check::run(&context()?, &args),
            Self::Resolve(args) => resolve::run(&context()?, &args),
            Self::Verify(args) => verify::run(&context()?, &args),
            Self::Shelf(args) => shelf::run(&context()?, &args),
            Self::Alter(args) => alter::run(&context()?, &args),
            Self::New(args) => new::run(&context()?, &args),
            Self::Capture(args) => capture::run(&context()?, &args),
            Self::Bootstrap(args) => bootstrap::run(&context()?, &args),
            Self::Squash(args) => squash::run(&context()?, &args),
            Self::Init(args) => init::run(context()?, &args),
            Self::Save(args) => save::run(&context()?, &args),
            Self::Completions(args) => Ok(packaging::completions(&args)),
            Self::Man(_) => Ok(packaging::man()),
            Self::Lint(args) => lint::run(&context()?, &args),
            Self::Node(args) => node::run(&context()?, &args),
            Self::Hook(args) => Ok(hook::run(&args)),
            Self::Deploy(args) => deploy::run(&context()?, &args),
            Self::Backup(args) => backup::run(&context()?, &args),
            Self::Restore(args) => restore::run(&context()?, &args),
            Self::Bundle(args) => bundle::run(&context()?, &args),
            Self::Update(args) => update::run(&context()?, &args),
            Self::Hooks(args) => hooks::run(&context()?, &args),
        }
    }
}
