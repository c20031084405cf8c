//! What a URL demands of its connection's security, in the spelling of any driver.
//!
//! sqlx passes over the parameters that it does not know, and would then connect in plain text. So they are
//! all read here, and a demand that cannot be met is refused. Of two demands, the stronger one counts.

use std::path::{Path, PathBuf};

use url::Url;

use super::server_url::{fold, parameters};
use crate::{Error, Result};

/// How much is demanded, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mode {
    Disable,
    /// Use TLS if the server has it.
    Prefer,
    Require,
    /// Also check who signed the certificate.
    VerifyCa,
    /// Also check that it is for this host.
    VerifyFull,
}

/// The TLS settings of a connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Tls {
    pub mode: Mode,
    /// The file of an authority to trust.
    pub root: Option<String>,
    /// The files of the client's certificate and key.
    pub identity: Option<(String, String)>,
}

/// What an engine's own clients read besides the URL, and what they take a parameter to mean.
pub(super) struct Conventions {
    /// The environment variables, each with the parameter that takes its place.
    pub variables: &'static [(&'static str, &'static str)],
    /// The file of an authority that is trusted if it exists, relative to the home folder.
    pub root_in_home: Option<&'static str>,
    /// Prisma turns TLS on for any value of `sslaccept`.
    pub sslaccept_requires_tls: bool,
}

/// What one parameter says.
enum Demand {
    Nothing,
    Mode(Mode),
    /// Check the certificate against the system's authorities.
    SystemRoot,
    Root,
    Certificate,
    Key,
    ChannelBinding,
    /// A demand that the driver has no way to meet.
    Unsupported,
    BadValue,
}

/// Where systems keep their authorities in one file.
const SYSTEM_ROOTS: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

/// Whether [`Tls::of`] reads this parameter.
pub(super) fn reads(name: &str, value: &str, conventions: &Conventions) -> bool {
    demand(name, value, conventions).is_some()
}

fn truth(word: &str) -> Option<bool> {
    match word {
        "true" | "1" | "yes" | "on" | "" => Some(true),
        "false" | "0" | "no" | "off" => Some(false),
        _ => None,
    }
}

fn mode_named(word: &str) -> Option<Mode> {
    Some(match word {
        "disable" | "disabled" | "none" => Mode::Disable,
        "allow" | "prefer" | "preferred" => Mode::Prefer,
        "require" | "required" | "trust" | "noverify" | "skipverify" => Mode::Require,
        "verifyca" => Mode::VerifyCa,
        "verifyfull" | "verifyidentity" => Mode::VerifyFull,
        _ => return None,
    })
}

/// The `ssl={"rejectUnauthorized":true}` of Node's drivers, which check the certificate unless told not to.
fn mode_in_json(value: &str) -> Option<Mode> {
    let mut options: serde_json::Map<String, serde_json::Value> = serde_json::from_str(value).ok()?;
    let verifies = options.remove("rejectUnauthorized").map_or(Some(true), |it| it.as_bool())?;
    options.is_empty().then_some(if verifies { Mode::VerifyFull } else { Mode::Require })
}

