//! `instep schema`.

use serde_json::{Value, json};

use crate::cli::{Context, Exit, output};
use crate::ledger::Version;
use crate::schema::{Catalog, Kind, Outline, without_public};
use crate::{Error, Result};

/// Print each table's dump with its version
///
/// Views, routines and types follow. These are the ledger's dumps: `verify` compares the database with them.
#[derive(clap::Args)]
pub struct Args {
    /// Only this table or object, with the migration behind each of its versions
    table: Option<String>,

    /// Print the dump of each earlier version too
    #[arg(long, requires = "table")]
    history: bool,

    /// Draw the tables and their relationships as a Mermaid diagram
    #[arg(long, conflicts_with = "history")]
    mermaid: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let mut database = ctx.read_database()?;
    let mut versions = database.versions()?;
    let catalog: Catalog = versions.iter().map(|version| version.object.clone()).collect();
    let naming = ctx.settings().naming(database.dialect());
    let outline = Outline::of(&catalog, &naming);
    let mut history = Vec::new();
    if let Some(name) = &args.table {
        let key = naming.key_of(name);
        versions = named(versions, &catalog.get(&key).map_or_else(|| name.clone(), |_| key.to_string()))?;
        for (migration, effect) in database.history()? {
            let is_active = database.records().is_active(&migration);
            let ours = effect
                .transitions
                .into_iter()
                .filter(|it| is_active && versions.iter().any(|v| v.object.key == it.key));
            history
                .extend(ours.filter_map(|it| Some((migration.clone(), Version { number: it.to, object: it.after? }))));
        }
    }
    if args.mermaid {
        let diagram = outline.mermaid(|key| versions.iter().any(|version| version.object.key == *key));
        if ctx.json {
            output::json(&json!({ "mermaid": diagram }))?;
        } else {
            say!("{diagram}");
        }
        return Ok(Exit::Done);
    }
    if ctx.json {
        let entry = |version: &Version| -> Value {
            let key = &version.object.key;
            let mut entry = json!({ "name": key.to_string(), "kind": key.kind, "version": version.number, "dump": version.object.dump() });
            entry["display"] = json!(version.object.metadata.display);
            if key.kind == Kind::Table {
                for (field, value) in outline.json(&version.object).as_object().into_iter().flatten() {
                    entry[field] = value.clone();
                }
            }
            if args.table.is_some() {
                let past = history.iter().filter(|(_, past)| past.object.key == *key);
                entry["versions"] = past
                    .map(|(by, past)| json!({ "version": past.number, "migration": by, "dump": past.object.dump() }))
                    .collect();
            }
            entry
        };
        let (tables, others): (Vec<_>, Vec<_>) =
            versions.iter().partition(|version| version.object.key.kind == Kind::Table);
        let [tables, others] = [tables, others].map(|list| list.into_iter().map(entry).collect::<Vec<_>>());
        return output::json(&json!({ "tables": tables, "objects": others })).map(|()| Exit::Done);
    }
    let mut blocks: Vec<String> = Vec::new();
    if args.history {
        blocks
            .extend(history.iter().map(|(by, version)| version.to_string().replacen('\n', &format!(", by {by}\n"), 1)));
    } else {
        blocks.extend(versions.iter().map(Version::to_string));
        let lines: String =
            history.iter().map(|(by, version)| format!("-- version {}: {by}\n", version.number)).collect();
        blocks.extend((!lines.is_empty()).then_some(lines));
    }
    if blocks.is_empty() {
        note!("{} has no recorded tables yet", database.url());
    } else {
        say!("{}", blocks.join("\n").trim_end());
    }
    Ok(Exit::Done)
}

fn named(mut versions: Vec<Version>, name: &str) -> Result<Vec<Version>> {
    let names: Vec<String> = versions.iter().map(|version| version.object.key.to_string()).collect();
    let name = without_public(name);
    let is_exact = names.iter().any(|known| known == name);
    versions.retain(
        |Version { object, .. }| {
            if is_exact { object.key.to_string() == name } else { object.key.name.eq_ignore_ascii_case(name) }
        },
    );
    if !versions.is_empty() {
        return Ok(versions);
    }
    let error = Error::input(format!("there is no table named {name}, so it is at version 0"));
    Err(error.hint("`instep schema` prints all there are").suggest(name, names.iter().map(String::as_str)))
}
