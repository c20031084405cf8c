//! The rolling gate: a run applies only what every live node has.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::Duration;

use serde::Serialize;

use crate::Result;
use crate::database::Database;
use crate::engine::{DatabaseUrl, Options};
use crate::execute::{Report, Settings};
use crate::ledger::{Claim, Claims, Node, NodeRegistry};
use crate::lint::Rehearsal;
use crate::migration::{Migration, Set};
use crate::plan::{LoadOptions, MigrationGate};
use crate::protected::Hooks;
use crate::sync::{self, RunOptions};

/// A run asks the nodes before each of this many last migrations, and once for all that come earlier.
const ASKED_SINGLY: usize = 20;
const POLL: Duration = Duration::from_millis(500);

/// Why a run stopped short.
#[derive(Debug, Clone, Serialize)]
pub struct Hold {
    /// The migrations that did not run, in order.
    pub migrations: Vec<String>,
    /// The live nodes whose code lacks the first of them.
    pub nodes: Vec<Node>,
    /// Under `--expand`, why that one cannot run early.
    pub reason: Option<String>,
}

impl Hold {
    /// What `nodes` hold back of `upcoming`. With a rehearsal, they let through what does not harm them.
    pub(super) fn of(upcoming: &[&Migration], nodes: &[Node], rehearsal: Option<&Rehearsal>) -> Option<Self> {
        upcoming.iter().enumerate().find_map(|(turn, migration)| {
            let (mut holders, mut reason) = (Vec::new(), None);
            for node in nodes.iter().filter(|node| node.live && !node.code.has(migration)) {
                let objection = rehearsal.map(|it| it.objection(&migration.name, &|other| node.code.has(other)));
                if objection != Some(None) {
                    holders.push(node.clone());
                    reason = reason.or(objection.flatten());
                }
            }
            let migrations = || upcoming.iter().skip(turn).map(|it| it.name.clone()).collect();
            (!holders.is_empty()).then(|| Self { migrations: migrations(), nodes: holders, reason })
        })
    }

    /// Waits until each of its nodes has left, expired, or come back with other code.
    pub fn wait(&self, url: &DatabaseUrl, settings: &Settings) -> Result<()> {
        let is_holder = |node: &Node| self.nodes.iter().any(|it| it.name == node.name && it.code == node.code);
        while NodeRegistry::read(url, &settings.engine)?.iter().any(|node| node.live && is_holder(node)) {
            std::thread::sleep(POLL);
        }
        Ok(())
    }
}

fn length(hold: Option<&Hold>) -> usize {
    hold.map_or(0, |hold| hold.migrations.len())
}

/// The gate of one run.
pub(super) struct Gate {
    url: DatabaseUrl,
    options: Options,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    /// What the run was last planned to apply, held back or not.
    pending: Vec<Migration>,
    /// With this, harmless migrations pass early.
    rehearsal: Option<Rehearsal>,
    claims: Option<Claims>,
    last_claim: Option<i64>,
    claim: Claim,
    /// The migrations that have been claimed, and may run.
    admitted: HashSet<String>,
    /// No more will be.
    is_settled: bool,
    hold: Option<Hold>,
}

impl Gate {
    pub fn new(database: &Database) -> Self {
        let applied = database.records().active_names();
        let state = State { claim: Claim { applied, applying: Vec::new() }, ..State::default() };
        Self { url: database.url().clone(), options: database.settings.engine.clone(), state: state.into() }
    }

    /// What is held back.
    pub fn hold(&self) -> Option<Hold> {
        self.state.borrow().hold.clone()
    }

    /// Rehearses what the run was planned to apply.
    pub fn rehearse(&self, database: &mut Database) -> Result<Rehearsal> {
        Rehearsal::with_locks(database, &self.state.borrow().pending.iter().collect::<Vec<_>>())
    }

    /// From now on, lets through what a rehearsal shows to be harmless.
    pub fn expand(&self, database: &mut Database) -> Result<()> {
        let nodes = NodeRegistry::read(&self.url, &self.options)?;
        let is_lacked = |name: &str| nodes.iter().any(|node| node.live && !node.code.knows(name));
        let rehearsal = Rehearsal::of(database, &self.state.borrow().pending.iter().collect::<Vec<_>>())?;
        let rehearsal = rehearsal.after(database, &is_lacked)?;
        let mut state = self.state.borrow_mut();
        (state.rehearsal, state.hold) = (Some(rehearsal), None);
        Ok(())
    }

