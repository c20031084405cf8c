//! One migration, built from its files.

use std::sync::Arc;

use super::checksum::Checksum;
use super::file::SourceFile;
use super::layouts::{Layout, Part};
use super::operation::{Content, Operation};
use super::packages::{MAIN, join_name, split_name};
use super::placeholders::Placeholders;
use super::replaced::Replaced;
use super::script::Script;
use super::version::{Role, Version};
use crate::{Error, Result};

/// A named unit of change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Migration {
    /// Its identity: the file's name without its suffixes, or the folder's name. In a package it is `package/NAME`.
    pub name: String,
    pub layout: Layout,
    pub role: Role,
    /// All its files, byte for byte, in order of path.
    pub files: Vec<SourceFile>,
    pub up: Vec<Operation>,
    /// Its written down, in running order. Empty when that is missing, partial or only comments.
    pub down: Vec<Operation>,
    /// The checksum of the up before placeholders are filled. Encoding, line ends and trailing white space do not count.
    pub checksum: Checksum,
    /// The checksum of the exact paths and bytes of all its files.
    pub source_checksum: Checksum,
    /// The migrations that it must follow, whatever their names say.
    pub after: Vec<String>,
    /// The migrations that it stands in for, in order: those that `squash` replaced with it.
    pub replaces: Vec<String>,
    /// The files of the migrations that it replaces, and the versions that they reach.
    pub replaced: Arc<Replaced>,
    /// It records a database that was there before any migration.
    pub genesis: bool,
    pub placeholders: Placeholders,
}

impl Migration {
    /// Builds a migration from its files, such as the ledger's copy of them.
    pub fn from_files(name: &str, layout: Layout, mut files: Vec<SourceFile>, values: &Placeholders) -> Result<Self> {
        files.sort_by(|a, b| a.path.cmp(&b.path));
        let (package, name) = split_name(name);
        let only = |part| {
            let mut found = layout.find(part, &files);
            match (found.next(), found.next()) {
                (Some(first), Some(second)) => Err(same_name(name, &first.path, &second.path)),
                (first, _) => Ok(first),
            }
        };
        let up_file = only(Part::Up)?.ok_or_else(|| Error::input(format!("the migration {name} has no up file")))?;
        let Content { mut up, mut down, after, replaces, genesis } = layout.read(up_file, only(Part::Down)?)?;
        let checksum = Checksum::of_operations(&up);
        down.retain(|operation| !operation.script().is_some_and(Script::is_blank));
        let mut placeholders = Placeholders::new();
        for operation in up.iter_mut().chain(&mut down) {
            if let Operation::Sql(script) = operation {
                placeholders.extend(layout.prepare(script, &files, values)?);
            }
        }
        let migration = Self {
            name: name.to_owned(),
            layout,
            role: layout.role(name),
            up,
            down,
            checksum,
            source_checksum: Checksum::of_files(&files),
            replaced: Replaced::read(&files)?,
            files,
            after,
            replaces,
            genesis,
            placeholders,
        };
        Ok(if package == MAIN { migration } else { migration.in_package(package) })
    }

