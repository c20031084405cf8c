//! `instep deploy`.

use std::time::Duration;

use super::{backup, lint, node};
use crate::cli::fleet::{self, Outcome, State};
use crate::cli::output::{self, short_path};
use crate::cli::{Context, Exit, report};
use crate::deploy::{self, DeployOptions, Deployment, Stamps, Target};
use crate::engine::DatabaseUrl;
use crate::execute::Settings;
use crate::migration::Set;
use crate::words::shell_word;
use crate::{Error, ErrorKind, Result};

/// Apply the pending migrations to a production database
///
/// Checks for drift, takes a backup, applies, and compares each table with its stamp. It never
/// undoes. After a failure, what was committed stays, and the next deploy goes on from there.
/// From then on the database is protected.
#[derive(clap::Args)]
pub struct Args {
    /// Print the plan with its SQL, transactions, locks and hazards, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Stop after this migration, given by its name, its version or its file
    #[arg(long, value_name = "NAME")]
    to: Option<String>,

    /// Refuse to start unless one transaction covers the run
    #[arg(long, conflicts_with = "no_atomic")]
    atomic: bool,

    /// Commit each migration by itself
    #[arg(long)]
    no_atomic: bool,

    /// Migrate a copy, swap it in when everything holds, and keep the old database
    #[arg(long)]
    clone: bool,

    /// End the other sessions of a PostgreSQL database, which cannot be cloned while it has any
    #[arg(long, requires = "clone")]
    disconnect: bool,

    /// Also run the migrations that a live node lacks, as far as they are harmless to it
    #[arg(long)]
    expand: bool,

    /// Wait for the nodes that hold a migration back, instead of exiting 3
    #[arg(long, conflicts_with = "dry_run")]
    wait_for_nodes: bool,

    /// Take no backup
    #[arg(long)]
    no_backup: bool,

    #[command(flatten)]
    backup_dir: backup::Folder,

    /// Let the run drop tables and columns that hold data
    #[arg(long)]
    destructive_force: bool,

    /// Go on past drift in objects that no pending migration touches
    #[arg(long)]
    allow_drift: bool,

    /// How long a statement may wait for a lock, with the application queued behind it
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    lock_timeout: Duration,

    /// How long to go on trying after the first lock timeout
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    retry_for: Duration,

    #[command(flatten)]
    fleet: fleet::Args,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok()).ok_or("give a number of seconds, such as 0.5")
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let fleet = args.fleet.fleet(ctx, || ctx.production_url())?;
    let urls = match &fleet {
        Some(fleet) => fleet.targets().iter().map(|target| target.url.clone()).collect(),
        None => vec![ctx.production_url()?],
    };
    let set = ctx.read_set()?;
    let options = DeployOptions {
        dry_run: args.dry_run,
        to: args.to.clone(),
        atomic: args.atomic,
        no_atomic: args.no_atomic,
        clone: args.clone,
        disconnect: args.disconnect,
        expand: args.expand,
        backup_dir: match (args.no_backup, args.dry_run) {
            (true, _) => None,
            (false, true) => Some(args.backup_dir.path(ctx)),
            (false, false) => Some(args.backup_dir.to_write(ctx)),
        },
        destructive_force: args.destructive_force,
        allow_drift: args.allow_drift,
        lock_timeout: args.lock_timeout,
        retry_for: args.retry_for,
    };
    let stamps = deploy::read_stamps(&ctx.project.root, &set)?;
    if !args.dry_run && urls.iter().any(|url| ctx.project.is_pinned(url)) {
        ctx.project.forget_sync();
    }
    let settings = ctx.settings();
    let job = Job { set: &set, stamps: &stamps, options: &options, waits_for_nodes: args.wait_for_nodes };
    if let Some(fleet) = fleet {
        if args.clone && fleet.targets().iter().any(Target::is_schema) {
            return Err(Error::new(
                ErrorKind::Usage,
                "--clone copies a whole database, so it does not go with --schemas",
            )
            .hint("deploy the schemas in place, without --clone"));
        }
        return args.fleet.run(ctx, fleet, |target| {
            target.refuse_missing()?;
            job.deploy(&target.url, &target.settings(&settings), |held| {
                held.held.iter().for_each(|hold| note!("instep: {} waits: {}", target.name, node::describe(hold)));
                Ok(false)
            })
        });
    }
    let deployment = job.deploy(&urls[0], &settings, |held| {
        let Some(hold) = held.held.as_ref().filter(|_| !ctx.json) else { return Ok(false) };
        print(ctx, &urls[0], held)?;
        say!("waiting for {} to leave", if hold.nodes.len() == 1 { "it" } else { "them" });
        Ok(true)
    })?;
    print(ctx, &urls[0], &deployment)?;
    Ok(if deployment.held.is_some() { Exit::No } else { Exit::Done })
}

