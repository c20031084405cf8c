//! A copy of a schema in a file, under a label that says for which state of the server it holds.
//!
//! It only saves time, so nothing that goes wrong here is an error.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock;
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
    format!("{label:?} {:?}\n", clock::built())
}

/// The copy in `file`, if it has the label that the database has now.
pub(super) fn read(file: &Path, label: impl FnOnce() -> Option<String>) -> Option<Catalog> {
    let text = fs::read_to_string(file).ok()?;
    let Memo { uncovered, objects } = serde_json::from_str(text.strip_prefix(&first_line(&label()?))?).ok()?;
    let objects = objects.into_iter().map(|Numbered(mut shared, id, ids)| {
        let object = Arc::make_mut(&mut shared);
        object.id = id;
        let columns = object.table.iter_mut().flat_map(|table| &mut table.columns);
        columns.zip(ids).for_each(|(column, id)| column.id = id);
        shared
    });
    Some(Catalog { uncovered, ..objects.collect() })
}

/// Writes the copy, or removes it where there is no label.
pub(super) fn write(file: &Path, label: Option<String>, catalog: &Catalog) {
    let text = label.and_then(|label| {
        let catalog = catalog.bare();
        let numbered = |it: &Arc<Object>| Numbered(it.clone(), it.id, it.columns().iter().map(|it| it.id).collect());
        let memo =
            Memo { uncovered: catalog.uncovered.clone(), objects: catalog.objects.values().map(numbered).collect() };
        Some(first_line(&label) + &serde_json::to_string(&memo).ok()?)
    });
    let _ = text.map_or_else(|| fs::remove_file(file), |text| fs::write(file, text));
}
