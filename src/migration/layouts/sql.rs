//! instep, sqlx and golang-migrate: `NAME.sql`, or `NAME.up.sql` with `NAME.down.sql`.

use super::{Convention, Draft, Part, SourceFile};
use crate::migration::file::{DOWN_SUFFIXES, stem, without_suffix};

pub struct Sql;

impl Convention for Sql {
    fn part(&self, name: &str) -> Part {
        if without_suffix(stem(name), DOWN_SUFFIXES).is_some() { Part::Down } else { Part::Up }
    }

    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)> {
        let Draft { name, example, .. } = draft;
        let up = example.and_then(|it| it.up.name().strip_prefix(it.name)).unwrap_or(".up.sql");
        let down = example.and_then(|it| it.down?.name().strip_prefix(it.name));
        let down = down.unwrap_or(if up.starts_with('_') { "_down.sql" } else { ".down.sql" });
        // A genesis never has a down, so it does not show whether the project writes them.
        draft.pair(format!("{name}{up}"), format!("{name}{down}"), example.is_none_or(|it| it.is_genesis))
    }

    fn renamed(&self, file: &SourceFile, old: &str, new: &str) -> String {
        // A down may share only its version with its up.
        let old = without_suffix(stem(file.name()), DOWN_SUFFIXES).unwrap_or(old);
        format!("{new}{}", file.name().strip_prefix(old).unwrap_or(".sql"))
    }
}
