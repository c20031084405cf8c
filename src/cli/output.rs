//! Printing. Colour reaches only a terminal, and a closed pipe never stops a command half-way.

use std::fmt::{self, Display};
use std::io::Write;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

pub(super) use crate::words::short_path;
use crate::{Error, ErrorKind, Result};

/// `println!` for commands.
macro_rules! say {
    () => { say!("") };
    ($($format:tt)+) => { $crate::cli::output::to_stdout(format_args!($($format)+)) };
}

/// `eprintln!` for commands.
macro_rules! note {
    ($($format:tt)+) => { $crate::cli::output::to_stderr(format_args!($($format)+)) };
}

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const GREEN: Style = AnsiColor::Green.on_default();
pub const RED: Style = AnsiColor::Red.on_default();
pub const YELLOW: Style = AnsiColor::Yellow.on_default();

pub fn to_stdout(line: fmt::Arguments<'_>) {
    let _ = writeln!(anstream::stdout(), "{line}");
}

pub fn to_stderr(line: fmt::Arguments<'_>) {
    let _ = writeln!(anstream::stderr(), "{line}");
}

/// Text in a style. A width in the format applies to the text alone.
pub fn paint(style: Style, text: impl Display) -> impl Display {
    fmt::from_fn(move |f| {
        write!(f, "{style}")?;
        text.fmt(f)?;
        write!(f, "{style:#}")
    })
}

pub fn warn(text: impl Display) {
    note!("{} {text}", paint(YELLOW.bold(), "warning:"));
}

/// Prints a value as the command's JSON.
pub fn json(value: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value)
        .map_err(|cause| Error::new(ErrorKind::Io, format!("cannot write JSON: {cause}")))?;
    let _ = writeln!(std::io::stdout(), "{text}");
    Ok(())
}

/// Prints a diff, indented and in colour.
pub fn diff(text: &str) {
    text.lines().for_each(|line| say!("  {}", diff_line(line)));
}

/// A line of a diff, in the colour of its sign.
pub fn diff_line(line: &str) -> String {
    let style = [('+', GREEN), ('-', RED)].into_iter().find(|(sign, _)| line.starts_with(*sign));
    paint(style.map_or(Style::new(), |(_, style)| style), line).to_string()
}

/// The first line of a command's output, which names its target.
pub fn heading(target: impl Display) {
    say!("{} {target}", paint(BOLD, "instep:"));
}
