//! `instep backup`.

use std::path::PathBuf;

use crate::cli::output::{self, short_path};
use crate::cli::{Context, Exit};
use crate::deploy;
use crate::git::{self, resolve};
use crate::site::BACKUPS;
use crate::{Result, words};

/// Back the database up into updates/backups/
///
/// The backup is one file in the engine's own format, with the ledger in it, that only you can
/// read. PostgreSQL needs pg_dump and pg_restore on the PATH, and MariaDB needs mariadb-dump.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    backup_dir: Folder,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let url = ctx.production_url()?;
    let folder = args.backup_dir.to_write(ctx);
    deploy::check_backup_folder(&folder)?;
    let file = deploy::backup(&url, &ctx.settings(), &folder)?;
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

// The option that says where backups are. A doc comment here would replace the help of each command that has it.
#[derive(clap::Args)]
pub struct Folder {
    /// The folder for backups [default: updates/backups in the project]
    #[arg(long, value_name = "DIR")]
    backup_dir: Option<PathBuf>,
}

impl Folder {
    pub fn path(&self, ctx: &Context) -> PathBuf {
        let given = self.backup_dir.as_ref().map(|dir| std::path::absolute(dir).unwrap_or_else(|_| dir.clone()));
        given.unwrap_or_else(|| ctx.project.root.join(BACKUPS))
    }

    /// The path, after telling git to ignore the backups there.
    pub fn to_write(&self, ctx: &Context) -> PathBuf {
        let folder = self.path(ctx);
        let Some(git) = ctx.project.repository() else { return folder };
        let excluded = match &self.backup_dir {
            None => git::exclude(git, folder.parent().unwrap_or(&folder), &["/"]),
            // The user's folder may hold other files too.
            Some(_) => {
                let real = resolve(&folder);
                let separator = if real == git.worktree() { "" } else { "/" };
                git::exclude(git, &real, &[&format!("{separator}*_{}_????????.*", "[0-9]".repeat(14))])
            }
        };
        if let Err(error) = excluded {
            output::warn(format!("git will not ignore the backups: {}", error.message()));
        }
        folder
    }
}
