//! Narrows the snapshot of a large table to the rows that a step can touch.
//!
//! For `UPDATE users SET role = 'admin' WHERE name = 'Ana'`, the keys of the rows that match are read first, and the
//! region is `"id" IN (7)`. Every later reading of the table in that step is limited to it.

use super::StepRows;
use super::reshape::narrows;
use super::statements::{DataStatement, redefines};
use crate::engine::{Value, driver};
use crate::execute::risk::{self, Risk};
use crate::execute::{ParsedMigration, RunContext};
use crate::ledger::{Item, ItemKind, Writes};
use crate::rows::position;
use crate::schema::{Catalog, Column, Effect, Key, Object};
use crate::sql::{Hint, Subject};
use crate::{ErrorKind, Result};

/// A table with no more rows than this is copied whole.
const SMALL: usize = 500;
/// A region has at most this many keys.
const MOST_KEYS: usize = 5000;

/// All that a step will do to rows.
pub struct Reach<'a> {
    /// The migration's up and down.
    pub scripts: [&'a ParsedMigration; 2],
    /// In an undo, the effect that it has, and the schema to which that leads.
    pub effect: Option<(&'a Effect, &'a Catalog)>,
    /// The items that are due, each with the key that its table has now.
    pub due: Vec<(&'a Key, &'a Item)>,
}

/// Finds the regions of the tables `at_risk`. Call it before their snapshots are taken.
pub fn narrow(cx: &mut RunContext, step: &mut StepRows, at_risk: &Risk, reach: &Reach) -> Result<()> {
    // What a script sets in its session may change which rows a condition picks.
    if reach.scripts.iter().any(|script| script.hints().any(|hint| *hint == Hint::Session)) {
        return Ok(());
    }
    let (live, paging) = (cx.live.clone(), driver(cx.dialect()).pagination);
    let stays = |table: &&Object| {
        reach.effect.is_none_or(|(effect, target)| effect.lineage.successor(&table.key, target).is_some())
    };
    for table in at_risk.keys().filter_map(|key| live.get(key)).filter(stays).filter(|table| is_plain(table, &live)) {
        let Some(key) = table.primary_key().and_then(|key| table.column(&key[0])) else { continue };
        let quoted = cx.engine.quote(&key.name);
        if key.holds_times() || paging.key(key) != quoted {
            continue;
        }
        let beyond = format!("SELECT 1 FROM {} LIMIT 1 OFFSET {SMALL}", cx.engine.qualify(&table.key));
        if cx.engine.query(&beyond, &[])?.is_empty() {
            continue;
        }
        let Some(filters) = filters(cx, table, key, reach) else { continue };
        let Some(mut keys) = keys_of_items(cx, table, key, reach)? else { continue };
        if !filters.is_empty() && !add_matching(cx, table, key, &filters.join(" OR "), &mut keys)? {
            continue;
        }
        let keys: Vec<String> = keys.iter().map(|value| paging.literal(value)).collect();
        let region = if keys.is_empty() { "1 = 0".to_owned() } else { format!("{quoted} IN ({})", keys.join(", ")) };
        step.snapshots.limit(&table.key, region);
    }
    Ok(())
}

fn is_plain(table: &Object, catalog: &Catalog) -> bool {
    let is_inherited = catalog.tables().any(|other| other.parents().contains(&table.key));
    table.holds_rows()
        && !table.has_triggers()
        && table.parents().is_empty()
        && !is_inherited
        && table.constants.is_none()
}

