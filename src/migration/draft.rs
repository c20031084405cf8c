//! Names and lays out a new migration in the habits of its directory.

use chrono::{DateTime, NaiveDateTime, TimeDelta, Utc};

use super::layout::Part;
use super::order::{Scheme, Version, leading_digits};
use super::{Layout, Migration, Placeholders, Role, Set, SourceFile, join_name, split_name};
use crate::{Error, Result};

const TIMESTAMP: &str = "%Y%m%d%H%M%S";

/// With a version and a suffix, this stays within the 255 bytes that file systems allow a name.
const MAX_DESCRIPTION: usize = 150;

impl Set {
    /// A name for a new migration, in the directory's own numbering, that sorts after all that it has.
    pub fn next_name(&self, description: &str, now: DateTime<Utc>) -> Result<String> {
        Ok(join_name(self.home(), &self.at_home().next_own_name(description, now)?))
    }

    fn next_own_name(&self, description: &str, now: DateTime<Utc>) -> Result<String> {
        let slug = slug(description)?;
        let scheme = Scheme::of(&self.migrations);
        let is_flyway = self.model().is_some_and(|model| model.layout == Layout::Flyway);
        let versioned = self.migrations.iter().filter(|migration| migration.role != Role::Repeatable);
        let timestamp = now.format(TIMESTAMP).to_string();
        let Some(last) = versioned.max_by_key(|migration| scheme.key_of(migration)) else {
            return Ok(if is_flyway { format!("V1__{slug}") } else { format!("{timestamp}_{slug}") });
        };
        let mut names = Vec::new();
        if let Some(version) = Version::of(&last.name) {
            let rest = &last.name[version.prefix.len()..];
            let number = dated(rest).unwrap_or(version.text);
            let (prefix, separator) =
                if is_flyway { ("V", "__") } else { (version.prefix, separator(&rest[number.len()..])) };
            let mut numbers = successors(number, now);
            // Diesel and Prisma start at zero and go on with the time.
            if scheme != Scheme::Numbers && version.numbers().is_empty() {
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
        names.extend([
            format!("z{timestamp}_{slug}"),
            format!("{}_{slug}", last.name),
            format!("{}z_{slug}", last.name),
        ]);
        let after_all = |name: &String| scheme.key(name, name, Role::Versioned) > scheme.key_of(last);
        let name = names.into_iter().find(after_all);
        name.ok_or_else(|| Error::input(format!("cannot find a name that sorts after {}", last.name)))
    }

    /// A new SQL migration in the directory's own layout. Nothing is written.
    ///
    /// An empty `down` gets a file only where the directory's migrations have one.
    pub fn draft(&self, description: &str, now: DateTime<Utc>, up: &str, down: &str) -> Result<Migration> {
        self.draft_named(&self.next_name(description, now)?, up, down)
    }

    /// A name for the squash that ends with `last`. It takes over that one's version.
    pub fn squash_name(&self, description: &str, last: &Migration) -> Result<String> {
        let slug = slug(description)?;
        let name = match Version::of(&last.name) {
            Some(version) => {
                let rest = &last.name[version.prefix.len()..];
                let number = dated(rest).unwrap_or(version.text);
                match self.model().map(|model| model.layout) {
                    Some(Layout::Flyway) => format!("V{number}__{slug}"),
                    _ => format!("{}{number}{}{slug}", version.prefix, separator(&rest[number.len()..])),
                }
            }
            None => format!("0_{slug}"),
        };
        let mut taken = self.migrations.iter().flat_map(|it| it.replaces.iter().chain([&it.name]));
        if taken.any(|other| other.eq_ignore_ascii_case(&name)) {
            return Err(Error::input(format!("the name {name} is taken")).hint("give the squash another name"));
        }
        Ok(name)
    }

    /// Whether a generated migration should be JSON: nobody has written one in SQL, and SQL is not all there is.
    pub fn prefers_json(&self) -> bool {
        let is_json = |migration: &Migration| migration.layout == Layout::Json;
        let own = &self.at_home().migrations;
        own.iter().all(|it| is_json(it) || it.genesis) && (own.is_empty() || own.iter().any(is_json))
    }

    /// [`Set::draft`] under a given name.
    pub fn draft_named(&self, whole_name: &str, up: &str, down: &str) -> Result<Migration> {
        let (name, own) = (split_name(whole_name).1, self.at_home());
        let model = own.model();
        let layout = model.map_or(Layout::Sql, |model| model.layout);
        let (up, down) = (with_line_end(up), with_line_end(down));
        let texts = match layout {
            Layout::Dbmate => vec![(format!("{name}.sql"), format!("-- migrate:up\n{up}\n-- migrate:down\n{down}"))],
            Layout::Goose => vec![(format!("{name}.sql"), goose_file(model, &up, &down))],
            _ => {
                let (up_path, down_path, usual) = paths(name, layout, model);
                let down = (usual || !down.is_empty()).then_some((down_path, down));
                [(up_path, up)].into_iter().chain(down).collect()
            }
        };
        // `${...}` in generated SQL is the user's data, not a placeholder.
        let literal = texts.iter().filter(|(_, text)| layout == Layout::Flyway && text.contains("${"));
        let options: Vec<_> =
            literal.map(|(path, _)| (format!("{path}.conf"), "placeholderReplacement=false\n".to_owned())).collect();
        let files = texts.into_iter().chain(options).map(|(path, text)| SourceFile { path, bytes: text.into_bytes() });
        Migration::from_files(whole_name, layout, files.collect(), &Placeholders::new())
    }

    /// The SQL migration whose habits a new one follows.
    fn model(&self) -> Option<&Migration> {
        let sql = self.migrations.iter().filter(|migration| migration.layout != Layout::Json);
        sql.max_by_key(|migration| migration.role == Role::Versioned)
    }
}

/// The paths of the up and the down, and whether a down file is usual.
fn paths(name: &str, layout: Layout, model: Option<&Migration>) -> (String, String, bool) {
    let file = |part| model?.files.iter().find(|file| layout.part(file.name()) == part);
    let suffix = |part| file(part)?.name().strip_prefix(model?.name.as_str());
    let has_down = file(Part::Down).is_some();
    match layout {
        Layout::Diesel => (format!("{name}/up.sql"), format!("{name}/down.sql"), true),
        Layout::Prisma => (format!("{name}/migration.sql"), format!("{name}/down.sql"), has_down),
        Layout::Flyway => {
            let folder = file(Part::Up).and_then(|file| file.path.strip_suffix(file.name())).unwrap_or_default();
            (format!("{folder}{name}.sql"), format!("{folder}{}.sql", name.replacen('V', "U", 1)), has_down)
        }
        _ => {
            let up = suffix(Part::Up).unwrap_or(".up.sql");
            let down = suffix(Part::Down).unwrap_or(if up.starts_with('_') { "_down.sql" } else { ".down.sql" });
            (format!("{name}{up}"), format!("{name}{down}"), has_down || model.is_none_or(|it| it.genesis))
        }
    }
}

fn goose_file(model: Option<&Migration>, up: &str, down: &str) -> String {
    let sample = model.and_then(Migration::up_file).and_then(|file| file.text().ok()).unwrap_or_default();
    let tool = if sample.contains("+migrate ") { "-- +migrate" } else { "-- +goose" };
    // goose itself ends a statement at any line that ends in a semicolon, also inside a body.
    let whole = |sql: &str| {
        if sql.contains("$$") || sql.to_ascii_lowercase().contains("begin") {
            format!("{tool} StatementBegin\n{sql}{tool} StatementEnd\n")
        } else {
            sql.to_owned()
        }
    };
    format!("{tool} Up\n{}\n{tool} Down\n{}", whole(up), whole(down))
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
    if let Some(head) = super::layout::without_suffix(&slug, &["_up", "_down"]) {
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
