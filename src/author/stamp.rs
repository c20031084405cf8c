//! Writing the stamps of migrations that a database has run.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use super::files;
use crate::database::Database;
use crate::migration::Stamp;
use crate::project::Project;
use crate::schema::{Catalog, Key};
use crate::{ErrorKind, Result};

/// Writes the stamps of those of the named migrations that are active in `database`, and returns
/// the files that changed.
///
/// A fresh stamp keeps its versions, since they tell what its migration was written on top of, and
/// only gains this engine's dumps. One that builds on a stamp which is replaced is replaced too.
pub fn stamp(project: &Project, database: &mut Database, names: &[&str]) -> Result<Vec<PathBuf>> {
    let (mut changed, mut moved) = (Vec::new(), BTreeSet::<Key>::new());
    for (name, mut new) in stamps_in(database, names)? {
        let old = match Stamp::read(&project.root, &name) {
            Err(error) if error.kind() == ErrorKind::Input => None,
            read => read?,
        };
        let is_moved = moved.iter().any(|key| new.start(key).is_some());
        match old.clone() {
            Some(mut kept) if kept.checksum == new.checksum && !is_moved => {
                kept.merge(&new);
                new = kept;
            }
            Some(replaced) => moved.extend(replaced.objects.iter().chain(&new.objects).map(|it| it.key.clone())),
            None => {}
        }
        if old.as_ref() != Some(&new) {
            changed.push((name, new));
        }
    }
    // A stale stamp is the only sign that those after it have to move, so a kill must not find it renewed before them.
    let written = changed.iter().rev().map(|(name, stamp)| write_stamp(project, name, stamp));
    Ok(written.collect::<Result<Vec<_>>>()?.into_iter().rev().collect())
}

/// Writes one stamp, and returns its file.
pub(crate) fn write_stamp(project: &Project, name: &str, stamp: &Stamp) -> Result<PathBuf> {
    let path = files::place_stamp(&project.root, name)?;
    files::write(&path, &stamp.to_bytes()).map(|()| path)
}

/// In order of application. The schema before each is found by taking the later effects back.
fn stamps_in(database: &mut Database, names: &[&str]) -> Result<Vec<(String, Stamp)>> {
    let active: Vec<String> =
        database.records().everything_applied().into_iter().skip_while(|it| !names.contains(&it.as_str())).collect();
    let versions = database.versions()?;
    let mut numbers: HashMap<Key, u32> = versions.iter().map(|it| (it.object.key.clone(), it.number)).collect();
    let mut catalog: Catalog = versions.into_iter().map(|version| version.object).collect();
    let mut stamps = Vec::new();
    for name in active.into_iter().rev() {
        let effect = database.effect(&name)?;
        for transition in &effect.transitions {
            catalog.set(&transition.key, transition.before.clone());
            numbers.insert(transition.key.clone(), transition.from);
        }
        if names.contains(&name.as_str()) {
            let number = |key: &Key| numbers.get(key).copied().unwrap_or(0);
            let stamp = Stamp::new(&database.stored(&name)?, &effect, database.dialect(), &catalog, number);
            stamps.insert(0, (name, stamp));
        }
    }
    Ok(stamps)
}