    /// Its name, after the names of the migrations that it replaces.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.replaces.iter().chain([&self.name])
    }

    /// The version that its own tool reads in its name.
    pub fn version(&self) -> Option<String> {
        self.layout.version(self.own_name())
    }

    /// A text that is equal for equal versions within a package, if its tool refuses two migrations with one version.
    pub fn exclusive_version(&self) -> Option<String> {
        let is_ordinary = self.role == Role::Versioned && self.replaces.is_empty();
        let version = self.layout.exclusive_version(self.own_name()).filter(|_| is_ordinary);
        version.map(|version| join_name(self.package(), &version))
    }

    /// A warning if a comment in its up seems to end at a bare CR, and so hides what follows.
    pub(super) fn bare_cr_warning(&self) -> Option<String> {
        let file = self.up_file().filter(|file| self.layout != Layout::Json && file.bytes.contains(&b'\r'))?;
        let hides = |line: &str| line.split_once("--").is_some_and(|(_, comment)| comment.trim_end().contains('\r'));
        let line = file.text().ok()?.lines().position(hides)? + 1;
        let cure = "a comment may run on past a line that ends in CR alone; save the file with one kind of line end";
        Some(format!("{}: line {line}: {cure}", file.path))
    }

    /// Whether both have the same values for their placeholders, or the same up with those filled in.
    pub fn is_filled_like(&self, other: &Self) -> bool {
        self.placeholders == other.placeholders
            || Checksum::of_operations(&self.up) == Checksum::of_operations(&other.up)
    }

    /// The text of its up, for a diff.
    pub fn up_text(&self) -> String {
        self.up.iter().map(Operation::text).collect::<Vec<_>>().join("\n")
    }

    pub fn up_file(&self) -> Option<&SourceFile> {
        self.layout.find(Part::Up, &self.files).next()
    }

    /// Its package, or [`MAIN`].
    pub fn package(&self) -> &str {
        split_name(&self.name).0
    }

    /// Its name within its package.
    pub fn own_name(&self) -> &str {
        split_name(&self.name).1
    }

    /// Puts `package/` before its name and the names that it mentions, after it was read from that package's directory.
    #[must_use]
    pub fn in_package(mut self, package: &str) -> Self {
        for name in std::iter::once(&mut self.name).chain(&mut self.after).chain(&mut self.replaces) {
            let (package, own) = name.split_once('/').unwrap_or((package, name));
            *name = join_name(package, own);
        }
        if package != MAIN && !self.replaced.migrations.is_empty() {
            let originals = &mut Arc::make_mut(&mut self.replaced).migrations;
            *originals = std::mem::take(originals).into_iter().map(|it| it.in_package(package)).collect();
        }
        for operation in self.up.iter_mut().chain(&mut self.down) {
            let file = match operation {
                Operation::Sql(script) => &mut script.file,
                Operation::Typed(typed) => &mut typed.file,
                Operation::Backfill(backfill) => &mut backfill.file,
            };
            *file = join_name(package, file);
        }
        self
    }

    /// The migrations to run for it in a database that `has` some already. That is itself, unless it is a
    /// squash and the database has begun on its originals. Then it is the originals.
    pub fn route(&self, has: &dyn Fn(&str) -> bool) -> Vec<&Self> {
        let is_begun = !has(&self.name) && self.replaces.iter().any(|name| has(name));
        if !is_begun || self.replaced.migrations.is_empty() {
            return vec![self];
        }
        choose(&self.replaced.migrations, has).into_iter().flat_map(|original| original.route(has)).collect()
    }

    /// Whether it starts from an empty database, and so runs before all others, whatever its name.
    pub(super) fn starts_from_empty(&self) -> bool {
        self.genesis || !self.replaced.versions.is_empty()
    }

    /// A copy that is set to come after `new` where it came after `old`.
    pub fn following(&self, old: &str, new: &str) -> Result<Self> {
        let (mut files, package) = (self.files.clone(), split_name(old).0);
        // As the file has them: bare within a package, and behind its name from outside.
        let prefix = if package == self.package() { String::new() } else { format!("{package}/") };
        let [old, new] = [old, new].map(|name| format!("{prefix}{}", split_name(name).1));
        for file in files.iter_mut().filter(|file| Some(&**file) == self.up_file()) {
            file.bytes = file.text()?.replace(&old, &new).into_bytes();
        }
        Self::from_files(&self.name, self.layout, files, &self.placeholders)
    }
}

pub(super) fn same_name(name: &str, first: &str, second: &str) -> Error {
    Error::input(format!("{first} and {second} are both the migration {name}")).hint("rename or remove one of them")
}

/// Those of `migrations` that a database should have. See [`Set::effective`](super::Set::effective).
pub(super) fn choose<'a>(migrations: &'a [Migration], is_active: &dyn Fn(&str) -> bool) -> Vec<&'a Migration> {
    let is_begun = |migration: &Migration| migration.names().any(|it| is_active(it));
    let baselines = || migrations.iter().rev().filter(|migration| migration.role == Role::Baseline);
    let started_without = |baseline| migrations.iter().any(|it| covers(baseline, it) && is_begun(it));
    let baseline_of = |package: &str| {
        let own = || baselines().filter(|baseline| baseline.package() == package);
        own().find(|it| is_active(&it.name)).or_else(|| own().next().filter(|latest| !started_without(latest)))
    };
    let chosen: Vec<&Migration> = baselines().filter_map(|baseline| baseline_of(baseline.package())).collect();
    let wanted = |migration: &&Migration| match chosen.iter().find(|baseline| covers(baseline, migration)) {
        Some(baseline) => migration.name == baseline.name,
        None => migration.role != Role::Baseline,
    };
    migrations.iter().filter(wanted).collect()
}

/// Whether the baseline stands in for the migration.
fn covers(baseline: &Migration, migration: &Migration) -> bool {
    match (Version::of(migration.own_name()), Version::of(baseline.own_name())) {
        (Some(version), Some(limit)) => {
            migration.package() == baseline.package() && version.numbers() <= limit.numbers()
        }
        _ => false,
    }
}
