//! The difference between two definitions of an object, for people to read.

use std::fmt;

use serde::Serialize;
use similar::{ChangeTag, TextDiff};

use super::{Catalog, Key, Object};

/// The dumps of one object in two schemas.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Difference {
    #[serde(flatten)]
    pub key: Key,
    /// Its first dump, if it exists there.
    pub before: Option<String>,
    /// Its second dump, if it exists there.
    pub after: Option<String>,
}

impl Difference {
    /// The difference in one object.
    pub fn of(key: &Key, before: &Catalog, after: &Catalog) -> Self {
        let (before, after) = (before.get(key), after.get(key));
        let has_rows = before.iter().chain(&after).all(|object| object.constants.is_some());
        let dump = if has_rows { Object::dump } else { Object::dump_without_rows };
        Self { key: key.clone(), before: before.map(dump), after: after.map(dump) }
    }

    /// One for each object that differs.
    pub fn between(before: &Catalog, after: &Catalog) -> Vec<Self> {
        before.changed_keys(after).iter().map(|key| Self::of(key, before, after)).collect()
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [before, after] = [&self.before, &self.after].map(|dump| dump.as_deref().unwrap_or_default());
        f.write_str(&line_diff(before, after))
    }
}

/// Two texts as one, each line behind `- `, `+ ` or two spaces, with long unchanged runs left out.
/// A comma at the end of a line is no difference, since it only tells that another line follows.
pub fn line_diff(before: &str, after: &str) -> String {
    const CONTEXT: usize = 6;
    let (old, new): (Vec<&str>, Vec<&str>) = (before.lines().collect(), after.lines().collect());
    let [bare_old, bare_new] =
        [&old, &new].map(|lines| lines.iter().map(|line| line.trim_end().trim_end_matches(',')).collect::<Vec<_>>());
    let diff = TextDiff::from_slices(&bare_old, &bare_new);
    let hunks = diff.grouped_ops(CONTEXT).into_iter().map(|hunk| {
        let changes = hunk.iter().flat_map(|op| diff.iter_changes(op));
        let lines = changes.filter_map(|change| match change.tag() {
            ChangeTag::Delete => Some(format!("- {}", old[change.old_index()?])),
            ChangeTag::Insert => Some(format!("+ {}", new[change.new_index()?])),
            ChangeTag::Equal => Some(format!("  {}", new[change.new_index()?])),
        });
        lines.collect::<Vec<_>>().join("\n")
    });
    hunks.collect::<Vec<_>>().join("\n  ...\n")
}
