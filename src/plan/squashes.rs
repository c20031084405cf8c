//! The way across squashes: which migrations stand for a directory's files, and which records merge or split.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use crate::database::Database;
use crate::ledger::RestoreOn;
use crate::migration::{Migration, Replaced};
use crate::schema::Effect;
use crate::words::some_of;
use crate::{Error, Result};

/// A squash, and the migrations that stand for it.
pub struct Swap {
    pub squash: Migration,
    pub parts: Vec<Migration>,
}

impl Swap {
    pub fn has(&self, name: &str) -> bool {
        self.parts.iter().any(|part| part.name == name)
    }
}

/// How to get from the ledger's form of the history to the directory's.
#[derive(Default)]
pub struct Route<'a> {
    /// The migrations to plan for.
    pub wanted: Vec<Cow<'a, Migration>>,
    /// The directory's squashes that are reached by their parts.
    pub merges: Vec<Swap>,
    /// The ledger's squashes that give way to their parts.
    pub splits: Vec<Swap>,
}

impl Route<'_> {
    pub fn files(&self) -> Vec<&Migration> {
        self.wanted.iter().map(Cow::as_ref).collect()
    }

    /// The names by which the user may mean a migration: those of the files, and of the squashes that they are parts of.
    pub fn names(&self) -> Vec<&str> {
        let squashes = self.merges.iter().map(|swap| &swap.squash);
        self.files().into_iter().chain(squashes).map(|file| file.name.as_str()).collect()
    }

    /// The name of the directory's migration that the one called `name` is, or is a part of.
    pub fn whole<'n>(&'n self, name: &'n str) -> &'n str {
        self.merges.iter().find(|swap| swap.has(name)).map_or(name, |swap| &swap.squash.name)
    }

    /// The names that stand for the directory's migration called `name`.
    pub fn parts(&self, name: &str) -> Vec<String> {
        let swap = self.merges.iter().find(|swap| swap.squash.name == name);
        swap.map_or_else(|| vec![name.to_owned()], |swap| swap.parts.iter().map(|part| part.name.clone()).collect())
    }

    /// Lets an active squash stand for its parts, if they are all wanted as they were.
    /// Where `order_matters`, nothing else may come before or between them.
    pub fn keep_whole(&mut self, swap: &Swap, order_matters: bool) -> bool {
        let first = if order_matters { swap.parts.len() } else { usize::MAX };
        let is_wanted = |part: &Migration| {
            self.wanted.iter().take(first).any(|it| it.name == part.name && it.checksum == part.checksum)
        };
        if !swap.parts.iter().all(is_wanted) {
            return false;
        }
        self.wanted.retain(|it| !swap.has(&it.name));
        self.wanted.insert(0, Cow::Owned(swap.squash.clone()));
        // A merge of only some of its parts has to wait until it is split.
        self.merges.retain(|merge| swap.parts.iter().all(|part| merge.has(&part.name)));
        for merge in &mut self.merges {
            merge.parts.retain(|part| !swap.has(&part.name));
            merge.parts.insert(0, swap.squash.clone());
        }
        true
    }
}

