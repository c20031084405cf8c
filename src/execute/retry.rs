//! Trying again after a lock timeout.

use std::time::{Duration, Instant};

use super::{Event, Settings};
use crate::{Error, ErrorKind, Result};

/// How long to go on trying after other sessions' locks have made a statement time out.
#[derive(Debug, Clone, Copy, Default)]
pub struct LockRetry {
    limit: Duration,
    since: Option<Instant>,
    pause: Duration,
}

impl LockRetry {
    pub fn new(limit: Duration) -> Self {
        Self { limit, since: None, pause: Duration::from_millis(250) }
    }

    /// Whether to try again after `error`. If so it pauses first, which lets the application catch up.
    pub fn should_retry(&mut self, error: &Error, settings: &Settings) -> bool {
        if error.kind() != ErrorKind::Locked || self.since.get_or_insert_with(Instant::now).elapsed() >= self.limit {
            return false;
        }
        settings.tell(&Event::Retrying { cause: error.message().to_owned() });
        std::thread::sleep(self.pause);
        self.pause = (self.pause * 2).min(Duration::from_secs(2));
        true
    }

    /// Does `work`, again and again while it times out on a lock.
    pub fn run<T>(mut self, settings: &Settings, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match work() {
                Err(error) if self.should_retry(&error, settings) => {}
                outcome => return outcome,
            }
        }
    }
}
