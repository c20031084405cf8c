//! Drift: objects that differ from their recorded versions because they were changed with no migration.

use std::fmt;

use serde::Serialize;

use super::Database;
use super::run::Run;
use super::script::Program;
use crate::config::Config;
use crate::schema::{Catalog, Difference, Effect, Key, Kind, Object};
use crate::sql::{self, Hint, Subject};
use crate::words::shell_operand;
use crate::{Error, ErrorKind, Result};

/// An object that is not what the ledger says.
#[derive(Debug, Clone, Serialize)]
pub struct Drift {
    /// From its recorded dump to the one that it has.
    #[serde(flatten)]
    pub difference: Difference,
    /// Its recorded version.
    pub version: u32,
    /// Another of its versions whose dump it has.
    pub matches_version: Option<u32>,
}

impl fmt::Display for Drift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Difference { key, before, after } = &self.difference;
        write!(f, "{} {key} ", key.kind)?;
        match (before, after, self.matches_version) {
            (None, ..) => write!(f, "was created with no migration"),
            (_, None, _) => {
                write!(f, "was dropped with no migration: it is at version 0, and the ledger says {}", self.version)
            }
            (.., Some(other)) => write!(f, "matches its version {other}, and the ledger says version {}", self.version),
            _ => write!(f, "was changed with no migration since version {}", self.version),
        }
    }
}

/// Whether the configuration says to leave an object alone: an ignored table, or a sequence of one.
pub(super) fn is_ignored(config: &Config, key: &Key, object: Option<&Object>) -> bool {
    let mut owners = object.iter().flat_map(|object| &object.parts).flat_map(|part| &part.needs).map(|need| &need.key);
    config.ignores(&key.to_string())
        || key.kind == Kind::Sequence && owners.any(|owner| config.ignores(&owner.to_string()))
}

/// `recorded` without what this role cannot see in `live`.
fn visible(recorded: &Catalog, live: &Catalog) -> Catalog {
    let hides = |what: &str| live.hidden().any(|hidden| hidden == what);
    let mut visible = recorded.clone();
    for object in recorded.iter() {
        let is_trigger = |part: &crate::schema::Part| part.kind == crate::schema::PartKind::Trigger;
        if let Some(veiled) = live.objects.get(&object.key).filter(|live| live.facts.contains_key(Object::HIDDEN)) {
            visible.insert(veiled.clone());
        } else if object.key.kind == Kind::Routine && hides("routines")
            || object.key.kind == Kind::Event && hides("events")
        {
            visible.set(&object.key, live.objects.get(&object.key).cloned());
        } else if hides("triggers") && object.parts.iter().any(is_trigger) {
            let seen = live.get(&object.key).into_iter().flat_map(|live| &live.parts).filter(|part| is_trigger(part));
            let parts = object.parts.iter().filter(|part| !is_trigger(part)).chain(seen).cloned().collect();
            visible.insert(Object { parts, ..object.clone() });
        }
    }
    visible
}

impl Database {
    /// The objects of `live` that differ from the ledger, without the ignored ones and the partitions
    /// that were created or dropped at run time.
    pub fn drift(&mut self, live: &Catalog) -> Result<Vec<Drift>> {
        self.differences(live, |recorded, live| recorded.with_partitions_of(live))
    }

    /// The drift with those partitions, for a developer who made them by hand.
    pub(super) fn drift_with_partitions(&mut self, live: &Catalog) -> Result<Vec<Drift>> {
        self.differences(live, |recorded, _| recorded)
    }

    fn differences(&mut self, live: &Catalog, expect: fn(Catalog, &Catalog) -> Catalog) -> Result<Vec<Drift>> {
        self.ledger.read_rest(self.engine.as_mut())?;
        let live = &live.without_privileges();
        let recorded = expect(visible(&self.ledger.catalog().without_privileges(), live), live);
        let mut differences = Difference::between(&recorded, live);
        differences.retain(|Difference { key, .. }| {
            !is_ignored(&self.settings.config, key, live.get(key).or(recorded.get(key)))
        });
        let history = if differences.is_empty() { Vec::new() } else { self.history()? };
        let drift = differences.into_iter().map(|difference| {
            let transitions =
                history.iter().flat_map(|(_, effect)| &effect.transitions).filter(|it| it.key == difference.key);
            let mut same = transitions.filter(|it| it.after.as_ref().map(|after| after.dump()) == difference.after);
            let matches_version = if difference.after.is_none() { Some(0) } else { same.next_back().map(|it| it.to) };
            Drift { version: self.ledger.number(&difference.key), matches_version, difference }
        });
        self.without_backfill(drift.collect())
    }

    /// What each migration in the ledger did, by name: the inactive ones, and then the active ones in order.
    pub fn history(&mut self) -> Result<Vec<(String, Effect)>> {
        self.ledger.effects(self.engine.as_mut())
    }
}

