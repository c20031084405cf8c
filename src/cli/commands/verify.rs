//! `instep verify`.

use crate::cli::fleet::{self, Outcome, State};
use crate::cli::output::{self, RED, paint};
use crate::cli::{Context, Exit, context};
use crate::database::Database;
use crate::deploy::{self, Rolling};
use crate::engine::DatabaseUrl;
use crate::migration::Set;
use crate::site::Waiting;
use crate::status::{self, Mismatch, PackageStatus, Verification};
use crate::{Result, parallel};

/// Check, without writing, that the database is the one this code needs
///
/// Exits 3 when code and database are at different versions or an update is pending, and 4 when the database is not what
/// its ledger says. Read-only rights are enough.
#[derive(clap::Args)]
pub struct Args {
    /// Also check that a table is at a version. With this, no migrations directory is needed
    #[arg(long, value_name = "TABLE=N", value_parser = expectation)]
    expect: Vec<(String, u32)>,

    /// Accept a database that older nodes hold back, or that is ahead by harmless migrations only
    #[arg(long)]
    rolling: bool,

    /// Pass although an update bundle is pending
    #[arg(long)]
    ignore_updates: bool,

    #[command(flatten)]
    fleet: fleet::Args,
}

fn expectation(text: &str) -> Result<(String, u32), &'static str> {
    let parsed = text
        .rsplit_once('=')
        .and_then(|(table, version)| Some((table.trim().to_owned(), version.trim().parse().ok()?)));
    parsed.filter(|(table, _)| !table.is_empty()).ok_or("write a table and a version number, such as users=4")
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let updates = Waiting::at(&ctx.project.root)?;
    // A new site gets its directory from the bundle that is pending.
    let needs_directory = (args.expect.is_empty() || args.rolling) && !updates.blocks(args.ignore_updates);
    let source = (needs_directory || ctx.project.has_directory()).then(|| ctx.project.source()).transpose()?;
    let check = Check { args, updates: &updates, has_packages: !ctx.project.config.packages.is_empty() };
    if let Some(fleet) = args.fleet.fleet(ctx, || ctx.project.url())? {
        let (set, settings) = (source.map(|source| ctx.accept(source.read()?)).transpose()?, ctx.settings());
        if !ctx.json {
            print_updates(&updates, args.ignore_updates);
        }
        return args.fleet.run(ctx, fleet, |target| {
            let mut database = context::read_database(&target.url, &target.settings(&settings))?;
            check.examine(&mut database, set.as_ref())
        });
    }
    let (set, database) = parallel::join(|| source.map(|source| source.read()), || ctx.read_database()?.read_ahead());
    let (set, mut database) = (set.map(|set| ctx.accept(set?)).transpose()?, database?);
    let found = check.examine(&mut database, set.as_ref())?;
    if ctx.json {
        return output::json(&found.to_json(database.url())).map(|()| found.exit);
    }
    found.print_verdict(database.url(), ctx.catch_up_command(&database));
    print_updates(&updates, args.ignore_updates);
    found.print_ending();
    Ok(found.exit)
}

/// The inputs that all targets share.
struct Check<'a> {
    args: &'a Args,
    updates: &'a Waiting,
    has_packages: bool,
}

/// What the check found in one database.
struct Findings<'a> {
    verdict: Verification,
    packages: Vec<PackageStatus>,
    rolling: Option<Rolling>,
    updates: &'a Waiting,
    is_dev: bool,
    exit: Exit,
}

impl<'a> Check<'a> {
    fn examine(&self, database: &mut Database, set: Option<&Set>) -> Result<Findings<'a>> {
        let Self { args, updates, has_packages } = *self;
        let verdict = status::verify(database, set, &args.expect)?;
        let packages = match set.filter(|_| has_packages) {
            Some(set) => status::status(database, set).map(|status| status::by_package(database, set, &status))?,
            None => status::missing_packages(database),
        };
        let rolling =
            set.filter(|_| args.rolling).map(|set| deploy::verify_rolling(database, set, &verdict)).transpose()?;
        let fits = verdict.is_current() || rolling.as_ref().is_some_and(|rolling| rolling.accepted);
        let exit = match (verdict.is_sound(), fits && !updates.blocks(args.ignore_updates)) {
            (false, _) => Exit::Diverged,
            (true, false) => Exit::No,
            (true, true) => Exit::Done,
        };
        Ok(Findings { verdict, packages, rolling, updates, is_dev: database.is_dev(), exit })
    }
}

