//! Waiting for a server that is starting, and for the run lock.

use std::time::{Duration, Instant};

use crate::engine::{DatabaseUrl, Engine};
use crate::error::Reason;
use crate::execute::{Event, Settings};
use crate::{Error, ErrorKind, Result};

/// Connects, and for as long as the settings allow tries again while the server does not answer.
pub fn connect_when_ready(
    settings: &Settings,
    connect: impl Fn() -> Result<Box<dyn Engine>>,
) -> Result<Box<dyn Engine>> {
    let (started, mut has_told) = (Instant::now(), false);
    loop {
        match connect() {
            Err(error) if error.reason() == Some(Reason::ServerUnavailable) && !settings.server_wait.is_zero() => {
                if started.elapsed() >= settings.server_wait {
                    let waited = format!("It was given {} s to start.", settings.server_wait.as_secs());
                    return Err(error.detail(waited).hint("check the server's log, and the host and port in the URL"));
                }
            }
            outcome => return outcome,
        }
        if !std::mem::replace(&mut has_told, true) {
            settings.tell(&Event::Starting);
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

/// Takes the run lock, which the connection holds until it closes.
pub fn lock(engine: &mut dyn Engine, url: &DatabaseUrl, settings: &Settings) -> Result<()> {
    let us = format!("instep on {}, process {}", gethostname::gethostname().to_string_lossy(), std::process::id());
    let (started, mut pause, mut has_told) = (Instant::now(), Duration::from_millis(5), false);
    while let Some(holder) = engine.try_lock(&us)? {
        if started.elapsed() >= settings.lock_wait {
            let waited = settings.lock_wait.as_secs();
            return Err(Error::new(ErrorKind::Locked, format!("{url} is still locked after {waited} s by {holder}"))
                .nothing_changed()
                .hint("let that run finish, or end it, and try again"));
        }
        if !std::mem::replace(&mut has_told, true) {
            settings.tell(&Event::Waiting { holder });
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(200));
    }
    Ok(())
}
