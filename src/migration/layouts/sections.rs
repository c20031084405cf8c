//! Reads a file in which comment lines start the up and the down, as dbmate and goose have it.

use super::{Layout, Part};
use crate::Result;
use crate::migration::markers::{Found, Marker, find_comments, markers, wants_transaction};
use crate::migration::operation::Content;
use crate::migration::script::{Script, is_blank};
use crate::migration::{SourceFile, at_line};

/// The comment line that starts a section.
struct Start {
    layout: Layout,
    part: Part,
    transaction: bool,
}

/// Every layout's lines count, since a file may be written for two tools.
fn starts(text: &str) -> impl Iterator<Item = Found<Start>> {
    find_comments(text, |comment| {
        let lower = comment.to_ascii_lowercase();
        let words: Vec<&str> = lower.split_whitespace().collect();
        let (layout, part) = Layout::all().find_map(|layout| Some((layout, layout.section(&words)?)))?;
        let transaction = !words.iter().any(|word| matches!(*word, "transaction:false" | "notransaction"));
        Some(Start { layout, part, transaction })
    })
}

/// The layout of the text's first section, if it has sections.
pub fn layout_of(text: &str) -> Option<Layout> {
    starts(text).next().map(|start| start.marker.layout)
}

pub(super) fn read(file: &SourceFile) -> Result<Content> {
    let (path, text) = (&file.path, file.text()?);
    let substitution = markers(&text).find(|found| found.marker == Marker::Environment);
    if let Some(found) = substitution.filter(|found| text[found.span.end..].contains('$')) {
        return Err(at_line(path, found.line, "instep does not put environment variables into migrations")
            .hint("write the values into the file, and remove `ENVSUB ON`"));
    }
    let starts: Vec<Found<Start>> = starts(&text).collect();
    let offset = |index: usize| starts.get(index).map_or(text.len(), |start| start.span.start);
    if !is_blank(&text[..offset(0)]) || !starts.iter().any(|start| start.marker.part == Part::Up) {
        let line = starts.first().map_or(1, |start| start.line);
        return Err(at_line(path, line, "the file does not start with its up section")
            .hint("put `-- migrate:up` or `-- +goose Up` above the first statement"));
    }
    let (mut ups, mut downs, whole_file) = (Vec::new(), Vec::new(), wants_transaction(&text));
    for (index, Found { marker, line, span }) in starts.iter().enumerate() {
        let (sql, transaction) = (text[span.end..offset(index + 1)].to_owned(), marker.transaction && whole_file);
        let script = Script { sql, file: path.clone(), first_line: line + 1, transaction };
        if marker.part == Part::Up { ups.push(script) } else { downs.push(script) }
    }
    downs.reverse();
    Ok(Content::declared_in(&text).with_scripts(ups, downs))
}
