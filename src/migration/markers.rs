//! The comment lines through which a SQL file speaks to instep or another tool, whatever its layout.

use std::ops::Range;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker<'a> {
    NoTransaction,
    After(&'a str),
    Replaces(&'a str),
    Genesis,
    StatementEnd,
    Environment,
}

/// A marker and where it stands.
pub(super) struct Found<T> {
    pub marker: T,
    /// From 1.
    pub line: usize,
    /// The bytes of the whole line.
    pub span: Range<usize>,
}

pub(super) fn markers(text: &str) -> impl Iterator<Item = Found<Marker<'_>>> {
    find_comments(text, marker)
}

/// The comment lines that `read` makes something of. It is given each one's text after the `--`.
pub(super) fn find_comments<'a, T>(
    text: &'a str,
    read: impl Fn(&'a str) -> Option<T>,
) -> impl Iterator<Item = Found<T>> {
    let mut end = 0;
    text.split_inclusive('\n').zip(1..).filter_map(move |(content, line)| {
        end += content.len();
        let comment = content.trim_start().strip_prefix("--")?.trim();
        Some(Found { marker: read(comment)?, line, span: end - content.len()..end })
    })
}

fn marker(comment: &str) -> Option<Marker<'_>> {
    let lower = comment.to_ascii_lowercase();
    if let Some(directive) = lower.strip_prefix("instep:").map(str::trim_start) {
        let name_after = |word: &str| {
            let name =
                directive.strip_prefix(word).filter(|name| name.is_empty() || name.starts_with(char::is_whitespace))?;
            Some(comment[comment.len() - name.len()..].trim())
        };
        return match directive.split_whitespace().collect::<Vec<_>>()[..] {
            ["no-transaction"] | ["no", "transaction"] => Some(Marker::NoTransaction),
            ["genesis"] => Some(Marker::Genesis),
            _ => name_after("after").map(Marker::After).or(name_after("replaces").map(Marker::Replaces)),
        };
    }
    match lower.split_whitespace().collect::<Vec<_>>()[..] {
        ["+goose" | "+migrate", "statementend"] => Some(Marker::StatementEnd),
        ["+goose", "envsub", "on"] => Some(Marker::Environment),
        ["+goose", "no", "transaction"]
        | ["no-transaction", ..]
        | ["atlas:txmode", "none"]
        | ["morph:nontransactional"] => Some(Marker::NoTransaction),
        _ => None,
    }
}

pub(super) fn wants_transaction(text: &str) -> bool {
    !markers(text).any(|found| found.marker == Marker::NoTransaction)
}
