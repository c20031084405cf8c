//! Cuts text into tokens by each dialect's lexical rules.

use super::dialect::Syntax;
use super::{Dialect, Token, TokenKind};

/// The operators that come as one token, longest first.
const OPERATORS: [&str; 13] = ["->>", "<=>", "::", ":=", "<=", ">=", "<>", "!=", "==", "||", "->", "=>", "<<"];

/// The tokens of `sql`, white space and comments included. Any text has tokens.
pub fn tokens(sql: &str, dialect: Dialect) -> impl Iterator<Item = Token<'_>> {
    Lexer::new(sql, dialect)
}

/// The tokens of `sql` that the grammar sees.
pub fn code_tokens(sql: &str, dialect: Dialect) -> Vec<Token<'_>> {
    tokens(sql, dialect).filter(|token| !token.is_trivia()).collect()
}

pub(super) struct Lexer<'a> {
    sql: &'a str,
    /// Only for the tokens to carry.
    dialect: Dialect,
    syntax: &'static Syntax,
    /// The next byte to read.
    pub position: usize,
    /// Whether a backslash escapes in a plain string. A script can change that.
    pub backslash_escapes: bool,
    /// Whether a `/*!` is open.
    pub in_version_mark: bool,
    /// What a `DELIMITER` line put in the semicolon's place.
    pub delimiter: Option<&'a str>,
    /// The last token of code was an `E''` string, which a plain one on the next line continues.
    after_escape_string: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(sql: &'a str, dialect: Dialect) -> Self {
        let syntax = dialect.syntax();
        let backslash_escapes = syntax.escapes_by_default;
        Self {
            sql,
            dialect,
            syntax,
            position: 0,
            backslash_escapes,
            in_version_mark: false,
            delimiter: None,
            after_escape_string: false,
        }
    }

    /// The kind and length of the token that starts `rest`. One that never ends has no length.
    fn scan(&mut self, rest: &str, escapes: bool) -> (TokenKind, Option<usize>) {
        use TokenKind::*;
        let (bytes, syntax) = (rest.as_bytes(), self.syntax);
        let line = || Some(rest.find('\n').map_or(rest.len(), |end| rest[..end].trim_end_matches('\r').len()));
        match bytes {
            [c, ..] if is_space(*c) => (Space, Some(run(bytes, is_space))),
            [b'-', b'-', c, ..] if syntax.dash_comments_need_space && *c > b' ' => (Symbol, Some(1)),
            [b'-', b'-', ..] if syntax.return_ends_comments => {
                (Comment, Some(run(bytes, |c| c != b'\n' && c != b'\r')))
            }
            [b'-', b'-', ..] => (Comment, line()),
            [b'#', ..] if syntax.hash_comments => (Comment, line()),
            [b'/', b'*', ..] if syntax.nested_comments => (Comment, nested_comment(bytes).map(|(length, _)| length)),
            [b'/', b'*', ..] => match version_mark(rest).filter(|_| syntax.version_comments) {
                Some(length) => {
                    self.in_version_mark = true;
                    (VersionMark, Some(length))
                }
                None => (Comment, flat_comment(rest).or(syntax.unclosed_comments.then_some(rest.len()))),
            },
            [b'*', b'/', ..] if self.in_version_mark => {
                self.in_version_mark = false;
                (VersionMark, Some(2))
            }
            [b'\'', ..] => (String, quoted(bytes, 0, escapes)),
            [b'"', ..] if syntax.double_quoted_strings => (String, quoted(bytes, 0, escapes)),
            [b'"', ..] => (QuotedIdentifier, quoted(bytes, 0, false)),
            [b'`', ..] if syntax.backtick_names => (QuotedIdentifier, quoted(bytes, 0, false)),
            [b'[', ..] if syntax.bracket_names => (QuotedIdentifier, rest.find(']').map(|end| end + 1)),
            [c, b'\'', ..] if syntax.string_prefixes.contains(&c.to_ascii_lowercase()) => {
                (String, quoted(bytes, 1, escapes))
            }
            [b'u' | b'U', b'&', b'\'', ..] if syntax.unicode_quotes => (String, quoted(bytes, 2, false)),
            [b'u' | b'U', b'&', b'"', ..] if syntax.unicode_quotes => (QuotedIdentifier, quoted(bytes, 2, false)),
            [b'$', ..] if syntax.dollar_quotes => match dollar_tag(rest) {
                Some(tag) => (String, rest[tag.len()..].find(tag).map(|body| body + 2 * tag.len())),
                None => (Symbol, Some(1)),
            },
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => self.number(bytes),
            [c, ..] if is_word(*c) => (Word, Some(self.word(bytes))),
            [b'(' | b')' | b',', ..] => (Symbol, Some(1)),
            _ => (Symbol, Some(OPERATORS.iter().find(|op| rest.starts_with(**op)).map_or(1, |op| op.len()))),
        }
    }

    fn number(&self, bytes: &[u8]) -> (TokenKind, Option<usize>) {
        let digits = |from: usize| from + run(&bytes[from..], |c| c.is_ascii_digit());
        let before = self.sql.as_bytes()[..self.position].last();
        let mut end = digits(0);
        match bytes {
            [b'.', ..] if before.is_some_and(|c| is_word(*c) || b"`.".contains(c)) => {
                return (TokenKind::Symbol, Some(1));
            }
            [b'0', b'x' | b'X', c, ..] if c.is_ascii_hexdigit() => {
                end = 2 + run(&bytes[2..], |c| c.is_ascii_hexdigit())
            }
            _ if bytes[end..].starts_with(b".") && !bytes[end..].starts_with(b"..") => end = digits(end + 1),
            _ => {}
        }
        if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = &bytes[end..] {
            end = digits(end + 2);
        }
        let word = if self.syntax.names_start_with_digits { self.word(bytes) } else { 0 };
        if word > end { (TokenKind::Word, Some(word)) } else { (TokenKind::Number, Some(end.max(1))) }
    }

    /// The length of the word that starts `bytes`. A delimiter ends it, as in `END$$`.
    fn word(&self, bytes: &[u8]) -> usize {
        let Some(delimiter) = self.delimiter else { return run(bytes, is_word) };
        let ends = |at: &usize| !is_word(bytes[*at]) || bytes[*at..].starts_with(delimiter.as_bytes());
        (1..bytes.len()).find(ends).unwrap_or(bytes.len())
    }
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let offset = self.position;
        let rest = self.sql.get(offset..).filter(|rest| !rest.is_empty())?;
        let is_escape_string =
            matches!(rest.as_bytes(), [b'e' | b'E', b'\'', ..]) || self.after_escape_string && rest.starts_with('\'');
        let escapes = self.backslash_escapes || is_escape_string;
        let (kind, text) = match self.scan(rest, escapes) {
            (kind, Some(length)) => (kind, &rest[..length]),
            (_, None) => (TokenKind::Unterminated, rest),
        };
        self.position += text.len();
        if !matches!(kind, TokenKind::Space | TokenKind::Comment) {
            self.after_escape_string = is_escape_string && kind == TokenKind::String;
        }
        Some(Token { kind, text, offset, dialect: self.dialect, escapes: escapes && kind == TokenKind::String })
    }
}

