//! `instep update`.

use std::fmt::Display;

use serde_json::json;

use crate::Result;
use crate::bundle::{self, InstallOptions, Installed, Preview, Progress, Site, is_sha256};
use crate::cli::output::{self, BOLD, DIM, GREEN, RED, YELLOW, paint, short_path};
use crate::cli::{Context, Exit};
use crate::execute::Action;
use crate::site::Waiting;
use crate::words::{bytes, count};

/// Look for, fetch and install update bundles
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Say what each bundle in updates/pending/ brings, and what it will do to the database
    Ls,
    /// List the bundles of an index that are newer than this site
    Check {
        /// The index, as `instep bundle --index` writes it
        url: String,
    },
    /// Download a bundle into updates/pending/
    Fetch {
        /// The bundle
        url: String,

        /// Its checksum, which `update check` and `bundle` print
        #[arg(long, value_name = "SUM", value_parser = checksum)]
        sha256: String,
    },
    /// Install the pending bundles, in version order
    ///
    /// Backs up the database and the files that will change, deploys, and puts the new files in
    /// place. After a failure the site has its old files and its old schema.
    Install {
        /// Back up all of the site's files
        #[arg(long)]
        backup_all: bool,

        /// Let the migrations drop tables and columns that hold data
        #[arg(long)]
        destructive_force: bool,

        /// Go on past drift in objects that no pending migration touches
        #[arg(long)]
        allow_drift: bool,
    },
}

fn checksum(text: &str) -> Result<String, &'static str> {
    if is_sha256(text.trim()) { Ok(text.to_owned()) } else { Err("a SHA-256 has 64 hexadecimal digits") }
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let site = Site::new(&ctx.project, ctx.settings())?;
    match &args.command {
        Command::Ls => ls(ctx, &site),
        Command::Check { url } => check(ctx, &site, url),
        Command::Fetch { url, sha256 } => fetch(ctx, &site, url, sha256),
        &Command::Install { backup_all, destructive_force, allow_drift } => {
            ctx.production_url()?;
            install(ctx, &site, &InstallOptions { backup_all, destructive_force, allow_drift })
        }
    }
    .map(|()| Exit::Done)
}

/// Prints text from a bundle or a server, without the characters that would steer a terminal.
fn say_indented(indent: usize, text: impl Display) {
    for line in text.to_string().lines() {
        say!("{:indent$}{}", "", line.replace(|c: char| c.is_control() && c != '\t', " "));
    }
}

fn ls(ctx: &Context, site: &Site) -> Result<()> {
    if Waiting::at(&ctx.project.root)?.unfinished {
        output::warn(Waiting::UNFINISHED);
    }
    let previews = bundle::preview(site)?;
    if ctx.json {
        return output::json(&previews);
    }
    previews.iter().for_each(print_preview);
    match previews.as_slice() {
        [] => say!("no update is pending"),
        all if all.iter().any(|preview| preview.problem.is_some()) => say!("not all of them can be installed"),
        all => say!("{} pending: run `instep update install`", count(all.len() as u64, "update")),
    }
    Ok(())
}

fn print_preview(preview: &Preview) {
    let version = preview.release.as_ref().map(|release| format!("   version {}", release.version));
    say!("{}{}", paint(BOLD, &preview.bundle), version.unwrap_or_default());
    preview.release.iter().for_each(|release| say_indented(2, &release.notes));
    for change in &preview.migrations {
        say!("  {} {}   {}", paint(GREEN, '+'), change.name, paint(DIM, change.changes.join(", ")));
        for hazard in preview.hazards.iter().filter(|hazard| hazard.migration == change.name) {
            say!("      {} {}", paint(YELLOW, format!("{}:", hazard.rule)), hazard.message);
        }
    }
    if preview.release.is_some() && preview.problem.is_none() {
        if preview.migrations.is_empty() {
            say!("  no change to the database");
        }
        say!("  {}", file_counts(&preview.written, &preview.removed));
    }
    preview.warnings.iter().for_each(|warning| say!("  {}", paint(YELLOW, warning)));
    if let Some(problem) = &preview.problem {
        say!("  {}", paint(RED, "cannot be installed:"));
        say_indented(4, problem);
    }
}

fn file_counts(written: &[String], removed: &[String]) -> String {
    let removed = if removed.is_empty() { String::new() } else { format!(", {} removed", removed.len()) };
    format!("{} new or changed{removed}", count(written.len() as u64, "file"))
}

fn check(ctx: &Context, site: &Site, url: &str) -> Result<()> {
    let listings = bundle::check(site, url)?;
    if ctx.json {
        return output::json(&listings);
    }
    for listing in &listings {
        say!("{} ({})", paint(BOLD, format!("version {}", listing.release.version)), bytes(listing.content.size));
        say_indented(2, &listing.release.notes);
        say!("  instep update fetch '{}' --sha256 {}", listing.url.replace('\'', "%27"), listing.content.sha256);
    }
    if listings.is_empty() {
        say!("no newer bundle");
    }
    Ok(())
}

fn fetch(ctx: &Context, site: &Site, url: &str, sha256: &str) -> Result<()> {
    let (path, release) = bundle::fetch(site, url, sha256)?;
    if ctx.json {
        let mut json = json!(release);
        json["file"] = short_path(&path).into();
        return output::json(&json);
    }
    say!("fetched version {} as {}", release.version, short_path(&path));
    say!("`instep update ls` says what it will do, and `instep update install` installs it");
    Ok(())
}

fn install(ctx: &Context, site: &Site, options: &InstallOptions) -> Result<()> {
    let mut all = Vec::new();
    bundle::install(site, options, &mut |progress| match progress {
        Progress::Installed(installed) => {
            installed.report.warnings.iter().for_each(output::warn);
            if !ctx.json {
                print_installed(site, installed);
            }
            all.push(installed.clone());
        }
        Progress::BackedOut { bundle, note } => {
            output::warn(format!("the install of {bundle} had been cut short, and is backed out"));
            note.inspect(|note| note!("  {note}"));
        }
    })?;
    if ctx.json {
        return output::json(&json!({ "database": site.url().to_string(), "installed": all }));
    }
    if all.is_empty() {
        say!("no update is pending");
    }
    Ok(())
}

fn print_installed(site: &Site, installed: &Installed) {
    say!("{} {} on {}", paint(BOLD, "instep:"), installed.bundle, site.url());
    for step in installed.report.steps.iter().filter(|step| step.action == Action::Apply) {
        say!("  {} {}", paint(GREEN, '+'), step.name);
    }
    say!("  {}", file_counts(&installed.written, &installed.removed));
    say!("  old database: {}", installed.database_backup.display());
    say!("  old files:    {}", installed.files_backup.display());
    say!("installed version {}", installed.release.version);
}
