//! Sees to it that what a command has noted as a leftover is cleared up, however the command ends.
//!
//! After Ctrl-C the process replaces itself with the one of `cleanup.rs`. That ends its work and its
//! connections just as a kill does, so there is one way to recover and not two. A kill gives no such chance:
//! while there is something on a server to clear up, the same program therefore stands by as a guardian.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::cleanup;
use crate::leftover::{self, Leftover};

/// The signal that has come, or 0. Signals are caught from its first use, so most commands never pay for that.
static CAUGHT: LazyLock<Arc<AtomicUsize>> = LazyLock::new(|| {
    let caught = Arc::default();
    // Without this a signal is a kill, which the next run copes with.
    let _ = catch_signals(&caught);
    caught
});

static GUARDIAN: Mutex<Option<Child>> = Mutex::new(None);

/// Runs a command while watching its list of leftovers. If a signal came, this does not return, so that the
/// failure of a child process that got the signal too is not reported.
pub fn watching<T>(command: impl FnOnce() -> T) -> T {
    leftover::watch(react);
    let outcome = command();
    if let Some(caught) = LazyLock::get(&CAUGHT)
        && caught.load(SeqCst) != 0
    {
        leftover::review();
    }
    dismiss_guardian();
    outcome
}

fn react(list: &[Leftover]) {
    if let signal @ 1.. = CAUGHT.load(SeqCst) as i32
        && !list.contains(&Leftover::HalfDone)
    {
        dismiss_guardian();
        let _ = hand_over(list, signal);
        cleanup::die_of(signal);
    }
    let mut guardian = guardian();
    if guardian.is_none() && list.iter().any(|it| matches!(it, Leftover::Scratch { .. } | Leftover::Swap { .. })) {
        // In a group of its own, so that what ends the job spares it.
        let start = |mut command: Command| command.stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0).spawn();
        *guardian = cleanup::command(0).and_then(start).ok();
    }
    if let Some(input) = guardian.as_mut().and_then(|guardian| guardian.stdin.as_mut()) {
        let _ = input.write_all(cleanup::line(list).as_bytes());
    }
}

fn catch_signals(caught: &Arc<AtomicUsize>) -> io::Result<()> {
    let wanted: Vec<i32> = [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|signal| !is_ignored(*signal)).collect();
    let mut signals = Signals::new([0; 0])?;
    let handle = signals.handle();
    std::thread::Builder::new().spawn(move || signals.forever().for_each(|_| leftover::review()))?;
    for signal in wanted {
        signal_hook::flag::register_usize(signal, Arc::clone(caught), signal as usize)?;
        handle.add_signal(signal)?;
    }
    Ok(())
}

/// Whether the process was started with this signal ignored, as under `nohup` or in a script's background job.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &raw mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Returns only if there is nothing to clear up, or no way to.
fn hand_over(list: &[Leftover], signal: i32) -> io::Result<()> {
    if list.is_empty() {
        return Ok(());
    }
    let (reader, mut writer) = io::pipe()?;
    writer.write_all(cleanup::line(list).as_bytes())?;
    Err(cleanup::command(signal)?.stdin(reader).exec())
}

fn guardian() -> MutexGuard<'static, Option<Child>> {
    GUARDIAN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn dismiss_guardian() {
    if let Some(mut child) = guardian().take() {
        let _ = child.kill().and_then(|()| child.wait());
    }
}
