//! `instep node`.

use std::ffi::OsString;
use std::time::Duration;

use serde_json::json;

use crate::cli::output::{self, BOLD, DIM, YELLOW, paint};
use crate::cli::{Context, Exit, child, report};
use crate::deploy::{self, Hold, Node, Registration};
use crate::engine::DatabaseUrl;
use crate::execute::Report;
use crate::words::some_of;
use crate::{Result, status};

/// Register running code, so that a deploy applies only what it has
///
/// A node is one running copy of the application, with the migrations of its directory. `deploy`
/// and `load` stop before the first migration that a live node lacks. Registering exits 3 when the
/// database already has a migration that the node lacks and may not survive.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a command as a node, and pass on signals and its exit code
    Run {
        #[command(flatten)]
        node: Identity,

        /// The program and its arguments
        #[arg(last = true, required = true, value_name = "COMMAND")]
        command: Vec<OsString>,
    },
    /// Register a node, or keep it live for another --ttl seconds
    Beat(Identity),
    /// Remove a node
    Leave {
        /// The node's name
        #[arg(long)]
        name: String,
    },
    /// List the live nodes with their versions
    Ls {
        /// Also list those that have expired
        #[arg(long)]
        all: bool,
    },
}

#[derive(clap::Args)]
struct Identity {
    /// The node's name
    #[arg(long)]
    name: String,

    /// How long the node stays live after a beat
    #[arg(long, value_name = "SECONDS", default_value_t = Registration::DEFAULT_TTL.as_secs(), value_parser = clap::value_parser!(u64).range(1..))]
    ttl: u64,
}

impl Identity {
    fn registration(&self, ctx: &Context, url: &DatabaseUrl) -> Result<Registration> {
        let registration = Registration::new(url, &ctx.settings(), &self.name, &ctx.read_set()?)?;
        Ok(registration.ttl(Duration::from_secs(self.ttl)))
    }
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let url = ctx.production_url()?;
    match &args.command {
        Command::Run { node, command } => {
            let signals = child::Signals::catch()?;
            let registration = node.registration(ctx, &url)?;
            let line = format!("node {} is at {}", node.name, version(registration.node()));
            let guard = registration.hold()?;
            note!("{} {url}: {line}", paint(BOLD, "instep:"));
            let code = signals.run(command)?;
            if let Err(error) = guard.leave() {
                output::warn(format!("the node could not leave, and will expire: {}", error.message()));
            }
            std::process::exit(code)
        }
        Command::Beat(node) => {
            let registration = node.registration(ctx, &url)?;
            registration.beat()?;
            if ctx.json {
                output::json(&json!({ "database": url.to_string(), "node": registration.node(), "ttl": node.ttl }))?;
            } else {
                let (name, version) = (&node.name, version(registration.node()));
                output::heading(format!("{url}: node {name} is at {version}, live for {} s", node.ttl));
            }
        }
        Command::Leave { name } => {
            let left = deploy::leave(&url, &ctx.settings(), name)?;
            if ctx.json {
                output::json(&json!({ "database": url.to_string(), "name": name, "left": left }))?;
            } else {
                output::heading(format!("{url}: node {name} {}", if left { "has left" } else { "was not registered" }));
            }
        }
        Command::Ls { all } => list(ctx, &url, *all)?,
    }
    Ok(Exit::Done)
}

fn version(node: &Node) -> &str {
    node.version.as_deref().unwrap_or("no migration")
}

fn list(ctx: &Context, url: &DatabaseUrl, all: bool) -> Result<()> {
    let mut nodes = deploy::nodes(url, &ctx.settings())?;
    nodes.retain(|node| node.live || all);
    if ctx.json {
        return output::json(&nodes);
    }
    let database = ctx.read_database()?;
    say!("{} {url} is at {}", paint(BOLD, "instep:"), status::version(&database).unwrap_or("no migration"));
    let widest = |text: fn(&Node) -> &str| nodes.iter().map(|node| text(node).chars().count()).max().unwrap_or(0);
    let (names, hosts, versions) = (widest(|node| &node.name), widest(|node| &node.host), widest(version));
    for node in &nodes {
        let seen = format!("{}seen {} s ago", if node.live { "" } else { "expired, " }, node.silent_for);
        say!("  {:names$}   {:hosts$}   {:versions$}   {}", node.name, node.host, version(node), paint(DIM, seen));
    }
    if nodes.is_empty() {
        say!("no live nodes");
    }
    Ok(())
}

/// Prints a run that stopped at the gate.
pub fn print_held(ctx: &Context, url: &DatabaseUrl, report: &Report, hold: &Hold) -> Result<Exit> {
    if ctx.json {
        let mut json = report::to_json(url, report);
        json["held"] = json!(hold);
        output::json(&json)?;
    } else {
        report::print_ending(ctx, url, report, "stopped at the gate")?;
        say!("{}", describe(hold));
    }
    Ok(Exit::No)
}

/// The lines that say which migrations are held back, and by which nodes.
pub fn describe(hold: &Hold) -> String {
    let first = hold.migrations.first().map_or("", String::as_str);
    let mut lines = vec![format!("{} {}", paint(YELLOW.bold(), "held back:"), some_of(&hold.migrations))];
    let lacks =
        |node: &Node| format!("  node {} on {} is at {}, and lacks {first}", node.name, node.host, version(node));
    lines.extend(hold.nodes.iter().map(lacks));
    lines.extend(hold.reason.iter().map(|reason| format!("  {first} cannot run early: it {reason}")));
    lines.join("\n")
}
