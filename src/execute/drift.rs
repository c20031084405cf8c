//! Refuses a step that would change an object which was changed with no migration.

use std::collections::BTreeSet;

use super::{ParsedMigration, RunContext};
use crate::schema::{Catalog, Difference, Effect, Key, Kind, Object};
use crate::sql::{self, Hint, Subject};
use crate::words::shell_operand;
use crate::{Error, ErrorKind, Result};

/// The drift at the start of one step.
pub struct DriftCheck<'a, 'c> {
    pub cx: &'a RunContext<'c>,
    /// The schema before the step.
    pub before: &'a Catalog,
    /// The objects of it that differ from their recorded versions.
    pub drifted: &'a BTreeSet<Key>,
    /// The name of the step's migration.
    pub migration: &'a str,
    /// The database is dev, where `capture` can keep or discard the change.
    pub is_dev: bool,
}

impl DriftCheck<'_, '_> {
    /// The drifted objects whose definitions a script is going to change.
    pub fn drifted_under(&self, parsed: &ParsedMigration) -> Vec<Key> {
        let versions =
            |key: &Key| [self.before.get(key), self.cx.ledger.versions.get(key).map(|version| version.object.as_ref())];
        let is_named = |key: &Key| {
            let is = |name: &crate::sql::Name| name.name.eq_ignore_ascii_case(&key.name);
            parsed.hints().any(|hint| match hint {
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

    pub fn refuse_drift_under(&self, parsed: &ParsedMigration) -> Result<()> {
        self.refuse_drift(self.drifted_under(parsed).iter(), "--up")
    }

    pub fn refuse_drift_in(&self, effect: &Effect) -> Result<()> {
        self.refuse_drift(effect.transitions.iter().map(|it| &it.key).filter(|key| self.drifted.contains(key)), "--up")
    }

    /// Refuses an undo that would change a drifted object, or take away what one needs.
    /// An object that is already as the undo would leave it is no obstacle.
    pub fn refuse_drift_before_undo(&self, back: &Effect, target: &Catalog) -> Result<()> {
        let stranded = back.stranded_partitions(self.before, self.drifted);
        let stranded: Vec<String> = stranded.iter().map(|it| it.key.to_string()).collect();
        if !stranded.is_empty() {
            let (name, partitions) = (self.migration, crate::words::some_of(&stranded));
            let message = format!("{name} cannot be undone under partitions that it does not know: {partitions}");
            return Err(Error::new(ErrorKind::Drift, message).hint("detach or drop them, and try again"));
        }
        let is_in_the_way = |key: &&Key| {
            if back.transitions.iter().any(|transition| transition.key == **key) {
                return !Object::both_same(self.before.get(key), target.get(key));
            }
            let parts = self.before.get(key).into_iter().flat_map(|object| &object.parts);
            let mut needs =
                self.before.get(key).into_iter().flat_map(|it| &it.needs).chain(parts.flat_map(|part| &part.needs));
            needs.any(|need| {
                let (Some(old), Some(user)) = (self.before.get(&need.key), self.before.get(key)) else { return false };
                let Some(new) = target.get(&need.key) else { return true };
                // Only PostgreSQL tells which columns a view uses.
                let is_used = |name: &String| {
                    need.columns.contains(name)
                        || key.kind == Kind::View
                            && sql::mentions(&user.sql, self.cx.dialect()).names.contains(&name.to_lowercase())
                };
                old.columns().iter().any(|column| new.column(&column.name).is_none() && is_used(&column.name))
            })
        };
        self.refuse_drift(self.drifted.iter().filter(is_in_the_way), "--down")
    }

    fn refuse_drift<'k>(&self, keys: impl Iterator<Item = &'k Key>, flag: &str) -> Result<()> {
        let before = self.before;
        // An administrator often installs these first, for a migration to find with IF NOT EXISTS.
        let is_provided = |key: &Key| matches!(key.kind, Kind::Schema | Kind::Extension);
        let mut keys: Vec<&Key> =
            keys.filter(|key| !is_provided(key) && !self.cx.settings.ignores(key, before.get(key))).collect();
        if keys.is_empty() {
            return Ok(());
        }
        let (recorded, before) = (self.cx.ledger.versions.catalog().without_privileges(), &before.without_privileges());
        let recorded = recorded.with_partitions_of(before);
        keys.retain(|key| !Object::both_same(recorded.get(key), before.get(key)));
        let (Some(first), name) = (keys.first(), self.migration) else { return Ok(()) };
        let message = format!(
            "{} {first} was changed with no migration, and is in the way of {name} (- ledger, + database)",
            first.kind
        );
        let error = keys.iter().fold(Error::new(ErrorKind::Drift, message), |error, key| {
            error.excerpt(Difference::of(key, &recorded, before).to_string())
        });
        let ways = match self.is_dev {
            true => "keep the change with `instep capture NAME`, or take it back with `instep capture --discard`",
            false => "take the change back by hand",
        };
        let name = shell_operand(name);
        Err(error.hint(format!("{ways}; or, if it does that migration's work: instep step {flag} --falsify {name}")))
    }
}
