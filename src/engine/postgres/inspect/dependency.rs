//! Turns the rows of `pg_depend` into needs.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::draft::{Address, Draft};
use crate::engine::postgres::connection::Record;
use crate::engine::postgres::fact::ATTACHMENT;
use crate::engine::postgres::quote::key_in;
use crate::schema::{Dependency, Key, Kind};

/// The result of `pg_identify_object_as_address`.
#[derive(Default, Deserialize)]
pub(super) struct Named {
    r#type: String,
    object_names: Vec<String>,
}

impl Named {
    pub fn table(&self) -> Option<Key> {
        key(Kind::Table, &self.object_names)
    }
}

#[derive(Default, Deserialize)]
struct Needed {
    address: Named,
    identity: String,
    /// The schema and name of a type, or of the relation that an index is on.
    name: Option<Vec<String>>,
    on_view: Option<bool>,
    arguments: Option<String>,
}

/// The key for a list that starts with a schema and a name.
pub(super) fn key(kind: Kind, names: &[String]) -> Option<Key> {
    let [schema, name, ..] = names else { return None };
    Some(key_in(kind, schema, name))
}

impl Needed {
    fn need(&self) -> Option<Dependency> {
        let names = &self.address.object_names;
        let in_part = |key| Some(Dependency { part: names.last().cloned(), ..Dependency::of(key) });
        let key = match self.address.r#type.as_str() {
            "schema" => Key::new(Kind::Schema, names.first().filter(|name| *name != "public")?),
            "extension" => Key::new(Kind::Extension, names.first()?),
            "table" => key(Kind::Table, names)?,
            "view" | "materialized view" => key(Kind::View, names)?,
            "sequence" => key(Kind::Sequence, names)?,
            "type" => key(Kind::Type, self.name.as_ref()?)?,
            "function" | "procedure" | "aggregate" => {
                Key { signature: format!("({})", self.arguments.as_ref()?), ..key(Kind::Routine, names)? }
            }
            "table constraint" => return in_part(key(Kind::Table, names)?),
            "index" => return in_part(key(if self.on_view? { Kind::View } else { Kind::Table }, self.name.as_ref()?)?),
            other => Key::new(Kind::Other, format!("{other} {}", self.identity)),
        };
        Some(Dependency::of(key))
    }
}

fn read(row: &Record, own: &Key) -> Option<Dependency> {
    let need = match row.get("needed") {
        Some(_) => row.json::<Needed>("needed").need()?,
        None => Dependency::of(own.clone()),
    };
    Some(Dependency { columns: Vec::from_iter(row.get("column").map(str::to_owned)), ..need })
}

pub(super) fn link(draft: &mut Draft, rows: &BTreeMap<Address, Vec<Record>>) {
    let object = &mut draft.object;
    let key = object.key.clone();
    let of = |address| rows.get(address).into_iter().flatten().filter_map(|row| Some((row, read(row, &key)?)));
    for (row, need) in draft.sources.iter().flat_map(of).filter(|(_, need)| need.key != key) {
        let number = Some(row.number("own_column").into());
        let mut columns = object.table.iter_mut().flat_map(|table| &mut table.columns);
        if let Some(column) = columns.find(|column| column.id == number && row.flag("is_type")) {
            column.user_type = Some(need.key.clone()).filter(|key| key.kind != Kind::Extension);
        }
        // The table that owns a sequence is a need of that part alone, or the two would form a cycle.
        if key.kind != Kind::Sequence || need.key.kind != Kind::Table {
            object.needs.push(need);
        }
    }
    for (at, address) in &draft.part_sources {
        object.parts[*at].needs.extend(of(address).map(|(_, need)| need));
    }
    merge(&mut object.needs);
    for part in &mut object.parts {
        if let Some(reference) = &part.references {
            // Any further table is a partition of the parent, which cannot leave while it is referenced.
            let partitions = part.needs.iter().map(|need| &need.key);
            let partitions = partitions.filter(|k| k.kind == Kind::Table && ![&key, &reference.table].contains(k));
            let attached =
                partitions.map(|key| Dependency { part: Some(ATTACHMENT.to_owned()), ..Dependency::of(key.clone()) });
            part.needs.extend(attached.collect::<Vec<_>>());
        }
        merge(&mut part.needs);
    }
}

/// Sorts needs, and joins those that differ only in their columns.
fn merge(needs: &mut Vec<Dependency>) {
    needs.sort_by(|a, b| (&a.key, &a.part, &a.columns).cmp(&(&b.key, &b.part, &b.columns)));
    needs.dedup();
    needs.dedup_by(|next, kept| {
        let same = next.key == kept.key && next.part == kept.part;
        if same {
            kept.columns.append(&mut next.columns);
        }
        same
    });
}
