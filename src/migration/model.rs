//! One migration, built from its files.

use std::borrow::Cow;
use std::sync::Arc;

use super::Replaced;
use super::layout::{Part, extension, without_suffix};
use super::limits::{MAX_FILE_SIZE, check_size};
use super::order::{Version, diesel_version};
use super::packages::{MAIN, split_name};
use super::script::is_ascii_outside_comments;
use super::{Checksum, Layout, Placeholders, Script, decode_where, json, markers, placeholders};
use crate::schema::Edit;
use crate::{Error, Result};

/// A file of a migration directory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SourceFile {
    /// Relative to the directory, with `/` between folders.
    pub path: String,
    /// Its exact contents.
    pub bytes: Vec<u8>,
}

impl SourceFile {
    /// The last part of its path.
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    pub(super) fn text(&self) -> Result<String> {
        check_size(&self.path, self.bytes.len() as u64, MAX_FILE_SIZE)?;
        decode_where(&self.path, &self.bytes, |text| match extension(self.name()).as_ref() {
            "sql" => is_ascii_outside_comments(text),
            // Of a file of options, only a few words are read.
            other => other == "toml" || other == "conf",
        })
    }
}

/// One step of a migration.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Operation {
    /// SQL as the user wrote it.
    Sql(Script),
    /// A change that is planned into SQL when it runs.
    Typed(Box<Typed>),
    /// An update of a whole table, in batches.
    Backfill(super::Backfill),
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

    /// Its SQL, when it is raw SQL.
    pub fn script(&self) -> Option<&Script> {
        if let Self::Sql(script) = self { Some(script) } else { None }
    }

    /// Its change, when it is a typed one.
    pub fn edit(&self) -> Option<&Edit> {
        if let Self::Typed(typed) = self { Some(&typed.edit) } else { None }
    }
}

/// A typed operation, and where it was written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Typed {
    /// What it does.
    pub edit: Edit,
    /// It is the reverse of what the file says.
    pub is_reverse: bool,
    /// The path of its file, relative to the migration directory.
    pub file: String,
    /// The line on which it starts, from 1.
    pub line: usize,
}

/// When a migration runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Once, in its place.
    Versioned,
    /// After all others, and again when it changes: Flyway's `R__`.
    Repeatable,
    /// On a new database, in place of all up to its version: Flyway's `B`.
    Baseline,
}

/// A named unit of change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Migration {
    /// Its identity: the file's name without its suffixes, or the folder's name. In a package it is `package/NAME`.
    pub name: String,
    /// How its files are laid out.
    pub layout: Layout,
    /// When it runs.
    pub role: Role,
    /// All its files, byte for byte, in order of path.
    pub files: Vec<SourceFile>,
    /// What applies it.
    pub up: Vec<Operation>,
    /// Its written down, in running order. Empty when that is missing, partial or only comments.
    pub down: Vec<Operation>,
    /// Of the up alone, before placeholders, whatever its encoding, line ends and trailing white space.
    pub checksum: Checksum,
    /// Of the exact paths and bytes of all its files.
    pub source_checksum: Checksum,
    /// The migrations that it must follow, whatever their names say.
    pub after: Vec<String>,
    /// The migrations that it stands in for, in order: those that `squash` replaced with it.
    pub replaces: Vec<String>,
    /// What it remembers of those.
    pub replaced: Arc<Replaced>,
    /// It records a database that was there before any migration.
    pub genesis: bool,
    /// The placeholders that it used.
    pub placeholders: Placeholders,
}

/// What a migration's files say.
#[derive(Default)]
pub(super) struct Content {
    pub up: Vec<Operation>,
    pub down: Vec<Operation>,
    pub after: Vec<String>,
    pub replaces: Vec<String>,
    pub genesis: bool,
}

