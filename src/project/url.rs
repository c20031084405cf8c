//! Which database a command means.

use std::path::Path;
use std::{env, fs};

use super::Project;
use super::worktree::PLACEHOLDER;
use crate::engine::DatabaseUrl;
use crate::git::resolve;
use crate::{Error, Result, migration};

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
            None => (read_dotenv(&self.root.join(".env"))?, ".env"),
            text => (text, VARIABLE),
        };
        let url = text.map(|text| self.parse_shared(text.replace(PLACEHOLDER, worktree).trim()));
        url.transpose().map_err(|error| error.context(source))
    }

    /// Reads a URL that is there for another tool too. Prisma and Diesel have their own ways to name a SQLite file.
    fn parse_shared(&self, text: &str) -> Result<DatabaseUrl> {
        let is_path = !text.contains(':') && [".db", ".sqlite", ".sqlite3"].iter().any(|ending| text.ends_with(ending));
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

fn read_dotenv(path: &Path) -> Result<Option<String>> {
    // A Python environment is often a folder of this name.
    if !path.is_file() {
        return Ok(None);
    }
    let bytes = fs::read(path).map_err(|cause| Error::io("read", path, cause))?;
    let text = migration::decode(&path.to_string_lossy(), &bytes)?;
    find_url(&text).map_err(|error| error.context(path.display()))
}

/// Every tool has its own dialect of `.env`, so only a fault in the line that matters is an error.
fn find_url(text: &str) -> Result<Option<String>> {
    let pairs = dotenvy::from_read_iter(text.as_bytes()).flatten();
    let found = pairs.filter(|(name, _)| name == VARIABLE).map(|(_, value)| value).last();
    let assigns =
        |line: &str| line.split('=').next().is_some_and(|name| name.trim().trim_start_matches("export ") == VARIABLE);
    if found.is_none() && text.lines().any(assigns) {
        return Err(Error::input(format!("{VARIABLE} cannot be read"))
            .hint("put its value in single quotes, and close every quote above it"));
    }
    Ok(found.filter(|value| !value.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::find_url;

    #[test]
    fn reads_the_url_past_lines_of_other_dialects() {
        let text = "NAME=two words\r\n# DATABASE_URL=no\r\nAPP_DB_FILE=a.db\r\nexport DATABASE_URL=\"sqlite:${APP_DB_FILE}\"\r\n";
        assert_eq!(find_url(text).unwrap().as_deref(), Some("sqlite:a.db"));
        assert_eq!(find_url("OTHER_DATABASE_URL=x\nDATABASE_URL=\n").unwrap(), None);
    }

    #[test]
    fn an_unreadable_url_is_an_error_that_does_not_quote_it() {
        let error = find_url("DATABASE_URL=\"postgres://me:secret@localhost/app\n").unwrap_err();
        assert!(!error.to_string().contains("secret"));
    }
}
