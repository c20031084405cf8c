//! The part of a ledger that every command reads. A run with nothing to do needs no more.

use super::items::Items;
use super::tables::{self, META, text};
use super::tracked::Tracked;
use super::versions::Versions;
use super::{Journal, Ledger, LogEntry, Meta, Records, log};
use crate::companion::Companion;
use crate::engine::Engine;
use crate::{ErrorKind, Result};

/// A ledger whose versions and shelf may not have been read. Only [`LedgerHead::load`] leads to them, and
/// to a commit, so no code can take an unread shelf for an empty one.
#[derive(Default)]
pub struct LedgerHead {
    ledger: Ledger,
    /// The database has versions and a shelf that have not been read.
    is_partial: bool,
}

impl LedgerHead {
    /// Reads the `meta` table. [`Records::read`] reads the list of migrations. A database with no ledger gives an empty one.
    pub fn read(engine: &mut dyn Engine) -> Result<Self> {
        if !engine.has_ledger()? {
            return Ok(Self::default());
        }
        let rows = META.select(engine, "name, value", "", &[]).map_err(|error| match error.kind() {
            ErrorKind::Sql => error.context("cannot read the ledger").hint(
                "this role needs SELECT on the ledger's tables; on PostgreSQL: GRANT USAGE ON SCHEMA _instep TO ROLE; \
                 GRANT SELECT ON ALL TABLES IN SCHEMA _instep TO ROLE",
            ),
            _ => error,
        })?;
        let entries = rows.iter().map(|row| (text(&row[0]), text(&row[1])));
        let (of_journal, others): (Vec<_>, Vec<_>) =
            entries.partition(|(name, _)| Journal::NAMES.contains(&name.as_str()));
        let ledger = Ledger { meta: Meta::new(others)?, journal: Journal::new(of_journal), ..Ledger::default() };
        Ok(Self { is_partial: ledger.meta.exists(), ledger })
    }

    /// The whole ledger. The first call reads the versions and the shelf.
    pub fn load(&mut self, engine: &mut dyn Engine) -> Result<&mut Ledger> {
        if self.is_partial {
            (self.ledger.versions, self.ledger.items) = (Versions::read(engine)?, Items::read(engine)?);
            self.is_partial = false;
        }
        Ok(&mut self.ledger)
    }

    pub fn meta(&self) -> &Meta {
        &self.ledger.meta
    }

    pub fn meta_mut(&mut self) -> &mut Meta {
        &mut self.ledger.meta
    }

    pub fn journal(&self) -> &Journal {
        &self.ledger.journal
    }

    pub fn records(&self) -> &Records {
        &self.ledger.records
    }

    pub fn records_mut(&mut self) -> &mut Records {
        &mut self.ledger.records
    }

    /// The other tool's ledger that is kept true.
    pub fn companion(&self) -> Option<&Companion> {
        self.ledger.companion.as_ref()
    }

    pub fn set_companion(&mut self, companion: Option<Companion>) {
        self.ledger.companion = companion;
    }

    /// How many times edits have been committed over this connection.
    pub fn commits(&self) -> usize {
        self.ledger.commits
    }

    /// The run log, or its last rows, oldest first.
    pub fn read_log(&self, engine: &mut dyn Engine, limit: Option<u32>) -> Result<Vec<LogEntry>> {
        if self.meta().exists() { log::read(engine, limit) } else { Ok(Vec::new()) }
    }

    /// Text that changes with the `meta` table and with the list of migrations, which it does not read.
    pub fn fingerprint(&self, engine: &mut dyn Engine) -> Result<String> {
        let entries = self.meta().entries().into_iter().chain([self.journal().entries()]).flat_map(Tracked::iter);
        // A release that keeps no revision still logs what it applies and undoes.
        Ok(format!("{:?} {}", entries.collect::<Vec<_>>(), tables::LOG.last(engine)?))
    }

    /// Refuses now what [`Ledger::create`] would refuse later: tables that would stop a replication subscriber.
    pub fn check_creatable(&self, engine: &mut dyn Engine) -> Result<()> {
        if self.meta().exists() { Ok(()) } else { tables::refuse_if_published(engine) }
    }

    /// Drops all the ledger's tables, or none.
    pub fn destroy(&mut self, engine: &mut dyn Engine) -> Result<()> {
        tables::drop_all(engine)?;
        *self = Self::default();
        Ok(())
    }
}
