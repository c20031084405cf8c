//! Runs sqlx's futures from blocking code, and words the failures that are not the server's.

use std::io;
use std::pin::pin;
use std::sync::LazyLock;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::runtime::{Builder, Runtime};
use url::Url;

use crate::error::Reason;
use crate::{Error, ErrorKind};

const CHECK_TLS: &str = "check the TLS mode and the root certificate in the URL";
const CHECK_SERVER: &str =
    "check that the server is running, and the host and port in the URL; --wait waits for one that is starting";

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_current_thread().enable_all().build().expect("the system has no file descriptor or memory left")
});

/// Waits for a future. Several threads may do so at once, but none from inside another future.
pub(super) fn block_on<F: Future>(future: F) -> F::Output {
    RUNTIME.block_on(future)
}

/// Waits for a future, and lets `helper` work until then. The helper does not start if there is no wait.
pub(super) fn block_on_beside<F: Future>(future: F, helper: impl Future) -> F::Output {
    block_on(async {
        match select(pin!(future), pin!(helper)).await {
            Either::Left((output, _)) => output,
            Either::Right((_, future)) => future.await,
        }
    })
}

/// Waits for a connection to be made, for at most `timeout`. Zero waits without end.
pub(super) fn connect_within<T>(
    timeout: Duration,
    connecting: impl Future<Output = Result<T, sqlx::Error>>,
) -> Result<T, sqlx::Error> {
    if timeout.is_zero() {
        return block_on(connecting);
    }
    let late = |_| Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {timeout:?}")).into());
    block_on(async { tokio::time::timeout(timeout, connecting).await }).unwrap_or_else(late)
}

/// A failure to connect to `url`. Of the URL it names only the host and the port.
pub(super) fn connect_error(url: &Url, error: sqlx::Error) -> Error {
    let named = url.query_pairs().filter(|(key, _)| key == "host" || key == "socket").map(|(_, host)| host).last();
    let host = named.as_deref().or(url.host_str()).filter(|host| !host.is_empty()).unwrap_or("the server");
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    let mut failure = Error::new(ErrorKind::Connection, format!("cannot connect to {host}{port}: {}", cause(&error)));
    match &error {
        // rustls reports a certificate that it rejects as a failure to read.
        sqlx::Error::Io(cause) if cause.kind() == io::ErrorKind::InvalidData => failure = failure.hint(CHECK_TLS),
        sqlx::Error::Tls(_) => failure = failure.hint(CHECK_TLS),
        sqlx::Error::Io(_) => failure = unavailable(failure),
        // Its text can quote the URL, and so the password.
        sqlx::Error::Configuration(_) => return failure,
        _ => {}
    }
    failure.caused_by(error)
}

/// Marks a failure to connect as one that `--wait` waits out.
pub(super) fn unavailable(failure: Error) -> Error {
    failure.with_reason(Reason::ServerUnavailable).hint(CHECK_SERVER)
}

/// A failure on an open connection that is not the server's answer to a statement.
pub(super) fn connection_error(error: sqlx::Error) -> Error {
    let what = match error {
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) => "lost the connection to the server",
        _ => "cannot talk to the server",
    };
    Error::new(ErrorKind::Connection, format!("{what}: {}", cause(&error))).caused_by(error)
}

/// The reason without sqlx's preamble.
fn cause(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Io(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => "the server closed it".to_owned(),
        sqlx::Error::Io(cause) => cause.to_string(),
        sqlx::Error::Tls(cause) => format!("TLS failed: {cause}"),
        sqlx::Error::Database(cause) => cause.message().to_owned(),
        // Its text can quote the URL, and so the password.
        sqlx::Error::Configuration(_) => "an option in the URL has a value that is not valid".to_owned(),
        other => other.to_string(),
    }
}
