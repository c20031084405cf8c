//! A database URL, and what can be done with one before there is a connection.

use std::fmt;
use std::ops::Deref;
use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use url::Url;

use super::backup_and_swap::{Backups, CloneAndSwap, Swap, Swapped, is_kept_name};
use super::{Access, Engine, History, Options, driver, server_url, sqlite};
use crate::leftover::Leftover;
use crate::sql::Dialect;
use crate::{Error, Result};

/// Where a database is. Neither `Display` nor `Debug` shows a password.
#[derive(Clone)]
pub struct DatabaseUrl(Arc<dyn Location>);

impl DatabaseUrl {
    /// Reads a URL. A relative SQLite path starts at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or(("", text));
        let scheme = scheme.to_ascii_lowercase();
        match Dialect::ALL.into_iter().map(driver).find(|driver| driver.schemes.contains(&scheme.as_str())) {
            Some(driver) => (driver.parse_url)(rest, base),
            None if text.is_empty() => Err(Error::input("the database URL is empty")),
            None => Err(Error::input("the database URL does not start with a known scheme")
                .hint("start it with sqlite:, postgres://, postgresql://, mysql:// or mariadb://")),
        }
    }

    /// The URL of the SQLite database at an absolute path.
    pub fn of_file(path: PathBuf) -> Self {
        Self::new(sqlite::DatabaseFile(path))
    }

    pub(super) fn new(location: impl Location + 'static) -> Self {
        Self(Arc::new(location))
    }

    /// Clones the database, has the clone migrated, and swaps it in. `original` holds the run lock.
    pub fn clone_and_swap(&self, options: &Options, mut original: Box<dyn Engine>, swap: Swap) -> Result<Swapped> {
        let of_replicas = self.replica_warning(original.as_mut())?;
        let _note = Leftover::Swap { url: self.reveal() }.note();
        let mut swapped = self.swap(options, original, swap)?;
        swapped.warnings.extend(of_replicas);
        Ok(swapped)
    }

    /// The database called `name` on this server, if that is the name of one that a swap kept.
    pub fn kept_database(&self, name: &str) -> Option<Self> {
        let kept = server_url::with_database(self.server()?, name).filter(|_| is_kept_name(name))?;
        Self::parse(kept.as_str(), Path::new("")).ok()
    }
}

/// The place of one database. Each engine has it in `location.rs`. `Display` shows no password.
pub trait Location: Backups + CloneAndSwap + fmt::Display + Send + Sync + RefUnwindSafe {
    /// The SQL that its engine speaks.
    fn dialect(&self) -> Dialect;

    /// The whole URL, password included, in a form that [`DatabaseUrl::parse`] reads back.
    fn reveal(&self) -> String;

    /// The file that holds the database, when it is one.
    fn file(&self) -> Option<&Path> {
        None
    }

    /// The address of the database, when it is on a server.
    fn server(&self) -> Option<&Url> {
        None
    }

    /// Whether it is a file, a socket or a loopback address. Decided without a look-up.
    fn is_local(&self) -> bool;

    /// A warning for each parameter that has no effect.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// The schema that the URL names in Prisma's manner, unless that is the default schema.
    fn own_schema(&self) -> Option<String> {
        None
    }

    /// A shell command that drops the database. It holds no password.
    fn drop_command(&self) -> String;

    /// Connects to the database.
    fn connect(&self, options: &Options, access: Access) -> Result<Box<dyn Engine>>;

    /// Connects to where a ledger table is kept that is written during a run, and must not wait for that run.
    fn connect_node_table(&self, _table: &str, options: &Options, access: Access) -> Result<Box<dyn Engine>> {
        self.connect(options, access)
    }

    /// Deletes a node table that is kept outside the database, and says whether there was one.
    fn remove_node_table(&self, _table: &str) -> bool {
        false
    }

    /// Opens an empty throwaway database that stands in for this one. It is removed when dropped.
    fn scratch(&self, options: &Options, history: Option<&History>) -> Result<Box<dyn Engine>>;

    /// Drops the scratch database `name`, which a process that has ended made on this server.
    fn discard_scratch(&self, _options: &Options, _name: &str) -> Result<()> {
        Ok(())
    }

    /// The schemas or databases behind this URL, without those of the server or of instep, in order of name.
    fn tenants(&self, options: &Options) -> Result<Vec<Tenant>>;

    /// Whether all its tenants are in one database, so that none can be cloned by itself.
    fn tenants_share_a_database(&self) -> bool {
        false
    }
}

/// A schema or database that migrations can be deployed to.
pub struct Tenant {
    pub name: String,
    pub url: DatabaseUrl,
    /// It is served by the database's default history, which also sees every schema that has no ledger yet.
    pub has_default_history: bool,
}

impl Deref for DatabaseUrl {
    type Target = dyn Location;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl PartialEq for DatabaseUrl {
    fn eq(&self, other: &Self) -> bool {
        (self.file(), self.server()) == (other.file(), other.server())
    }
}

impl Eq for DatabaseUrl {}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
