//! What a server says about a statement besides its result.

use serde::Serialize;

/// A notice or a warning from the server.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Notice {
    /// How much it matters.
    pub severity: Severity,
    /// The server's words.
    pub message: String,
}

/// How much a [`Notice`] matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// PostgreSQL's `NOTICE` and the levels below it, and MariaDB's `Note`.
    Notice,
    Warning,
}

impl Notice {
    /// How many of each severity are kept, since a loop can raise millions.
    const MOST: usize = 100;

    /// What to keep of it after those that are `kept`: itself, word that the rest is left out, or nothing.
    pub(crate) fn after<'a>(self, kept: impl Iterator<Item = &'a Self>) -> Option<Self> {
        match kept.filter(|other| other.severity == self.severity).count() {
            ..Self::MOST => Some(self),
            Self::MOST => Some(Self { message: format!("those after the first {} are left out", Self::MOST), ..self }),
            _ => None,
        }
    }

    /// Adds it to a list, as far as there is room.
    pub(super) fn add_to(self, list: &mut Vec<Self>) {
        let kept = self.after(list.iter());
        list.extend(kept);
    }
}
