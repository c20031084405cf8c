//! Opens connections to the databases of one server.

use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::connection::{Connection, failed_with, server_error};
use super::quote::quote;
use crate::engine::parameters::UrlRules;
use crate::engine::runtime::{connect_error, unavailable};
use crate::engine::server_url;
use crate::engine::tls::{Conventions, Mode, Tls, is_inline};
use crate::engine::{Options, borrowed_scratch, parameters};
use crate::{Error, ErrorKind, Result};

pub(in crate::engine) const URL_RULES: UrlRules = UrlRules {
    parameters: &["host", "hostaddr", "port", "dbname", "user", "password", "options", "search_path", "schema"],
    prefixes: &["options["],
    tls: Conventions {
        variables: &TLS_VARIABLES,
        root_in_home: Some(".postgresql/root.crt"),
        sslaccept_requires_tls: false,
    },
};

/// libpq's variables, each with the parameter that takes its place.
const TLS_VARIABLES: [(&str, &str); 13] = [
    ("PGSSLMODE", "sslmode"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLMINPROTOCOLVERSION", "sslminprotocolversion"),
    ("PGCHANNELBINDING", "channelbinding"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGREQUIREAUTH", "requireauth"),
    ("PGREQUIREPEER", "requirepeer"),
];

const OLDEST: u32 = 130_000;

pub(super) const STARTING_OR_STOPPING: &str = "57P03";
pub(super) const WRONG_PASSWORD: &str = "28P01";

#[derive(Clone)]
pub(super) struct Server {
    url: Url,
    options: PgConnectOptions,
    tls: Tls,
    timeout: Duration,
    /// The database that the scratch URL names, if that URL leads here.
    spare: Option<String>,
}

/// The refusal to write through a pooler that shares sessions.
pub(super) fn pooler_error() -> Error {
    Error::refused("the connection goes through a pooler in transaction mode, which cannot hold the run lock")
        .hint("connect straight to the server, or to a pool in session mode")
}

/// Each mode as sqlx and libpq name it.
fn ssl_mode(mode: Mode) -> (PgSslMode, &'static str) {
    match mode {
        Mode::Disable => (PgSslMode::Disable, "disable"),
        Mode::Prefer => (PgSslMode::Prefer, "prefer"),
        Mode::Require => (PgSslMode::Require, "require"),
        Mode::VerifyCa => (PgSslMode::VerifyCa, "verify-ca"),
        Mode::VerifyFull => (PgSslMode::VerifyFull, "verify-full"),
    }
}

/// Sets TLS up, over what sqlx has taken from the environment by itself.
fn secure(options: PgConnectOptions, tls: &Tls) -> PgConnectOptions {
    let options = options.ssl_mode(ssl_mode(tls.mode).0);
    let options = match &tls.root {
        Some(file) if !is_inline(file) => options.ssl_root_cert(file),
        text => options.ssl_root_cert_from_pem(text.clone().unwrap_or_default().into()),
    };
    let Some((certificate, key)) = &tls.identity else { return options };
    let options = if is_inline(key) { options.ssl_client_key_from_pem(key) } else { options.ssl_client_key(key) };
    if is_inline(certificate) {
        options.ssl_client_cert_from_pem(certificate)
    } else {
        options.ssl_client_cert(certificate)
    }
}

impl Server {
    pub fn new(url: &Url, options: &Options) -> Result<Self> {
        let (tls, timeout) = (Tls::of(url, &URL_RULES.tls)?, parameters::connect_timeout(url, options.connect_timeout));
        let parsed =
            PgConnectOptions::from_url(&URL_RULES.for_driver(url)).map_err(|cause| connect_error(url, cause))?;
        let parsed = parsed.extra_float_digits(None).application_name("instep").disable_statement_logging();
        let borrowed = borrowed_scratch::url(options).filter(|borrowed| borrowed.authority() == url.authority());
        let spare = borrowed.map(server_url::database);
        Ok(Self { url: url.clone(), options: secure(parsed, &tls), tls, timeout, spare })
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// The database that the URL names.
    pub fn home(&self) -> &str {
        self.options.get_database().unwrap_or(self.options.get_username())
    }

    /// Where and how it connects, in libpq's words.
    pub fn libpq_settings(&self) -> Result<Vec<(&'static str, String)>> {
        let socket = self.options.get_socket().map(|folder| folder.display().to_string());
        let address = server_url::option(&self.url, &["hostaddr"]).or_else(|| std::env::var("PGHOSTADDR").ok());
        let address = address.filter(|address| socket.is_none() && address.parse::<std::net::IpAddr>().is_ok());
        let host = socket.unwrap_or_else(|| self.options.get_host().trim_matches(['[', ']']).to_owned());
        let (certificate, key) = self.tls.identity.clone().unzip();
        let files = [("sslrootcert", self.tls.root_for_program()), ("sslcert", certificate), ("sslkey", key)];
        if let Some((name, _)) = files.iter().find(|(_, text)| text.as_deref().is_some_and(is_inline)) {
            return Err(Error::input(format!("PostgreSQL's programs need {name} as a file, and not as its text")));
        }
        let settings = [
            ("host", Some(host)),
            ("hostaddr", address),
            ("port", Some(self.options.get_port().to_string())),
            ("user", Some(self.options.get_username().to_owned())),
            ("dbname", Some(self.home().to_owned())),
            ("connect_timeout", Some(self.timeout.as_secs().to_string())),
            ("sslmode", Some(ssl_mode(self.tls.mode).1.to_owned())),
        ];
        Ok(settings.into_iter().chain(files).filter_map(|(name, value)| Some((name, value?))).collect())
    }

    /// The search path that the URL asks for in the manner of dbmate, golang-migrate or Prisma.
    pub fn search_path(&self) -> Option<String> {
        self.url.query_pairs().find_map(|(key, value)| match &*key {
            "search_path" => Some(value.into_owned()),
            "schema" => Some(quote(&value)),
            _ => None,
        })
    }

    /// The options for the server from the URL and `PGOPTIONS`.
    pub fn startup_options(&self) -> &str {
        self.options.get_options().unwrap_or_default()
    }

    pub fn open(&self, database: &str) -> Result<Connection> {
        let conn = Connection::open(&self.options.clone().database(database), self.timeout);
        let conn = conn.map_err(|cause| self.connect_error(cause))?;
        match conn.version() {
            OLDEST.. => Ok(conn),
            version => Err(Error::refused(format!("PostgreSQL {} is too old: instep needs 13", version / 10_000))),
        }
    }

    fn connect_error(&self, source: sqlx::Error) -> Error {
        let Some(cause) = server_error(&source) else { return connect_error(&self.url, source) };
        let code = cause.code().to_owned();
        let error = match code.as_str() {
            "3D000" => Error::new(ErrorKind::NoDatabase, cause.message()).caused_by(source),
            STARTING_OR_STOPPING => unavailable(connect_error(&self.url, source)),
            WRONG_PASSWORD => connect_error(&self.url, source)
                .hint("check the user and the password in the URL, or in ~/.pgpass or PGPASSWORD"),
            _ => connect_error(&self.url, source),
        };
        error.with_code(code)
    }

    /// Whether a pooler hands this connection's server session to others between transactions.
    pub fn shares_sessions(&self, conn: &mut Connection) -> Result<bool> {
        // A pooler connects by itself, and passes a client's settings on with `SET`.
        let direct = "SELECT source = 'client' FROM pg_catalog.pg_settings WHERE name = 'TimeZone'";
        if conn.is_true(direct)? {
            return Ok(false);
        }
        let session = "SELECT pg_catalog.pg_backend_pid()";
        let (ours, mut other) = (conn.value(session)?, self.open(self.home())?);
        Ok(other.value(session)? == ours || conn.value(session)? != ours)
    }

    pub fn open_home(&self, create: bool) -> Result<Connection> {
        match self.open(self.home()) {
            Err(error) if create && error.kind() == ErrorKind::NoDatabase => {
                let mut conn = self.open_any()?;
                let created = conn.execute(&format!("CREATE DATABASE {}", quote(self.home())));
                // Another process may have been quicker.
                if !failed_with(&created, "42P04") && !failed_with(&created, "23505") {
                    created.map_err(|error| error.context(format!("cannot create the database {}", self.home())))?;
                }
                self.open(self.home())
            }
            opened => opened,
        }
    }

    /// A connection from which to create and drop databases.
    pub fn open_any(&self) -> Result<Connection> {
        let error = match self.open(self.home()) {
            Err(error) => error,
            opened => return opened,
        };
        // The role of a scratch URL may have no right to enter the project's database.
        let usual = if error.kind() == ErrorKind::NoDatabase { &["postgres", "template1"][..] } else { &[] };
        let mut others = self.spare.as_deref().into_iter().chain(usual.iter().copied());
        others.find_map(|name| self.open(name).ok()).ok_or(error)
    }
}
