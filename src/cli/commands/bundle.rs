//! `instep bundle`.

use std::path::PathBuf;

use crate::bundle::{PackOptions, Site, pack};
use crate::cli::{Context, Exit, output};
use crate::migration::decode;
use crate::project::current_dir;
use crate::words::{bytes, count};
use crate::{Error, Result};

/// Write an update bundle for sites that have no git
///
/// The zip holds a manifest, all migrations with their stamps, instep.toml, and the files that
/// --include names. A site takes it with `instep update install`.
#[derive(clap::Args)]
pub struct Args {
    /// The zip to write
    file: PathBuf,

    /// A text file that says what is new
    #[arg(long, value_name = "FILE")]
    notes: Option<PathBuf>,

    /// A file or folder of the application to ship too. May be repeated
    #[arg(long, value_name = "PATH")]
    include: Vec<PathBuf>,

    /// The bundle's version [default: the highest migration]
    #[arg(long)]
    version: Option<String>,

    /// List the bundle in this JSON index, which `instep update check` reads
    #[arg(long, value_name = "FILE")]
    index: Option<PathBuf>,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let here = current_dir()?;
    let notes = args.notes.as_ref().map(|path| {
        decode(&path.to_string_lossy(), &std::fs::read(path).map_err(|cause| Error::io("read", path, cause))?)
    });
    let options = PackOptions {
        version: args.version.clone(),
        notes: notes.transpose()?.unwrap_or_default(),
        include: args.include.iter().map(|path| here.join(path)).collect(),
        index: args.index.as_ref().map(|path| here.join(path)),
    };
    let site = Site::new(&ctx.project, ctx.settings())?;
    let packed = pack(&site, &ctx.read_set()?, &here.join(&args.file), &options)?;
    if ctx.json {
        let mut json = serde_json::json!(packed);
        json["file"] = args.file.to_string_lossy().into();
        return output::json(&json).map(|()| Exit::Done);
    }
    say!("wrote {} ({})", args.file.display(), bytes(packed.content.size));
    say!("  version {}", packed.release.version);
    say!(
        "  {}, {}",
        count(packed.migrations as u64, "migration"),
        count(packed.files.len() as u64, "application file")
    );
    say!("  sha256 {}", packed.content.sha256);
    if let Some(index) = &args.index {
        say!("listed in {}", index.display());
    }
    Ok(Exit::Done)
}
