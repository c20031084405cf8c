//! Names and lays out a new migration as the others of its directory are. Nothing here writes.

use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};

use super::file::without_suffix;
use super::layouts::{Draft, Example, Layout, Part};
use super::order::{scheme_of, sort_key};
use super::version::{Scheme, Version, leading_digits};
use super::{Migration, Placeholders, Role, Set, SourceFile, join_name, split_name};
use crate::{Error, Result};

const TIMESTAMP: &str = "%Y%m%d%H%M%S";

/// With a version and a suffix, this stays within the 255 bytes that file systems allow a name.
const MAX_DESCRIPTION: usize = 150;

/// A name for a new migration, in the directory's own numbering, that sorts after all that it has.
pub fn next_name(set: &Set, description: &str, now: DateTime<Utc>) -> Result<String> {
    next_name_in(set, set.home(), description, now)
}

fn next_name_in(set: &Set, package: &str, description: &str, now: DateTime<Utc>) -> Result<String> {
    let (slug, scheme) = (slug(description)?, scheme_of(set.in_package(package)));
    let around = example(set, package).and_then(|example| example.layout.around_version());
    let versioned = set.in_package(package).filter(|migration| migration.role != Role::Repeatable);
    let timestamp = now.format(TIMESTAMP).to_string();
    let Some(last) = versioned.max_by_key(|migration| sort_key(scheme, migration)) else {
        let start = around.map_or(format!("{timestamp}_"), |(prefix, separator)| format!("{prefix}1{separator}"));
        return Ok(join_name(package, &(start + &slug)));
    };
    let (mut names, last_name) = (Vec::new(), last.own_name());
    if let Some((prefix, number, separator)) = split_version(last_name, around) {
        let mut numbers = successors(number, now);
        // Diesel and Prisma start at zero and go on with the time.
        if scheme != Scheme::Numbers && Version::of(last_name).is_some_and(|it| it.numbers().is_empty()) {
            let format = if scheme == Scheme::Diesel { "%Y-%m-%d-%H%M%S" } else { TIMESTAMP };
            numbers.insert(0, now.format(format).to_string());
        }
        // Only a higher version will do: most tools refuse a repeated one.
        let key = |number| {
            let start = format!("{prefix}{number}{separator}");
            scheme.key(&start, &start, Role::Versioned)
        };
        let higher = numbers.iter().filter(|next| key(next.as_str()) > key(number));
        names.extend(higher.map(|number| format!("{prefix}{number}{separator}{slug}")));
    }
    // Names without a number sort last, as text.
    names.extend([format!("z{timestamp}_{slug}"), format!("{last_name}_{slug}"), format!("{last_name}z_{slug}")]);
    let name = names.into_iter().find(|name| scheme.key(name, name, Role::Versioned) > sort_key(scheme, last));
    let name = name.ok_or_else(|| Error::input(format!("cannot find a name that sorts after {last_name}")))?;
    Ok(join_name(package, &name))
}

/// A name for the squash that ends with `last`. It takes over the version of `last`.
pub fn squash_name(set: &Set, description: &str, last: &Migration) -> Result<String> {
    let around = example(set, set.home()).and_then(|example| example.layout.around_version());
    let (prefix, number, separator) = split_version(&last.name, around).unwrap_or(("", "0", "_"));
    let name = format!("{prefix}{number}{separator}{}", slug(description)?);
    if set.migrations.iter().flat_map(Migration::names).any(|other| other.eq_ignore_ascii_case(&name)) {
        return Err(Error::input(format!("the name {name} is taken")).hint("give the squash another name"));
    }
    Ok(name)
}

/// A copy of `migration` under a name that sorts after all of `others`, in their numbering.
pub fn renamed_after(migration: &Migration, others: &Set, now: DateTime<Utc>) -> Result<Migration> {
    let name = next_name_in(others, migration.package(), description(migration), now)?;
    let path = |file| migration.layout.renamed(file, migration.own_name(), split_name(&name).1);
    let files = migration.files.iter().map(|file| SourceFile { path: path(file), bytes: file.bytes.clone() });
    Migration::from_files(&name, migration.layout, files.collect(), &migration.placeholders)
}

