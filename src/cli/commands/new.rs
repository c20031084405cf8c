//! `instep new`.

use serde_json::json;

use crate::cli::{Context, Exit, output};
use crate::{Result, author};

/// Start a SQL migration in the directory's own layout
///
/// Its name sorts after every migration that is there. The paths of its files are printed one to a
/// line, the up first. A down is optional.
#[derive(clap::Args)]
pub struct Args {
    /// What the migration does, such as add_reviews
    #[arg(required = true, value_name = "NAME")]
    words: Vec<String>,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let (name, paths) = author::new(&ctx.project, &args.words.join(" "))?;
    let paths: Vec<String> = paths.iter().map(|path| output::short_path(path)).collect();
    if ctx.json {
        output::json(&json!({ "name": name, "files": paths }))?;
    } else {
        say!("{}", paths.join("\n"));
    }
    Ok(Exit::Done)
}
