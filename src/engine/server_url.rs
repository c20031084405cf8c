//! What the URLs of all servers have in common.

use std::fmt;

use percent_encoding::percent_decode_str;
use url::Url;

use super::Options;
use crate::words::shell_word;
use crate::{Error, Result};

/// Reads what follows the scheme of a URL, and gives it the engine's one `scheme`.
pub(super) fn parse(scheme: &str, rest: &str) -> Result<Url> {
    let hint = "write it as SCHEME://USER:PASSWORD@HOST:PORT/NAME, with any / ? # @ in the password percent-encoded";
    let url = Url::parse(&format!("{scheme}:{}", respell(rest)))
        .map_err(|cause| Error::input(format!("the database URL cannot be read: {cause}")).hint(hint))?;
    // A bare / ? or # ends the host early, and the rest of the password would be shown as a name.
    if !rest.starts_with("//") || url.path().contains('@') || url.fragment().is_some() {
        return Err(Error::input("the database URL cannot be read").hint(hint));
    }
    Ok(url)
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

/// The password of a URL. A program gets it in its environment, since anyone can read a command line.
pub(super) fn password(url: &Url) -> Option<String> {
    option(url, &["password"]).or_else(|| Some(decoded(url.password()?)))
}

/// The value of the URL's last option with one of these names.
pub(super) fn option(url: &Url, names: &[&str]) -> Option<String> {
    url.query_pairs().filter(|(name, _)| names.contains(&name.as_ref())).last().map(|(_, value)| value.into_owned())
}

pub(super) fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// The name of the database in a URL's path. It is empty if there is none.
pub(super) fn database(url: &Url) -> String {
    decoded(url.path().trim_start_matches('/'))
}

/// The URL of the database `name` on the same server.
pub(super) fn with_database(url: &Url, name: &str) -> Option<Url> {
    let mut sibling = url.clone();
    sibling.path_segments_mut().ok()?.clear().push(name);
    Some(sibling)
}

/// This database's name with the address and role of the scratch URL, if there is one of the same engine.
pub(super) fn on_scratch_server(url: &Url, options: &Options) -> Option<Url> {
    let mut moved = options.scratch_url.as_ref()?.server().filter(|server| server.scheme() == url.scheme())?.clone();
    moved.set_path(url.path());
    Some(moved)
}

/// The URL without its password and its parameters.
pub(super) fn without_secrets(url: &Url) -> Url {
    let mut shown = url.clone();
    // This fails only for a URL with no host, which has no password either.
    let _ = shown.set_password(None);
    shown.set_query(None);
    shown
}

/// The flags that send an engine's own program to the server as the URL's user, each behind a space.
pub(super) fn address_flags(url: &Url) -> String {
    let option = |name: &str| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned());
    let address = [
        ("host", option("host").or(url.host_str().map(decoded))),
        ("port", url.port().map(|port| port.to_string())),
        ("socket", option("socket")),
        ("user", option("user").or(Some(decoded(url.username())))),
    ];
    let given = address.into_iter().filter_map(|(name, value)| Some((name, value.filter(|it| !it.is_empty())?)));
    given.map(|(name, value)| format!(" --{name}={}", shell_word(&value))).collect()
}

/// Whether a URL leads to a socket or a loopback address. One without a host takes it from `host_variables`.
pub(super) fn is_local(url: &Url, host_variables: &[&str]) -> bool {
    let in_query = url.query_pairs().filter(|(key, _)| key == "host" || key == "hostaddr");
    let mut hosts: Vec<String> =
        in_query.map(|(_, host)| host.into_owned()).chain(url.host_str().map(decoded)).collect();
    if hosts.is_empty() {
        hosts.extend(host_variables.iter().filter_map(|name| std::env::var(name).ok()));
    }
    hosts.iter().all(|host| {
        let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
        host.starts_with('/') || host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|ip| ip.is_loopback())
    })
}

/// A word without letter case and separators, so that `sslMode`, `ssl-mode` and `SSL_MODE` are one.
pub(super) fn fold(word: &str) -> String {
    word.chars().filter(|c| !matches!(c, '-' | '_' | ' ')).map(|c| c.to_ascii_lowercase()).collect()
}

/// One parameter. `Display` names it, and shows nothing that may be part of a password.
pub(super) struct Parameter {
    pub name: String,
    pub value: String,
    /// A bare `&` in a password makes the rest of it look like a parameter.
    pub follows_password: bool,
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
pub(super) fn parameters(url: &Url) -> impl Iterator<Item = Parameter> {
    url.query_pairs().into_owned().scan(false, |follows_password, (name, value)| {
        let parameter = Parameter { follows_password: *follows_password, name, value };
        *follows_password |= fold(&parameter.name).contains("password");
        Some(parameter)
    })
}
