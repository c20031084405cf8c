//! An object while it is being read, with the catalog rows that its needs and comments hang on.

use std::collections::BTreeMap;

use super::respell;
use crate::engine::postgres::connection::Record;
use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::key_in;
use crate::schema::{Dependency, Key, Kind, Object, Part, PartKind};

/// A row of a system catalog: the catalog's number and the row's.
pub(super) type Address = (u32, u32);

pub(super) fn address(row: &Record) -> Address {
    (row.number("class"), row.number("id"))
}

/// The further rows whose dependencies count as those of `row`.
pub(super) fn sources(row: &Record) -> impl Iterator<Item = Address> {
    row.text("sources").split(' ').filter_map(|source| {
        let (class, id) = source.split_once(':')?;
        Some((class.parse().ok()?, id.parse().ok()?))
    })
}

/// The rows that belong to one relation.
pub(super) struct Rows<'a> {
    pub columns: &'a [Record],
    pub constraints: &'a [Record],
    pub indexes: &'a [Record],
    pub attachments: &'a [Record],
}

pub(super) struct Draft {
    pub object: Object,
    pub address: Address,
    /// The rows whose dependencies are the object's needs.
    pub sources: Vec<Address>,
    /// The rows whose dependencies are a part's needs, by its place in `object.parts`.
    pub part_sources: Vec<(usize, Address)>,
    /// What can have a comment besides the object: its row, its words in `COMMENT ON`, and its part.
    pub commentable: Vec<(Address, String, String)>,
    /// The name and the quoted name of each column, by number.
    pub columns: BTreeMap<u32, (String, String)>,
}

impl Draft {
    /// The object of `row`, with no statement and no parts yet.
    pub fn new(kind: Kind, word: &str, row: &Record) -> Self {
        let key =
            Key { signature: row.text("signature").to_owned(), ..key_in(kind, row.text("schema"), row.text("name")) };
        let mut object = Object { key, id: Some(row.number("id").into()), ..Object::default() };
        object.set(fact::WORD, word);
        for name in [fact::TARGET, fact::OWNER, fact::FRAME, fact::ALTER, fact::DROP, fact::ATTRIBUTES] {
            object.set(name, &respell::exact(row.text(name)));
        }
        let address = address(row);
        let sources = sources(row).chain([address]).collect();
        Self { object, address, sources, part_sources: vec![], commentable: vec![], columns: BTreeMap::new() }
    }

    /// An object that one row describes in full.
    pub fn standalone(row: &Record) -> Self {
        let mut draft = Self::new(row.word("kind"), row.text("word"), row);
        draft.define(row.text("sql"));
        let object = &mut draft.object;
        object.canonical = row.get("canonical").map(str::to_owned).or(object.canonical.take());
        object.labels = row.json("labels");
        for name in [fact::RUNS_DDL, fact::ALTERABLE].into_iter().filter(|name| row.flag(name)) {
            object.set(name, "yes");
        }
        draft
    }

    /// Sets the object's statement from the server's spelling of it.
    pub fn define(&mut self, sql: &str) {
        (self.object.sql, self.object.canonical) = respell::both(sql);
    }

    pub fn target(&self) -> String {
        self.object.fact(fact::TARGET).to_owned()
    }

    /// Adds a part, given the server's spelling of its statement.
    pub fn add(&mut self, kind: PartKind, name: impl Into<String>, sql: &str, drop: String) -> &mut Part {
        let (sql, canonical) = respell::both(sql);
        let at = self.object.parts.len();
        self.object.parts.push(Part { kind, name: name.into(), sql, canonical, drop, ..Part::default() });
        &mut self.object.parts[at]
    }

    /// Adds a part that is made by `{head} {set}` and removed by `{head} {reset}`.
    pub fn add_switch(&mut self, kind: PartKind, name: &str, head: &str, set: &str, reset: &str) -> &mut Part {
        self.add(kind, name, &format!("{head} {set}"), format!("{head} {reset}"))
    }

    /// The next part to be added needs what this row depends on.
    pub fn next_part_needs(&mut self, source: Address) {
        self.part_sources.push((self.object.parts.len(), source));
    }

    pub fn need_column(&self, name: &str) -> Dependency {
        Dependency { columns: vec![name.to_owned()], ..Dependency::of(self.object.key.clone()) }
    }

    pub fn need_part(&self, name: &str) -> Dependency {
        Dependency { part: Some(name.to_owned()), ..Dependency::of(self.object.key.clone()) }
    }

    pub fn addresses(&self) -> impl Iterator<Item = Address> {
        let of_parts = self.part_sources.iter().map(|(_, address)| address);
        self.sources.iter().chain(of_parts).chain(self.commentable.iter().map(|(address, ..)| address)).copied()
    }

    pub fn add_comments(&mut self, comments: &BTreeMap<Address, Vec<Record>>) {
        let mut found = Vec::new();
        for row in comments.get(&self.address).into_iter().flatten() {
            found.push(match self.columns.get(&row.number("own_column")) {
                Some((name, quoted)) => {
                    (format!("COLUMN {}.{quoted}", self.target()), Some(self.need_column(name)), row)
                }
                None => (format!("{} {}", self.object.fact(fact::WORD), self.target()), None, row),
            });
        }
        for (address, target, part) in &self.commentable {
            let rows = comments.get(address).into_iter().flatten();
            found.extend(rows.map(|row| (target.clone(), Some(self.need_part(part)), row)));
        }
        for (target, need, row) in found {
            let (name, head) = (format!("comment on {target}"), format!("COMMENT ON {target} IS"));
            self.add_switch(PartKind::Comment, &name, &head, row.text("comment"), "NULL").needs.extend(need);
        }
    }

    /// The object, which remembers its owner unless that is one of `usual_owners`.
    pub fn finish(self, usual_owners: &[&str]) -> Object {
        let mut object = self.object;
        if usual_owners.contains(&object.fact(fact::OWNER)) {
            object.facts.remove(fact::OWNER);
        }
        object.parts.sort_by(|a, b| (a.kind, &a.name).cmp(&(b.kind, &b.name)));
        object
    }
}