impl Findings<'_> {
    fn print_verdict(&self, url: &DatabaseUrl, catch_up: &str) {
        self.verdict.unchecked.iter().for_each(|what| output::warn(format!("not checked: {what}")));
        output::heading(url);
        crate::cli::packages::print(&self.packages);
        if self.exit != Exit::Done {
            print(&self.verdict, catch_up, self.is_dev);
        }
    }

    fn print_ending(&self) {
        self.verdict.backfill.iter().for_each(|backfill| say!("{backfill}"));
        self.rolling.iter().for_each(print_rolling);
        if self.exit == Exit::Done {
            say!("{}", if self.verdict.is_current() { "in step" } else { "fit for this code in a rolling deploy" });
        }
    }
}

impl Outcome for Findings<'_> {
    fn state(&self) -> State {
        match self.exit {
            Exit::Done => State::Current,
            Exit::Diverged => State::Diverged,
            _ => State::Mismatched,
        }
    }

    fn proves_the_work(&self) -> bool {
        true
    }

    fn to_json(&self, url: &DatabaseUrl) -> serde_json::Value {
        let mut json = serde_json::json!(self.verdict);
        json["database"] = url.to_string().into();
        json["ok"] = (self.exit == Exit::Done).into();
        json["rolling"] = serde_json::json!(self.rolling);
        json["packages"] = serde_json::json!(self.packages);
        json["updates"] = serde_json::json!(self.updates);
        json
    }

    fn print(&self, _: &Context, url: &DatabaseUrl) -> Result<()> {
        if self.exit != Exit::Done || !self.verdict.unchecked.is_empty() {
            self.print_verdict(url, if self.is_dev { "`instep load`" } else { "`instep deploy`" });
            self.print_ending();
        }
        Ok(())
    }
}

fn print_updates(updates: &Waiting, are_ignored: bool) {
    if updates.unfinished {
        say!("{}", Waiting::UNFINISHED);
    }
    updates.pending.iter().for_each(|name| say!("an update is pending: {name}"));
    if !updates.pending.is_empty() && !are_ignored {
        say!("hint: run `instep update install`, or start anyway with --ignore-updates");
    }
}

fn print_rolling(rolling: &Rolling) {
    rolling.held.iter().for_each(|hold| say!("{}", super::node::describe(hold)));
    if !rolling.harmless.is_empty() {
        say!("ahead by harmless migrations: {}", crate::words::some_of(&rolling.harmless));
    }
    rolling.harmful.iter().for_each(|(name, harm)| say!("{name} may break this code: it {harm}"));
}

fn print(verdict: &Verification, catch_up: &str, is_dev: bool) {
    let behind = format!("the database is behind the code; {catch_up} applies these pending migrations:");
    for (names, heading) in [
        (&verdict.pending, behind.as_str()),
        (&verdict.unknown, "the database is ahead of the code; it has applied these, which the code lacks:"),
        (&verdict.edited, "these were edited after the database applied them:"),
    ] {
        if !names.is_empty() {
            say!("{heading}\n  {}", names.join("\n  "));
        }
    }
    for Mismatch { table, expected, found } in &verdict.mismatches {
        let way = if found < expected { "behind" } else { "ahead of" };
        say!("the database is {way} the code: {table} is at version {found}, and the code expects {expected}");
    }
    if let Some(crash) = &verdict.crash {
        say!("{}", crash.error());
    }
    for drift in &verdict.drift {
        say!("{} {drift} (- ledger, + database)", paint(RED.bold(), "drift:"));
        output::diff(&drift.difference.to_string());
    }
    if verdict.drift.iter().any(|drift| drift.matches_version.is_some()) {
        say!("hint: `instep repair` records the version that it matches");
    }
    if !verdict.drift.is_empty() {
        let back = if is_dev { "and `instep capture --discard` takes it back" } else { "or else take it back by hand" };
        say!("hint: `instep capture NAME` makes it a migration, {back}");
    }
}
