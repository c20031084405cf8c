//! Runs a command in instep's place: it gets the signals, and its exit code is instep's.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::{Error, ErrorKind, Result};

/// The signals that have come since it was made. Until it is dropped, none of them ends this process.
pub struct Signals(SignalsInfo<WithRawSiginfo>);

impl Signals {
    pub fn catch() -> Result<Self> {
        let caught = SignalsInfo::new([SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH]);
        caught.map(Self).map_err(|cause| Error::new(ErrorKind::Io, format!("cannot catch signals: {cause}")))
    }

    /// Runs the command to its end, and returns its exit code as a shell would.
    pub fn run(mut self, words: &[OsString]) -> Result<i32> {
        let (program, arguments) = words.split_first().ok_or_else(|| Error::new(ErrorKind::Usage, "no command"))?;
        let failed = |cause| Error::io("run", program.as_ref(), cause);
        if let Some(early) = self.0.pending().find(|signal| [SIGINT, SIGTERM].contains(&signal.si_signo)) {
            return Ok(128 + early.si_signo);
        }
        let mut command = Command::new(program);
        // SAFETY: `end_with_parent` makes one system call, and touches no memory.
        let mut child = unsafe { command.args(arguments).pre_exec(end_with_parent) }.spawn().map_err(failed)?;
        loop {
            if let Some(status) = child.try_wait().map_err(failed)? {
                return Ok(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)));
            }
            for signal in self.0.wait().filter(is_for_the_child) {
                // SAFETY: the child has not been waited for, so the number is still its own.
                unsafe { libc::kill(child.id() as libc::pid_t, signal.si_signo) };
            }
        }
    }
}

/// Whether to pass a signal on. One from the terminal has reached the child already, and many programs take
/// a second Ctrl-C as "at once".
fn is_for_the_child(signal: &libc::siginfo_t) -> bool {
    let is_terminal = io::IsTerminal::is_terminal(&io::stdin());
    // SAFETY: the kernel fills in the sender of these signals, with 0 for itself.
    let is_shared =
        [SIGINT, SIGQUIT, SIGWINCH].contains(&signal.si_signo) && is_terminal && unsafe { signal.si_pid() } == 0;
    signal.si_signo != SIGCHLD && !is_shared
}

/// Has the kernel end the command if instep dies. Otherwise it would go on as a node that no deploy can see.
fn end_with_parent() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    // SAFETY: it sets a flag of the calling process.
    unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, SIGTERM as libc::c_ulong)
    };
    Ok(())
}
