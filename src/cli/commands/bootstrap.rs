//! `instep bootstrap`.

use serde_json::json;

use crate::author::{self, Bootstrapped};
use crate::cli::{Context, Exit, output, report, written};
use crate::database::Database;
use crate::engine::Access;
use crate::migration::Set;
use crate::words::count;
use crate::{Result, sync};

/// Start the history from a database that exists
///
/// Writes a genesis: one migration that builds all that the database holds, with the rows of
/// `constants` tables. It is recorded as applied, and none of your tables changes. Where the
/// directory has a genesis already, a database that matches it adopts that one.
#[derive(clap::Args)]
pub struct Args {
    /// Remove instep's ledger from the database, and leave your tables
    #[arg(long)]
    forget: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let url = ctx.project.url()?;
    let mut database = Database::open(&url, &ctx.settings(), Access::Write)?;
    if ctx.project.is_pinned(&url) {
        ctx.project.forget_sync();
    }
    if args.forget {
        return forget(ctx, &mut database);
    }
    let set = if ctx.project.dir.exists() { ctx.read_set()? } else { Set::default() };
    match author::bootstrap(&ctx.project, &mut database, &set)? {
        Bootstrapped::Adopted(adopted) => report::print_ending(ctx, &url, &adopted, "adopted")?,
        Bootstrapped::Written { genesis, tables, others, rows } => {
            let more = [(others, "other object"), (rows, "constant row")].into_iter().filter(|(number, _)| *number > 0);
            let held: Vec<String> =
                [(tables, "table")].into_iter().chain(more).map(|(n, noun)| count(n, noun)).collect();
            let facts = json!({ "database": url.to_string(), "tables": tables, "other_objects": others, "rows": rows });
            if written::print(ctx, &genesis, facts, || output::heading(&url))? {
                say!("recorded {} as applied: {}", genesis.name, held.join(", "));
                if !database.is_dev() && ctx.may_suggest_init() {
                    say!("if this is your dev database, run `instep init` next");
                }
            }
        }
    }
    Ok(Exit::Done)
}

fn forget(ctx: &Context, database: &mut Database) -> Result<Exit> {
    sync::forget(database)?;
    let url = database.url();
    if ctx.json {
        output::json(&json!({ "database": url.to_string(), "forgotten": true }))?;
    } else {
        say!("removed the ledger from {url}; its tables are as they were");
        if ctx.project.is_pinned(url) {
            say!("hooks leave it alone until `instep init`; `instep hooks uninstall` removes them");
        }
    }
    Ok(Exit::Done)
}
