//! `instep ls`.

use crate::Result;
use crate::cli::output::{self, DIM, GREEN, RED, YELLOW, paint};
use crate::cli::{Context, Exit};
use crate::status::{self, State};

/// List the migrations of the directory and of the database
///
/// A migration is active, pending, inactive (undone, and not in the directory) or crashed.
#[derive(clap::Args)]
pub struct Args {
    /// Only those that are applied
    #[arg(long)]
    active: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let mut migrations = status::status(&mut ctx.read_database()?, &ctx.read_set()?)?.migrations;
    migrations.retain(|listed| !args.active || listed.state == State::Active);
    if ctx.json {
        return output::json(&migrations).map(|()| Exit::Done);
    }
    for listed in &migrations {
        let (style, remark) = match listed.state {
            State::Active if listed.edited => (YELLOW, "   edited since"),
            State::Active if !listed.in_directory => (YELLOW, "   not in the directory"),
            State::Active => (GREEN, ""),
            State::Pending => (YELLOW, ""),
            State::Inactive => (DIM, ""),
            State::Crashed => (RED, ""),
        };
        say!("{:8}  {}{remark}", paint(style, listed.state), listed.name);
    }
    Ok(Exit::Done)
}
