//! `instep restore`.

use std::path::PathBuf;

use super::backup;
use crate::Result;
use crate::cli::output::{self, short_path};
use crate::cli::{Context, Exit};
use crate::deploy::{self, RestoreOptions};

/// Make the database what a backup holds
///
/// The backup is read to its end before anything is touched. All that the database holds is
/// replaced, the ledger included. A missing database is created.
#[derive(clap::Args)]
pub struct Args {
    /// A file, the name of one in the backup folder, or a database that `deploy --clone` kept
    backup: PathBuf,

    /// Replace a database that has tables
    #[arg(long)]
    destructive_force: bool,

    /// On MariaDB, which cannot roll a restore back, take no backup first
    #[arg(long)]
    no_backup: bool,

    #[command(flatten)]
    backup_dir: backup::Folder,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let (url, folder) = (ctx.production_url()?, args.backup_dir.to_write(ctx));
    let listed = Some(folder.join(&args.backup)).filter(|file| !args.backup.exists() && file.exists());
    let source = listed.as_ref().unwrap_or(&args.backup);
    let options =
        RestoreOptions { destructive_force: args.destructive_force, backup_dir: (!args.no_backup).then_some(folder) };
    if ctx.project.is_pinned(&url) {
        ctx.project.forget_sync();
    }
    let restored = deploy::restore(&url, source, &ctx.settings(), &options)?;
    restored.warnings.iter().for_each(output::warn);
    if ctx.json {
        output::json(&serde_json::json!({
            "database": url.to_string(),
            "restored": source.to_string_lossy(),
            "replaced": restored.replaced.as_ref().map(|file| file.to_string_lossy()),
            "warnings": restored.warnings,
        }))?;
        return Ok(Exit::Done);
    }
    output::heading(&url);
    say!("restored {}", short_path(source));
    if let Some(file) = &restored.replaced {
        say!("what it held before is in {}", short_path(file));
    }
    Ok(Exit::Done)
}