impl Migration {
    /// Builds a migration from its files, such as the ledger's copy of them.
    pub fn from_files(name: &str, layout: Layout, mut files: Vec<SourceFile>, values: &Placeholders) -> Result<Self> {
        files.sort_by(|a, b| a.path.cmp(&b.path));
        let (package, name) = split_name(name);
        let Content { mut up, mut down, after, replaces, genesis } = read(name, layout, &files)?;
        let checksum = Checksum::of_operations(&up);
        down.retain(|operation| !operation.script().is_some_and(Script::is_blank));
        let mut used = Placeholders::new();
        for operation in up.iter_mut().chain(&mut down) {
            let Operation::Sql(script) = operation else { continue };
            let options = Options::of(script, layout, &files)?;
            script.transaction &= options.transaction;
            if options.placeholders {
                placeholders::fill(script, values, &mut used)?;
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
            placeholders: used,
        };
        Ok(if package == MAIN { migration } else { migration.in_package(package) })
    }

    /// The version that its own tool reads in its name, as written there. Diesel's has no dashes.
    pub fn version(&self) -> Option<String> {
        match self.layout {
            Layout::Diesel => Some(diesel_version(self.own_name())),
            _ => Version::of(self.own_name()).map(|version| version.text.to_owned()),
        }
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

    /// The file that holds its up.
    pub fn up_file(&self) -> Option<&SourceFile> {
        self.files.iter().find(|file| self.layout.part(file.name()) == Part::Up)
    }
}

fn read(name: &str, layout: Layout, files: &[SourceFile]) -> Result<Content> {
    let only = |part| {
        let mut found = files.iter().filter(move |file| layout.part(file.name()) == part);
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => Err(same_name(name, &first.path, &second.path)),
            (first, _) => Ok(first),
        }
    };
    let up = only(Part::Up)?.ok_or_else(|| Error::input(format!("the migration {name} has no up file")))?;
    let text = up.text()?;
    if layout == Layout::Json {
        return json::read(&up.path, &text);
    }
    let marked = markers::relations(&text);
    let content = |up: Vec<Script>, down: Vec<Script>| {
        let [up, down] = [up, down].map(|scripts| scripts.into_iter().map(Operation::Sql).collect());
        Content { up, down, ..marked }
    };
    if matches!(layout, Layout::Dbmate | Layout::Goose) {
        return markers::sections(&up.path, &text).map(|(up, down)| content(up, down));
    }
    let script = |file: &SourceFile, sql: String| {
        let transaction = markers::wants_transaction(&sql);
        vec![Script { sql, file: file.path.clone(), first_line: 1, transaction }]
    };
    let down = match only(Part::Down)? {
        Some(file) => script(file, file.text()?),
        None => Vec::new(),
    };
    Ok(content(script(up, text), down))
}

pub(super) fn same_name(name: &str, first: &str, second: &str) -> Error {
    Error::input(format!("{first} and {second} are both the migration {name}")).hint("rename or remove one of them")
}

/// What a file beside a script says about it: Diesel's `metadata.toml`, or Flyway's `.sql.conf`.
struct Options {
    transaction: bool,
    placeholders: bool,
}

impl Options {
    fn of(script: &Script, layout: Layout, files: &[SourceFile]) -> Result<Self> {
        let beside = files.iter().find(|file| match layout {
            Layout::Diesel => file.name().eq_ignore_ascii_case("metadata.toml"),
            _ => without_suffix(&file.path, &[".conf"]) == Some(&script.file),
        });
        let text = beside.map(SourceFile::text).transpose()?.unwrap_or_default();
        let is_off = |key: &str| {
            let mut settings = text.lines().filter_map(|line| line.split('#').next()?.split_once('='));
            settings.any(|(name, value)| name.trim() == key && value.trim().eq_ignore_ascii_case("false"))
        };
        Ok(Self {
            transaction: !is_off("run_in_transaction") && !is_off("executeInTransaction"),
            placeholders: layout == Layout::Flyway && !is_off("placeholderReplacement"),
        })
    }
}
