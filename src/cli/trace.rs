//! `-v` and `INSTEP_LOG`: printing the library's trace of statements.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Sends the trace to standard error from now on, if the flag or the variable asks for it.
pub fn start(verbose: bool) {
    if verbose || crate::cache::is_switched_on("INSTEP_LOG") {
        // The drivers' own events stay off, because they show passwords.
        let statements = Targets::new().with_target(crate::engine::trace::TARGET, Level::DEBUG);
        let lines = tracing_subscriber::fmt::layer().without_time().with_level(false).log_internal_errors(false);
        tracing_subscriber::registry().with(lines.with_writer(std::io::stderr)).with(statements).init();
    }
}
