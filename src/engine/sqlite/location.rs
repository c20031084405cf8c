//! The URL of a SQLite database: the absolute path of its file.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use percent_encoding::percent_decode_str;

use super::file::beside;
use super::session::open;
use crate::engine::url::{Location, Tenant};
use crate::engine::{Access, DatabaseUrl, Engine, History, Options};
use crate::sql::Dialect;
use crate::words::shell_word;
use crate::{Error, ErrorKind, Result};

pub(in crate::engine) struct DatabaseFile(pub PathBuf);

pub(super) fn parse(rest: &str, base: &Path) -> Result<DatabaseUrl> {
    let path = rest.strip_prefix("//").unwrap_or(rest);
    let path = percent_decode_str(path.split('?').next().unwrap_or(path)).decode_utf8_lossy();
    if path.is_empty() || path == ":memory:" {
        return Err(Error::input("the SQLite URL names no file").hint("write it as sqlite:dev.db"));
    }
    Ok(DatabaseUrl::of_file(base.join(path.as_ref()).components().collect()))
}

impl DatabaseFile {
    /// A file has one writer at a time, so each node table gets a file of its own beside the database.
    fn node_file(&self, table: &str) -> PathBuf {
        beside(self.0.canonicalize().as_ref().unwrap_or(&self.0), &format!("-instep-{table}"))
    }
}

impl Location for DatabaseFile {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn reveal(&self) -> String {
        format!("sqlite://{}", self.0.to_string_lossy().replace('%', "%25").replace('?', "%3F"))
    }

    fn file(&self) -> Option<&Path> {
        Some(&self.0)
    }

    fn is_local(&self) -> bool {
        true
    }

    fn drop_command(&self) -> String {
        format!("rm {}", shell_word(&self.0.to_string_lossy()))
    }

    fn connect(&self, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
        Ok(Box::new(open::open(&self.0, options, access)?))
    }

    fn connect_node_table(&self, table: &str, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
        let access = if access == Access::Read { access } else { Access::Create };
        let mut engine = Self(self.node_file(table)).connect(options, access)?;
        // What it holds is about processes of this machine, and is worth nothing after a power cut.
        engine.query("PRAGMA synchronous = OFF", &[])?;
        Ok(engine)
    }

    fn remove_node_table(&self, table: &str) -> bool {
        let file = self.node_file(table);
        fs::remove_file(&file).inspect(|()| drop(fs::remove_file(beside(&file, "-journal")))).is_ok()
    }

    /// It is confined, and has no name in the file system, so a kill leaves nothing.
    fn scratch(&self, options: &Options, _: Option<&History>) -> Result<Box<dyn Engine>> {
        Ok(Box::new(open::anonymous(options)?))
    }

    fn tenants(&self, _: &Options) -> Result<Vec<Tenant>> {
        Err(Error::new(ErrorKind::Usage, format!("{self} is a SQLite file, which has no schemas"))
            .hint("list one sqlite: URL a line in a file, and name that file with --targets"))
    }
}

impl fmt::Display for DatabaseFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let here = std::env::current_dir().unwrap_or_default();
        self.0.strip_prefix(here).unwrap_or(&self.0).display().fmt(f)
    }
}
