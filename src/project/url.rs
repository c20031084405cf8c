//! Which database a command means.

use std::path::Path;
use std::{env, fs};

use super::Project;
use crate::engine::DatabaseUrl;
use crate::git::resolve;
use crate::{Error, Result, migration};

const VARIABLE: &str = "DATABASE_URL";
const DEFAULT_FILE: &str = "dev.db";

impl Project {
    /// The first of `--database-url`, `DATABASE_URL`, the pinned URL, `DATABASE_URL` in `.env`, and
    /// `dev.db`. Except on the command line, a relative SQLite path starts at the project's root.
    pub fn url(&self) -> Result<DatabaseUrl> {
        if let Some(url) = &self.given_url {
            return Ok(url.clone());
        }
        if let Some(text) = env::var(VARIABLE).ok().filter(|text| !text.trim().is_empty()) {
            return DatabaseUrl::parse(&text, &self.root).map_err(|error| error.context(VARIABLE));
        }
        if let Some(url) = self.pinned_url()? {
            return Ok(url);
        }
        if let Some(text) = read_dotenv(&self.root.join(".env"))? {
            return DatabaseUrl::parse(&text, &self.root).map_err(|error| error.context(".env"));
        }
        let file = self.root.join(DEFAULT_FILE);
        // A read-only checkout must still be able to look at its database.
        let _ = self.hide_from_git(&file);
        Ok(DatabaseUrl::Sqlite(file))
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
