//! Drift: objects that differ from their recorded versions because they were changed with no migration.

use std::fmt;

use serde::Serialize;

use crate::database::{self, Database};
use crate::migration::split_name;
use crate::schema::{Catalog, Difference, Key, Kind, Object, Part, PartKind};
use crate::words::count;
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

/// `recorded` without what this role cannot see in `live`.
fn visible(recorded: &Catalog, live: &Catalog) -> Catalog {
    let hides = |what: &str| live.hidden().any(|hidden| hidden == what);
    let mut visible = recorded.clone();
    for object in recorded.iter() {
        let is_trigger = |part: &Part| part.kind == PartKind::Trigger;
        if let Some(unreadable) = live.objects.get(&object.key).filter(|live| live.facts.contains_key(Object::HIDDEN)) {
            visible.insert(unreadable.clone());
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

/// The objects of `live` that differ from the ledger, without the ignored ones and the partitions
/// that were created or dropped at run time.
pub fn drift(db: &mut Database, live: &Catalog) -> Result<Vec<Drift>> {
    differences(db, live, |recorded, live| recorded.with_partitions_of(live))
}

/// The [`drift`] with the partitions too, for a developer who made them by hand.
pub fn drift_with_partitions(db: &mut Database, live: &Catalog) -> Result<Vec<Drift>> {
    differences(db, live, |recorded, _| recorded)
}

fn differences(db: &mut Database, live: &Catalog, expect: fn(Catalog, &Catalog) -> Catalog) -> Result<Vec<Drift>> {
    let live = &live.without_privileges();
    let recorded = expect(visible(&db.recorded_schema()?.without_privileges(), live), live);
    refuse_renamed_tenant(db, &recorded)?;
    let mut differences = Difference::between(&recorded, live);
    differences.retain(|Difference { key, .. }| !db.settings.ignores(key, live.get(key).or(recorded.get(key))));
    let history = db.engine.history();
    let is_expected = |key: &Key| history.is_provided(key) || !db.is_dev() && history.is_in_new_tenant(key, &recorded);
    differences.retain(|it| it.before.is_some() || !is_expected(&it.key));
    let history = if differences.is_empty() { Vec::new() } else { db.history()? };
    let ledger = db.load_ledger()?.0;
    let drift = differences.into_iter().map(|difference| {
        let transitions =
            history.iter().flat_map(|(_, effect)| &effect.transitions).filter(|it| it.key == difference.key);
        let mut same = transitions.filter(|it| it.after.as_ref().map(|after| after.dump()) == difference.after);
        let matches_version = if difference.after.is_none() { Some(0) } else { same.next_back().map(|it| it.to) };
        Drift { version: ledger.versions.number(&difference.key), matches_version, difference }
    });
    let mut drift: Vec<Drift> = drift.collect();
    // What a migration has done that is to be resumed is no drift.
    if let Some(journal) = ledger.journal.step()?.filter(|it| it.resumable || ledger.journal.has_progress()) {
        drift.retain(|Drift { difference: Difference { key, .. }, .. }| {
            let mut objects = [recorded.get(key), live.get(key)].into_iter().flatten();
            journal.drift.iter().any(|(older, _)| older == key) || !objects.any(|it| journal.may_have_changed(it))
        });
    }
    Ok(drift)
}

/// Refuses a tenant's ledger that was written under another schema's name. To it, every table would seem to be gone.
fn refuse_renamed_tenant(db: &Database, recorded: &Catalog) -> Result<()> {
    let history = db.engine.history();
    let former = recorded.objects.of_kind(Kind::Schema).find(|schema| !history.covers(&schema.key.name));
    let (Some(now), Some(former)) = (history.tenant(), former) else { return Ok(()) };
    let [now, former] = [now, &former.key.name].map(|name| db.engine.quote(name));
    Err(Error::new(ErrorKind::Drift, format!("the ledger in the schema {now} is that of the schema {former}"))
        .detail("A tenant's ledger names its schema, so it does not follow a rename or a copy.")
        .hint(format!("take a rename back with ALTER SCHEMA {now} RENAME TO {former}; for a new name, deploy to an empty schema and copy the rows over")))
}

/// The drift to report. Narrowed to one package, that leaves out the objects which only the others have changed.
pub fn drift_in_view(db: &mut Database, live: &Catalog) -> Result<Vec<Drift>> {
    let mut drift = self::drift(db, live)?;
    if db.settings.is_narrowed && !drift.is_empty() {
        let history = db.history()?;
        drift.retain(|drift| {
            let owners = history.iter().filter(|(name, effect)| {
                db.records().is_active(name) && effect.transitions.iter().any(|it| it.key == drift.difference.key)
            });
            let covered: Vec<bool> = owners.map(|(name, _)| db.records().covers(split_name(name).0)).collect();
            covered.is_empty() || covered.contains(&true)
        });
    }
    Ok(drift)
}

/// Refuses a database that has a crashed migration, or an object that was changed with no migration.
pub fn refuse_drift(db: &mut Database) -> Result<()> {
    if let Some(crash) = database::crash(db)?.filter(|crash| !crash.resumable) {
        return Err(crash.error());
    }
    if !db.has_ledger() {
        return Ok(());
    }
    let live = db.inspect_ahead()?;
    let mut drift = self::drift(db, &live)?;
    // An administrator often installs these first, for a migration to find with IF NOT EXISTS.
    drift.retain(|it| {
        it.difference.before.is_some() || !matches!(it.difference.key.kind, Kind::Schema | Kind::Extension)
    });
    if drift.is_empty() {
        return Ok(());
    }
    let objects = count(drift.len() as u64, "object");
    let message = format!("{} has drifted from its ledger in {objects} (- ledger, + database)", db.url());
    let error = drift.iter().fold(Error::new(ErrorKind::Drift, message), |error, drift| {
        error.detail(drift.to_string()).detail(drift.difference.to_string())
    });
    Err(error.hint(
        "take the change back, or list the table under `ignore` in instep.toml; --allow-drift deploys past what no pending migration touches",
    ))
}
