//! Turns the bytes of a file into text, or says why they are not text that can be trusted.

use encoding_rs::WINDOWS_1252;

use crate::sql::{self, Dialect, TokenKind};
use crate::{Error, Result};

/// The text of a UTF-8 or UTF-16 file, without a byte-order mark and with `\n` line ends.
///
/// Any other encoding, a NUL and an unfinished git merge are errors that name `path` and the line.
pub fn decode(path: &str, bytes: &[u8]) -> Result<String> {
    decode_where(path, bytes, |_| false)
}

/// As [`decode`], and also takes a file in a code page where it makes no difference which. Nothing
/// tells the code page, so `is_ascii` gets the text as Windows-1252 and says if all that counts in it is ASCII.
pub(crate) fn decode_where(path: &str, bytes: &[u8], is_ascii: impl FnOnce(&str) -> bool) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(unreadable(path, b"", "the file is in UTF-32")),
        [0xff, 0xfe, ..] => utf16(path, bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(path, bytes, u16::from_be_bytes)?,
        _ if high_bytes_are_zero(bytes, 1) => utf16(path, bytes, u16::from_le_bytes)?,
        _ if high_bytes_are_zero(bytes, 0) => utf16(path, bytes, u16::from_be_bytes)?,
        _ => match utf8(path, bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => {
                let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
                let text = tidy(path, WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned());
                return text.ok().filter(|text| is_ascii(text)).ok_or(error);
            }
        },
    };
    tidy(path, text)
}

fn tidy(path: &str, mut text: String) -> Result<String> {
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    // DOS tools end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());
    if text.contains('\r') {
        text = text.replace(if text.contains('\n') { "\r\n" } else { "\r" }, "\n");
    }
    check(path, &text)?;
    Ok(text)
}

/// UTF-16 without a mark shows in its ASCII characters, which have a zero on one side.
fn high_bytes_are_zero(bytes: &[u8], side: usize) -> bool {
    let units = || bytes.chunks_exact(2).take(512);
    let zeros = |side: usize| units().filter(|unit| unit[side] == 0).count();
    zeros(side) * 4 > units().count() && zeros(side) > zeros(1 - side) * 4
}

fn utf8<'a>(path: &str, bytes: &'a [u8]) -> Result<&'a str> {
    std::str::from_utf8(bytes).map_err(|error| {
        let (good, bad) = bytes.split_at(error.valid_up_to());
        let cause = format!("byte 0x{:02X} is not UTF-8; the encoding may be a code page such as Windows-1252", bad[0]);
        unreadable(path, good, &cause)
    })
}

fn utf16(path: &str, bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (units, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(units.len());
    for c in char::decode_utf16(units.iter().copied().map(unit)) {
        text.push(c.map_err(|_| unreadable(path, text.as_bytes(), "the UTF-16 text is damaged"))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(unreadable(path, text.as_bytes(), "the UTF-16 text is cut short")) }
}

fn check(path: &str, text: &str) -> Result<()> {
    if let Some((before, _)) = text.split_once('\0') {
        return Err(unreadable(path, before.as_bytes(), "there is a NUL byte; the file is binary or mixes encodings"));
    }
    if text.starts_with("version https://git-lfs.") {
        return Err(
            Error::input(format!("{path} is a Git LFS pointer, not the file itself")).hint("run `git lfs pull`")
        );
    }
    if text.contains("\n>>>>>>>")
        && let Some(index) = text.lines().position(|line| line.starts_with("<<<<<<<"))
    {
        return Err(at_line(path, index + 1, "there is a git conflict marker").hint("finish the merge in this file"));
    }
    Ok(())
}

fn unreadable(path: &str, before: &[u8], cause: &str) -> Error {
    at_line(path, line_after(before), cause).hint("save the file as UTF-8")
}

/// The line on which the text after `before` starts.
pub(crate) fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|byte| **byte == b'\n').count()
}

pub(crate) fn at_line(path: &str, line: usize, message: impl std::fmt::Display) -> Error {
    Error::input(format!("{path}: line {line}: {message}"))
}

/// Whether the text is ASCII outside its comments, as every engine sees those.
pub(super) fn is_ascii_outside_comments(text: &str) -> bool {
    // MySQL wants a space after the dashes, except where its client reads them at the start of a line.
    let text = &format!("\n{text}").replace("\n--", "\n-- ");
    Dialect::ALL.into_iter().all(|dialect| {
        sql::tokens(text, dialect).all(|token| token.kind == TokenKind::Comment || token.text.is_ascii())
    })
}