/// Conditions that together pick every row which the step can change, if there are such.
fn filters(cx: &RunContext, table: &Object, key: &Column, reach: &Reach) -> Option<Vec<String>> {
    let (dialect, mut filters, mut lost) = (cx.dialect(), Vec::new(), Vec::new());
    let is_redefined = reach.scripts.iter().any(|script| redefines(script, table));
    let is_comparable =
        |name: &str| table.column_like(name).is_some_and(|it| !it.holds_times() && it.user_type.is_none());
    for script in reach.scripts {
        let mut own = Vec::new();
        for data in DataStatement::all(script, dialect) {
            let Some(write) = data.row_write_of(table) else {
                // The user's writes to any row may bear on a statement that reads the table.
                (!data.names(&table.key.name)).then_some(())?;
                continue;
            };
            let filter = write.filter(is_comparable).filter(|_| !is_redefined && !write.sets(&key.name))?;
            let reached = risk::assess([data.statement], &cx.live, dialect);
            let leads_back = table.references().any(|to| to.cascades && reached.contains_key(&to.table))
                || reached.keys().filter_map(|key| cx.live.get(key)).any(Object::has_triggers);
            (!leads_back && !data.statement.is_opaque()).then_some(())?;
            filters.push(format!("({filter})"));
            own.push(data.number);
        }
        let others = script.statements.iter().enumerate().filter(|(number, _)| !own.contains(number));
        let writes = risk::assess(others.map(|(_, it)| it), &cx.live, dialect).remove(&table.key).unwrap_or_default();
        (Writes { drop: false, ..writes } == Writes::NONE).then_some(())?;
        for hint in script.hints() {
            let is_it = |name| cx.live.matching(name).any(|it| it.key == table.key);
            match hint {
                Hint::Drop(Subject::Part, _) => {}
                Hint::Drop(..) | Hint::Rename { .. } | Hint::RenameColumn { .. } | Hint::Cascade if writes.drop => {
                    return None;
                }
                Hint::RenameColumn { table, from, to }
                    if is_it(table) && [from, to].iter().any(|it| it.eq_ignore_ascii_case(&key.name)) =>
                {
                    return None;
                }
                Hint::DropColumn { table: name, column } if is_it(name) => lost.extend(table.column_like(column)),
                _ => {}
            }
        }
    }
    if let Some((effect, target)) = reach.effect {
        let (renames, new) = (&effect.lineage, effect.lineage.successor(&table.key, target)?);
        let later = |column: &Column| renames.column(&table.key, &column.name).and_then(|name| new.column(name));
        let keeps_key = later(key).is_some_and(|column| column.name == key.name);
        (keeps_key && !narrows(&renames.renamed(table), new, &cx.live, target)).then_some(())?;
        lost.extend(table.columns().iter().filter(|column| later(column).is_none()));
    }
    for column in lost.into_iter().filter(|column| !column.generated) {
        // The other rows hold NULL, and get it again when the column comes back.
        (!column.not_null && !column.has_default()).then_some(())?;
        filters.push(format!("{} IS NOT NULL", cx.engine.quote(&column.name)));
    }
    filters.dedup();
    Some(filters)
}

/// The keys of the rows that the due items write, unless they are too many or not known.
fn keys_of_items(cx: &mut RunContext, table: &Object, key: &Column, reach: &Reach) -> Result<Option<Vec<Value>>> {
    let mut keys = Vec::new();
    for (_, item) in reach.due.iter().filter(|(to, _)| **to == table.key) {
        let has_key = table.primary_key() == Some(&item.key) && !item.keyed_by_other_side;
        let (side, place) = match item.kind {
            ItemKind::Counters | ItemKind::Fills => continue,
            ItemKind::Values if has_key => (1, Some(0)),
            ItemKind::Changes if has_key => (1, position(&item.columns, &key.name)),
            ItemKind::Rows => (0, position(&item.columns, &key.name)),
            _ => return Ok(None),
        };
        let Some(place) = place.filter(|_| keys.len() + item.size.entries as usize <= MOST_KEYS) else {
            return Ok(None);
        };
        for entry in item.rows(cx.engine)?.iter() {
            keys.push(entry?[side][place].clone());
        }
    }
    Ok(keys.iter().all(is_usable).then_some(keys))
}

fn is_usable(key: &Value) -> bool {
    matches!(key, Value::Int(_) | Value::Text(_) | Value::Blob(_))
}

/// Adds the keys of the rows that match. Returns false if they are too many, or the engine rejects the filter.
fn add_matching(
    cx: &mut RunContext,
    table: &Object,
    key: &Column,
    filter: &str,
    keys: &mut Vec<Value>,
) -> Result<bool> {
    let has_savepoints = cx.has_transactional_ddl();
    if has_savepoints {
        cx.engine.query("SAVEPOINT instep_region", &[])?;
    }
    let scanned = cx.engine.scan(table, std::slice::from_ref(&key.name), Some(filter), &mut |row| {
        keys.extend(row.into_iter().take((MOST_KEYS + 1).saturating_sub(keys.len())));
        Ok(())
    });
    let is_rejected = match scanned {
        Err(error) if !matches!(error.kind(), ErrorKind::Sql | ErrorKind::Data) => return Err(error),
        scanned => scanned.is_err(),
    };
    if has_savepoints {
        cx.engine
            .query(&format!("{} SAVEPOINT instep_region", if is_rejected { "ROLLBACK TO" } else { "RELEASE" }), &[])?;
    }
    Ok(!is_rejected && keys.len() <= MOST_KEYS && keys.iter().all(is_usable))
}
