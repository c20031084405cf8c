//! The order in which migrations apply: their own tool's, then any `after` overrides.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::{Layout, Migration, Role, join_name, split_name};
use crate::words::nearest;
use crate::{Error, Result};

/// The number at the start of a name.
#[derive(Debug, Clone, Copy)]
pub(super) struct Version<'a> {
    /// The letter in front of it, if any.
    pub prefix: &'a str,
    pub text: &'a str,
}

impl<'a> Version<'a> {
    /// Only Flyway's shape, where `__` or nothing follows, has several parts.
    pub fn of(name: &'a str) -> Option<Self> {
        let rest = name.strip_prefix(['V', 'v', 'B', 'U']).unwrap_or(name);
        let prefix = &name[..name.len() - rest.len()];
        let head = rest.split_once("__").map_or(if prefix.is_empty() { "" } else { rest }, |(head, _)| head);
        let text = if head.split(['.', '_']).all(is_number) { head } else { leading_digits(rest) };
        (!text.is_empty()).then_some(Self { prefix, text })
    }

    /// Its parts in a form that sorts as numbers of any length do. `1.0` equals `1`.
    pub fn numbers(self) -> Vec<(usize, &'a str)> {
        let digits = self.text.split(['.', '_']).map(|part| part.trim_start_matches('0'));
        let mut numbers: Vec<_> = digits.map(|part| (part.len(), part)).collect();
        while numbers.pop_if(|(length, _)| *length == 0).is_some() {}
        numbers
    }
}

pub(super) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit())
}

pub(super) fn leading_digits(text: &str) -> &str {
    &text[..text.bytes().take_while(u8::is_ascii_digit).count()]
}

/// Diesel's version: the name up to its first underscore, without dashes.
pub(super) fn diesel_version(name: &str) -> String {
    name.split('_').next().unwrap_or_default().replace('-', "")
}

/// How a directory compares names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheme {
    Numbers,
    Diesel,
    Text,
}

/// Where a migration sorts.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    repeatable: bool,
    unnumbered: bool,
    version: Vec<(usize, String)>,
    baseline: bool,
    file: String,
}

impl Scheme {
    /// That of the layout which most of the SQL migrations have.
    pub fn of(migrations: &[Migration]) -> Self {
        let count = |layout| migrations.iter().filter(|migration| migration.layout == layout).count();
        let (diesel, prisma) = (count(Layout::Diesel), count(Layout::Prisma));
        match diesel + prisma {
            folders if folders == 0 || 2 * folders < migrations.len() - count(Layout::Json) => Self::Numbers,
            _ if diesel >= prisma => Self::Diesel,
            _ => Self::Text,
        }
    }

    /// The place of the migration called `name`, whose file or folder is called `file`.
    pub fn key(self, name: &str, file: &str, role: Role) -> Key {
        let version = match self {
            Self::Numbers => Version::of(name)
                .map(|version| version.numbers().into_iter().map(|(length, digits)| (length, digits.into())).collect()),
            Self::Diesel => Some(vec![(0, diesel_version(name))]),
            Self::Text => Some(Vec::new()),
        };
        let repeatable = role == Role::Repeatable;
        Key {
            repeatable,
            unnumbered: version.is_none(),
            version: version.unwrap_or_default(),
            baseline: role == Role::Baseline,
            // Flyway sorts repeatables by description, in which an underscore is a space.
            file: if repeatable { name.replace('_', " ") } else { file.to_owned() },
        }
    }

    pub fn key_of(self, migration: &Migration) -> Key {
        let file = migration.up_file().filter(|_| !migration.layout.has_folders());
        self.key(migration.own_name(), file.map_or(migration.own_name(), |file| file.name()), migration.role)
    }
}

/// Puts the migrations in running order.
pub(super) fn sort(mut migrations: Vec<Migration>) -> Result<Vec<Migration>> {
    let scheme = Scheme::of(&migrations);
    migrations.sort_by_cached_key(|migration| (!migration.starts_from_empty(), scheme.key_of(migration)));
    if migrations.iter().all(|migration| migration.after.is_empty()) {
        return Ok(migrations);
    }
    let ranks = ranks(&migrations)?;
    let mut ranked: Vec<_> = ranks.into_iter().zip(migrations).collect();
    ranked.sort_by_key(|(rank, _)| *rank);
    Ok(ranked.into_iter().map(|(_, migration)| migration).collect())
}

/// The place of each migration, when each waits for those that it names and no longer.
fn ranks(migrations: &[Migration]) -> Result<Vec<usize>> {
    // A squash also answers to the names that it replaces.
    let names = migrations.iter().map(|migration| migration.replaces.iter().chain([&migration.name]));
    let places: HashMap<&str, usize> =
        names.zip(0..).flat_map(|(names, place)| names.map(move |name| (name.as_str(), place))).collect();
    let mut followers = vec![Vec::new(); migrations.len()];
    for (place, migration) in migrations.iter().enumerate() {
        for name in own_waits(migration) {
            let first = places.get(name.as_str()).ok_or_else(|| unknown(migration, name, migrations))?;
            followers[*first].push(place);
        }
    }
    let mut waits: Vec<usize> = migrations.iter().map(|migration| own_waits(migration).count()).collect();
    let mut ready: BinaryHeap<_> = (0..migrations.len()).filter(|place| waits[*place] == 0).map(Reverse).collect();
    let (mut ranks, mut rank) = (vec![0; migrations.len()], 0);
    while let Some(Reverse(place)) = ready.pop() {
        (ranks[place], rank) = (rank, rank + 1);
        for follower in &followers[place] {
            waits[*follower] -= 1;
            if waits[*follower] == 0 {
                ready.push(Reverse(*follower));
            }
        }
    }
    if rank == migrations.len() {
        return Ok(ranks);
    }
    let stuck = migrations.iter().zip(waits).filter(|(_, waits)| *waits > 0);
    let cycle = Error::input("the `after` settings of these migrations form a cycle").hint("remove one of them");
    Err(stuck.fold(cycle, |error, (it, _)| error.detail(format!("{} comes after {}", it.name, it.after.join(", ")))))
}

/// The migrations of its own directory that it comes after. Those of other packages count once the sets are joined.
fn own_waits(migration: &Migration) -> impl Iterator<Item = &String> {
    migration.after.iter().filter(|name| **name == join_name(migration.package(), split_name(name).1))
}

fn unknown(migration: &Migration, name: &str, all: &[Migration]) -> Error {
    let error = Error::input(format!("{} comes after `{name}`, and there is no such migration", migration.name));
    match nearest(name, all.iter().map(|other| other.name.as_str()).filter(|other| *other != migration.name)) {
        Some(near) => error.hint(format!("did you mean `{near}`?")),
        None => error.hint("name another package's migration as `PACKAGE/NAME`, and the main set's as `main/NAME`"),
    }
}