/// The inputs that all targets share.
struct Job<'a> {
    set: &'a Set,
    stamps: &'a Stamps,
    options: &'a DeployOptions,
    waits_for_nodes: bool,
}

impl Job<'_> {
    /// Deploys to one target. Before each wait for nodes, `tell` gets the deploy so far and says whether it has
    /// printed its steps. Those that it has not are kept for the result.
    fn deploy(
        &self,
        url: &DatabaseUrl,
        settings: &Settings,
        tell: impl Fn(&Deployment) -> Result<bool>,
    ) -> Result<Deployment> {
        let once = || deploy::deploy(url, self.set, self.stamps, settings, self.options);
        let mut deployment = once()?;
        while let Some(hold) = deployment.held.as_ref().filter(|_| self.waits_for_nodes) {
            let is_printed = tell(&deployment)?;
            hold.wait(url, settings)?;
            let earlier = std::mem::replace(&mut deployment, once()?);
            if !is_printed {
                deployment.report.steps.splice(..0, earlier.report.steps);
                deployment.report.warnings.splice(..0, earlier.report.warnings);
            }
        }
        Ok(deployment)
    }
}

impl Outcome for Deployment {
    fn state(&self) -> State {
        match self {
            Self { held: Some(_), .. } => State::Held,
            Self { report, .. } if report.is_empty() => State::Current,
            Self { report, .. } if report.dry_run => State::Pending,
            _ => State::Deployed,
        }
    }

    /// A target that had nothing to do, or only some of it, has not tried the migrations.
    fn proves_the_work(&self) -> bool {
        matches!(self.state(), State::Deployed | State::Pending)
    }

    fn to_json(&self, url: &DatabaseUrl) -> serde_json::Value {
        to_json(url, self)
    }

    fn print(&self, ctx: &Context, url: &DatabaseUrl) -> Result<()> {
        if self.state() == State::Current && self.report.warnings.is_empty() { Ok(()) } else { print(ctx, url, self) }
    }
}

fn to_json(url: &DatabaseUrl, deployment: &Deployment) -> serde_json::Value {
    let Deployment { report, backup, kept, held, hazards, .. } = deployment;
    let mut json = report::to_json(url, report);
    json["backup"] = backup.as_ref().map(|file| file.to_string_lossy()).into();
    json["kept"] = kept.clone().into();
    json["held"] = serde_json::json!(held);
    json["hazards"] = serde_json::json!(hazards);
    json
}

fn print(ctx: &Context, url: &DatabaseUrl, deployment: &Deployment) -> Result<()> {
    let Deployment { report, backup, kept, held, hazards, .. } = deployment;
    if ctx.json {
        report.warnings.iter().for_each(output::warn);
        return output::json(&to_json(url, deployment));
    }
    let ending = if report.is_empty() { "nothing to deploy" } else { "deployed" };
    report::print_ending(ctx, url, report, if held.is_some() { "stopped at the gate" } else { ending })?;
    hazards.iter().for_each(|hazard| lint::print_finding(ctx, hazard));
    held.iter().for_each(|hold| say!("{}", node::describe(hold)));
    if let Some(file) = backup {
        say!("backup: {}", short_path(file));
    }
    if let Some(kept) = kept {
        say!("the old database is kept as {kept}");
        say!("to go back, and lose what is written from now on, run with the same database URL:");
        say!("  instep restore {} --destructive-force", shell_word(kept));
    }
    Ok(())
}
