//! The parameters of a server's URL, and which of them instep knows.

use std::fmt;
use std::time::Duration;

use url::Url;

use super::tls::{self, fold};
use crate::words::nearest;

/// What instep or sqlx reads, in just this spelling.
const POSTGRES: [&str; 9] =
    ["host", "hostaddr", "port", "dbname", "user", "password", "options", "search_path", "schema"];
const MYSQL: [&str; 2] = ["socket", "tls-sni-servername"];
const CONNECT_TIMEOUT: &str = "connect_timeout";

/// What tunes another driver's pool or the way that it converts values, as [`fold`] spells it.
#[rustfmt::skip]
const OF_OTHER_CLIENTS: [&str; 22] = [
    "applicationname", "charset", "clientencoding", "collation", "connectionlimit", "interpolateparams", "keepalives",
    "keepalivesidle", "loc", "maxidleconnectionlifetime", "multiplestatements", "multistatements", "parsetime",
    "pgbouncer", "pool", "poolmaxconns", "poolminconns", "pooltimeout", "sockettimeout", "statementcachecapacity",
    "statementcachesize", "uselibpqcompat",
];

/// One parameter. `Display` names it, and shows nothing that may be part of a password.
pub(super) struct Parameter {
    pub name: String,
    pub value: String,
    /// A bare `&` in a password makes the rest of it look like a parameter.
    follows_password: bool,
}

impl fmt::Display for Parameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_word = self.name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        match (self.follows_password, is_word) {
            (true, _) => f.write_str("a parameter after the URL's password"),
            (false, false) => f.write_str("a parameter of the URL"),
            (false, true) => write!(f, "the URL's parameter {}", self.name),
        }
    }
}

/// The parameters of `url`, in order.
pub(super) fn of(url: &Url) -> impl Iterator<Item = Parameter> {
    url.query_pairs().into_owned().scan(false, |follows_password, (name, value)| {
        let parameter = Parameter { follows_password: *follows_password, name, value };
        *follows_password |= fold(&parameter.name).contains("password");
        Some(parameter)
    })
}

impl Parameter {
    fn is_for_driver(&self, url: &Url) -> bool {
        let is_postgres = url.scheme() == "postgres";
        read_by(url).contains(&self.name.as_str()) || is_postgres && self.name.starts_with("options[")
    }

    fn timeout(&self) -> Option<Duration> {
        self.value.parse().ok().filter(|_| self.name == CONNECT_TIMEOUT).map(Duration::from_secs)
    }
}

fn read_by(url: &Url) -> &'static [&'static str] {
    if url.scheme() == "postgres" { &POSTGRES } else { &MYSQL }
}

/// The URL with only the parameters that sqlx is to read. Those about TLS are set apart from it.
pub(super) fn for_driver(url: &Url) -> Url {
    let mut bare = url.clone();
    bare.query_pairs_mut()
        .clear()
        .extend_pairs(of(url).filter(|it| it.is_for_driver(url)).map(|it| (it.name, it.value)));
    bare
}

/// How long to wait for a connection: what the URL says, or else `usual`.
pub(super) fn connect_timeout(url: &Url, usual: Duration) -> Duration {
    of(url).filter_map(|parameter| parameter.timeout()).last().unwrap_or(usual)
}

/// A warning for each parameter that has no effect, unless it is known to be meant for another client.
pub(super) fn warnings(url: &Url) -> Vec<String> {
    let is_known = |it: &Parameter| {
        it.is_for_driver(url)
            || it.timeout().is_some()
            || tls::reads(&it.name, &it.value)
            || OF_OTHER_CLIENTS.contains(&fold(&it.name).as_str())
    };
    let warning = |it: Parameter| {
        let known = read_by(url).iter().copied().chain([CONNECT_TIMEOUT, "sslmode", "sslrootcert"]);
        match nearest(&it.name, known).filter(|_| !it.follows_password) {
            _ if it.name == CONNECT_TIMEOUT => format!("{it} is not a whole number of seconds, and is ignored"),
            Some(near) => format!("{it} is unknown, and is ignored; did you mean {near}?"),
            None => format!("{it} is unknown, and is ignored"),
        }
    };
    of(url).filter(|it| !is_known(it)).map(warning).collect()
}
