//! A genesis: the record of a database that was there before any migration, and the way back out.

use std::time::Instant;

use super::record_applied;
use crate::database::{self, Database, prerequisites};
use crate::execute::{Action, Report, StepReport};
use crate::ledger::ItemKind;
use crate::migration::{Migration, Set};
use crate::schema::{Catalog, Difference, Key, Kind};
use crate::scratch::Scratch;
use crate::words::{count, some_of};
use crate::{Error, Result, shelf};

/// How many differing objects a refusal shows in full.
const SHOWN: usize = 3;

/// Records the genesis of `set` as applied, without running it, in a database that has tables
/// and no active migration. One that matches a later migration gets all up to that one.
/// Returns `None` where there is no genesis or nothing to adopt, and refuses a database that matches none.
pub fn adopt_genesis(db: &mut Database, set: &Set) -> Result<Option<Report>> {
    let (started, files) = (Instant::now(), set.effective(&|_| false));
    let Some(genesis) = files.first().filter(|first| first.genesis && db.records().active().is_empty()) else {
        return Ok(None);
    };
    let live = db.tracked_schema()?;
    if live.tables().next().is_none() {
        return Ok(None);
    }
    // After a squash, the database may be anywhere among the originals.
    let files: Vec<&Migration> =
        files.iter().flat_map(|file| file.route(&|name| name != file.name && !is_squash_in(file, name))).collect();
    let mut scratch = Scratch::beside(db)?;
    let home = db.engine.history().home.as_deref();
    if let Some(home) = home.filter(|home| live.get(&Key::new(Kind::Schema, *home)).is_some()) {
        prerequisites::provide_home(&mut scratch, home, &files)?;
    }
    let mut closest: Option<Vec<Difference>> = None;
    for end in 1..=files.len() {
        scratch.replay(&files[..end])?;
        let differences = differences(&scratch.tracked_schema()?, &live);
        if differences.is_empty() {
            let steps = adopt_from(db, &mut scratch, &files[..end], &live)?;
            return Ok(Some(Report { steps, elapsed: started.elapsed(), ..Report::default() }));
        }
        closest = closest.filter(|it| it.len() <= differences.len()).or(Some(differences));
    }
    let message = format!("{} does not match the genesis {} (- migrations, + database)", db.url(), genesis.name);
    Err(with_differences(Error::refused(message), &closest.unwrap_or_default())
        .nothing_changed()
        .hint("make it match, list its own tables under `ignore` in instep.toml, or start from an empty database"))
}

fn adopt_from(
    db: &mut Database,
    scratch: &mut Scratch,
    files: &[&Migration],
    live: &Catalog,
) -> Result<Vec<StepReport>> {
    let mut applied = files.iter().map(|&it| Ok((it, scratch.effect(&it.name)?))).collect::<Result<Vec<_>>>()?;
    // Each object's last definition is this database's own, with its definer and its spelling.
    let mut unseen = live.clone();
    for transition in applied.iter_mut().rev().flat_map(|(_, effect)| &mut effect.transitions) {
        transition.after = unseen.objects.remove(&transition.key).or(transition.after.take());
    }
    record_applied(db, &applied)?;
    Ok(files.iter().map(|file| StepReport::new(&file.name, Action::Adopt)).collect())
}

/// Removes the ledger, and leaves the user's tables as they are.
pub fn forget(db: &mut Database) -> Result<()> {
    if !db.has_ledger() {
        return Err(Error::refused(format!("{} has no ledger, so there is nothing to forget", db.url())));
    }
    database::refuse_crash(db)?;
    let items = shelf::list(db)?;
    if !items.is_empty() {
        let error = Error::refused("the shelf holds rows, which would go with the ledger");
        let lines = items.iter().map(|item| {
            format!(
                "{}: {} of {}",
                item.migration,
                count(item.count, if item.kind == ItemKind::Values { "value" } else { "row" }),
                item.table
            )
        });
        return Err(lines
            .fold(error, Error::detail)
            .nothing_changed()
            .hint("bring them back by loading their branch, or discard them with `instep shelf drop`"));
    }
    db.ledger.destroy(db.engine.as_mut())
}

fn is_squash_in(squash: &Migration, name: &str) -> bool {
    squash.replaced.migrations.iter().any(|it| !it.replaces.is_empty() && (it.name == name || is_squash_in(it, name)))
}

/// How two schemas differ in more than line ends, which a file does not keep.
pub fn differences(before: &Catalog, after: &Catalog) -> Vec<Difference> {
    let plain = |dump: &Option<String>| dump.as_ref().map(|dump| dump.replace("\r\n", "\n"));
    let mut differences = Difference::between(before, after);
    differences.retain(|it| plain(&it.before) != plain(&it.after));
    differences
}

/// `error` with the first few differences.
pub fn with_differences(error: Error, differences: &[Difference]) -> Error {
    let error = differences.iter().take(SHOWN).fold(error, |error, it| error.excerpt(it.to_string()));
    let more: Vec<String> = differences.iter().skip(SHOWN).map(|it| it.key.to_string()).collect();
    if more.is_empty() { error } else { error.detail(format!("These differ too: {}.", some_of(&more))) }
}
