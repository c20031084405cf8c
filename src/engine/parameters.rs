//! The parameters of a server's URL, and which of them instep knows.

use std::time::Duration;

use url::Url;

use super::server_url::{Parameter, fold, parameters};
use super::tls;
use crate::words::nearest;

/// How the URLs of one engine are read.
pub(super) struct UrlRules {
    /// The parameters that instep or sqlx reads, in just this spelling.
    pub parameters: &'static [&'static str],
    /// What the names of further such parameters start with.
    pub prefixes: &'static [&'static str],
    pub tls: tls::Conventions,
}

impl UrlRules {
    fn is_for_driver(&self, parameter: &Parameter) -> bool {
        self.parameters.contains(&parameter.name.as_str())
            || self.prefixes.iter().any(|it| parameter.name.starts_with(it))
    }

    /// The URL with only the parameters that sqlx is to read. Those about TLS are set apart from it.
    pub fn for_driver(&self, url: &Url) -> Url {
        let mut bare = url.clone();
        bare.query_pairs_mut()
            .clear()
            .extend_pairs(parameters(url).filter(|it| self.is_for_driver(it)).map(|it| (it.name, it.value)));
        bare
    }

    /// A warning for each parameter that has no effect, unless it is known to be meant for another client.
    pub fn warnings(&self, url: &Url) -> Vec<String> {
        let is_known = |it: &Parameter| {
            self.is_for_driver(it)
                || timeout(it).is_some()
                || tls::reads(&it.name, &it.value, &self.tls)
                || OF_OTHER_CLIENTS.contains(&fold(&it.name).as_str())
        };
        let warning = |it: Parameter| {
            let known = self.parameters.iter().copied().chain([CONNECT_TIMEOUT, "sslmode", "sslrootcert"]);
            match nearest(&it.name, known).filter(|_| !it.follows_password) {
                _ if it.name == CONNECT_TIMEOUT => format!("{it} is not a whole number of seconds, and is ignored"),
                Some(near) => format!("{it} is unknown, and is ignored; did you mean {near}?"),
                None => format!("{it} is unknown, and is ignored"),
            }
        };
        parameters(url).filter(|it| !is_known(it)).map(warning).collect()
    }
}

const CONNECT_TIMEOUT: &str = "connect_timeout";

/// What tunes another driver's pool or the way that it converts values, as [`fold`] spells it.
#[rustfmt::skip]
const OF_OTHER_CLIENTS: [&str; 22] = [
    "applicationname", "charset", "clientencoding", "collation", "connectionlimit", "interpolateparams", "keepalives",
    "keepalivesidle", "loc", "maxidleconnectionlifetime", "multiplestatements", "multistatements", "parsetime",
    "pgbouncer", "pool", "poolmaxconns", "poolminconns", "pooltimeout", "sockettimeout", "statementcachecapacity",
    "statementcachesize", "uselibpqcompat",
];

/// How long to wait for a connection: what the URL says, or else `usual`.
pub(super) fn connect_timeout(url: &Url, usual: Duration) -> Duration {
    parameters(url).filter_map(|parameter| timeout(&parameter)).last().unwrap_or(usual)
}

fn timeout(parameter: &Parameter) -> Option<Duration> {
    parameter.value.parse().ok().filter(|_| parameter.name == CONNECT_TIMEOUT).map(Duration::from_secs)
}
