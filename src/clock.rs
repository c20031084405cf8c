//! The time in UTC, as it is written in names and records.

use chrono::{SecondsFormat, TimeDelta, Utc};

use crate::Result;

/// Now, as RFC 3339 with milliseconds.
pub(crate) fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// The time as `YYYYMMDDHHMMSS`, for a name: now, or the first later second that is not taken.
pub(crate) fn free_timestamp(mut is_taken: impl FnMut(&str) -> Result<bool>) -> Result<String> {
    let mut time = Utc::now();
    loop {
        let timestamp = time.format("%Y%m%d%H%M%S").to_string();
        if !is_taken(&timestamp)? {
            return Ok(timestamp);
        }
        time += TimeDelta::seconds(1);
    }
}

/// Whether it has the form of a [`free_timestamp`].
pub(crate) fn is_timestamp(text: &str) -> bool {
    text.len() == 14 && text.bytes().all(|digit| digit.is_ascii_digit())
}
