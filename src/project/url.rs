//! The database URLs that flags, the environment and `.env` name.

use std::env;
use std::path::Path;

use super::dotenv;
use super::worktree::PLACEHOLDER;
use crate::engine::DatabaseUrl;
use crate::{Error, Result};

const VARIABLE: &str = "DATABASE_URL";
const SCRATCH_VARIABLE: &str = "INSTEP_SCRATCH_URL";

/// Whether `--database-url` or its variable names the database, so that the pin does not count.
pub(super) fn is_given(flag: Option<&str>) -> bool {
    flag.is_some() || env::var_os(VARIABLE).is_some()
}

/// The scratch URL that `--scratch-url` or its variable names.
pub(super) fn given_scratch_url(flag: Option<&str>, cwd: &Path) -> Result<Option<DatabaseUrl>> {
    let (text, source) = match flag {
        Some(text) => (Some(text.to_owned()), "--scratch-url"),
        None => (variable(SCRATCH_VARIABLE)?.filter(|text| !text.trim().is_empty()), SCRATCH_VARIABLE),
    };
    text.map(|text| DatabaseUrl::parse(&text, cwd).map_err(|error| error.context(source))).transpose()
}

/// The value of an environment variable, if it is set.
fn variable(name: &str) -> Result<Option<String>> {
    let text = env::var_os(name).map(|value| value.into_string());
    text.transpose().map_err(|_| Error::input(format!("{name} is not UTF-8")))
}

/// Reads a URL that is there for another tool too. Prisma and Diesel have their own ways to name a SQLite file.
fn parse_shared(root: &Path, text: &str) -> Result<DatabaseUrl> {
    let is_file = |ending: &&str| text.to_ascii_lowercase().ends_with(ending);
    let is_path = !text.contains(':') && [".db", ".sqlite", ".sqlite3"].iter().any(is_file);
    let Some(path) = text.strip_prefix("file:").or(Some(text).filter(|_| is_path)) else {
        return DatabaseUrl::parse(text, root);
    };
    let from = |base: &Path| DatabaseUrl::parse(&format!("sqlite:{path}"), base);
    // A path starts at Prisma's schema, or at its config file where it has one.
    let prisma = root.join("prisma");
    let (beside_schema, is_old) = (from(&prisma)?, !root.join("prisma.config.ts").exists());
    let is_there = beside_schema.file().is_some_and(Path::exists);
    if is_there || !is_path && is_old && prisma.is_dir() { Ok(beside_schema) } else { from(root) }
}

/// The database that `DATABASE_URL` names for the worktree called `worktree`. `.env` counts only without a pin.
pub(super) fn from_environment(root: &Path, has_pin: bool, worktree: &str) -> Result<Option<DatabaseUrl>> {
    let (text, source) = match variable(VARIABLE)? {
        None if has_pin => return Ok(None),
        None => (dotenv::read(&root.join(".env"), VARIABLE)?, ".env"),
        text => (text, VARIABLE),
    };
    // An unset secret expands to nothing, and the next choice would be another database.
    if text.as_ref().is_some_and(|text| text.trim().is_empty()) {
        let place = if source == VARIABLE { "" } else { " in .env" };
        return Err(Error::input(format!("{VARIABLE} is empty{place}"))
            .hint("set it to the database's URL, remove it, or pass --database-url"));
    }
    let url = text.map(|text| parse_shared(root, text.replace(PLACEHOLDER, worktree).trim()));
    url.transpose().map_err(|error| error.context(source))
}
