//! The short forms in which a user names a migration.

use crate::migration::split_name;
use crate::words::some_of;
use crate::{Error, Result};

/// The one known name that `given` is, is the file of, or starts or ends.
pub fn full_name<'a>(given: &str, known: &[&'a str]) -> Result<&'a str> {
    if let Some(name) = known.iter().find(|name| **name == given) {
        return Ok(name);
    }
    // `billing/3` is looked for in that package alone.
    let (package, rest) = split_name(given);
    let within: Vec<&str> = known.iter().copied().filter(|name| split_name(name).0 == package).collect();
    let (given, known) = if rest == given || within.is_empty() { (given, known) } else { (rest, within.as_slice()) };
    let file = given.trim_end_matches('/').rsplit('/').next().unwrap_or(given);
    let stem =
        [".up.sql", ".down.sql", ".sql", ".json"].iter().find_map(|ending| file.strip_suffix(ending)).unwrap_or(file);
    if let Some(name) = [given, file, stem].iter().find_map(|given| known.iter().find(|name| *name == given)) {
        return Ok(name);
    }
    let is_part = |name: &&str| {
        let name = split_name(name).1;
        let ends_at_word = |rest: &str| rest.starts_with(['_', '-', '.', ' ']);
        [file, stem].contains(&name)
            || name.strip_prefix(stem).is_some_and(ends_at_word)
            || name.split_once('_').is_some_and(|(_, rest)| rest.trim_start_matches('_') == stem)
    };
    let mut matches: Vec<&str> = known.iter().copied().filter(is_part).collect();
    matches.sort_unstable();
    matches.dedup();
    match matches.as_slice() {
        [name] => Ok(name),
        [] => Err(Error::input(format!("there is no migration named {given}"))
            .hint("`instep ls` lists them")
            .suggest(stem, known.iter().copied())),
        many => Err(Error::input(format!("{given} may mean {}", some_of(many))).hint("give the whole name")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_migration_goes_by_its_file_its_number_or_its_description() {
        let known = ["001_users", "002_tags", "003_tags", "billing/001_invoices"];
        for (given, expected) in [
            ("migrations/002_tags.up.sql", "002_tags"),
            ("003", "003_tags"),
            ("users", "001_users"),
            ("billing/001", "billing/001_invoices"),
            ("tags", "tags may mean 002_tags"),
            ("00", "there is no migration named 00"),
        ] {
            let found = full_name(given, &known).map_or_else(|error| error.message().to_owned(), str::to_owned);
            assert!(found.starts_with(expected), "{given}: {found}");
        }
    }
}
