//! `instep diff`.

use crate::Result;
use crate::cli::output::{self, BOLD, paint};
use crate::cli::{Context, Exit};
use crate::execute::Settings;
use crate::ledger::Version;
use crate::project::revision;
use crate::schema::{Catalog, Difference, Key};
use crate::scratch::Scratch;

/// Show how the schema differs between two git revisions
///
/// Each side is replayed on a scratch database. With one revision, the other side is the working
/// tree. With none, it compares HEAD with the working tree.
#[derive(clap::Args)]
pub struct Args {
    /// The older side
    #[arg(value_name = "REV", default_value = "HEAD")]
    from: String,

    /// The newer side
    #[arg(value_name = "REV")]
    to: Option<String>,
}

fn replay(ctx: &Context, revision: Option<&str>) -> Result<Vec<Version>> {
    let (set, config) = match revision {
        Some(revision) => revision::at_revision(&ctx.project, revision)?,
        None => (ctx.read_set()?, ctx.project.config.clone()),
    };
    let mut scratch = Scratch::empty(&ctx.project.url()?, &Settings { config, ..ctx.settings() })?;
    scratch.replay_set(&set).map_err(|error| error.context(revision.unwrap_or("the working tree")))?;
    scratch.versions()
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let (from, to) = match args.from.split_once("..").filter(|_| args.to.is_none()) {
        Some((from, to)) => (from, Some(if to.is_empty() { "HEAD" } else { to })),
        None => (args.from.as_str(), args.to.as_deref()),
    };
    let sides = [replay(ctx, Some(from))?, replay(ctx, to)?];
    let [before, after] =
        sides.each_ref().map(|side| side.iter().map(|version| version.object.clone()).collect::<Catalog>());
    let numbers =
        |key: &Key| sides.each_ref().map(|side| side.iter().find(|it| it.object.key == *key).map_or(0, |it| it.number));
    let differences = Difference::between(&before, &after);
    if ctx.json {
        let entries = differences.iter().map(|Difference { key, before, after }| {
            let [from, to] = numbers(key);
            serde_json::json!({ "name": key.to_string(), "kind": key.kind, "from": from, "to": to, "before": before, "after": after })
        });
        return output::json(&entries.collect::<Vec<_>>()).map(|()| Exit::Done);
    }
    for (place, difference) in differences.iter().enumerate() {
        let (key, [from, to]) = (&difference.key, numbers(&difference.key));
        say!(
            "{}{}",
            if place == 0 { "" } else { "\n" },
            paint(BOLD, format!("{} {key}: version {from} -> {to}", key.kind))
        );
        output::diff(&difference.to_string());
    }
    if differences.is_empty() {
        note!("the schemas are the same");
    }
    Ok(Exit::Done)
}
