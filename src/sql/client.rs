//! Lines of a script that address the engine's command-line client and never reach the server.

use super::{Dialect, TokenKind, tokens};
use crate::{Error, Result};

/// The `mariadb` client itself keeps only 16 bytes of a delimiter.
const MAX_DELIMITER: usize = 255;

/// Accepts a client's command that only changes what the client shows, and refuses any other.
pub(super) fn skip_command(line: &str, dialect: Dialect) -> Result<()> {
    let mut words = line.split_whitespace();
    let (command, argument) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let client = &dialect.syntax().client;
    if (client.is_harmless)(command, argument) {
        return Ok(());
    }
    Err(Error::input(format!("`{command}` is a command of the {} client, not SQL", client.name))
        .hint("remove the line, or write what it does in SQL"))
}

/// Whether `text` starts with the command `DELIMITER`.
pub(super) fn starts_with_delimiter(text: &str) -> bool {
    text.get(.."delimiter ".len()).is_some_and(|start| start.trim_ascii_end().eq_ignore_ascii_case("delimiter"))
}

/// The terminator that the rest of a `DELIMITER` line sets.
pub(super) fn delimiter(argument: &str) -> Result<&str> {
    let word = argument.split_whitespace().next().unwrap_or_default();
    let unquoted = ['\'', '"', '`'].iter().find_map(|quote| word.strip_prefix(*quote)?.strip_suffix(*quote));
    match unquoted.unwrap_or(word) {
        "" => Err(Error::input("DELIMITER needs the text that ends statements, as in `DELIMITER //`")),
        long if long.len() > MAX_DELIMITER => {
            Err(Error::input(format!("the text after DELIMITER is longer than the limit of {MAX_DELIMITER} bytes")))
        }
        delimiter => Ok(delimiter),
    }
}

/// The rows at the start of `text` that a `COPY ... FROM stdin` reads, and the length with their closing line.
pub(super) fn copy_rows(text: &str) -> (&str, usize) {
    let mut length = 0;
    for line in text.split_inclusive('\n') {
        if line.trim_end() == "\\." {
            return (&text[..length], length + line.len());
        }
        length += line.len();
    }
    (text, length)
}

/// A routine as a client that strips comments sends it. The server stores the text, so comments would show in a dump.
pub(super) fn without_comments(sql: &str, dialect: Dialect) -> String {
    let (mut sent, mut needs_space) = (String::with_capacity(sql.len()), false);
    for token in tokens(sql, dialect) {
        if token.kind == TokenKind::Comment && !token.text.starts_with("/*+") {
            needs_space = token.text.starts_with("/*");
            continue;
        }
        if std::mem::take(&mut needs_space) && token.kind != TokenKind::Space {
            sent.push(' ');
        }
        sent.push_str(token.text);
    }
    sent
}
