//! The steps that a migration consists of.

use std::borrow::Cow;

use super::backfill::Backfill;
use super::markers::{Marker, markers};
use super::script::Script;
use crate::schema::Edit;

/// One step of a migration.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Operation {
    /// SQL as the user wrote it.
    Sql(Script),
    /// A change that is planned into SQL when it runs.
    Typed(Box<Typed>),
    /// An update of a whole table, in batches.
    Backfill(Backfill),
}

impl Operation {
    /// Its SQL, or its JSON on one line. A migration's checksum is that of these texts.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Sql(script) => script.sql.as_str().into(),
            Self::Typed(typed) => typed.edit.json().to_string().into(),
            Self::Backfill(backfill) => backfill.text().into(),
        }
    }

    pub fn script(&self) -> Option<&Script> {
        if let Self::Sql(script) = self { Some(script) } else { None }
    }

    pub fn edit(&self) -> Option<&Edit> {
        if let Self::Typed(typed) = self { Some(&typed.edit) } else { None }
    }
}

/// A typed operation, and where it was written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Typed {
    pub edit: Edit,
    /// It is the reverse of what the file says.
    pub is_reverse: bool,
    /// The path of its file, relative to the migration directory.
    pub file: String,
    /// The line on which it starts, from 1.
    pub line: usize,
}

/// What a migration's files say.
#[derive(Default)]
pub struct Content {
    pub up: Vec<Operation>,
    pub down: Vec<Operation>,
    pub after: Vec<String>,
    pub replaces: Vec<String>,
    pub genesis: bool,
}

impl Content {
    /// What the `after`, `replaces` and `genesis` lines of a SQL file say. It has no operations yet.
    pub(super) fn declared_in(text: &str) -> Self {
        let mut content = Self::default();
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

    pub(super) fn with_scripts(self, up: Vec<Script>, down: Vec<Script>) -> Self {
        let [up, down] = [up, down].map(|scripts| scripts.into_iter().map(Operation::Sql).collect());
        Self { up, down, ..self }
    }
}
