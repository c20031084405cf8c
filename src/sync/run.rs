//! The frame of a run on a dev or scratch database: its transactions, and the trail by which each step can be backed out.
//!
//! A run is one transaction where the engine allows. A step that no transaction covers is
//! *exposed*: before it starts, the ledger gets a journal with all that is needed to take it back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::copies::TableCopy;
use super::shelf::Links;
use super::{Action, Settings, StepReport};
use crate::engine::{Counters, Engine};
use crate::execute::{DriftCheck, ParsedMigration, Recorder, SchemaMover};
use crate::ledger::{Direction, Ledger, Mark, Outcome, StepJournal};
use crate::rows::Spool;
use crate::schema::{Catalog, Key, Object, RenameMap};
use crate::sql::{self, Dialect, Hint};
use crate::{Error, ErrorKind, Result};

/// One migration on its way up or down.
pub(super) struct Step {
    pub report: StepReport,
    pub direction: Direction,
    pub log: Option<i64>,
    /// The ledger as it was before.
    pub mark: Mark,
    /// The schema as it was before.
    pub before: Catalog,
    pub exposed: bool,
    /// What the ledger has been told of it, once it is exposed.
    pub journal: Option<StepJournal>,
    /// That journal is committed, so the step may have changed something for good.
    pub is_armed: bool,
    /// The rows of the tables that it puts at risk, by their keys before.
    pub copies: BTreeMap<Key, TableCopy>,
    pub counters: BTreeMap<Key, Counters>,
    /// How the names in `before` lead to those in the database, once that is known.
    pub lineage: Option<RenameMap>,
    /// The hints of the statements that have succeeded.
    pub ran: Vec<Hint>,
    /// The statement that failed.
    pub reached: Option<(usize, String)>,
    /// A backfill of it has committed rows.
    pub backfilled: bool,
    /// The tables whose triggers and foreign keys are off, so that rows can be written.
    pub opened: BTreeSet<Key>,
    pub links: Links,
    /// The columns that its updates set, for the tables of which that is known.
    pub assignments: BTreeMap<String, BTreeSet<String>>,
    /// The rows that are out of their tables while the script runs, by the tables' keys before.
    pub lifted: BTreeMap<Key, Spool<1>>,
}

impl Step {
    pub fn new(name: &str, direction: Direction, mark: Mark, before: Catalog) -> Self {
        Self {
            report: StepReport::new(name, if direction == Direction::Up { Action::Apply } else { Action::Undo }),
            direction,
            log: None,
            mark,
            before,
            exposed: false,
            journal: None,
            is_armed: false,
            copies: BTreeMap::new(),
            counters: BTreeMap::new(),
            lineage: None,
            ran: Vec::new(),
            reached: None,
            backfilled: false,
            opened: BTreeSet::new(),
            links: Links::default(),
            assignments: BTreeMap::new(),
            lifted: BTreeMap::new(),
        }
    }
}

/// A step that succeeded. In place of the whole schema before it, it has the objects that it changed.
pub(super) struct Finished {
    pub step: Step,
    pub changed: Vec<(Key, Option<Arc<Object>>)>,
}

pub(super) struct Run<'a> {
    pub engine: &'a mut dyn Engine,
    pub ledger: &'a mut Ledger,
    pub settings: &'a Settings,
    /// The schema as it is now.
    pub live: Catalog,
    /// The objects that differed from their recorded versions when the run began.
    pub drifted: BTreeSet<Key>,
    /// The checksums of the migrations that the run is to apply, by name.
    pub wanted: BTreeMap<String, String>,
    pub step: Step,
    pub finished: Vec<Finished>,
    /// How many of the finished steps a rollback can no longer take back.
    pub committed: usize,
    in_transaction: bool,
}

impl<'a> Run<'a> {
    pub fn new(engine: &'a mut dyn Engine, ledger: &'a mut Ledger, settings: &'a Settings, live: Catalog) -> Self {
        let step = Step::new("", Direction::Up, ledger.mark(), live.clone());
        let drifted = ledger.catalog().changed_keys(&live).into_iter().collect();
        Self {
            engine,
            ledger,
            settings,
            live,
            drifted,
            wanted: BTreeMap::new(),
            step,
            finished: Vec::new(),
            committed: 0,
            in_transaction: false,
        }
    }

    pub fn dialect(&self) -> Dialect {
        self.engine.capabilities().dialect
    }

