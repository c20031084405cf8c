//! dbmate: `NAME.sql` with `-- migrate:up` and `-- migrate:down`.

use super::{Content, Convention, Draft, Part, SourceFile, sections};
use crate::Result;

pub struct Dbmate;

impl Convention for Dbmate {
    fn section(&self, comment: &[&str]) -> Option<Part> {
        match comment {
            ["migrate:up", ..] | ["migrate:", "up", ..] => Some(Part::Up),
            ["migrate:down", ..] | ["migrate:", "down", ..] => Some(Part::Down),
            _ => None,
        }
    }

    fn read(&self, up: &SourceFile, _: Option<&SourceFile>) -> Result<Content> {
        sections::read(up)
    }

    fn draft(&self, Draft { name, up, down, .. }: &Draft<'_>) -> Vec<(String, String)> {
        vec![(format!("{name}.sql"), format!("-- migrate:up\n{up}\n-- migrate:down\n{down}"))]
    }
}
