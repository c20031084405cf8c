//! A database URL: which engine it means, and how to show it without its password.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;
use url::Url;

use super::tool::decoded;
use crate::sql::Dialect;
use crate::words::shell_word;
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
            _ if text.is_empty() => Err(Error::input("the database URL is empty")),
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

    /// A warning for each parameter that has no effect.
    pub fn warnings(&self) -> Vec<String> {
        match self {
            Self::Sqlite(_) => Vec::new(),
            Self::Postgres(url) | Self::Mysql(url) => super::parameters::warnings(url),
        }
    }

    /// The schema other than `public` that it names in Prisma's manner.
    pub fn own_schema(&self) -> Option<String> {
        let Self::Postgres(url) = self else { return None };
        let (_, name) = url.query_pairs().find(|(key, _)| key == "schema")?;
        Some(name.into_owned()).filter(|name| !name.is_empty() && name != "public")
    }

    /// The search path that it gives, with the name of the parameter, unless that is only `public`.
    pub(super) fn search_path(&self) -> Option<(String, String)> {
        let Self::Postgres(url) = self else { return None };
        let found = url.query_pairs().into_owned().find(|(key, _)| key == "schema" || key == "search_path");
        found.filter(|(_, path)| !path.is_empty() && path != "public")
    }

    /// This database's name with the address and role of `server`, if that is of the same engine.
    pub(super) fn on_server_of(&self, server: &Self) -> Self {
        let mut moved = server.clone();
        match (&mut moved, self) {
            (Self::Postgres(moved), Self::Postgres(own)) | (Self::Mysql(moved), Self::Mysql(own)) => {
                moved.set_path(own.path());
                let paths = own.query_pairs().filter(|(key, _)| key == "schema" || key == "search_path");
                moved.query_pairs_mut().extend_pairs(paths);
            }
            _ => return self.clone(),
        }
        moved
    }

    /// A shell command that drops it. It holds no password.
    pub fn drop_command(&self) -> String {
        let url = match self {
            Self::Sqlite(path) => return format!("rm {}", shell_word(&path.to_string_lossy())),
            Self::Postgres(url) | Self::Mysql(url) => url,
        };

        let option = |name: &str| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
        let address = [
            ("host", option("host").or(url.host_str().map(decoded))),
            ("port", url.port().map(|port| port.to_string())),
            ("socket", option("socket")),
            ("user", option("user").or(Some(decoded(url.username())))),
        ];
        let given = address.into_iter().filter_map(|(name, value)| Some((name, value.filter(|it| !it.is_empty())?)));
        let flags: String = given.map(|(name, value)| format!(" --{name}={}", shell_word(&value))).collect();
        let name = shell_word(&decoded(url.path().trim_start_matches('/')));
        match self {
            Self::Mysql(_) => format!("mariadb-admin{flags}{} drop {name}", url.password().map_or("", |_| " -p")),
            _ => format!("dropdb{flags} {name}"),
        }
    }

    /// Whether it is a file, a socket or a loopback address. Decided without a look-up.
    pub fn is_local(&self) -> bool {
        let (Self::Postgres(url) | Self::Mysql(url)) = self else { return true };
        let mut hosts: Vec<String> = url
            .query_pairs()
            .filter(|(key, _)| key == "host" || key == "hostaddr")
            .map(|(_, host)| host.into_owned())
            .chain(url.host_str().map(decoded))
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
    let url = Url::parse(&format!("{scheme}:{}", respell(rest)))
        .map_err(|cause| Error::input(format!("the database URL cannot be read: {cause}")).hint(hint))?;
    // A bare / ? or # ends the host early, and the rest of the password would be shown as a name.
    if !rest.starts_with("//") || url.path().contains('@') || url.fragment().is_some() {
        return Err(Error::input("the database URL cannot be read").hint(hint));
    }
    Ok(with_socket_as_host(url))
}

/// Rewrites the addresses that other clients take and the URL standard does not: a user with no
/// host, which goes with a socket, and the `tcp(HOST)` and `unix(PATH)` of Go's MySQL driver.
fn respell(rest: &str) -> String {
    let (head, query) = rest.split_once('?').map_or((rest, ""), |(head, query)| (head, query));
    let Some((user, place)) = head.rsplit_once('@') else { return rest.to_owned() };
    let wrapped = |kind: &str| place.strip_prefix(kind)?.split_once(')');
    match (wrapped("tcp("), wrapped("unix(")) {
        (Some((host, name)), _) => format!("{user}@{host}{name}?{query}"),
        (_, Some((socket, name))) => format!("{user}@localhost{name}?socket={socket}&{query}"),
        // A bare `@/` may as well be part of a password that should have been encoded.
        _ if place.starts_with(['/', ':']) && (query.contains("host=") || query.contains("socket=")) => {
            format!("{user}@localhost{place}?{query}")
        }
        _ => rest.to_owned(),
    }
}

/// dbmate names the folder of PostgreSQL's socket as `socket`, where libpq has `host`.
fn with_socket_as_host(mut url: Url) -> Url {
    if url.scheme() == "postgres" && url.query_pairs().any(|(key, _)| key == "socket") {
        let pairs: Vec<(String, String)> = url.query_pairs().into_owned().collect();
        let renamed = pairs.iter().map(|(key, value)| (if key == "socket" { "host" } else { key.as_str() }, value));
        url.query_pairs_mut().clear().extend_pairs(renamed);
    }
    url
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
                shown.fmt(f)?;
                // It tells one tenant from another.
                self.search_path().map_or(Ok(()), |(key, path)| write!(f, "?{key}={path}"))
            }
        }
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
