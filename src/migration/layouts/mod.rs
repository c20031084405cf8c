//! The ways in which tools lay migrations out in files. Each is one file here, which implements [`Convention`].

use std::ops::Deref;
use std::str::FromStr;

use super::file::{SourceFile, is_archive, stem};
use super::operation::Content;
use super::placeholders::Placeholders;
use super::script::Script;
use super::version::{Role, Scheme, Version};
use crate::{Error, Result};

/// Declares each layout's module and its variant of [`Layout`]. Ledgers store the module's name.
macro_rules! layouts {
    ($($module:ident::$name:ident,)*) => {
        $(mod $module;)*

        /// How a migration is laid out in files. It has the methods of its [`Convention`].
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "snake_case")]
        pub enum Layout { $($name),* }

        const ALL: &[(Layout, &str, &dyn Convention)] = &[$((Layout::$name, stringify!($module), &$module::$name)),*];
    };
}

// Where two layouts would claim a file, the earlier one gets it.
layouts! {
    diesel::Diesel,
    prisma::Prisma,
    flyway::Flyway,
    json::Json,
    dbmate::Dbmate,
    goose::Goose,
    tern::Tern,
    sql::Sql,
}

mod sections;

pub(super) use sections::layout_of as layout_with_sections;

/// The rules of one layout. The defaults describe `NAME.sql`: one file, with a version number at the start.
///
/// A layout finds its migrations in one of three ways: by [`folder_up`](Self::folder_up), by
/// [`section`](Self::section) or by [`claim`](Self::claim). The SQL files that are left are [`Layout::Sql`].
pub trait Convention {
    /// Where each migration is a folder: the name of the up file in it.
    fn folder_up(&self) -> Option<&'static str> {
        None
    }

    /// Where a file has an up and a down section: the one that a comment line with these lower-case words starts.
    fn section(&self, _comment: &[&str]) -> Option<Part> {
        None
    }

    /// Moves its migrations from `files` to `found`. It sees the whole directory, and so any index file of its tool.
    fn claim(&self, _files: &mut Vec<SourceFile>, _found: &mut Found) {}

    /// What the file called `name` is to its migration.
    fn part(&self, name: &str) -> Part {
        match self.folder_up() {
            Some(_) if name.eq_ignore_ascii_case("down.sql") => Part::Down,
            Some(up) if !name.eq_ignore_ascii_case(up) => Part::Other,
            _ => Part::Up,
        }
    }

    /// Reads a migration from its up file, and its down file if it has one.
    fn read(&self, up: &SourceFile, down: Option<&SourceFile>) -> Result<Content> {
        let text = up.text()?;
        let down = down.map(|file| Ok(Script::new(&file.path, 1, file.text()?))).into_iter().collect::<Result<_>>()?;
        Ok(Content::declared_in(&text).with_scripts(vec![Script::new(&up.path, 1, text)], down))
    }

    /// Applies to a script what the migration's other `files` say of it, and fills its placeholders from `values`.
    /// Returns the placeholders that it used. It runs after the checksum is taken.
    fn prepare(&self, _script: &mut Script, _files: &[SourceFile], _values: &Placeholders) -> Result<Placeholders> {
        Ok(Placeholders::new())
    }

    /// When the migration called `name` runs.
    fn role(&self, _name: &str) -> Role {
        Role::Versioned
    }

    /// How its tool sorts names. `None` if it goes by the other migrations of the directory.
    fn scheme(&self) -> Option<Scheme> {
        Some(Scheme::Numbers)
    }

    /// The version that its tool reads in `name`.
    fn version(&self, name: &str) -> Option<String> {
        Version::of(name).map(|version| version.text.to_owned())
    }

    /// A text that is equal for equal versions, if its tool refuses two migrations with one version.
    fn exclusive_version(&self, name: &str) -> Option<String> {
        Version::of(name).map(Version::canonical)
    }

    /// The text that has to stand before and after the version in a new name, if its tool demands any.
    fn around_version(&self) -> Option<(&'static str, &'static str)> {
        None
    }

    /// The path and text of each file of a new migration.
    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)>;

    /// The path that `file` has once its migration is renamed from `old` to `new`.
    fn renamed(&self, file: &SourceFile, old: &str, new: &str) -> String {
        match self.folder_up() {
            Some(_) => format!("{new}/{}", file.name()),
            None => format!("{}{new}{}", file.folder(), file.name().strip_prefix(old).unwrap_or(".sql")),
        }
    }
}

impl Layout {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        ALL.iter().map(|(layout, ..)| *layout)
    }

    /// The layout in which a file called `name` makes its folder a migration.
    pub fn of_folder_with(name: &str) -> Option<Self> {
        Self::all().find(|layout| layout.folder_up().is_some_and(|up| name.eq_ignore_ascii_case(up)))
    }

    pub fn as_str(self) -> &'static str {
        ALL[self as usize].1
    }

    pub fn has_folders(self) -> bool {
        self.folder_up().is_some()
    }

    /// Those of a migration's files that are its `part`. A squash's archive is neither an up nor a down.
    pub(super) fn find(self, part: Part, files: &[SourceFile]) -> impl Iterator<Item = &SourceFile> {
        files.iter().filter(move |file| !is_archive(file.name()) && self.part(file.name()) == part)
    }
}

impl Deref for Layout {
    type Target = dyn Convention;

    fn deref(&self) -> &Self::Target {
        ALL[*self as usize].2
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::all().find(|layout| layout.as_str() == name);
        found.ok_or_else(|| Error::input(format!("unknown migration layout `{name}`")))
    }
}

/// What a file, or a section of one, is to its migration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Up,
    Down,
    Other,
}

/// The files of one migration.
pub(super) struct Group {
    pub name: String,
    pub layout: Layout,
    pub files: Vec<SourceFile>,
}

/// The migrations that have been found in a directory, and a warning for each file that was skipped.
#[derive(Default)]
pub struct Found {
    pub(super) groups: Vec<Group>,
    pub(super) warnings: Vec<String>,
}

impl Found {
    pub(super) fn add(&mut self, name: &str, layout: Layout, files: Vec<SourceFile>) {
        self.groups.push(Group { name: name.to_owned(), layout, files });
    }

    /// Adds a migration that is one file, and is named after it.
    pub(super) fn add_file(&mut self, layout: Layout, file: SourceFile) {
        self.groups.push(Group { name: stem(file.name()).to_owned(), layout, files: vec![file] });
    }

    pub(super) fn skip(&mut self, file: &SourceFile, reason: &str) {
        self.warnings.push(format!("{} is skipped: {reason}", file.path));
    }
}

/// A new SQL migration. Each script is empty or ends with a line end.
pub struct Draft<'a> {
    pub name: &'a str,
    pub up: &'a str,
    pub down: &'a str,
    /// The existing migration whose file names it copies.
    pub example: Option<Example<'a>>,
}

/// An existing migration of the same layout as a [`Draft`].
#[derive(Clone, Copy)]
pub struct Example<'a> {
    pub name: &'a str,
    pub up: &'a SourceFile,
    pub down: Option<&'a SourceFile>,
    pub is_genesis: bool,
}

impl Draft<'_> {
    /// An up file and a down file. An empty down gets one only if `always`, or if the example has one.
    fn pair(&self, up: String, down: String, always: bool) -> Vec<(String, String)> {
        let has_down = always || !self.down.is_empty() || self.example.is_some_and(|example| example.down.is_some());
        [(up, self.up.to_owned())].into_iter().chain(has_down.then(|| (down, self.down.to_owned()))).collect()
    }
}