/// `None` for a parameter that is not about security.
fn demand(name: &str, value: &str, conventions: &Conventions) -> Option<Demand> {
    let (name, word) = (fold(name), fold(value));
    let switch = |on: Mode| {
        let mode = truth(&word).map(|is_on| if is_on { on } else { Mode::Disable });
        mode.or_else(|| mode_named(&word)).or_else(|| mode_in_json(value)).map_or(Demand::BadValue, Demand::Mode)
    };
    let if_true = |mode| match truth(&word) {
        Some(true) => Demand::Mode(mode),
        Some(false) => Demand::Nothing,
        None => Demand::BadValue,
    };
    let only = |met: &[&str]| if met.contains(&word.as_str()) { Demand::Nothing } else { Demand::Unsupported };
    Some(match name.as_str() {
        "ssl" | "usessl" | "enablessl" | "encrypt" => switch(Mode::Require),
        // Go's MySQL driver checks the certificate and the host under `tls=true`.
        "tls" | "usetls" => switch(Mode::VerifyFull),
        "sslmode" | "tlsmode" => mode_named(&word).map_or(Demand::BadValue, Demand::Mode),
        "requiressl" | "requiretls" => if_true(Mode::Require),
        "ssldisabled" if truth(&word) == Some(false) => Demand::Mode(Mode::Require),
        "ssldisabled" => if_true(Mode::Disable),
        "verifyservercertificate" | "sslverifycert" | "verifyca" => if_true(Mode::VerifyCa),
        "sslverify" | "sslverifyservercert" | "sslverifyidentity" | "sslcheckhostname" | "rejectunauthorized" => {
            if_true(Mode::VerifyFull)
        }
        "verifyidentity" => if_true(Mode::VerifyFull),
        "sslaccept" => match word.as_str() {
            "strict" => Demand::Mode(Mode::VerifyFull),
            "acceptinvalidcerts" if conventions.sslaccept_requires_tls => Demand::Mode(Mode::Require),
            "acceptinvalidcerts" => Demand::Nothing,
            _ => Demand::BadValue,
        },
        "sslnegotiation" if word == "direct" => Demand::Mode(Mode::Require),
        "sslnegotiation" | "sslsni" | "sslcompression" | "trustservercertificate" => Demand::Nothing,
        // sqlx reads this one itself.
        "tlssniservername" => return None,
        "sslrootcert" if word == "system" => Demand::SystemRoot,
        "sslrootcert" | "sslca" | "serversslcert" | "sslcert" | "sslkey" if value.is_empty() => Demand::Nothing,
        "sslrootcert" | "sslca" | "serversslcert" => Demand::Root,
        "sslcert" => Demand::Certificate,
        "sslkey" => Demand::Key,
        "channelbinding" => match mode_named(&word) {
            Some(Mode::Disable | Mode::Prefer) => Demand::Nothing,
            Some(Mode::Require) => Demand::ChannelBinding,
            _ => Demand::BadValue,
        },
        // rustls speaks nothing older than TLS 1.2.
        "sslminprotocolversion" => only(&["", "tlsv1", "tlsv1.1", "tlsv1.2"]),
        "gssencmode" => only(&["disable", "prefer", "allow"]),
        "sslcertmode" => only(&["allow"]),
        "requireauth" | "requirepeer" => only(&[""]),
        _ if ["ssl", "tls", "certificate", "truststore"].iter().any(|part| name.contains(part)) => {
            only(&["", "false", "0", "no", "off"])
        }
        _ => return None,
    })
}

/// The demands of one source: the URL, or the environment.
#[derive(Default)]
struct Demands {
    mode: Option<Mode>,
    root: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
    trusts_system: bool,
}

impl Demands {
    /// Takes one in. `shown` names it in an error, which leaves out the value because that may be a password.
    fn add(&mut self, demand: Demand, value: &str, shown: &str) -> Result<()> {
        match demand {
            Demand::Nothing => {}
            Demand::Mode(mode) => self.mode = self.mode.max(Some(mode)),
            Demand::SystemRoot => self.trusts_system = true,
            Demand::Root => self.root = Some(value.to_owned()),
            Demand::Certificate => self.certificate = Some(value.to_owned()),
            Demand::Key => self.key = Some(value.to_owned()),
            Demand::ChannelBinding => {
                return Err(Error::refused(format!("{shown} demands channel binding, which instep cannot do"))
                    .hint("remove it and use sslmode=verify-full, which proves by the certificate who the server is"));
            }
            Demand::Unsupported => {
                return Err(Error::refused(format!("{shown} makes a demand on security that instep cannot meet"))
                    .hint("remove it, and state the demand with sslmode, sslrootcert, sslcert and sslkey"));
            }
            Demand::BadValue => {
                return Err(Error::input(format!("{shown} has a value that instep does not know"))
                    .hint("in its place, set sslmode to disable, prefer, require, verify-ca or verify-full"));
            }
        }
        Ok(())
    }
}

