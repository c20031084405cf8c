//! The ledgers of other migration tools: recognising one, reading it, and writing it as that tool would.

mod flyway;
mod format;
mod numbered;
mod plain;
mod prisma;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use self::format::Table;
use crate::engine::{Engine, companions};
use crate::migration::{Layout, Migration};
use crate::schema::{Catalog, Key, Kind, Object};
use crate::words::nearest;
use crate::{Error, Result};

pub(crate) use self::format::{Entry, EntryState, Format, History};

/// Another migration tool.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tool {
    /// sqlx-cli, and `sqlx::migrate!`.
    Sqlx,
    /// The Diesel CLI, and `diesel_migrations`.
    Diesel,
    /// dbmate.
    Dbmate,
    /// pressly/goose.
    Goose,
    /// golang-migrate.
    GolangMigrate,
    /// Flyway.
    Flyway,
    /// Prisma Migrate.
    Prisma,
}

impl Tool {
    /// Every tool.
    pub const ALL: [Self; 7] =
        [Self::Sqlx, Self::Diesel, Self::Dbmate, Self::Goose, Self::GolangMigrate, Self::Flyway, Self::Prisma];

    /// The tool that a layout belongs to, where it has only one.
    pub fn of_layout(layout: Layout) -> Option<Self> {
        Self::ALL.into_iter().find(|tool| layout != Layout::Sql && tool.format().facts().layout == layout)
    }

    pub(crate) fn format(self) -> &'static dyn Format {
        match self {
            Self::Sqlx => &numbered::Sqlx,
            Self::Diesel => &plain::Diesel,
            Self::Dbmate => &plain::Dbmate,
            Self::Goose => &numbered::Goose,
            Self::GolangMigrate => &numbered::GolangMigrate,
            Self::Flyway => &flyway::Flyway,
            Self::Prisma => &prisma::Prisma,
        }
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.format().facts().name)
    }
}

/// A companion as the user asks for one: `TOOL`, or `TOOL:TABLE`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Choice {
    /// The tool.
    pub tool: Tool,
    /// Its table, where that is not the usual one.
    pub table: Option<String>,
}

impl FromStr for Choice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, table) = text.split_once(':').map_or((text, None), |(name, table)| (name, Some(table.to_owned())));
        let names = Tool::ALL.map(|tool| tool.format().facts().name);
        let tool = Tool::ALL.into_iter().find(|tool| tool.to_string().eq_ignore_ascii_case(name)).ok_or_else(|| {
            let near = if name == "migrate" { Some("golang-migrate") } else { nearest(name, names.into_iter()) };
            Error::input(format!("`{name}` is no companion that instep knows")).hint(match near {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("the companions are {}", names.join(", ")),
            })
        })?;
        Ok(Self { tool, table: table.filter(|table| !table.is_empty()) })
    }
}

impl Choice {
    pub(crate) fn table_name(&self) -> &str {
        self.table.as_deref().unwrap_or(self.tool.format().facts().table)
    }

    /// Whether this is the ledger that was asked for.
    pub(crate) fn means(&self, companion: &Companion) -> bool {
        self.tool == companion.tool && self.table.as_ref().is_none_or(|table| *table == companion.table.name)
    }

    /// Creates the table as the tool would, where the search path leads.
    pub(crate) fn create(&self, engine: &mut dyn Engine) -> Result<()> {
        for sql in companions::statements(engine, &self.tool.to_string(), self.table_name()) {
            engine.query(&sql, &[]).map_err(|error| error.context(format!("cannot create {}'s ledger", self.tool)))?;
        }
        Ok(())
    }
}

/// A tool's ledger in a database.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Companion {
    /// Whose it is.
    pub tool: Tool,
    /// Its table.
    pub table: Key,
}

impl Companion {
    /// The tables that have the columns of some tool's ledger, whatever their names.
    pub(crate) fn all_in(catalog: &Catalog, asked: Option<&Choice>) -> Vec<Self> {
        let fits = |tool: Tool, table: &Object| {
            let facts = tool.format().facts();
            let is_asked = asked.is_some_and(|asked| asked.tool == tool && asked.table_name() == table.key.name);
            // A column or two may as well be the application's, so those take the name too.
            let is_telling = facts.columns.len() > 2
                || table.key.name == facts.table
                || is_asked
                || facts.columns.len() == 2 && table.key.name.contains("migrat");
            is_telling
                && table.columns().len() == facts.columns.len()
                && facts.columns.iter().all(|column| table.column(column).is_some())
        };
        let found = catalog.tables().filter_map(|table| {
            Some(Self { tool: Tool::ALL.into_iter().find(|&tool| fits(tool, table))?, table: table.key.clone() })
        });
        found.collect()
    }

    /// Whether a table of this name is worth a look.
    pub(crate) fn may_be_called(name: &str, asked: Option<&Choice>) -> bool {
        asked.is_some_and(|asked| asked.table_name() == name)
            || Tool::ALL.iter().any(|tool| tool.format().facts().table == name)
    }

    /// Whether an object is its table, or the sequence that numbers its rows.
    pub(crate) fn owns(&self, object: &Object) -> bool {
        let mut needs = object.parts.iter().flat_map(|part| &part.needs);
        object.key == self.table || object.key.kind == Kind::Sequence && needs.any(|need| need.key == self.table)
    }

    /// What it says is applied.
    pub(crate) fn read(&self, engine: &mut dyn Engine) -> Result<History> {
        let history = self.tool.format().read(&mut Table::new(engine, &self.table));
        history.map_err(|error| error.context(format!("cannot read {self}")))
    }

    /// Rewrites its rows for `versions`, so that of those it lists just the `wanted` migrations, which are by version.
    pub(crate) fn write(
        &self,
        engine: &mut dyn Engine,
        versions: &BTreeSet<String>,
        mut wanted: BTreeMap<String, Migration>,
    ) -> Result<()> {
        let (format, history, mut outdated) = (self.tool.format(), self.read(engine)?, Vec::new());
        for entry in history.entries.iter().filter(|entry| format.keeps_one_row() || versions.contains(&entry.version))
        {
            let is_true = wanted.get(&entry.version).is_some_and(|migration| {
                entry.state == EntryState::Applied
                    && format.accepts(entry, migration)
                    && entry.label == format.label(migration)
            });
            if is_true { drop(wanted.remove(&entry.version)) } else { outdated.push(entry) }
        }
        let mut wanted: Vec<_> = wanted.into_iter().collect();
        wanted.retain(|(version, _)| format.keeps_one_row() || !history.implies(version));
        wanted.sort_by(|(a, _), (b, _)| format.order(a, b));
        let table = &mut Table::new(engine, &self.table);
        let removed = outdated.iter().try_for_each(|entry| format.remove(table, entry));
        let written =
            removed.and_then(|()| wanted.iter().try_for_each(|(version, it)| format.insert(table, version, it)));
        written.map_err(|error| error.context(format!("cannot write {self}")))
    }
}

impl fmt::Display for Companion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}'s ledger {}", self.tool, self.table)
    }
}
