//! `instep save`.

use serde_json::json;

use crate::author::{self, Action};
use crate::cli::output::{self, GREEN, RED, YELLOW, paint, short_path};
use crate::cli::{Context, Exit};
use crate::conflict::{self, Options};
use crate::database::Database;
use crate::engine::Access;
use crate::{Result, status, sync};

/// Make the directory match the database
///
/// Writes each active migration back, byte for byte, and deletes the files of those that are not
/// active. Also stamps the migrations that are not published, and writes the schema to `schema_file`,
/// where instep.toml names one.
#[derive(clap::Args)]
pub struct Args {
    /// Also overwrite and delete files that git could not restore
    #[arg(long)]
    force: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let url = ctx.project.url()?;
    let mut settings = ctx.settings();
    // It brings back a deleted main directory, and a missing package only when that is named.
    settings.packages.get_or_insert_default().insert(ctx.project.home_package().to_owned());
    let mut database = Database::open(&url, &settings, Access::Read)?;
    status::missing_packages(&database).iter().for_each(|package| output::warn(package.absence()));
    let changes = author::save(&ctx.project, &mut database, args.force)?;
    let unsaved = sync::unsaved::names(&database);
    if !unsaved.is_empty() {
        sync::unsaved::remove_saved(&mut ctx.write_database()?, |name| unsaved.iter().any(|saved| saved == name))?;
    }
    let stamps = conflict::save_stamps(&ctx.project, &mut database, &Options::new(url.clone(), ctx.settings()))?;
    let changes: Vec<_> = changes.into_iter().map(|change| (change.path, change.action)).chain(stamps).collect();
    let dir = short_path(&ctx.project.home()?);
    if ctx.json {
        let files: Vec<_> =
            changes.iter().map(|(path, action)| json!({ "path": short_path(path), "action": action })).collect();
        output::json(&json!({ "database": url.to_string(), "dir": dir, "files": files }))?;
        return Ok(Exit::Done);
    }
    for (path, action) in &changes {
        let action = match action {
            Action::Created => paint(GREEN, "created"),
            Action::Replaced => paint(YELLOW, "replaced"),
            Action::Deleted => paint(RED, "deleted"),
        };
        say!("  {action:9}{}", short_path(path));
    }
    say!("{dir} matches {url}");
    Ok(Exit::Done)
}
