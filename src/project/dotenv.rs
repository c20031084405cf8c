//! Reads one variable from a `.env` file.
//!
//! Every tool has its own dialect of that file. The parsers at hand stop at a line in another, or let
//! its apostrophe swallow the lines below. Here only a fault in the wanted value is an error.

use std::collections::HashMap;
use std::path::Path;

use crate::migration::limits::{MAX_SETTINGS_SIZE, read_limited};
use crate::migration::{at_line, decode_where, line_after};
use crate::sql::is_false_space;
use crate::{Error, Result};

/// The longest value, in bytes. Variables that repeat one another can double in length with every line.
const MAX_VALUE: usize = 32_000;

/// The value of `variable` in the file, unless that is missing.
pub(super) fn read(path: &Path, variable: &str) -> Result<Option<String>> {
    // A Python environment is often a folder of this name.
    if !path.is_file() {
        return Ok(None);
    }
    parse(&path.to_string_lossy(), &read_limited(path, MAX_SETTINGS_SIZE)?.unwrap_or_default(), variable)
}

fn parse(path: &str, bytes: &[u8], variable: &str) -> Result<Option<String>> {
    let is_ascii = |text: &str| find(text, variable).is_none_or(|found| found.value.is_none_or(|it| it.is_ascii()));
    let text = decode_where(path, bytes, is_ascii)?;
    let Some(Assignment { offset, value }) = find(&text, variable) else { return Ok(None) };
    // The message leaves out the value, which may hold a password.
    let unreadable = || -> Error {
        at_line(path, line_after(&text.as_bytes()[..offset]), format!("{variable} cannot be read"))
            .hint("put its value in single quotes, and close every quote")
    };
    value.ok_or_else(unreadable).map(Some)
}

struct Assignment {
    offset: usize,
    /// `None` when it has an open quote or is too long, or is made from one that is so.
    value: Option<String>,
}

/// The last assignment to `variable`. As on Windows, the name may have another letter case, if no line has it exactly.
fn find(text: &str, variable: &str) -> Option<Assignment> {
    let (mut known, mut rest, mut total) = (HashMap::<&str, Assignment>::new(), text, 0);
    while !rest.is_empty() {
        let (offset, line) = (text.len() - rest.len(), rest.lines().next().unwrap_or_default());
        let mut end = line.len();
        if let Some((name, after)) = name_of(line) {
            let start = line.len() - after.trim_start_matches(is_space).len();
            end = end.max(start + quoted_lines(&rest[start..]).unwrap_or(0));
            let value = value_of(&rest[start..end], &known).filter(|_| total <= 2 * MAX_SETTINGS_SIZE);
            total += value.as_ref().map_or(0, |value| value.len() as u64);
            known.insert(name, Assignment { offset, value });
        }
        rest = rest[end..].split_once('\n').map_or("", |(_, below)| below);
    }
    let alike = known.into_iter().filter(|(name, _)| name.eq_ignore_ascii_case(variable));
    alike.max_by_key(|(name, found)| (*name == variable, found.offset)).map(|(_, found)| found)
}

fn is_space(c: char) -> bool {
    c.is_whitespace() || is_false_space(c)
}

fn is_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The variable that a line sets, and what follows its `=`.
fn name_of(line: &str) -> Option<(&str, &str)> {
    let (before, after) = line.split_once(['=', ':'])?;
    let name = match before.split(is_space).filter(|word| !word.is_empty()).collect::<Vec<_>>()[..] {
        [name] => name,
        [command, name] if ["export", "set"].contains(&command.to_ascii_lowercase().as_str()) => name,
        _ => return None,
    };
    // Ruby's and Node's loaders also take `NAME: value`.
    let assigns = line[before.len()..].starts_with('=') || after.starts_with(' ');
    (assigns && name.chars().all(|c| is_name(c) || c == '.')).then_some((name, after))
}

/// The length of the quoted value that starts `text`, if its closing quote ends a line, as that of a key file does.
fn quoted_lines(text: &str) -> Option<usize> {
    let quote = text.chars().next().filter(|c| matches!(c, '"' | '\''))?;
    let closes = |at: &usize| quote == '\'' || !text[..*at].ends_with('\\');
    let end = text.match_indices(quote).skip(1).map(|(at, _)| at).find(closes)? + 1;
    let after = text[end..].lines().next().unwrap_or_default().trim_start_matches(is_space);
    // A quote after `=` opens a later value, so this one was never closed.
    ((after.is_empty() || after.starts_with('#')) && !text[..end - 1].ends_with('=')).then_some(end)
}

