//! `instep capture`.

use std::io::{IsTerminal, Write};

use serde_json::json;

use crate::author::{self, Captured, Guess, Renames};
use crate::cli::{Context, Exit, output, report, written};
use crate::database::Database;
use crate::engine::Access;
use crate::schema::Difference;
use crate::words::shell_word;
use crate::{Error, Result};

/// Turn changes made by hand into a migration
///
/// Compares the database with its ledger, writes the difference as a migration with its down,
/// proves that on a scratch database, and records it as applied.
#[derive(clap::Args)]
pub struct Args {
    /// What to call it, such as add_phone
    #[arg(required_unless_present = "discard", conflicts_with = "discard")]
    name: Option<String>,

    /// A rename that was made: OLD_TABLE=NEW_TABLE, or TABLE.OLD_COLUMN=NEW_COLUMN
    #[arg(long, value_name = "OLD=NEW", value_parser = names, allow_hyphen_values = true)]
    rename: Vec<(String, String)>,

    /// Ask nothing: what --rename does not name was dropped or added
    #[arg(long)]
    no_rename: bool,

    /// Take a dev database back to its recorded schema instead. Data with no place there is shelved
    #[arg(long)]
    discard: bool,
}

fn names(text: &str) -> Result<(String, String), &'static str> {
    let names = text.split_once('=').map(|(old, new)| (old.trim().to_owned(), new.trim().to_owned()));
    names.filter(|(old, new)| !old.is_empty() && !new.is_empty()).ok_or("write two names, such as users.mail=email")
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let url = ctx.project.url()?;
    let mut database = Database::open(&url, &ctx.settings(), Access::Write)?;
    if database.is_dev() {
        ctx.project.forget_sync();
    }
    let renames =
        Renames { given: &args.rename, ask: &mut |guess| if args.no_rename { Ok(false) } else { decide(guess, args) } };
    let Some(name) = &args.name else {
        match author::discard(&mut database, renames)? {
            Some((changes, run)) => {
                let ending = format!("discarded the changes to {}", listed(&changes));
                report::print_ending(ctx, &url, &run, &ending)?;
            }
            None => report::print_ending(ctx, &url, &Default::default(), "nothing to discard")?,
        }
        return Ok(Exit::Done);
    };
    let set = ctx.read_set()?;
    if database.has_ledger() {
        author::uncaptured(&mut database)?.iter().for_each(output::warn);
    }
    let Some(Captured { migration, changes }) = author::capture(&ctx.project, &mut database, &set, name, renames)?
    else {
        if ctx.json {
            output::json(&json!({ "database": url.to_string(), "name": null, "files": [], "changes": [] }))?;
        } else {
            say!("nothing to capture: {url} is as its ledger says");
        }
        return Ok(Exit::Done);
    };
    let heading = || {
        output::heading(&url);
        changes.iter().for_each(|change| output::diff(&change.to_string()));
    };
    if written::print(ctx, &migration, json!({ "database": url.to_string(), "changes": changes }), heading)? {
        say!("recorded {} as applied", migration.name);
    }
    Ok(Exit::Done)
}

fn listed(changes: &[Difference]) -> String {
    crate::words::some_of(&changes.iter().map(|change| change.key.to_string()).collect::<Vec<_>>())
}

/// Asks on a terminal. Elsewhere it never guesses a rename, and stops where a wrong no would cost data.
fn decide(guess: &Guess, args: &Args) -> Result<bool> {
    let Guess { noun, old, new, holds_data } = guess;
    let flag = format!("--rename {}={}", shell_word(old), shell_word(new));
    let undecided = || {
        Error::refused(format!("the {noun} {old} is gone and {new} is new, which looks like a rename"))
            .nothing_changed()
            .hint(format!("add `{flag}` if it is one, or --no-rename if it is not"))
    };
    if !std::io::stdin().is_terminal() {
        // What a discard takes away goes to the shelf.
        if *holds_data && !args.discard {
            return Err(undecided());
        }
        output::warn(format!("taking {old} as dropped and {new} as added; a rename needs `{flag}`"));
        return Ok(false);
    }
    loop {
        let _ = write!(std::io::stderr(), "Was the {noun} {old} renamed to {new}? [y/n] ");
        let mut answer = String::new();
        if std::io::stdin().read_line(&mut answer).unwrap_or(0) == 0 {
            return Err(undecided());
        }
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => return Ok(true),
            "n" | "no" => return Ok(false),
            _ => {}
        }
    }
}