/// The route from the active records to `files`.
pub fn route<'a>(db: &mut Database, files: &[&'a Migration]) -> Result<Route<'a>> {
    let names: HashSet<&str> = files.iter().map(|file| file.name.as_str()).collect();
    let active = db.records().active_names();
    // The active squashes that the directory lacks.
    let mut absent = Vec::new();
    for name in active.iter().filter(|name| !names.contains(name.as_str())) {
        absent.extend(Some(db.stored(name)?).filter(|migration| !migration.replaces.is_empty()));
    }
    let mut had: HashSet<String> = active.into_iter().collect();
    let is_ahead = |file: &&Migration| !file.replaces.is_empty() && !had.contains(&file.name);
    if files.iter().any(is_ahead) {
        // Rows on the shelf come back only with the migration that they belong to.
        let waiting = db
            .load_ledger()?
            .0
            .items
            .iter()
            .filter(|item| item.due == RestoreOn::Apply && !names.contains(&*item.migration));
        had.extend(waiting.map(|item| item.migration.clone()));
    }
    let mut route = Route::default();
    for &file in files {
        // An active squash counts as its parts, unless it replaces this very file.
        let has = |name: &str| had.contains(name) || absent.iter().any(|it| it.replaces.iter().any(|old| old == name));
        if has(&file.name) || !file.replaces.iter().any(|name| has(name)) {
            route.wanted.push(Cow::Borrowed(file));
            continue;
        }
        let squash = with_originals(db, file, &[])?;
        let parts: Vec<Migration> = squash.route(&has).into_iter().cloned().collect();
        route.wanted.extend(parts.iter().cloned().map(Cow::Owned));
        route.merges.push(Swap { squash: file.clone(), parts });
    }
    for squash in absent {
        let wanted = route.files();
        let is_wanted = |name: &str| wanted.iter().any(|file| file.name == name);
        if is_wanted(&squash.name) {
            continue;
        }
        let swap = if squash.replaces.iter().any(|name| is_wanted(name)) {
            let parts = with_originals(db, &squash, &wanted)?.route(&is_wanted).into_iter().cloned().collect();
            Some(Swap { squash, parts })
        } else {
            as_it_ran(db, squash)?
        };
        route.splits.extend(swap);
    }
    Ok(route)
}

/// A squash with the originals that ran here in its place. A dev database undoes those and not
/// the squash, because only they know which rows were seeds.
pub fn as_it_ran(db: &mut Database, squash: Migration) -> Result<Option<Swap>> {
    let parts = squash.route(&|name| name != squash.name && db.records().get(name).is_some());
    let swap = Swap { parts: parts.into_iter().cloned().collect(), squash };
    Ok((db.is_dev() && recorded_parts(db, &swap)?.is_some()).then_some(swap))
}

/// A squash whose originals are known, be it from `files` or the ledger where it does not carry them.
fn with_originals<'a>(db: &mut Database, squash: &'a Migration, files: &[&Migration]) -> Result<Cow<'a, Migration>> {
    if !squash.replaced.migrations.is_empty() {
        return Ok(Cow::Borrowed(squash));
    }
    let (mut migrations, mut missing) = (Vec::new(), Vec::new());
    for name in &squash.replaces {
        match files.iter().find(|file| file.name == *name) {
            Some(&file) => migrations.push(file.clone()),
            None if db.records().get(name).is_some() => migrations.push(db.stored(name)?),
            None => missing.push(name),
        }
    }
    if !missing.is_empty() {
        let message = format!("{} is part-way through {}, which has no copy of", db.url(), squash.name);
        return Err(Error::refused(format!("{message} {}", some_of(&missing)))
            .hint("restore its replaced.json from git, or put the migrations that it replaces back beside it"));
    }
    let replaced = Arc::new(Replaced { migrations, ..Replaced::default() });
    Ok(Cow::Owned(Migration { replaced, ..squash.clone() }))
}

/// What each part did, if they ran here and add up to what the squash's record says.
pub fn recorded_parts(db: &mut Database, swap: &Swap) -> Result<Option<Vec<(Migration, Effect)>>> {
    let mut parts = Vec::new();
    for part in &swap.parts {
        let record = db.records().get(&part.name);
        if !record.is_some_and(|record| !record.is_active && record.ran(part)) {
            return Ok(None);
        }
        parts.push(db.stored_with_effect(&part.name)?);
    }
    let sum = as_one(parts.iter().map(|(_, effect)| effect.clone()));
    Ok((sum.transitions == db.effect(&swap.squash.name)?.transitions).then_some(parts))
}

/// The effect of migrations that ran one after the other, as if one had done it all.
pub fn as_one(effects: impl IntoIterator<Item = Effect>) -> Effect {
    let mut transitions = effects.into_iter().fold(Effect::default(), Effect::then).transitions;
    transitions.retain(|it| it.before.is_some() || it.after.is_some());
    transitions.sort_by(|a, b| a.key.cmp(&b.key));
    Effect { transitions, ..Effect::default() }
}