/// Reads a value as a shell would, but keeps its inner spaces and the backslashes of a Windows path.
fn value_of(mut rest: &str, known: &HashMap<&str, Assignment>) -> Option<String> {
    // `kept` is the length without the bare spaces at the end.
    let (mut value, mut kept, mut quote) = (String::new(), 0, None);
    while let Some(c) = rest.chars().next().filter(|_| value.len() <= MAX_VALUE) {
        rest = &rest[c.len_utf8()..];
        match (quote, c) {
            (Some(open), _) if c == open => quote = None,
            (Some('\''), _) => value.push(c),
            (None, '"' | '\'') => quote = Some(c),
            (None, '#') if value.is_empty() || kept < value.len() => break,
            (None, _) if is_space(c) => {
                value.push(c);
                continue;
            }
            (_, '\\') if rest.starts_with(['\\', '\'', '"', '$', ' ']) => {
                value.push_str(&rest[..1]);
                rest = &rest[1..];
            }
            (_, '$') => value.push_str(&substitute(&mut rest, known)?),
            _ => value.push(c),
        }
        kept = value.len();
    }
    (quote.is_none() && value.len() <= MAX_VALUE).then(|| value[..kept].to_owned())
}

/// Takes the `NAME`, `{NAME}` or `{NAME:-default}` after a dollar sign, and gives its value. The environment comes first.
fn substitute(rest: &mut &str, known: &HashMap<&str, Assignment>) -> Option<String> {
    let look_up = |name: &str| std::env::var(name).ok().map(Some).or_else(|| Some(known.get(name)?.value.clone()));
    if let Some(braced) = rest.strip_prefix('{') {
        let (inner, after) = braced.split_once('}')?;
        let (name, default) = inner.split_once(":-").or(inner.split_once('-')).unwrap_or((inner, ""));
        *rest = after;
        let value = look_up(name).unwrap_or(Some(String::new()))?;
        return Some(if value.is_empty() { default.to_owned() } else { value });
    }
    let whole = rest.split(|c| !is_name(c)).next().unwrap_or_default();
    // Rust's loader ends a name at an underscore, as in `$APP_test`.
    let names = [whole, whole.split('_').next().unwrap_or_default()];
    let found = names.into_iter().find_map(|name| Some((name, look_up(name)?)));
    let (name, value) = found.unwrap_or((whole, Some(String::new())));
    *rest = &rest[name.len()..];
    value
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_value_is_found_in_every_dialect() {
        #[rustfmt::skip]
        let cases: [(&[u8], &str); 20] = [
            (b"NAME=two words\r\n# URL=no\r\nDB_FILE=a.db\r\nexport URL=\"sqlite:${DB_FILE}\"\r\n", "sqlite:a.db"),
            (b"OTHER_URL=x\nURL=\n", ""),
            (b"URL=old\nURL = new # the 'real' one", "new"),
            (b"URL=a#b ", "a#b"),
            (b"# caf\xe9\nOWNER=Ren\xe9\nURL=a\x1a", "a"),
            (b"A=it's\nURL=a\nB=it's", "a"),
            (b"A=\"open\nURL=\"a\"\nB=\"b\"", "a"),
            (b"URL=a\nKEY=\"---\nURL=b\n---\"\n", "a"),
            (b"SET URL=sqlite:C:\\new data\\a.db\r", "sqlite:C:\\new data\\a.db"),
            (b"URL\xc2\xa0=\xc2\xa0a\xc2\xa0\n", "a"),
            (b"A=1\n\xef\xbb\xbfURL=a", "a"),
            (b"URL: 'a:$b'", "a:$b"),
            (b"url=a", "a"),
            (b"URL=a\nurl=b", "a"),
            (b"DB_USER=me\nDB_PASS=it\nURL=\"$DB_USER:$DB_PASS\"", "me:it"),
            (b"DB=shop\nURL=$DB_test", "shop_test"),
            (b"URL=h:${DB_PORT:-5432}/${DB_UNSET}x", "h:5432/x"),
            (b"URL=a\\$b\\ 'c d'\"e\"", "a$b c de"),
            (b"A='C:\\'\nURL='a'", "a"),
            (b"A=1\rURL=a\r", "a"),
        ];
        for (bytes, value) in cases {
            assert_eq!(parse(".env", bytes, "URL").unwrap().unwrap_or_default(), value, "{}", bytes.escape_ascii());
        }
    }

    #[test]
    fn an_unreadable_value_is_an_error_that_does_not_quote_it() {
        let doubling = format!("A=secret\n{}URL=$A", "A=$A$A\n".repeat(99));
        for (bytes, message) in [
            (&b"URL=old\nURL=\"postgres://me:secret@localhost/app\n"[..], ".env: line 2: URL cannot be read"),
            (b"A=secret\xe9\nURL=$A", ".env: line 1: byte 0xE9 is not UTF-8"),
            (doubling.as_bytes(), "line 101: URL cannot be read"),
        ] {
            let error = parse(".env", bytes, "URL").unwrap_err().to_string();
            assert!(error.contains(message) && !error.contains("secret"), "{error}");
        }
    }
}
