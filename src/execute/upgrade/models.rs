//! What an application declares: the version of each table, and the functions that lead between versions.

use std::fmt;
use std::sync::Arc;

use super::Connection;
use crate::schema::without_public;
use crate::sql::Dialect;
use crate::{Error, Result};

/// A table whose version the code declares.
#[derive(Debug, Clone)]
pub struct Model {
    pub(crate) table: String,
    pub(crate) version: u32,
    pub(crate) assumed: Option<u32>,
    dumps: Vec<(u32, Dialect, String)>,
}

impl Model {
    /// The code needs `table` at `version`. Outside PostgreSQL's `public` schema, write `schema.table`.
    pub fn new(table: impl Into<String>, version: u32) -> Self {
        Self { table: plain(table), version, assumed: None, dumps: Vec::new() }
    }

    /// The table's dump at one of its versions, as `instep schema TABLE` prints it. An upgrader that
    /// ends at that version with another dump is backed out.
    #[must_use]
    pub fn dump(mut self, version: u32, dialect: Dialect, dump: impl Into<String>) -> Self {
        self.dumps.push((version, dialect, dump.into()));
        self
    }

    /// The version of a table that is there already, and that instep has no record of.
    #[must_use]
    pub fn assume(mut self, version: u32) -> Self {
        self.assumed = Some(version);
        self
    }

    pub(crate) fn dumps(&self, dialect: Dialect) -> impl Iterator<Item = (u32, &str)> {
        self.dumps.iter().filter(move |(_, of, _)| *of == dialect).map(|(version, _, dump)| (*version, dump.as_str()))
    }
}

type Function = dyn Fn(&mut Connection<'_>) -> Result<()> + Send + Sync;

/// A function that takes one table from a version to a higher one. A missing table is at version 0.
#[derive(Clone)]
pub struct Upgrader {
    pub(crate) table: String,
    pub(crate) from: u32,
    pub(crate) to: u32,
    pub(crate) after: Vec<(String, u32)>,
    pub(crate) before: Vec<(String, u32)>,
    pub(crate) function: Arc<Function>,
}

impl Upgrader {
    /// `function` takes `table` from version `from` to version `to`.
    pub fn new(
        table: impl Into<String>,
        from: u32,
        to: u32,
        function: impl Fn(&mut Connection<'_>) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { table: plain(table), from, to, after: Vec::new(), before: Vec::new(), function: Arc::new(function) }
    }

    /// Runs it only once `table` has reached `version`, by whichever upgrader.
    #[must_use]
    pub fn after(mut self, table: impl Into<String>, version: u32) -> Self {
        self.after.push((plain(table), version));
        self
    }

    /// Runs it only while `table` has not reached `version`.
    #[must_use]
    pub fn before(mut self, table: impl Into<String>, version: u32) -> Self {
        self.before.push((plain(table), version));
        self
    }

    /// What logs and reports call it.
    pub(crate) fn name(&self) -> String {
        format!("{} {} -> {}", self.table, self.from, self.to)
    }
}

impl fmt::Debug for Upgrader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())
    }
}

/// All of an application's models and upgraders.
#[derive(Debug, Clone, Default)]
pub struct Models {
    pub(crate) models: Vec<Model>,
    pub(crate) upgraders: Vec<Upgrader>,
}

impl Models {
    /// The version that each table should have.
    pub fn expected(&self) -> Vec<(String, u32)> {
        self.models.iter().map(|model| (model.table.clone(), model.version)).collect()
    }

    pub(crate) fn get(&self, table: &str) -> Option<&Model> {
        self.models.iter().find(|model| model.table == table)
    }

    /// Refuses declarations that are wrong whatever the database holds.
    pub(crate) fn check(&self) -> Result<()> {
        for (place, Model { table, version, .. }) in self.models.iter().enumerate() {
            if *version == 0 {
                return Err(Error::input(format!("the model {table} is at version 0, which means a missing table"))
                    .hint("count its versions from 1"));
            }
            if self.models[..place].iter().any(|other| other.table == *table) {
                return Err(Error::input(format!("two models declare the table {table}")));
            }
        }
        for (place, upgrader) in self.upgraders.iter().enumerate() {
            let name = upgrader.name();
            if upgrader.to <= upgrader.from {
                return Err(Error::input(format!("the upgrader {name} does not go up, and instep never downgrades")));
            }
            if self.get(&upgrader.table).is_none() {
                return Err(Error::input(format!("the upgrader {name} has no model"))
                    .hint(format!("declare the version that the code needs: Model::new({:?}, N)", upgrader.table)));
            }
            if self.upgraders[..place].iter().any(|other| other.name() == name) {
                return Err(Error::input(format!("the upgrader {name} is registered twice")));
            }
        }
        Ok(())
    }
}

/// A table's name as the catalog shows it.
fn plain(table: impl Into<String>) -> String {
    without_public(&table.into()).to_owned()
}
