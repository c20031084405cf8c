//! Characters that come with text from a web page, a word processor or DOS, and look like something else.

use std::borrow::Cow;

use super::{Dialect, TokenKind, tokens};

/// Whether `c` shows as a space or as nothing, though to an engine it is no white space.
pub fn is_false_space(c: char) -> bool {
    matches!(c, '\x1a' | '\u{200b}' | '\u{2060}' | '\u{feff}') || !c.is_ascii() && c.is_whitespace()
}

/// What to tell someone whose text was refused, if it has such a character.
pub fn pasted_hint(text: &str) -> Option<String> {
    let c = text.chars().find(|c| is_false_space(*c) || matches!(c, '\u{2018}'..='\u{201f}'))?;
    let (what, cure) = match c {
        '\u{a0}' | '\u{202f}' => ("a non-breaking space", "type a plain space in its place"),
        _ if is_false_space(c) => ("an invisible character", "delete it"),
        _ => ("a curly quote", "type a straight quote in its place"),
    };
    Some(format!("the text has {what} (U+{:04X}); {cure}", u32::from(c)))
}

/// [`pasted_hint`] for the part of `sql` that is outside quotes and comments.
pub fn pasted_hint_in_code(sql: &str, dialect: Dialect) -> Option<String> {
    tokens(sql, dialect).filter(|token| is_bare(token.kind)).find_map(|token| pasted_hint(token.text))
}

/// `sql` with spaces for the false ones outside quotes and comments. Every byte keeps its place.
pub fn with_true_spaces(sql: &str, dialect: Dialect) -> Cow<'_, str> {
    if !sql.contains(is_false_space) {
        return sql.into();
    }
    let mut plain = String::with_capacity(sql.len());
    for token in tokens(sql, dialect) {
        for c in token.text.chars() {
            match is_bare(token.kind) && is_false_space(c) {
                true => plain.extend(std::iter::repeat_n(' ', c.len_utf8())),
                false => plain.push(c),
            }
        }
    }
    plain.into()
}

fn is_bare(kind: TokenKind) -> bool {
    matches!(kind, TokenKind::Word | TokenKind::Symbol)
}
