//! Runs an engine's own program, such as `pg_dump`, and words its failures.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use percent_encoding::percent_decode_str;
use url::Url;

use crate::{Error, ErrorKind, Result};

/// A running program. It is killed if it is dropped before [`Tool::finish`].
pub(super) struct Tool {
    pub child: Child,
    name: String,
    /// A file and not a pipe, which could fill while nobody reads it.
    complaints: File,
}

impl Tool {
    pub fn start(command: &mut Command, input: impl Into<Stdio>, output: impl Into<Stdio>) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let started = tempfile::tempfile().and_then(|complaints| {
            Ok((command.stdin(input).stdout(output).stderr(complaints.try_clone()?).spawn()?, complaints))
        });
        match started {
            Ok((child, complaints)) => Ok(Self { child, name, complaints }),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Err(Error::new(ErrorKind::Io, format!("{name} is not on the PATH"))
                    .hint("install the engine's client programs, in the server's version or a later one"))
            }
            Err(cause) => Err(Error::io("run", Path::new(&name), cause)),
        }
    }

    /// Waits for it to end, and fails with what it said unless it succeeded.
    pub fn finish(mut self) -> Result<()> {
        let status = self.child.wait().map_err(|cause| Error::io("wait for", Path::new(&self.name), cause))?;
        if status.success() {
            return Ok(());
        }
        let mut said = Vec::new();
        // The exit status is still worth telling without its words.
        let _ = self.complaints.rewind().and_then(|()| self.complaints.read_to_end(&mut said));
        let said = String::from_utf8_lossy(&said);
        let lines: Vec<String> = said.lines().map(|line| line.chars().take(300).collect()).collect();
        let last = lines[lines.len().saturating_sub(6)..].join("\n");
        Err(Error::new(ErrorKind::Io, format!("{} failed ({status})", self.name)).detail(last))
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// The password of a URL. A program gets it in its environment, since anyone can read a command line.
pub(super) fn password(url: &Url) -> Option<String> {
    option(url, &["password"]).or_else(|| Some(decoded(url.password()?)))
}

/// The value of the URL's last option with one of these names.
pub(super) fn option(url: &Url, names: &[&str]) -> Option<String> {
    url.query_pairs().filter(|(name, _)| names.contains(&name.as_ref())).last().map(|(_, value)| value.into_owned())
}

pub(super) fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Opens a backup to read it.
pub(super) fn open(file: &Path) -> Result<File> {
    File::open(file).map_err(|cause| Error::io("read", file, cause))
}

/// Opens a backup to write it.
pub(super) fn create(file: &Path) -> Result<File> {
    File::create(file).map_err(|cause| Error::io("write", file, cause))
}
