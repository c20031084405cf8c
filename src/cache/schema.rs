//! A copy of a schema in a file, under a label that says for which state of the server it holds.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::parallel;
use crate::schema::{Catalog, Object};

#[derive(Serialize, Deserialize)]
struct Stored {
    uncovered: Vec<String>,
    objects: Vec<Numbered>,
}

/// An object, with the numbers that its JSON leaves out: its own, and those of its columns.
#[derive(Serialize, Deserialize)]
struct Numbered(Arc<Object>, Option<u64>, Vec<Option<u64>>);

/// The schema in `file`, if its label is the one that the database has now. It is parsed while `label` asks for that.
pub fn read(file: &Path, label: impl FnOnce() -> Option<String>) -> Option<Catalog> {
    let text = String::from_utf8(super::read(file)?).ok()?;
    let (first, json) = text.split_once('\n')?;
    let (catalog, label) = parallel::join(|| parse(json), label);
    catalog.filter(|_| label.is_some_and(|label| format!("{label:?}") == first))
}

/// The schema in `file`, if it has this label.
pub fn read_if(file: &Path, label: &str) -> Option<Catalog> {
    parse(str::from_utf8(&super::read(file)?).ok()?.strip_prefix(&format!("{label:?}\n"))?)
}

/// Writes the schema, or removes `file` where there is no label.
pub fn write(file: &Path, label: impl FnOnce() -> Option<String>, catalog: &Catalog) {
    match parallel::join(|| print(catalog), label) {
        (Some(json), Some(label)) => super::write(file, format!("{label:?}\n{json}").as_bytes()),
        _ => super::remove(file),
    }
}

fn parse(json: &str) -> Option<Catalog> {
    let Stored { uncovered, objects } = serde_json::from_str(json).ok()?;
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
    serde_json::to_string(&Stored { uncovered: catalog.uncovered.clone(), objects }).ok()
}
