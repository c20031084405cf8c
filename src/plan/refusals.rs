//! The plans that are refused: those that rewrite a protected history, break the order of packages, or misuse a genesis.

use super::order::{Entry, pair};
use super::{Plan, RunPolicy};
use crate::database::Database;
use crate::error::Reason;
use crate::ledger::Record;
use crate::migration::{Migration, Role, split_name};
use crate::schema::{Key, line_diff};
use crate::sql::{Hint, Subject};
use crate::words::some_of;
use crate::{Error, Result};

/// Refuses a set in which an active migration is edited or, unless the policy lets it be undone, missing.
pub fn refuse_rewritten_history(db: &mut Database, wanted: &[&Migration], policy: &RunPolicy) -> Result<()> {
    let active: Vec<Record> = db.records().active().into_iter().cloned().collect();
    let files: Vec<Entry> = wanted.iter().map(|&file| file.into()).collect();
    let partners = pair(&active.iter().map(Entry::from).collect::<Vec<_>>(), &files);
    let mut missing = Vec::new();
    for (record, partner) in active.iter().zip(partners) {
        if partner.is_some_and(|w| files[w].name == record.name) {
            continue;
        }
        match wanted.iter().find(|file| file.name == record.name) {
            Some(file) if file.role == Role::Repeatable || record.checksum.is_none() => {}
            Some(file) => {
                let diff = line_diff(&db.stored(&record.name)?.up_text(), &file.up_text());
                let error =
                    db.protected_error(&format!("{} was edited after it was applied (- applied, + file)", file.name));
                return Err(error.detail(diff).hint("restore the file, and put the change in a new migration"));
            }
            None => missing.push(record.name.as_str()),
        }
    }
    if missing.is_empty() || policy.may_undo {
        return Ok(());
    }
    let error = db.protected_error(&format!("has applied what the directory lacks: {}", some_of(&missing)));
    Err(error
        .with_reason(Reason::WouldUndo)
        .hint("check out the code that has them, or undo them with `instep load --allow-undo`"))
}

/// Refuses to apply a migration before one that it names in a package which this run leaves alone.
pub fn refuse_early_arrivals(db: &mut Database, plan: &Plan) -> Result<()> {
    let waits = plan.apply.iter().flat_map(|(migration, _)| migration.after.iter().map(move |it| (migration, it)));
    for (migration, name) in waits {
        let package = split_name(name).0;
        if db.records().covers(package) || db.records().is_active(name) || is_in_active_squash(db, name)? {
            continue;
        }
        let message = format!("{} comes after {package}/{}, which is not applied", migration.name, split_name(name).1);
        return Err(Error::refused(message).in_migration(&migration.name).hint(match db.settings.is_narrowed {
            true => "run this without --package".to_owned(),
            false => format!("bring back the package {package}: its directory, and its line under [packages]"),
        }));
    }
    Ok(())
}

fn is_in_active_squash(db: &mut Database, name: &str) -> Result<bool> {
    for other in db.records().everything_applied() {
        let is_candidate = split_name(&other).0 == split_name(name).0;
        if is_candidate && db.stored(&other)?.replaces.iter().any(|replaced| replaced == name) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Refuses to undo a genesis over data, or to run one where it does not belong.
pub fn guard_genesis(db: &mut Database, plan: &Plan, policy: &RunPolicy) -> Result<()> {
    if !policy.records_only
        && let Some(place) = plan.undo.iter().position(|applied| applied.migration.genesis)
    {
        refuse_undo_over_data(db, plan, place)?;
    }
    let mut arriving = plan.apply.iter().filter(|(migration, _)| migration.genesis);
    let Some((genesis, parsed)) = arriving.next() else { return Ok(()) };
    let mut other = arriving.next().map(|(migration, _)| migration.name.clone());
    for name in db.records().active_names() {
        if plan.undo.iter().all(|it| it.migration.name != name) && db.stored(&name)?.genesis {
            other = Some(name);
        }
    }
    if let Some(other) = other {
        return Err(Error::refused(format!(
            "a database runs only one genesis, and {other} and {} are two",
            genesis.name
        ))
        .hint("keep one of them, and write what the other adds as an ordinary migration"));
    }
    let left = plan.undo.iter().fold(db.inspect()?, |live, it| it.effect.reversed().applied_to(&live));
    let created = parsed.hints().filter_map(|hint| match hint {
        Hint::Create(Subject::Table, name) => {
            let schema = Key::schema_of(name);
            left.table_called(name).filter(|table| table.key.schema == schema)
        }
        _ => None,
    });
    let common: Vec<String> = created.map(|table| table.key.to_string()).collect();
    if policy.records_only || common.is_empty() {
        return Ok(());
    }
    let message = format!("the genesis {} creates tables that {} already has", genesis.name, db.url());
    Err(Error::refused(format!("{message}: {}", some_of(&common)))
        .hint("if the database matches it, adopt it with `instep bootstrap`"))
}

fn refuse_undo_over_data(db: &mut Database, plan: &Plan, place: usize) -> Result<()> {
    let (genesis, live) = (&plan.undo[place], db.inspect()?);
    let today = |key: &Key| {
        let mut later = plan.undo[..place].iter().rev();
        later.try_fold(key.clone(), |key, applied| applied.effect.lineage.key(&key).cloned())
    };
    let mut filled = Vec::new();
    for key in genesis.effect.transitions.iter().filter_map(|transition| today(&transition.key)) {
        let is_data = live.get(&key).is_some_and(|table| table.holds_rows()) && !db.settings.config.is_constant(&key);
        if is_data && db.engine.has_rows(&key)? {
            filled.push(key.to_string());
        }
    }
    if filled.is_empty() {
        return Ok(());
    }
    let name = &genesis.migration.name;
    let is_edited = plan.apply.iter().any(|(migration, _)| migration.name == *name);
    Err(Error::refused(format!("{name} is a genesis, and is never undone while there is data"))
        .detail(format!("These tables hold rows: {}.", some_of(&filled)))
        .hint(if is_edited {
            "restore its file, and put the change in a new migration"
        } else {
            "check out code that has it, or stop tracking the database with `instep bootstrap --forget`"
        }))
}
