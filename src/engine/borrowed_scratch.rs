//! An empty database that the user lends, for a role that may not create scratch databases.
//!
//! One run has it at a time. A table marks it for as long as its contents are instep's, so that
//! what a killed run left is cleared, and nothing else ever is.

use super::Options;
use crate::{Error, ErrorKind};

/// The scratch URL, if it names a database.
pub(super) fn url(options: &Options) -> Option<&url::Url> {
    options.scratch_url.as_ref()?.server().filter(|url| url.path().len() > 1)
}

/// The refusal to borrow the database `name`, which is as `reason` says.
pub(super) fn unfit(name: &str, reason: &str) -> Error {
    Error::refused(format!("the role may not create a scratch database, and {name} cannot serve as one: {reason}"))
        .hint("give --scratch-url an empty database that the role owns and nothing else uses")
}

/// The failure to borrow the database `name`, because another run has not given it back in time.
pub(super) fn busy(name: &str) -> Error {
    Error::new(ErrorKind::Locked, format!("the scratch database {name} is in use"))
        .hint("try again when the other run has finished, or give the role the right to create databases")
}