/// Whether a generated migration should be JSON: the directory is empty, or has JSON and no SQL but a genesis.
pub fn prefers_json(set: &Set) -> bool {
    let is_json = |migration: &Migration| migration.layout == Layout::Json;
    let own = || set.in_package(set.home());
    own().all(|it| is_json(it) || it.genesis) && (own().next().is_none() || own().any(is_json))
}

/// A new SQL migration in the directory's own numbering and layout.
pub fn new(set: &Set, description: &str, now: DateTime<Utc>, up: &str, down: &str) -> Result<Migration> {
    named(set, &next_name(set, description, now)?, up, down)
}

/// A new SQL migration called `name`, in the directory's own layout.
pub fn named(set: &Set, name: &str, up: &str, down: &str) -> Result<Migration> {
    let existing = example(set, set.home());
    let layout = existing.map_or(Layout::Sql, |existing| existing.layout);
    let example = existing.and_then(|it| {
        let down = layout.find(Part::Down, &it.files).next();
        Some(Example { name: it.own_name(), up: it.up_file()?, down, is_genesis: it.genesis })
    });
    let draft = Draft { name: split_name(name).1, up: &with_line_end(up), down: &with_line_end(down), example };
    let files = layout.draft(&draft).into_iter().map(|(path, text)| SourceFile { path, bytes: text.into_bytes() });
    Migration::from_files(name, layout, files.collect(), &Placeholders::new())
}

/// The SQL migration whose layout and file names a new one copies: the package's last versioned one.
fn example<'a>(set: &'a Set, package: &'a str) -> Option<&'a Migration> {
    set.in_package(package).filter(|it| it.layout != Layout::Json).max_by_key(|it| it.role == Role::Versioned)
}

/// The version in `name`, between what a new name needs before and after its own: `around`, or else what `name` has.
fn split_version<'a>(name: &'a str, around: Option<(&'a str, &'a str)>) -> Option<(&'a str, &'a str, &'a str)> {
    let version = Version::of(name)?;
    let rest = &name[version.prefix.len()..];
    let number = dated(rest).unwrap_or(version.text);
    let (prefix, separator) = around.unwrap_or((version.prefix, separator(&rest[number.len()..])));
    Some((prefix, number, separator))
}

/// A migration's name without its version.
fn description(migration: &Migration) -> &str {
    let name = migration.own_name();
    let Some(version) = Version::of(name) else { return name };
    let mut rest = &name[version.prefix.len() + version.text.len()..];
    // The rest of a date such as `2024-03-13-170000`.
    if version.text.len() == 4 && rest.starts_with('-') || migration.layout.scheme() == Some(Scheme::Diesel) {
        rest = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == '-');
    }
    Some(rest.trim_start_matches(['_', '-', '.'])).filter(|rest| !rest.is_empty()).unwrap_or("migration")
}

fn with_line_end(sql: &str) -> String {
    if sql.trim().is_empty() { String::new() } else { format!("{}\n", sql.trim_end()) }
}

/// The description as a part of a file name that is safe on any system.
fn slug(description: &str) -> Result<String> {
    let is_kept = |c: char| c.is_alphanumeric() || c == '-' || !c.is_ascii() && !c.is_whitespace() && !c.is_control();
    let words = description.trim().trim_end_matches(".sql").split(|c| !is_kept(c)).filter(|word| !word.is_empty());
    let mut slug = words.collect::<Vec<_>>().join("_");
    // `scale_down.sql` would be read as the down of `scale`.
    if let Some(head) = without_suffix(&slug, &["_up", "_down"]) {
        slug = format!("{head}-{}", &slug[head.len() + 1..]);
    } else if slug.eq_ignore_ascii_case("up") || slug.eq_ignore_ascii_case("down") {
        slug.push_str("_migration");
    }
    if !slug.chars().any(char::is_alphanumeric) {
        return Err(Error::input("a migration's name needs a letter or a digit").hint("try one such as `add_users`"));
    }
    if slug.len() > MAX_DESCRIPTION {
        return Err(Error::input(format!("a new migration's name can have at most {MAX_DESCRIPTION} bytes")));
    }
    Ok(slug)
}

