//! Which database a command means.

use std::env;
use std::path::Path;

use super::worktree::PLACEHOLDER;
use super::{Project, dotenv};
use crate::engine::DatabaseUrl;
use crate::git::resolve;
use crate::{Error, Result};

const VARIABLE: &str = "DATABASE_URL";
const SCRATCH_VARIABLE: &str = "INSTEP_SCRATCH_URL";
const DEFAULT_FILE: &str = "dev.db";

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

impl Project {
    /// The first of `--database-url`, `DATABASE_URL`, the pinned URL, `DATABASE_URL` in `.env`, and
    /// `dev.db`. Except on the command line, a relative SQLite path starts at the project's root.
    pub fn url(&self) -> Result<DatabaseUrl> {
        let url = self.chosen_url()?.unwrap_or_else(|| {
            let file = self.root.join(DEFAULT_FILE);
            // A read-only checkout must still be able to look at its database.
            let _ = self.hide_from_git(&file);
            DatabaseUrl::Sqlite(file)
        });
        match self.given_scratch_url.as_ref().filter(|scratch| scratch.dialect() != url.dialect()) {
            Some(scratch) => Err(Error::input(format!("the scratch URL {scratch} is not of the same engine as {url}"))
                .hint("name both on one engine, with --database-url and --scratch-url")),
            None => Ok(url),
        }
    }

    /// The database that the user has named or pinned. `None` means that [`Project::url`] falls back to `dev.db`.
    pub fn chosen_url(&self) -> Result<Option<DatabaseUrl>> {
        self.named_url(&self.worktree_name())?.map_or_else(|| self.pinned_url(), |url| Ok(Some(url)))
    }

    /// Whether the command line or the environment names a scratch URL.
    pub fn is_scratch_url_given(&self) -> bool {
        self.given_scratch_url.is_some()
    }

    /// The scratch URL that is given, or else the pinned one.
    pub fn scratch_url(&self) -> Option<DatabaseUrl> {
        let pinned = || DatabaseUrl::parse(self.pin.as_ref()?.scratch_url.as_ref()?, &self.root).ok();
        self.given_scratch_url.clone().or_else(pinned)
    }

    /// As [`Project::url`], and has git ignore what a run puts beside a SQLite file: instep's own files, which a
    /// kill leaves behind, and the databases that `deploy --clone` keeps. The file itself may be meant for git.
    pub fn url_to_write(&self) -> Result<DatabaseUrl> {
        let url = self.url()?;
        if let Some((git, file)) = self.repository().zip(url.file().map(resolve)) {
            // A read-only checkout must still be able to deploy.
            let _ = git.exclude(&file, &["-instep-*"]);
            let _ = git.exclude(&file.with_extension(""), &[&format!("_old_{}*", "[0-9]".repeat(14))]);
        }
        Ok(url)
    }

    /// The database that the user names, where that comes before the pin, for the worktree called `worktree`.
    fn named_url(&self, worktree: &str) -> Result<Option<DatabaseUrl>> {
        if let Some((text, cwd)) = &self.given {
            return DatabaseUrl::parse(&text.replace(PLACEHOLDER, worktree), cwd).map(Some);
        }
        let (text, source) = match variable(VARIABLE)? {
            None if self.pin.is_some() => return Ok(None),
            None => (dotenv::read(&self.root.join(".env"), VARIABLE)?, ".env"),
            text => (text, VARIABLE),
        };
        // An unset secret expands to nothing, and the next choice would be another database.
        if text.as_ref().is_some_and(|text| text.trim().is_empty()) {
            let place = if source == VARIABLE { "" } else { " in .env" };
            return Err(Error::input(format!("{VARIABLE} is empty{place}"))
                .hint("set it to the database's URL, remove it, or pass --database-url"));
        }
        let url = text.map(|text| self.parse_shared(text.replace(PLACEHOLDER, worktree).trim()));
        url.transpose().map_err(|error| error.context(source))
    }

    /// Reads a URL that is there for another tool too. Prisma and Diesel have their own ways to name a SQLite file.
    fn parse_shared(&self, text: &str) -> Result<DatabaseUrl> {
        let is_file = |ending: &&str| text.to_ascii_lowercase().ends_with(ending);
        let is_path = !text.contains(':') && [".db", ".sqlite", ".sqlite3"].iter().any(is_file);
        let Some(path) = text.strip_prefix("file:").or(Some(text).filter(|_| is_path)) else {
            return DatabaseUrl::parse(text, &self.root);
        };
        let from = |base: &Path| DatabaseUrl::parse(&format!("sqlite:{path}"), base);
        // A path starts at Prisma's schema, or at its config file where it has one.
        let prisma = self.root.join("prisma");
        let (beside_schema, is_old) = (from(&prisma)?, !self.root.join("prisma.config.ts").exists());
        let is_there = beside_schema.file().is_some_and(Path::exists);
        if is_there || !is_path && is_old && prisma.is_dir() { Ok(beside_schema) } else { from(&self.root) }
    }

    /// The form of `url` with `{worktree}` in it, if it was given or pinned so.
    pub(super) fn template_of(&self, url: &DatabaseUrl) -> Result<Option<String>> {
        // Braces do not survive the parsing of a URL, so a plain word stands in.
        const WORD: &str = "instepworktreename";
        let named = self.named_url(WORD)?.map(|url| self.portable(&url)).filter(|text| text.contains(WORD));
        let pinned = self.pin.as_ref().filter(|_| self.is_pinned(url)).and_then(|pin| pin.template.clone());
        Ok(named.map(|text| text.replace(WORD, PLACEHOLDER)).or(pinned))
    }

    /// The database that `init` pinned, which is the only one that hooks touch.
    pub fn pinned_url(&self) -> Result<Option<DatabaseUrl>> {
        self.pin.as_ref().map(|pin| DatabaseUrl::parse(&pin.url, &self.root)).transpose()
    }

    /// Whether this is the database that `init` pinned.
    pub fn is_pinned(&self, url: &DatabaseUrl) -> bool {
        let Ok(Some(pinned)) = self.pinned_url() else { return false };
        // `init` pinned the real path, so a link that is there now came later, perhaps with a branch.
        url.file().map(resolve).map_or(pinned == *url, |file| pinned.file() == Some(&file) && !file.is_symlink())
    }

    /// Has git ignore a SQLite file, and the journal, log and lock beside it.
    pub(super) fn hide_from_git(&self, file: &Path) -> Result<()> {
        self.repository().map_or(Ok(()), |repository| repository.exclude(file, &["", "-*"]))
    }
}
