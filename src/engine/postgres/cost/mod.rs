//! Runs a script in the transactions that a deploy gives it, and looks at its relations after each statement.

mod change;
mod relations;
mod stand_in;

use std::collections::BTreeMap;

use self::change::Change;
use self::relations::Relations;
use crate::engine::cost::{self, Blocks, CostModel, Measurement};
use crate::engine::{Engine, Mode};
use crate::schema::Catalog;
use crate::sql::{Control, Dialect, Hint, Statement, Token, TokenSlice};
use crate::{Error, ErrorKind, Result};

pub(super) struct Costs;

impl CostModel for Costs {
    fn ddl_lock(&self, tokens: &[Token]) -> Option<Blocks> {
        let is_gentle = tokens.starts("COMMENT|GRANT|REVOKE")
            || tokens.has("CONCURRENTLY")
            || tokens.has("VALIDATE CONSTRAINT") && !tokens.has(",");
        let lets_readers_in = tokens.starts("CREATE") && tokens.has("INDEX|TRIGGER");
        (!is_gentle).then_some(if lets_readers_in { Blocks::Writes } else { Blocks::ReadsAndWrites })
    }

    fn meter(&self) -> Option<Box<dyn cost::Meter>> {
        Some(Box::new(Meter::default()))
    }
}

#[derive(Default)]
struct Meter {
    /// Each relation as it was last seen. Those that were dropped stay.
    known: Relations,
    /// The relations that the open transaction has touched, with its locks.
    touched: Relations,
    /// The counts of scans, unless something that was not measured has run since.
    scans: Option<BTreeMap<u64, u64>>,
}

/// Whether it only reads or writes rows. That takes no lock on a whole table.
fn is_query(statement: &Statement) -> bool {
    let is_write =
        |hint: &Hint| matches!(hint, Hint::Insert(_) | Hint::Update(_) | Hint::Delete(_) | Hint::Copy { .. });
    let verb = statement.sql.split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default();
    let verbs = ["SELECT", "INSERT", "UPDATE", "DELETE", "MERGE", "WITH", "COPY"];
    verbs.iter().any(|it| it.eq_ignore_ascii_case(verb)) && statement.hints.iter().all(is_write)
}

fn needs_autocommit(engine: &dyn Engine, statements: &[Statement]) -> bool {
    engine.mode(statements, &Catalog::default()) == Mode::Autocommit
}

impl cost::Meter for Meter {
    fn run(&mut self, engine: &mut dyn Engine, script: &[Statement], in_transaction: bool) -> Result<Vec<Measurement>> {
        if self.known.is_empty() && engine.query("SHOW track_counts", &[])?.concat() != ["on".into()] {
            return Err(Error::refused("the server does not count scans").hint("turn on its setting track_counts"));
        }
        let has_stand_ins = stand_in::create(engine, &script.iter().filter(|it| !is_query(it)).collect::<Vec<_>>())?;
        if has_stand_ins || self.known.is_empty() {
            self.known = relations::all(engine)?;
        }
        let is_whole = in_transaction && !needs_autocommit(engine, script);
        let measurements = match self.script(engine, script, is_whole) {
            Err(error) if error.kind() == ErrorKind::NeedsAutocommit && is_whole => {
                engine.rollback()?;
                engine.end_script()?;
                self.known = relations::all(engine)?;
                self.script(engine, script, false)
            }
            measurements => measurements,
        }?;
        if has_stand_ins {
            stand_in::remove(engine)?;
        }
        Ok(measurements)
    }
}

impl Meter {
    /// Runs a script. `is_whole` puts all of it in one transaction, in which its own ones are savepoints.
    fn script(&mut self, engine: &mut dyn Engine, script: &[Statement], is_whole: bool) -> Result<Vec<Measurement>> {
        engine.start_script(script)?;
        if is_whole {
            self.begin(engine)?;
        }
        let (mut measurements, mut has_own_transaction) = (Vec::new(), false);
        for statement in script {
            measurements.push(match statement.control {
                None if is_whole || has_own_transaction => self.measure(engine, statement)?,
                None => self.measure_alone(engine, statement)?,
                Some(control) => {
                    let was_open = std::mem::replace(&mut has_own_transaction, control == Control::Begin);
                    match control {
                        _ if !is_whole => {
                            self.touched.clear();
                            engine.run(statement)?;
                        }
                        Control::Begin => drop(engine.query("SAVEPOINT instep_script", &[])?),
                        Control::Rollback if was_open => drop(engine.query("ROLLBACK TO instep_script", &[])?),
                        _ => {}
                    }
                    if control == Control::Rollback {
                        self.known = relations::all(engine)?;
                    }
                    self.scans = None;
                    Measurement::default()
                }
            });
        }
        if is_whole || has_own_transaction {
            engine.commit()?;
        }
        engine.end_script().map(|()| measurements)
    }

    fn begin(&mut self, engine: &mut dyn Engine) -> Result<()> {
        (self.touched, self.scans) = (Relations::new(), None);
        engine.begin()
    }

    /// Runs a statement in the open transaction.
    fn measure(&mut self, engine: &mut dyn Engine, statement: &Statement) -> Result<Measurement> {
        // `SET TRANSACTION` has to come before any query, the meter's too.
        if is_query(statement) || statement.tokens(Dialect::Postgres).starts("SET|RESET") {
            engine.run(statement)?;
            self.scans = None;
            return Ok(Measurement { held: change::locks(&self.touched, &self.known), ..Measurement::default() });
        }
        let scans = self.scans.take().map_or_else(|| relations::scans(engine), Ok)?;
        engine.run(statement)?;
        if statement.tokens(Dialect::Postgres).starts("ROLLBACK") {
            // After a return to a savepoint, tables have their earlier files again.
            self.known = relations::all(engine)?;
        }
        let after = relations::touched(engine)?;
        let measurement =
            Change { statement, before: &self.known, held: &self.touched, scans: &scans, after: &after }.read();
        self.scans = Some(scans.into_iter().chain(after.iter().map(|(id, it)| (*id, it.scans))).collect());
        self.known.extend(after.clone());
        self.touched = after;
        Ok(measurement)
    }

    /// Runs a statement that commits by itself. Only a transaction shows locks, so it gets one if it can.
    fn measure_alone(&mut self, engine: &mut dyn Engine, statement: &Statement) -> Result<Measurement> {
        if is_query(statement) {
            return engine.run(statement).map(|()| Measurement::default());
        }
        if !needs_autocommit(engine, std::slice::from_ref(statement)) {
            self.begin(engine)?;
            match self.measure(engine, statement) {
                Err(error) if error.kind() == ErrorKind::NeedsAutocommit => engine.rollback()?,
                measurement => return measurement.and_then(|measurement| engine.commit().map(|()| measurement)),
            }
        }
        engine.run(statement)?;
        let mut after = relations::all(engine)?;
        let before = std::mem::replace(&mut self.known, after.clone());
        let words = statement.tokens(Dialect::Postgres);
        if words.has("CONCURRENTLY") {
            return Ok(Measurement::default());
        }
        // The locks are gone by now. A table that has a new file was locked against everyone.
        for (id, relation) in &mut after {
            relation.stops_reads = before.get(id).is_some_and(|old| old.file != relation.file);
            relation.scans = 0;
        }
        Ok(Change { statement, before: &before, held: &Relations::new(), scans: &BTreeMap::new(), after: &after }
            .read())
    }
}
