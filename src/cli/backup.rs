//! `instep backup`.

use std::path::PathBuf;

use super::output::{self, short_path};
use super::{Context, Exit};
use crate::deploy;
use crate::site::BACKUPS;
use crate::{Result, words};

/// Back the database up into updates/backups/
///
/// The backup is one file in the engine's own format, with the ledger in it, that only you can
/// read. PostgreSQL needs pg_dump and pg_restore on the PATH, and MariaDB needs mariadb-dump.
#[derive(clap::Args)]
pub struct Args {}

pub fn run(ctx: &Context, _: &Args) -> Result<Exit> {
    let url = ctx.project.url()?;
    let file = deploy::backup(&url, &ctx.settings(), &folder(ctx))?;
    let size = file.metadata().map_or(0, |metadata| metadata.len());
    if ctx.json {
        output::json(
            &serde_json::json!({ "database": url.to_string(), "backup": file.to_string_lossy(), "bytes": size }),
        )?;
    } else {
        output::heading(&url);
        say!("backup: {} ({})", short_path(&file), words::bytes(size));
    }
    Ok(Exit::Done)
}

/// The project's folder for backups, which git is told to ignore.
pub fn folder(ctx: &Context) -> PathBuf {
    let folder = ctx.project.root.join(BACKUPS);
    let excluded = ctx.project.repository().zip(folder.parent()).map(|(git, updates)| git.exclude(updates, &["/"]));
    if let Some(Err(error)) = excluded {
        output::warn(format!("git will not ignore the backups: {}", error.message()));
    }
    folder
}