    pub fn mover(&mut self) -> SchemaMover<'_> {
        SchemaMover { engine: self.engine, settings: self.settings, live: &mut self.live }
    }

    pub fn recorder(&mut self) -> Recorder<'_> {
        let db = SchemaMover { engine: self.engine, settings: self.settings, live: &mut self.live };
        Recorder { db, ledger: self.ledger }
    }

    pub fn drift_check(&self) -> DriftCheck<'_> {
        DriftCheck {
            ledger: self.ledger,
            config: &self.settings.config,
            dialect: self.dialect(),
            before: &self.step.before,
            drifted: &self.drifted,
            migration: &self.step.report.name,
            is_dev: true,
        }
    }

    pub fn is_transactional(&self) -> bool {
        self.engine.capabilities().transactional_ddl
    }

    fn begin(&mut self) -> Result<()> {
        if !self.in_transaction {
            self.engine.begin()?;
            self.in_transaction = true;
        }
        Ok(())
    }

    /// Makes sure that a transaction is open, on an engine where that covers DDL.
    pub fn cover(&mut self) -> Result<()> {
        if self.is_transactional() { self.begin() } else { Ok(()) }
    }

    /// Writes the ledger and commits.
    pub fn commit(&mut self) -> Result<()> {
        self.commit_by(Ledger::commit)
    }

    /// The last commit of a run, after which nothing can be taken back.
    pub fn conclude(&mut self) -> Result<()> {
        self.commit_by(|ledger, engine| {
            ledger.write(engine)?;
            ledger.sweep(engine)?;
            engine.commit()
        })
    }

    fn commit_by(&mut self, commit: fn(&mut Ledger, &mut dyn Engine) -> Result<()>) -> Result<()> {
        self.begin()?;
        commit(self.ledger, self.engine)?;
        self.in_transaction = false;
        self.ledger.written();
        self.committed = self.finished.len();
        Ok(())
    }

    pub fn rollback(&mut self) -> Result<()> {
        self.in_transaction = false;
        self.engine.rollback()?;
        self.engine.end_script()
    }

    /// Logs the start of a step. Nothing may be changed before [`Run::arm`].
    pub fn start(&mut self, name: &str, direction: Direction, exposed: bool) -> Result<()> {
        self.step = Step::new(name, direction, self.ledger.mark(), std::mem::take(&mut self.step.before));
        self.step.log = Some(self.ledger.log_start(self.engine, name, direction)?);
        self.step.exposed = exposed || !self.is_transactional();
        if self.finished.is_empty() && !self.step.exposed {
            // So that the run can be seen from outside, and leaves a trace if it is killed.
            self.commit()?;
        }
        self.cover()
    }

    /// Writes the journal of an exposed step. `scope` holds the names that it may create besides its script's.
    pub fn arm(&mut self, parsed: &ParsedMigration, scope: impl IntoIterator<Item = String>) -> Result<()> {
        self.step.assignments = sql::assignments(&parsed.statements, self.dialect());
        if !self.step.exposed {
            return Ok(());
        }
        let mut journal = self.blank_journal();
        journal.moves = parsed.moves(self.dialect());
        journal.scope = parsed.scope(self.dialect()).map(|names| names.into_iter().chain(scope).collect());
        self.step.journal = Some(journal);
        self.ledger.set_reached(0, &parsed.place(0));
        self.write_journal()
    }

    pub fn blank_journal(&self) -> StepJournal {
        let drift = self.drifted.iter().map(|key| (key.clone(), self.step.before.objects.get(key).cloned()));
        let journal = StepJournal::new(&self.step.report.name, self.step.direction, drift.collect());
        StepJournal { assignments: self.step.assignments.clone(), ..journal }
    }

    /// Brings the journal up to date with the step's copies, and commits.
    pub fn write_journal(&mut self) -> Result<()> {
        if self.stage_journal()? {
            self.commit()?;
            self.step.is_armed = true;
        }
        Ok(())
    }

    /// The same in the middle of a step. What it has taken off the shelf must stay there until it is done.
    pub fn extend_journal(&mut self) -> Result<()> {
        if self.stage_journal()? {
            self.ledger.commit_meta(self.engine)?;
            self.in_transaction = false;
        }
        Ok(())
    }

    /// Returns whether the step has a journal.
    fn stage_journal(&mut self) -> Result<bool> {
        let Some(mut journal) = self.step.journal.clone() else { return Ok(false) };
        self.begin()?;
        journal.tables = self.store_copies()?;
        journal.counters = self.step.counters.clone().into_iter().collect();
        self.ledger.open_journal(&journal).map(|()| true)
    }

    /// Runs `work`, and takes back what it did if the engine rejects it or it returns a complaint.
    pub fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<Option<Error>> {
        if !self.step.exposed {
            self.engine.query("SAVEPOINT instep_attempt", &[])?;
        }
        let error = match work(self) {
            Ok(()) if self.step.exposed => return Ok(None),
            Ok(()) => return self.engine.query("RELEASE SAVEPOINT instep_attempt", &[]).map(|_| None),
            Err(error) if matches!(error.kind(), ErrorKind::Sql | ErrorKind::Data | ErrorKind::Refused) => error,
            Err(error) => return Err(error),
        };
        if self.step.exposed {
            self.rollback()?;
            self.rewind(false)?;
        } else {
            // Some errors end the whole transaction, and then the first one is the cause.
            self.engine.query("ROLLBACK TO SAVEPOINT instep_attempt", &[]).map_err(|_| error.clone())?;
            self.engine.end_script()?;
            self.live = self.step.before.clone();
        }
        (self.step.ran, self.step.reached, self.step.lineage) = (Vec::new(), None, None);
        Ok(Some(error))
    }

    /// Closes a step that succeeded.
    pub fn finish(&mut self, outcome: Outcome) {
        self.ledger.close_journal();
        let next = Step::new("", Direction::Up, self.ledger.mark(), self.live.clone());
        let mut step = std::mem::replace(&mut self.step, next);
        if let Some(number) = step.log {
            self.ledger.log_end(number, outcome);
        }
        let before = std::mem::take(&mut step.before);
        let changed = before
            .textually_changed_keys(&self.live)
            .into_iter()
            .map(|key| (key.clone(), before.objects.get(&key).cloned()));
        step.ran = Vec::new();
        let is_committed = step.exposed || !self.is_transactional();
        self.finished.push(Finished { step, changed: changed.collect() });
        if is_committed {
            self.committed = self.finished.len();
        }
    }
}
