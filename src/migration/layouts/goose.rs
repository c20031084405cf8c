//! goose: `NAME.sql` with `-- +goose Up` and `-- +goose Down`. sql-migrate has `+migrate` in place of `+goose`.

use super::{Content, Convention, Draft, Part, SourceFile, sections};
use crate::Result;

pub struct Goose;

impl Convention for Goose {
    fn section(&self, comment: &[&str]) -> Option<Part> {
        match comment {
            ["+goose" | "+migrate", "up", ..] => Some(Part::Up),
            ["+goose" | "+migrate", "down", ..] => Some(Part::Down),
            _ => None,
        }
    }

    fn read(&self, up: &SourceFile, _: Option<&SourceFile>) -> Result<Content> {
        sections::read(up)
    }

    fn draft(&self, Draft { name, up, down, example }: &Draft<'_>) -> Vec<(String, String)> {
        let example = example.and_then(|example| example.up.text().ok()).unwrap_or_default();
        let tool = if example.contains("+migrate ") { "-- +migrate" } else { "-- +goose" };
        // goose itself ends a statement at any line that ends in a semicolon, also inside a body.
        let [up, down] =
            [*up, *down].map(|sql| match sql.contains("$$") || sql.to_ascii_lowercase().contains("begin") {
                true => format!("{tool} StatementBegin\n{sql}{tool} StatementEnd\n"),
                false => sql.to_owned(),
            });
        vec![(format!("{name}.sql"), format!("{tool} Up\n{up}\n{tool} Down\n{down}"))]
    }
}
