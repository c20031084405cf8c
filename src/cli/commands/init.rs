//! `instep init`.

use std::fs;

use crate::cli::context::settings_of;
use crate::cli::output::{self, short_path};
use crate::cli::{Context, Exit, exit, report};
use crate::companion::{Choice, Tool};
use crate::database::{Database, mark};
use crate::engine::Access;
use crate::git::resolve;
use crate::hooks::{self, HooksFolder, skip};
use crate::migration::{Layout, Set};
use crate::plan::LoadOptions;
use crate::project::database::copy_from;
use crate::project::{current_dir, find};
use crate::scratch::Scratch;
use crate::words::some_of;
use crate::{Error, Result, sync};

/// Pin and mark the dev database, install the hooks, and load
///
/// From then on the database follows the branch. A database or migrations directory that is missing
/// is created. What sqlx, Diesel, dbmate, goose, golang-migrate, Flyway or Prisma has applied is
/// adopted, and that tool's ledger is kept true. No tracked file changes, and running it again is safe.
#[derive(clap::Args)]
pub struct Args {
    /// Take the database for development though it is on another host, was deployed to, or belongs
    /// to another worktree
    #[arg(long)]
    dev: bool,

    /// Keep this tool's ledger true, and create it if the database has none: sqlx, diesel, dbmate,
    /// goose, golang-migrate, flyway or prisma. TOOL:TABLE names a table other than the usual one
    #[arg(long, value_name = "TOOL", value_parser = companion)]
    companion: Option<String>,
}

pub fn run(mut ctx: Context, args: &Args) -> Result<Exit> {
    let mut done = Vec::new();
    let origin = ctx.project.origin()?;
    if let Some(origin) = &origin {
        ctx.project.inherit(origin)?;
    }
    if find::settle_dir(&mut ctx.project, &resolve(&current_dir()?))? && !ctx.json {
        say!("found the migrations in {}", short_path(&ctx.project.dir));
    }
    ctx.project.config.companion = args.companion.clone().or(ctx.project.config.companion.take());
    let url = ctx.project.url()?;
    if !url.is_local() && !args.dev {
        return Err(Error::refused(format!("{url} is not on this machine, so it may be shared"))
            .detail("A dev database is changed by every branch switch. Nothing was changed.")
            .hint("if it is yours alone, run `instep init --dev`; otherwise migrate it with `instep deploy`"));
    }
    // The pin keeps the scratch URL, so it has to work.
    if ctx.project.is_scratch_url_given() {
        Scratch::empty(&url, &ctx.settings()).map_err(|error| error.context("--scratch-url"))?;
    }
    let dir = ctx.project.dir.clone();
    let set = if ctx.project.has_directory() { ctx.read_set()? } else { Set::default() };
    let tree = skip::clean_tree(&ctx.project, &set)?;
    if let (Some(origin), true) = (&origin, ctx.project.is_per_worktree(&url)?) {
        done.extend(copy_from(origin, &url, [&settings_of(origin), &ctx.settings()])?);
    }
    let mut database = Database::open(&url, &ctx.settings(), Access::Create)?;
    if !dir.exists() && !database.records().active().is_empty() {
        return Err(Error::refused(format!("{url} has migrations, and there is no directory at {}", dir.display()))
            .hint("name the directory with --migration-dir, or write it from the database with `instep save`"));
    }
    let adopted = sync::adopt(&mut database, &set)?;
    let adopted = sync::adopt_genesis(&mut database, &set)?.unwrap_or_default().after(adopted);
    mark::mark_dev(&mut database, args.dev)?;

    done.push(format!("pinned {url} as the dev database"));
    if !dir.exists() {
        fs::create_dir_all(&dir).map_err(|cause| Error::io("create", &dir, cause))?;
        done.push(format!("created {}; `instep new NAME` starts a migration there", short_path(&dir)));
    }
    ctx.project.set_pin(&url, args.companion.as_deref())?;
    done.extend(install_hooks(&ctx));
    if !ctx.json {
        say!("{}", done.join("\n"));
    }

    let report = sync::load(&mut database, &set, &LoadOptions::default())?.after(adopted);
    skip::remember_sync(&ctx.project, tree);
    report::print(&ctx, &url, &report)?;
    advise(&ctx, &mut database, &set)?;
    Ok(Exit::Done)
}

fn companion(text: &str) -> Result<String> {
    text.parse::<Choice>().map(|_| text.to_owned())
}

/// Says what the user would otherwise run into later.
fn advise(ctx: &Context, database: &mut Database, set: &Set) -> Result<()> {
    let layout = set.migrations.iter().map(|migration| migration.layout).find(|layout| *layout != Layout::Json);
    let programs = if layout == Some(Layout::Flyway) { find::program_steps(&ctx.project)? } else { Vec::new() };
    if !programs.is_empty() {
        output::warn(format!("instep neither runs nor undoes migrations that are programs: {}", some_of(&programs)));
    }
    if ctx.settings().engine.scratch_url.is_none() && !database.engine.may_create_databases()? {
        output::warn(
            "this role may not create databases. Syncing works, and whatever needs a scratch database does not",
        );
        note!("hint: name an empty database that it owns, or a role that may: instep init --scratch-url URL");
    }
    match (database.ledger.companion(), layout.and_then(Tool::of_layout)) {
        _ if ctx.json => {}
        (Some(companion), _) => say!("instep keeps {companion} up to date"),
        (None, Some(tool)) => say!("to go on using {tool} beside instep, run `instep init --companion {tool}`"),
        (None, None) => {}
    }
    Ok(())
}

/// Everything else works without hooks, so what stops them is only a warning.
fn install_hooks(ctx: &Context) -> Option<String> {
    let Some(repository) = ctx.project.repository() else {
        output::warn("this is not a git repository, so there are no hooks; `instep load` syncs the database");
        return None;
    };
    let installed = HooksFolder::of(repository).and_then(|folder| {
        hooks::install(&folder, false, false, &output::warn)?;
        Ok(format!("installed the hooks in {}", short_path(&folder.path)))
    });
    let warn = |error: &Error| {
        output::warn(error.message());
        exit::explain(error);
    };
    installed.inspect_err(warn).ok()
}
