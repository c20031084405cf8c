//! Runs an engine's own program, such as `pg_dump`, and words its failures.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};

use crate::{Error, ErrorKind, Result};

const INSTALL: &str = "install the engine's client programs, in the server's version or a later one";

/// A running program. It is killed if it is dropped before [`Tool::finish`].
pub(super) struct Tool {
    pub child: Child,
    name: String,
    /// Reads its standard error, so that the pipe never fills, and returns the last lines.
    complaints: Option<JoinHandle<Vec<String>>>,
}

impl Tool {
    pub fn start(command: &mut Command, input: impl Into<Stdio>, output: impl Into<Stdio>) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let child = command.stdin(input).stdout(output).stderr(Stdio::piped()).spawn();
        let mut tool = Self { child: child.map_err(|cause| cannot_run(&name, cause))?, name, complaints: None };
        let reader = tool.child.stderr.take().map(|said| thread::Builder::new().spawn(|| last_lines(said)));
        tool.complaints = reader.transpose().map_err(|cause| Error::io("listen to", Path::new(&tool.name), cause))?;
        Ok(tool)
    }

    /// Waits for it to end, and fails with what it said unless it succeeded.
    pub fn finish(mut self) -> Result<()> {
        let status = self.child.wait().map_err(|cause| Error::io("wait for", Path::new(&self.name), cause))?;
        if status.success() {
            return Ok(());
        }
        let said = self.complaints.take().and_then(|reader| reader.join().ok()).unwrap_or_default();
        Err(Error::new(ErrorKind::Io, format!("{} failed ({status})", self.name)).detail(said.join("\n")))
    }

    /// Waits for it to end, and returns what it wrote to its piped output.
    pub fn output(mut self) -> Result<String> {
        let mut bytes = Vec::new();
        let read = self.child.stdout.take().map(|mut output| output.read_to_end(&mut bytes));
        read.transpose().map_err(|cause| Error::io("listen to", Path::new(&self.name), cause))?;
        self.finish().map(|()| String::from_utf8_lossy(&bytes).into_owned())
    }
}

fn last_lines(said: impl Read) -> Vec<String> {
    const MOST: usize = 6;
    let mut lines = Vec::new();
    for line in BufReader::new(said).split(b'\n').map_while(io::Result::ok) {
        lines.push(String::from_utf8_lossy(&line).chars().take(300).collect());
        lines.drain(..lines.len().saturating_sub(MOST));
    }
    lines
}

fn cannot_run(name: &str, cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::NotFound => Error::new(ErrorKind::Io, format!("{name} is not on the PATH")).hint(INSTALL),
        _ => Error::io("run", Path::new(name), cause),
    }
}

/// Asks a program for its version, which [`Tool::output`] then gives.
pub(super) fn ask_version(command: &mut Command) -> Result<Tool> {
    Tool::start(command.arg("--version"), Stdio::null(), Stdio::piped())
}

/// The failure of a program whose version is older than its server's.
pub(super) fn too_old(name: &str, version: impl Display, server: impl Display) -> Error {
    Error::new(ErrorKind::Io, format!("{name} {version} is older than the server, which is version {server}"))
        .hint(INSTALL)
}

impl Drop for Tool {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Opens a backup to read it.
pub(super) fn open(file: &Path) -> Result<File> {
    File::open(file).map_err(|cause| Error::io("read", file, cause))
}

/// Opens a backup to write it.
pub(super) fn create(file: &Path) -> Result<File> {
    File::create(file).map_err(|cause| Error::io("write", file, cause))
}
