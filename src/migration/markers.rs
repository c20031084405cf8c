//! The comment lines through which a SQL file speaks to its tool: sections, transactions and order.

use std::ops::Range;

use super::model::Content;
use super::script::is_blank;
use super::{Layout, Script, at_line};
use crate::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Marker<'a> {
    Section { layout: Layout, up: bool, transaction: bool },
    NoTransaction,
    After(&'a str),
    Replaces(&'a str),
    Genesis,
    StatementEnd,
    Environment,
}

/// A marker and where it stands.
pub(super) struct Found<'a> {
    pub marker: Marker<'a>,
    /// From 1.
    pub line: usize,
    /// The bytes of the whole line.
    pub span: Range<usize>,
}

pub(super) fn markers(text: &str) -> impl Iterator<Item = Found<'_>> {
    let mut end = 0;
    text.split_inclusive('\n').zip(1..).filter_map(move |(content, line)| {
        end += content.len();
        let comment = content.trim_start().strip_prefix("--")?.trim();
        Some(Found { marker: marker(comment)?, line, span: end - content.len()..end })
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
    let words: Vec<&str> = lower.split_whitespace().collect();
    let section = |layout, up, options: &[&str]| {
        let transaction = !options.iter().any(|option| matches!(*option, "transaction:false" | "notransaction"));
        Some(Marker::Section { layout, up, transaction })
    };
    match words.as_slice() {
        [way @ ("migrate:up" | "migrate:down"), options @ ..] => section(Layout::Dbmate, *way == "migrate:up", options),
        ["migrate:", way @ ("up" | "down"), options @ ..] => section(Layout::Dbmate, *way == "up", options),
        ["+goose" | "+migrate", way @ ("up" | "down"), options @ ..] => section(Layout::Goose, *way == "up", options),
        ["+goose" | "+migrate", "statementend"] => Some(Marker::StatementEnd),
        ["+goose", "envsub", "on"] => Some(Marker::Environment),
        ["+goose", "no", "transaction"]
        | ["no-transaction", ..]
        | ["atlas:txmode", "none"]
        | ["morph:nontransactional"] => Some(Marker::NoTransaction),
        _ => None,
    }
}

/// The layout whose sections the text has.
pub(super) fn sectioned_layout(text: &str) -> Option<Layout> {
    markers(text).find_map(|found| match found.marker {
        Marker::Section { layout, .. } => Some(layout),
        _ => None,
    })
}

pub(super) fn wants_transaction(text: &str) -> bool {
    !markers(text).any(|found| found.marker == Marker::NoTransaction)
}

/// What the `-- instep:` lines say of the migration's place among the others.
pub(super) fn relations(text: &str) -> Content {
    let mut content = Content::default();
    for found in markers(text) {
        match found.marker {
            Marker::After(name) => content.after.push(name.to_owned()),
            Marker::Replaces(name) => content.replaces.push(name.to_owned()),
            Marker::Genesis => content.genesis = true,
            _ => {}
        }
    }
    content
}

/// The up and the down sections of a dbmate or goose file, in running order.
pub(super) fn sections(path: &str, text: &str) -> Result<(Vec<Script>, Vec<Script>)> {
    let (mut starts, last_dollar) = (Vec::new(), text.rfind('$'));
    for found in markers(text) {
        match found.marker {
            Marker::Section { up, transaction, .. } => starts.push((up, transaction, found)),
            Marker::Environment if last_dollar >= Some(found.span.end) => {
                return Err(at_line(path, found.line, "instep does not put environment variables into migrations")
                    .hint("write the values into the file, and remove `ENVSUB ON`"));
            }
            _ => {}
        }
    }
    let first = starts.first().map_or(text.len(), |(.., found)| found.span.start);
    if !is_blank(&text[..first]) || !starts.iter().any(|(up, ..)| *up) {
        let line = starts.first().map_or(1, |(.., found)| found.line);
        return Err(at_line(path, line, "the file does not start with its up section")
            .hint("put `-- migrate:up` or `-- +goose Up` above the first statement"));
    }
    let (mut ups, mut downs, whole_file) = (Vec::new(), Vec::new(), wants_transaction(text));
    for (index, (up, transaction, found)) in starts.iter().enumerate() {
        let end = starts.get(index + 1).map_or(text.len(), |(.., next)| next.span.start);
        let sql = text[found.span.end..end].to_owned();
        let transaction = *transaction && whole_file;
        let script = Script { sql, file: path.to_owned(), first_line: found.line + 1, transaction };
        if *up { ups.push(script) } else { downs.push(script) }
    }
    downs.reverse();
    Ok((ups, downs))
}