impl Tls {
    /// The settings for `url`. The engine's environment variables fill in what it leaves out.
    pub fn of(url: &Url, conventions: &Conventions) -> Result<Self> {
        let tls = Self::read(url, conventions, |name| std::env::var(name).ok())?;
        let identity = tls.identity.iter().flat_map(|(certificate, key)| [certificate, key]);
        for file in tls.root.iter().chain(identity).filter(|text| !is_inline(text)) {
            std::fs::File::open(file).map_err(|cause| Error::io("read the TLS file", Path::new(file), cause))?;
        }
        Ok(tls)
    }

    fn read(url: &Url, conventions: &Conventions, variable: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let (mut own, mut ambient) = (Demands::default(), Demands::default());
        for parameter in parameters(url) {
            if let Some(demand) = demand(&parameter.name, &parameter.value, conventions) {
                own.add(demand, &parameter.value, &parameter.to_string())?;
            }
        }
        let is_in_url = |name: &str| url.query_pairs().any(|(own, _)| fold(&own) == name);
        for (shown, name) in conventions.variables.iter().filter(|(_, name)| !is_in_url(name)) {
            let Some(value) = variable(shown).filter(|value| !value.is_empty()) else { continue };
            ambient.add(demand(name, &value, conventions).unwrap_or(Demand::Nothing), &value, shown)?;
        }
        let key = own.key.or(ambient.key);
        // With no key beside it, `sslcert` is Prisma's name for the root certificate.
        if key.is_none() && own.root.is_none() {
            own.root = own.certificate.take();
        }
        let implied =
            own.root.as_ref().map(|_| Mode::VerifyCa).or_else(|| own.certificate.as_ref().map(|_| Mode::Require));
        let stated = match own.mode {
            Some(mode) if is_in_url("sslmode") || mode == Mode::Disable => Some(mode),
            mode => mode.max(ambient.mode).max(implied),
        };
        let mode = stated.unwrap_or(Mode::Prefer);
        if mode == Mode::Disable && !own.trusts_system {
            return Ok(Self { mode, root: None, identity: None });
        }
        let identity = match (own.certificate.or(ambient.certificate), key) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => return Err(Error::input("a client certificate needs both sslcert and sslkey")),
        };
        if own.trusts_system || ambient.trusts_system {
            return Ok(Self { mode: Mode::VerifyFull, root: None, identity });
        }
        let in_home = || {
            let file = PathBuf::from(variable("HOME")?).join(conventions.root_in_home?);
            file.is_file().then(|| file.to_string_lossy().into_owned())
        };
        // Under a mode that may fall back to plain text, a check of the certificate would prove nothing.
        let root = own.root.or(ambient.root).or_else(in_home).filter(|_| mode >= Mode::Require);
        Ok(Self { mode: if root.is_some() { mode.max(Mode::VerifyCa) } else { mode }, root, identity })
    }

    /// The file of authorities for an engine's own program, which may not look for the system's by itself.
    pub fn root_for_program(&self) -> Option<String> {
        let usual = || SYSTEM_ROOTS.into_iter().find(|file| Path::new(file).is_file()).map(str::to_owned);
        let system = || std::env::var("SSL_CERT_FILE").ok().or_else(usual).filter(|_| self.mode >= Mode::VerifyCa);
        self.root.clone().or_else(system)
    }
}

/// sqlx takes the text of a certificate or key in the place of a file's name.
pub(super) fn is_inline(text: &str) -> bool {
    text.trim_start().starts_with("-----BEGIN")
}

#[cfg(test)]
mod tests {
    use super::Mode::{Disable, Prefer, Require, VerifyCa, VerifyFull};
    use super::*;
    use crate::engine::mysql::connection as mysql;
    use crate::engine::postgres::server as postgres;

