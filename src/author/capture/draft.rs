//! Works out, on a scratch database, a migration that makes the changes.

use super::changes::scratch_with;
use super::edits::guesses;
use super::rows::RowChanges;
use super::stages::{Stage, json};
use crate::Result;
use crate::database::Database;
use crate::migration::{Entry, Migration, Set, draft};
use crate::schema::{Catalog, Object, Rename, RenameMap};
use crate::scratch::Scratch;

/// SQL files in the directory's own layout.
pub(super) fn in_layout(set: &Set, name: &str, stages: &[Stage], database: &Database) -> Result<Migration> {
    let (up, down) = both_ways(stages, database)?;
    draft::named(set, name, &up, &down.unwrap_or_default())
}

/// A JSON migration of SQL alone.
pub(super) fn as_sql_operation(name: &str, stages: &[Stage], database: &Database) -> Result<Migration> {
    let (up, down) = both_ways(stages, database)?;
    json(name, vec![Entry::Sql { up, down }])
}

/// A JSON migration with typed operations for each table that they get exactly right, and SQL for the rest.
pub(super) fn typed(name: &str, stages: &[Stage], database: &Database) -> Result<Migration> {
    let mut entries = Vec::new();
    for stage in stages {
        entries.extend(operations(stage, database)?);
    }
    json(name, entries)
}

fn operations(stage: &Stage, database: &Database) -> Result<Vec<Entry>> {
    let mut scratch = scratch_with(&stage.start, database)?;
    let (mut kept, mut entries, mut lineage) = (Vec::new(), Vec::new(), stage.lineage.clone());
    for (number, guess) in guesses(&stage.start, &stage.goal, &lineage, database.dialect()).into_iter().enumerate() {
        let edits: Vec<Entry> = guess.edits.into_iter().map(Entry::Edit).collect();
        let Ok(candidate) = json(&format!("{number}_trial"), edits.clone()) else { continue };
        let has_run = scratch.replay(&kept.iter().chain([&candidate]).collect::<Vec<_>>()).is_ok();
        let dump = |schema: &Catalog| schema.get(&guess.to).map(Object::dump_without_rows);
        if has_run && dump(&scratch.inspect()?) == dump(&stage.goal) {
            kept.push(candidate);
            entries.extend(edits);
            lineage.renames.retain(|rename| match rename {
                Rename::Object { from: table, .. } | Rename::Column { table, .. } => *table != guess.from,
                Rename::Label { .. } => true,
            });
        } else {
            scratch.replay(&kept.iter().collect::<Vec<_>>())?;
        }
    }
    let middle = scratch.inspect()?;
    let (up, reached) = scratch.move_to(&stage.goal, &lineage)?;
    let rows = RowChanges::between(&reached, &stage.goal);
    // Statements that only respell the stored text are left out of a script, and may be all that there is.
    let up = if up.is_empty() { String::new() } else { scratch.engine.script(&up) };
    if !up.trim().is_empty() {
        let down = scratch.move_to(&middle, &lineage.reversed()).ok().map(|(sql, _)| scratch.engine.script(&sql));
        entries.push(Entry::Sql { up, down });
    }
    let engine = scratch.engine.as_ref();
    match rows.edits(engine) {
        Some(edits) => entries.extend(edits.into_iter().map(Entry::Edit)),
        None => entries.push(Entry::Sql { up: engine.script(&rows.statements(engine)), down: None }),
    }
    Ok(entries)
}

/// The up and the down. Where rows are in the way of a plain down there is none, and instep derives the undo.
fn both_ways(stages: &[Stage], database: &Database) -> Result<(String, Option<String>)> {
    let each = stages.iter().map(|stage| scripts(stage, &mut scratch_with(&stage.start, database)?));
    let (ups, downs): (Vec<_>, Vec<_>) = each.collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let downs: Option<Vec<String>> = downs.into_iter().rev().collect();
    Ok((ups.join("\n"), downs.map(|downs| downs.join("\n"))))
}

fn scripts(stage: &Stage, scratch: &mut Scratch) -> Result<(String, Option<String>)> {
    let mut script = |target: &Catalog, lineage: &RenameMap| -> Result<String> {
        let (ddl, reached) = scratch.move_to(target, lineage)?;
        let engine = scratch.engine.as_ref();
        let rows = RowChanges::between(&reached, target).statements(engine);
        // Apart, since the rows have to meet the checks that the DDL turns off.
        Ok([ddl, rows].iter().filter(|it| !it.is_empty()).map(|it| engine.script(it)).collect::<Vec<_>>().join("\n"))
    };
    let lineage = &stage.lineage;
    Ok((script(&stage.goal, lineage)?, script(&stage.start, &lineage.reversed()).ok()))
}
