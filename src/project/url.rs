//! Which database a command means.

use std::env;
use std::path::Path;

use super::worktree::PLACEHOLDER;
use super::{Project, dotenv};
use crate::Result;
use crate::engine::DatabaseUrl;
use crate::git::resolve;

const VARIABLE: &str = "DATABASE_URL";
const DEFAULT_FILE: &str = "dev.db";

impl Project {
    /// The first of `--database-url`, `DATABASE_URL`, the pinned URL, `DATABASE_URL` in `.env`, and
    /// `dev.db`. Except on the command line, a relative SQLite path starts at the project's root.
    pub fn url(&self) -> Result<DatabaseUrl> {
        if let Some(url) =
            self.named_url(&self.worktree_name())?.map_or_else(|| self.pinned_url(), |url| Ok(Some(url)))?
        {
            return Ok(url);
        }
        let file = self.root.join(DEFAULT_FILE);
        // A read-only checkout must still be able to look at its database.
        let _ = self.hide_from_git(&file);
        Ok(DatabaseUrl::Sqlite(file))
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
        let (text, source) = match env::var(VARIABLE).ok().filter(|text| !text.trim().is_empty()) {
            None if self.pin.is_some() => return Ok(None),
            None => (dotenv::read(&self.root.join(".env"), VARIABLE)?, ".env"),
            text => (text, VARIABLE),
        };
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