fn is_space(c: u8) -> bool {
    matches!(c, b' ' | b'\t'..=b'\r')
}

fn is_word(c: u8) -> bool {
    c.is_ascii_alphanumeric() || c == b'_' || c == b'$' || c >= 0x80
}

fn run(bytes: &[u8], belongs: impl Fn(u8) -> bool) -> usize {
    bytes.iter().position(|c| !belongs(*c)).unwrap_or(bytes.len())
}

/// The length of the token whose opening quote is at `open`.
fn quoted(bytes: &[u8], open: usize, escapes: bool) -> Option<usize> {
    let quote = bytes[open];
    let mut at = open + 1;
    loop {
        match *bytes.get(at)? {
            b'\\' if escapes => at += 2,
            c if c != quote => at += 1,
            _ if bytes.get(at + 1) == Some(&quote) => at += 2,
            _ => return Some(at + 1),
        }
    }
}

fn flat_comment(rest: &str) -> Option<usize> {
    rest[2..].find("*/").map(|end| end + 4)
}

/// The length of a comment that can nest, and how many comments are open at its deepest point.
pub(super) fn nested_comment(bytes: &[u8]) -> Option<(usize, usize)> {
    let (mut at, mut depth, mut deepest) = (2, 1_usize, 1);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (at, depth, deepest) = (at + 2, depth + 1, deepest.max(depth + 1)),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some((at, deepest))
}

/// The length of `/*!50003` or `/*M!100100`. No server has version 999999: dumps use it to address the client.
fn version_mark(rest: &str) -> Option<usize> {
    let opening = ["/*!", "/*M!"].into_iter().find(|opening| rest.starts_with(opening))?.len();
    let digits = run(&rest.as_bytes()[opening..], |c| c.is_ascii_digit());
    (!rest[opening..].starts_with("999999")).then_some(opening + if digits < 5 { 0 } else { digits.min(6) })
}

fn dollar_tag(rest: &str) -> Option<&str> {
    let after = &rest.as_bytes()[1..];
    let length = run(after, |c| is_word(c) && c != b'$');
    (after.get(length) == Some(&b'$') && !after[0].is_ascii_digit()).then(|| &rest[..length + 2])
}
