//! Compares what a migration did to the database with what its stamp says that it does.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use crate::engine::driver;
use crate::migration::{Migration, Set, SourceFile, Stamp};
use crate::schema::{Catalog, Key, Kind, Object, is_default_privileges, line_diff};
use crate::sql::{Dialect, PartitionList, same_definition};
use crate::{Error, Result};

/// Stamps by the names of their migrations.
pub type Stamps = BTreeMap<String, Stamp>;

/// The stamps that the project or site at `root` has for the migrations of `set`.
pub fn read_stamps(root: &Path, set: &Set) -> Result<Stamps> {
    let read = |migration: &Migration| Ok(Stamp::read(root, &migration.name)?.map(|it| (migration.name.clone(), it)));
    set.migrations.iter().filter_map(|migration| read(migration).transpose()).collect()
}

/// The same from the files of a stamps folder.
pub fn stamps_in(files: &[SourceFile], set: &Set) -> Result<Stamps> {
    let by_name: BTreeMap<&String, &SourceFile> = files.iter().map(|file| (&file.path, file)).collect();
    let read = |Migration { name, .. }: &Migration| {
        let file = by_name.get(&Stamp::file(name))?;
        Some(Stamp::parse(name, &file.bytes).map(|stamp| (name.clone(), stamp)))
    };
    set.migrations.iter().filter_map(read).collect()
}

/// A stamp's dumps of a table as they would be had the migration met the partitions of `live`.
fn over_live_partitions(stamped: [&Option<String>; 2], live: &Option<String>) -> [Option<String>; 2] {
    match [stamped[0], stamped[1], live].map(|dump| dump.as_deref().and_then(PartitionList::of)) {
        [Some(before), Some(after), Some(live)] => [before.replaced_by(&live), after.rebased(&before, &live)].map(Some),
        _ => stamped.map(Option::clone),
    }
}

/// Fails if a table is not as stamped. Servers respell other objects too freely for more than a warning.
pub(super) fn check(
    migration: &Migration,
    stamp: &Stamp,
    dialect: Dialect,
    changed: &[(Key, Option<Arc<Object>>)],
    live: &Catalog,
) -> Result<Vec<String>> {
    let name = &migration.name;
    if !stamp.is_fresh(migration) {
        return Ok(vec![format!("{name} was edited after it was stamped, so its result was not compared")]);
    }
    if !stamp.engines.contains(&dialect) {
        return Ok(Vec::new());
    }
    let same = |a: &Option<String>, b: &Option<String>| match (a, b) {
        (Some(a), Some(b)) => same_definition(a, b, dialect),
        _ => a == b,
    };
    let found = |key: &Key| live.get(key).map(Object::dump);
    let earlier = |key: &Key| match changed.iter().find(|(other, _)| other == key) {
        Some((_, object)) => object.as_deref().map(Object::dump),
        None => found(key),
    };
    let stamped = stamp.objects.iter().filter_map(|it| {
        let dumps = it.dumps.get(&dialect)?;
        // Other rows of a constants table, or the rename of a parent, may come first without a conflict.
        // A job may have dropped or replaced a partition, which only follows its parent.
        let follows_parent = [&dumps.before, &dumps.after]
            .iter()
            .all(|it| it.as_deref().is_some_and(|dump| driver(dialect).facts.is_partition(dump)));
        let may_be_overtaken = it.incidental || !it.rows.is_empty() || follows_parent;
        let is_overtaken = may_be_overtaken && !same(&dumps.before, &earlier(&it.key));
        (!is_overtaken).then_some((&it.key, dumps))
    });
    // Administrators give privileges too. `same_definition` passes over those that are part of an object.
    let stamped = stamped.filter(|(_, it)| !it.before.iter().chain(&it.after).any(|dump| is_default_privileges(dump)));
    let (mut warnings, mut diffs, mut has_other_start) = (Vec::new(), Vec::new(), false);
    for (key, dumps) in stamped.filter(|(key, dumps)| !same(&dumps.after, &found(key))) {
        if key.kind != Kind::Table {
            warnings.push(format!("{name} left the {} {key} spelled otherwise than its stamp says", key.kind));
            continue;
        }
        let [before, after] = over_live_partitions([&dumps.before, &dumps.after], &earlier(key));
        if same(&after, &found(key)) {
            continue;
        }
        has_other_start |= !same(&before, &earlier(key));
        diffs.push((key, line_diff(&after.unwrap_or_default(), &found(key).unwrap_or_default())));
    }
    if diffs.is_empty() {
        return Ok(warnings);
    }
    let tables = crate::words::some_of(&diffs.iter().map(|(key, _)| key.to_string()).collect::<Vec<_>>());
    let error = Error::refused(format!(
        "the upgrade is broken: {name} did not leave {tables} as its stamp says (- stamp, + database)"
    ));
    let error = diffs.into_iter().fold(error, |error, (_, diff)| error.detail(diff));
    Err(error.hint(if has_other_start {
        "it was stamped against another version of the table: run `instep check` and `instep resolve` in a worktree"
    } else {
        "find out why it does something else here; if this result is right, stamp it again with `instep save`"
    }))
}