fn separator(after_version: &str) -> &'static str {
    let is_next = |separator: &&str| {
        after_version.strip_prefix(separator).is_some_and(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
    };
    ["__", "-", "."].into_iter().find(is_next).unwrap_or("_")
}

/// The date or time at the start of `name`, with its punctuation: `2024-03-13_170000`.
fn dated(name: &str) -> Option<&str> {
    let mut end = leading_digits(name).len();
    while digits(&name[..end]).len() < 14
        && let Some(rest) = name[end..].strip_prefix(['-', '_', '.'])
        && let group @ 1.. = leading_digits(rest).len()
        && !rest[group..].starts_with(char::is_alphabetic)
    {
        end += 1 + group;
    }
    let is_year = name.starts_with("20") || name.starts_with("199");
    (is_year && (8..=17).contains(&digits(&name[..end]).len())).then(|| &name[..end])
}

/// Versions in the shape of `number` that may follow it, the best first.
fn successors(number: &str, now: DateTime<Utc>) -> Vec<String> {
    let mut next = Vec::new();
    if dated(number).is_some() {
        next.push(reshape(&now.format("%Y%m%d%H%M%S%3f").to_string(), number));
        if let Ok(time) = NaiveDateTime::parse_from_str(&digits(number), TIMESTAMP) {
            next.push(reshape(&(time + TimeDelta::seconds(1)).format(TIMESTAMP).to_string(), number));
        }
    } else if matches!(number.len(), 10 | 13) && number.starts_with('1') && !number.starts_with("10") {
        next.push(reshape(&now.timestamp_millis().to_string(), number));
    }
    // As text, 10 comes before 9.
    next.extend([increment(number), format!("{number}1")]);
    next
}

fn digits(text: &str) -> String {
    text.chars().filter(char::is_ascii_digit).collect()
}

/// `shape` with its digits replaced by these.
fn reshape(digits: &str, shape: &str) -> String {
    let mut digits = digits.chars();
    shape.chars().map(|c| if c.is_ascii_digit() { digits.next().unwrap_or('0') } else { c }).collect()
}

/// Adds one to the last part, and keeps its width.
fn increment(number: &str) -> String {
    let head = number.trim_end_matches('9');
    let zeros = "0".repeat(number.len() - head.len());
    match head.bytes().last().filter(u8::is_ascii_digit) {
        Some(digit) => format!("{}{}{zeros}", &head[..head.len() - 1], char::from(digit + 1)),
        None => format!("{head}1{zeros}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_name_keeps_the_layout_and_its_numbering() {
        let set = |paths: &str| {
            let files = paths.split(' ').map(|path| SourceFile { path: path.into(), bytes: b"SELECT 1;".into() });
            Set::from_files(files.collect(), &Placeholders::new()).unwrap()
        };
        let now = "2026-03-04T05:06:07Z".parse().unwrap();
        for (others, old, new) in [
            ("0007_b.up.sql", "0007_a.up.sql 0007_other.down.sql", "0008_a.down.sql 0008_a.up.sql"),
            ("V1.9__b.sql", "x/V1.2__a_2.sql x/U1.2__a_2.sql", "x/U1.10__a_2.sql x/V1.10__a_2.sql"),
            ("2026-01-02-000000_b/up.sql", "2026-01-01-000000_a/up.sql", "2026-03-04-050607_a/up.sql"),
            ("20260102000000_b/migration.sql", "20260101000000_2fa/migration.sql", "20260304050607_2fa/migration.sql"),
        ] {
            let renamed = renamed_after(&set(old).migrations[0], &set(others), now).unwrap();
            assert_eq!(renamed.files.iter().map(|file| file.path.as_str()).collect::<Vec<_>>().join(" "), new);
        }
    }
}
