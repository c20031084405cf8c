//! `--schemas`, `--targets` and `--jobs`: runs a command on many targets, and reports the state of each.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::Serialize;
use serde_json::{Value, json};

use super::output::{self, GREEN, RED, YELLOW, paint};
use super::{Context, Exit, exit};
use crate::Result;
use crate::deploy::{Fleet, Target};
use crate::engine::DatabaseUrl;
use crate::project::current_dir;
use crate::words::count;

// A doc comment here would replace the help of each command that has these options.
#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("fleet").args(["schemas", "targets"]).multiple(true))]
pub struct Args {
    /// Go through the PostgreSQL schemas or MariaDB databases that match, such as 'tenant_*'
    #[arg(long, value_name = "PATTERN")]
    schemas: Option<String>,

    /// Go through the databases in a file, which has one URL a line
    #[arg(long, value_name = "FILE", conflicts_with = "database_url")]
    targets: Option<PathBuf>,

    /// How many of those to work on at once, after the first has gone alone
    #[arg(long, value_name = "N", default_value = "1", requires = "fleet")]
    jobs: NonZeroUsize,
}

/// Where a target stands after the command.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It was as the code needs it already.
    Current,
    Deployed,
    /// A dry run has found work.
    Pending,
    /// Live nodes hold a migration back.
    Held,
    /// It is at another version than the code.
    Mismatched,
    /// It is not what its ledger says.
    Diverged,
    Failed,
    NotStarted,
}

impl State {
    fn words(self) -> &'static str {
        match self {
            Self::Current => "current",
            Self::Deployed => "deployed",
            Self::Pending => "pending",
            Self::Held => "held",
            Self::Mismatched => "mismatched",
            Self::Diverged => "diverged",
            Self::Failed => "failed",
            Self::NotStarted => "not started",
        }
    }

    fn exit(self) -> Exit {
        match self {
            Self::Current | Self::Deployed | Self::Pending => Exit::Done,
            Self::Held | Self::Mismatched => Exit::No,
            Self::Diverged => Exit::Diverged,
            Self::Failed | Self::NotStarted => Exit::Failed,
        }
    }
}

/// What a command found or did on one target.
pub trait Outcome: Send {
    fn state(&self) -> State;

    /// Whether the other targets may now go side by side.
    fn proves_the_work(&self) -> bool;

    /// The JSON that the command prints for a single database.
    fn to_json(&self, url: &DatabaseUrl) -> Value;

    /// Prints what there is to say beyond the state.
    fn print(&self, ctx: &Context, url: &DatabaseUrl) -> Result<()>;
}

struct Entry {
    name: String,
    url: DatabaseUrl,
    state: State,
    json: Value,
}

impl Args {
    /// The targets, unless the command is about a single database. `url` gives the one that is named.
    pub fn fleet(&self, ctx: &Context, url: impl FnOnce() -> Result<DatabaseUrl>) -> Result<Option<Fleet>> {
        let fleet = match (&self.targets, &self.schemas) {
            (None, None) => return Ok(None),
            (None, Some(_)) => Fleet::of(url()?),
            (Some(file), _) => {
                let fleet = Fleet::read(file, &current_dir()?)?;
                for target in fleet.targets() {
                    target
                        .url
                        .warnings()
                        .iter()
                        .for_each(|warning| output::warn(format!("{}: {warning}", target.name)));
                }
                fleet
            }
        };
        match &self.schemas {
            Some(pattern) => fleet.tenants(pattern, &ctx.settings()).map(Some),
            None => Ok(Some(fleet)),
        }
    }

    /// Does `work` for each target, and prints the report. The exit code is that of the worst target.
    pub fn run<T: Outcome>(
        &self,
        ctx: &Context,
        fleet: Fleet,
        work: impl Fn(&Target) -> Result<T> + Sync,
    ) -> Result<Exit> {
        let waiting = |target: &Target| Entry {
            name: target.name.clone(),
            url: target.url.clone(),
            state: State::NotStarted,
            json: json!({}),
        };
        let (mut entries, mut printed): (Vec<Entry>, _) = (fleet.targets().iter().map(waiting).collect(), Ok(()));
        let mut failure = None;
        fleet.visit(self.jobs, work, T::proves_the_work, |number, result| {
            let entry = &mut entries[number];
            match result {
                Ok(outcome) if ctx.json => (entry.state, entry.json) = (outcome.state(), outcome.to_json(&entry.url)),
                Ok(outcome) => {
                    entry.state = outcome.state();
                    printed = outcome.print(ctx, &entry.url).and(printed.clone());
                }
                Err(error) => {
                    failure.get_or_insert(exit::report(&error.clone().context(&entry.name), false));
                    (entry.state, entry.json) = (State::Failed, json!({ "error": error }));
                }
            }
        });
        let worst = entries.iter().map(|entry| entry.state).max();
        let exit = failure.or(worst.map(State::exit)).unwrap_or(Exit::Done);
        if ctx.json {
            let targets: Vec<Value> = entries.into_iter().map(Entry::into_json).collect();
            output::json(&json!({ "ok": exit == Exit::Done, "targets": targets }))?;
        } else {
            print_states(&entries);
        }
        printed.map(|()| exit)
    }
}

impl Entry {
    fn into_json(mut self) -> Value {
        self.json["target"] = self.name.into();
        self.json["database"] = self.url.to_string().into();
        self.json["state"] = json!(self.state);
        self.json
    }
}

fn print_states(entries: &[Entry]) {
    let mut states: Vec<State> = entries.iter().map(|entry| entry.state).collect();
    states.sort();
    let tallies = states.chunk_by(State::eq).map(|same| format!("{} {}", same.len(), same[0].words()));
    output::heading(format!("{}: {}", count(entries.len() as u64, "target"), tallies.collect::<Vec<_>>().join(", ")));
    for Entry { name, state, .. } in entries {
        let colour = match state {
            State::Current | State::Deployed => GREEN,
            State::Diverged | State::Failed => RED,
            _ => YELLOW,
        };
        say!("  {:11}  {name}", paint(colour, state.words()));
    }
    if states.contains(&State::NotStarted) {
        say!("hint: a failure stops new starts; mend it, and the same command does what is left");
    }
}