impl Run<'_> {
    /// The drifted objects whose definitions a script is going to change.
    pub(super) fn drifted_under(&self, program: &Program) -> Vec<Key> {
        let versions =
            |key: &Key| [self.live.get(key), self.ledger.version(key).map(|version| version.object.as_ref())];
        let is_named = |key: &Key| {
            let is = |name: &crate::sql::Name| name.name.eq_ignore_ascii_case(&key.name);
            program.hints().any(|hint| match hint {
                Hint::Alter(Subject::Part, part) | Hint::Drop(Subject::Part, part) => {
                    versions(key).into_iter().flatten().flat_map(|object| &object.parts).any(|it| it.name == part.name)
                }
                Hint::Create(_, name) | Hint::Alter(_, name) | Hint::Drop(_, name) => is(name),
                Hint::Rename { from, to, .. } => is(from) || is(to),
                _ => false,
            })
        };
        let is_owned = |key: &Key| {
            let mut needs =
                versions(key).into_iter().flatten().flat_map(|object| &object.parts).flat_map(|part| &part.needs);
            key.kind == Kind::Sequence && needs.any(|need| is_named(&need.key))
        };
        self.drifted.iter().filter(|key| is_named(key) || is_owned(key)).cloned().collect()
    }

    pub(super) fn refuse_drift_under(&self, program: &Program) -> Result<()> {
        self.refuse_drift(self.drifted_under(program).iter(), "--up")
    }

    pub(super) fn refuse_drift_in(&self, effect: &Effect) -> Result<()> {
        self.refuse_drift(effect.transitions.iter().map(|it| &it.key).filter(|key| self.drifted.contains(key)), "--up")
    }

    /// Refuses an undo that would change a drifted object, or take away what one needs.
    /// An object that is already as the undo would leave it is no obstacle.
    pub(super) fn refuse_drift_before_undo(&self, back: &Effect, target: &Catalog) -> Result<()> {
        let stranded = back.stranded_partitions(&self.live, &self.drifted);
        let stranded: Vec<String> = stranded.iter().map(|it| it.key.to_string()).collect();
        if !stranded.is_empty() {
            let (name, partitions) = (&self.step.report.name, crate::words::some_of(&stranded));
            let message = format!("{name} cannot be undone under partitions that it does not know: {partitions}");
            return Err(Error::new(ErrorKind::Drift, message).hint("detach or drop them, and try again"));
        }
        let is_in_the_way = |key: &&Key| {
            if back.transitions.iter().any(|transition| transition.key == **key) {
                return !Object::both_same(self.live.get(key), target.get(key));
            }
            let parts = self.live.get(key).into_iter().flat_map(|object| &object.parts);
            let mut needs =
                self.live.get(key).into_iter().flat_map(|it| &it.needs).chain(parts.flat_map(|part| &part.needs));
            needs.any(|need| {
                let (Some(old), Some(user)) = (self.live.get(&need.key), self.live.get(key)) else { return false };
                let Some(new) = target.get(&need.key) else { return true };
                // Only PostgreSQL tells which columns a view uses.
                let is_used = |name: &String| {
                    need.columns.contains(name)
                        || key.kind == Kind::View
                            && sql::mentions(&user.sql, self.dialect()).names.contains(&name.to_lowercase())
                };
                old.columns().iter().any(|column| new.column(&column.name).is_none() && is_used(&column.name))
            })
        };
        self.refuse_drift(self.drifted.iter().filter(is_in_the_way), "--down")
    }

    fn refuse_drift<'k>(&self, keys: impl Iterator<Item = &'k Key>, flag: &str) -> Result<()> {
        let before = &self.step.before;
        // An administrator often installs these first, for a migration to find with IF NOT EXISTS.
        let is_provided = |key: &Key| matches!(key.kind, Kind::Schema | Kind::Extension);
        let mut keys: Vec<&Key> =
            keys.filter(|key| !is_provided(key) && !is_ignored(&self.settings.config, key, before.get(key))).collect();
        if keys.is_empty() {
            return Ok(());
        }
        let (recorded, before) = (self.ledger.catalog().without_privileges(), &before.without_privileges());
        let recorded = recorded.with_partitions_of(before);
        keys.retain(|key| !Object::both_same(recorded.get(key), before.get(key)));
        let (Some(first), name) = (keys.first(), &self.step.report.name) else { return Ok(()) };
        let message = format!(
            "{} {first} was changed with no migration, and is in the way of {name} (- ledger, + database)",
            first.kind
        );
        let error = keys.iter().fold(Error::new(ErrorKind::Drift, message), |error, key| {
            error.detail(Difference::of(key, &recorded, before).to_string())
        });
        let how = if self.dev { "with `instep capture --discard`" } else { "by hand" };
        let name = shell_operand(name);
        Err(error.hint(format!("keep the change with `instep capture NAME`, or take it back {how}; or, if it does that migration's work: instep step {flag} --falsify {name}")))
    }
}