    /// Claims at once all that may run, for a run that cannot ask again. It leaves no connection open.
    pub fn settle(&self) -> Result<()> {
        let (pending, held) = (self.state.borrow().pending.clone(), length(self.hold().as_ref()));
        self.claim(&pending.iter().take(pending.len().saturating_sub(held)).collect::<Vec<_>>())?;
        let mut state = self.state.borrow_mut();
        (state.claims, state.is_settled) = (None, true);
        Ok(())
    }

    /// Claims `upcoming`, and then keeps of it what the nodes let through.
    fn claim(&self, upcoming: &[&Migration]) -> Result<()> {
        let state = &mut *self.state.borrow_mut();
        let mut claims = state.claims.take().map_or_else(|| Claims::open(&self.url, &self.options), Ok)?;
        let with = |count: usize| {
            let is_harmful = |name: &&String| {
                state.rehearsal.as_ref().is_none_or(|it| it.objection(name, &|other| other.name != **name).is_some())
            };
            let mut claim = state.claim.clone();
            claim.applying.extend(upcoming.iter().take(count).map(|it| &it.name).filter(is_harmful).cloned());
            claim
        };
        claims.publish(&with(upcoming.len()))?;
        state.last_claim = Some(claims.last());
        let hold = Hold::of(upcoming, &claims.nodes()?, state.rehearsal.as_ref());
        let count = upcoming.len() - length(hold.as_ref());
        state.claim = with(count);
        state.admitted.extend(upcoming.iter().take(count).map(|it| it.name.clone()));
        if let Some(hold) = hold {
            claims.publish(&state.claim)?;
            let names = state.pending.iter().map(|it| it.name.clone());
            let migrations = names.skip_while(|name| Some(name) != hold.migrations.first()).collect();
            (state.hold, state.is_settled) = (Some(Hold { migrations, ..hold }), true);
        }
        state.last_claim = Some(claims.last());
        state.claims = Some(claims);
        Ok(())
    }

    /// Withdraws the claims. It comes after the run's last commit and, where it can, before the lock is let go.
    pub fn close(&self) {
        let mut state = self.state.borrow_mut();
        if let Some(last) = state.last_claim.take() {
            // A claim that stays counts only while some run holds the lock.
            let _ = Claims::withdraw(state.claims.take(), &self.url, &self.options, last);
        }
    }
}

impl MigrationGate for Gate {
    fn allowance(&self, upcoming: &[&Migration]) -> Result<usize> {
        let state = &mut *self.state.borrow_mut();
        if state.is_settled {
            return Ok(upcoming.iter().take_while(|it| state.admitted.contains(&it.name)).count());
        }
        state.pending = upcoming.iter().copied().cloned().collect();
        let hold = Hold::of(upcoming, &NodeRegistry::read(&self.url, &self.options)?, state.rehearsal.as_ref());
        // A run never goes past its plan, for which it may have taken no backup.
        if length(hold.as_ref()) >= length(state.hold.as_ref()) {
            state.hold = hold;
        }
        Ok(upcoming.len().saturating_sub(length(state.hold.as_ref())))
    }

    fn admit(&self, upcoming: &[&Migration]) -> Result<bool> {
        let is_admitted = || upcoming.first().is_none_or(|next| self.state.borrow().admitted.contains(&next.name));
        if !is_admitted() && !self.state.borrow().is_settled {
            self.claim(&upcoming[..upcoming.len().saturating_sub(ASKED_SINGLY).max(1)])?;
        }
        Ok(is_admitted())
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.close();
    }
}

/// Loads as far as the live nodes allow. It also returns what they hold back.
pub fn load_gated(database: &mut Database, set: &Set, options: &LoadOptions) -> Result<(Report, Option<Hold>)> {
    let gate = Gate::new(database);
    let hooks = Hooks { gate: Some(&gate), ..Hooks::default() };
    let report = sync::load_with(database, set, options, RunOptions { hooks, ..RunOptions::default() })?;
    Ok((report, gate.hold()))
}
