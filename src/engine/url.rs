//! A database URL: which engine it means, and how to show it without its password.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use url::Url;

use crate::sql::Dialect;
use crate::{Error, Result};

/// Where a database is. Neither `Display` nor `Debug` shows a password.
#[derive(Clone, PartialEq, Eq)]
pub enum DatabaseUrl {
    /// The absolute path of a SQLite file.
    Sqlite(PathBuf),
    /// A PostgreSQL database.
    Postgres(Url),
    /// A MariaDB or MySQL database.
    Mysql(Url),
}

impl DatabaseUrl {
    /// Reads a URL. A relative SQLite path starts at `base`.
    pub fn parse(text: &str, base: &Path) -> Result<Self> {
        let text = text.trim();
        let (scheme, rest) = text.split_once(':').unwrap_or(("", text));
        match scheme.to_ascii_lowercase().as_str() {
            "sqlite" | "sqlite3" => sqlite_path(rest, base).map(Self::Sqlite),
            "postgres" | "postgresql" => server_url("postgres", rest).map(Self::Postgres),
            "mysql" | "mariadb" => server_url("mysql", rest).map(Self::Mysql),
            _ => Err(Error::input("the database URL does not start with a known scheme")
                .hint("start it with sqlite:, postgres://, postgresql://, mysql:// or mariadb://")),
        }
    }

    /// The SQL that its engine speaks.
    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Postgres(_) => Dialect::Postgres,
            Self::Mysql(_) => Dialect::Mysql,
        }
    }

    /// The whole URL, password included, in a form that [`DatabaseUrl::parse`] reads back.
    pub fn reveal(&self) -> String {
        match self {
            Self::Sqlite(path) => {
                format!("sqlite://{}", path.to_string_lossy().replace('%', "%25").replace('?', "%3F"))
            }
            Self::Postgres(url) | Self::Mysql(url) => url.to_string(),
        }
    }

    /// The file that holds the database, when it is one.
    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(path) => Some(path),
            Self::Postgres(_) | Self::Mysql(_) => None,
        }
    }

    /// Whether it is a file, a socket or a loopback address. Decided without a look-up.
    pub fn is_local(&self) -> bool {
        let (Self::Postgres(url) | Self::Mysql(url)) = self else { return true };
        let mut hosts: Vec<String> = url
            .query_pairs()
            .filter(|(key, _)| key == "host" || key == "hostaddr")
            .map(|(_, host)| host.into_owned())
            .chain(url.host_str().map(|host| percent_decode_str(host).decode_utf8_lossy().into_owned()))
            .collect();
        if hosts.is_empty() && matches!(self, Self::Postgres(_)) {
            hosts.extend(["PGHOSTADDR", "PGHOST"].iter().filter_map(|name| std::env::var(name).ok()));
        }
        hosts.iter().all(|host| {
            let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
            host.starts_with('/') || host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
        })
    }
}

fn sqlite_path(rest: &str, base: &Path) -> Result<PathBuf> {
    let path = rest.strip_prefix("//").unwrap_or(rest);
    let path = percent_decode_str(path.split('?').next().unwrap_or(path)).decode_utf8_lossy();
    if path.is_empty() || path == ":memory:" {
        return Err(Error::input("the SQLite URL names no file").hint("write it as sqlite:dev.db"));
    }
    Ok(base.join(path.as_ref()).components().collect())
}

fn server_url(scheme: &str, rest: &str) -> Result<Url> {
    let hint = "write it as SCHEME://USER:PASSWORD@HOST:PORT/NAME, with any / ? # @ in the password percent-encoded";
    let url = Url::parse(&format!("{scheme}:{rest}"))
        .map_err(|cause| Error::input(format!("the database URL cannot be read: {cause}")).hint(hint))?;
    // A bare / ? or # ends the host early, and the rest of the password would be shown as a name.
    if !rest.starts_with("//") || url.path().contains('@') || url.fragment().is_some() {
        return Err(Error::input("the database URL cannot be read").hint(hint));
    }
    Ok(url)
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => {
                let here = std::env::current_dir().unwrap_or_default();
                path.strip_prefix(here).unwrap_or(path).display().fmt(f)
            }
            Self::Postgres(url) | Self::Mysql(url) => {
                let mut shown = url.clone();
                // This fails only for a URL with no host, which has no password either.
                let _ = shown.set_password(None);
                shown.set_query(None);
                shown.fmt(f)
            }
        }
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