    /// Reads `QUERY`, or `QUERY VARIABLE=VALUE`.
    fn read(scheme: &str, case: &str) -> Result<Tls> {
        let (query, variable) = case.split_once(' ').unwrap_or((case, ""));
        let url = Url::parse(&format!("{scheme}://me@localhost/shop?{query}")).unwrap();
        let rules = if scheme == "postgres" { &postgres::URL_RULES } else { &mysql::URL_RULES };
        Tls::read(&url, &rules.tls, |name| variable.strip_prefix(name)?.strip_prefix('=').map(str::to_owned))
    }

    #[test]
    fn each_spelling_has_its_mode() {
        for (case, mode) in [
            ("", Prefer),
            ("ssl=false", Disable),
            ("sslmode=allow", Prefer),
            ("tls=preferred", Prefer),
            ("channel_binding=prefer&gssencmode=disable", Prefer),
            ("sslmode=prefer&sslrootcert=ca", Prefer),
            ("sslmode=disable&sslrootcert=ca", Disable),
            ("useSSL=true", Require),
            ("SSL_MODE=Required", Require),
            ("ssl=true&sslmode=disable", Require),
            ("sslcert=me&sslkey=key", Require),
            ("ssl={\"rejectUnauthorized\":false}", Require),
            ("ssl_ca=ca", VerifyCa),
            ("verify_ca=true", VerifyCa),
            ("verify_identity=true", VerifyFull),
            ("sslcert=ca", VerifyCa),
            ("ssl=true&sslrootcert=ca", VerifyCa),
            ("useSSL=true&verifyServerCertificate=true", VerifyCa),
            ("ssl={\"rejectUnauthorized\":true}", VerifyFull),
            ("sslmode=require&sslrootcert=system", VerifyFull),
            ("sslmode=verify-full&sslmode=require", VerifyFull),
        ] {
            for scheme in ["postgres", "mysql"] {
                assert_eq!(read(scheme, case).unwrap().mode, mode, "{scheme}: {case}");
            }
        }
    }

    #[test]
    fn the_variables_of_libpq_fill_in_what_a_postgres_url_leaves_out() {
        for (case, mode) in [
            (" PGSSLMODE=require", Require),
            (" PGREQUIRESSL=1", Require),
            (" PGSSLROOTCERT=ca", Prefer),
            (" PGSSLROOTCERT=system", VerifyFull),
            ("sslmode=require PGSSLROOTCERT=ca", VerifyCa),
            ("ssl=true PGSSLMODE=verify-full", VerifyFull),
            ("sslmode=disable PGSSLMODE=require", Disable),
            ("channel_binding=disable PGCHANNELBINDING=require", Prefer),
        ] {
            assert_eq!(read("postgres", case).unwrap().mode, mode, "{case}");
        }
        assert_eq!(read("mysql", " PGSSLMODE=require").unwrap().mode, Prefer);
    }

    #[test]
    fn what_cannot_be_met_is_refused_without_its_value() {
        for (case, says) in [
            ("channelBinding=require", "channel binding"),
            (" PGCHANNELBINDING=require", "PGCHANNELBINDING"),
            (" PGSSLMODE=secret", "PGSSLMODE has a value"),
            ("tls=secret", "tls has a value"),
            ("ssl={\"ca\":\"secret\"}", "ssl has a value"),
            ("sslpassword=secret", "sslpassword makes a demand"),
            ("sslcrl=secret", "cannot meet"),
            ("x-tls-ca=secret", "cannot meet"),
            ("gssencmode=require", "cannot meet"),
            ("require_auth=scram-sha-256", "cannot meet"),
            ("ssl_min_protocol_version=TLSv1.3", "cannot meet"),
            ("sslkey=secret", "both"),
        ] {
            let error = read("postgres", case).unwrap_err().to_string();
            assert!(error.contains(says) && !error.contains("secret"), "{case}: {error}");
        }
    }
}
