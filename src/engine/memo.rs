//! A copy of a schema in a file, under a label that says for which state of the server it holds.
//!
//! It only saves time, so nothing that goes wrong here is an error.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock;
use crate::parallel;
use crate::schema::{Catalog, Object};

#[derive(Serialize, Deserialize)]
struct Memo {
    uncovered: Vec<String>,
    objects: Vec<Numbered>,
}

/// An object, with the numbers that its JSON leaves out: its own, and those of its columns.
#[derive(Serialize, Deserialize)]
struct Numbered(Arc<Object>, Option<u64>, Vec<Option<u64>>);

/// Another build may read the same schema differently.
fn first_line(label: &str) -> String {
    format!("{label:?} {:?}", clock::built())
}

/// The copy in `file`, if it has the label that the database has now.
pub(super) fn read(file: &Path, label: impl FnOnce() -> Option<String>) -> Option<Catalog> {
    let text = fs::read_to_string(file).ok()?;
    let (first, json) = text.split_once('\n')?;
    let (catalog, label) = parallel::join(|| parse(json), label);
    catalog.filter(|_| label.is_some_and(|label| first_line(&label) == first))
}

/// The same for a label that is known.
pub(super) fn read_if(file: &Path, label: &str) -> Option<Catalog> {
    parse(fs::read_to_string(file).ok()?.strip_prefix(&first_line(label))?)
}

/// Writes the copy, or removes it where there is no label.
pub(super) fn write(file: &Path, label: impl FnOnce() -> Option<String>, catalog: &Catalog) {
    let _ = match parallel::join(|| print(catalog), label) {
        (Some(json), Some(label)) => fs::write(file, [first_line(&label), json].join("\n")),
        _ => fs::remove_file(file),
    };
}

fn parse(json: &str) -> Option<Catalog> {
    let Memo { uncovered, objects } = serde_json::from_str(json).ok()?;
    let objects = objects.into_iter().map(|Numbered(mut shared, id, ids)| {
        let object = Arc::make_mut(&mut shared);
        object.id = id;
        let columns = object.table.iter_mut().flat_map(|table| &mut table.columns);
        columns.zip(ids).for_each(|(column, id)| column.id = id);
        shared
    });
    Some(Catalog { uncovered, ..objects.collect() })
}

fn print(catalog: &Catalog) -> Option<String> {
    let catalog = catalog.bare();
    let numbered = |it: &Arc<Object>| Numbered(it.clone(), it.id, it.columns().iter().map(|it| it.id).collect());
    let objects = catalog.objects.values().map(numbered).collect();
    serde_json::to_string(&Memo { uncovered: catalog.uncovered.clone(), objects }).ok()
}
