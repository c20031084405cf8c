//! The forms that a squash may take.

use super::fold::fold;
use super::prerequisites::Prerequisites;
use crate::Result;
use crate::author::dump::Dump;
use crate::engine::Engine;
use crate::migration::{Document, Entry, Layout, Migration, Operation, Replaced, Set, draft};
use crate::schema::{Catalog, Edit, Kind, Object, SchemaDef, TableName};

const COMMENT: &str =
    "Written by `instep squash`. A new database runs this in place of the migrations that it replaces.";

/// All that a squash is made from.
pub(super) struct Drafter<'a> {
    pub set: &'a Set,
    pub name: &'a str,
    pub replaced: &'a Replaced,
    pub dump: &'a Dump,
    pub prerequisites: &'a Prerequisites,
    /// Statements to copy to its start.
    pub prelude: &'a [String],
    pub engine: &'a dyn Engine,
}

impl Drafter<'_> {
    /// The candidates, the best first. Typed operations stay typed, so that they go on running on every engine.
    pub fn drafts(&self) -> Result<Vec<Migration>> {
        let operations = self.replaced.migrations.iter().flat_map(|migration| &migration.up);
        let mut drafts = Vec::new();
        if let Some(edits) = operations.map(Operation::edit).collect::<Option<Vec<&Edit>>>() {
            for edits in [fold(&edits), edits.into_iter().cloned().collect()] {
                drafts.push(self.json(edits.into_iter().map(Entry::Edit).collect())?);
            }
        }
        // Only JSON can hold metadata.
        let is_json = draft::prefers_json(self.set)
            || self.own_objects().map(|it| it.clone().into()).collect::<Catalog>().has_metadata();
        drafts.push(if is_json { self.json(self.described_sql()?)? } else { self.sql()? });
        Ok(drafts)
    }

    fn own_objects(&self) -> impl Iterator<Item = &Object> {
        self.dump.schema.iter().filter(|it| self.prerequisites.schema.get(&it.key).is_none())
    }

    fn is_genesis(&self) -> bool {
        self.replaced.migrations.iter().any(|migration| migration.genesis)
    }

    fn script(&self, start: &Catalog) -> Result<String> {
        Ok(self.engine.script(&[self.prelude.to_vec(), self.dump.statements(self.engine, start)?].concat()))
    }

    fn json(&self, operations: Vec<Entry>) -> Result<Migration> {
        let (replaces, genesis) = (self.replaced.names(), self.is_genesis());
        let after = self.prerequisites.after.clone();
        Document { comments: COMMENT.to_owned(), after, replaces, genesis, operations }.migration(self.name)
    }

    /// The SQL, between the operations that bring the metadata.
    fn described_sql(&self) -> Result<Vec<Entry>> {
        let described = self.own_objects().filter(|it| it.is_nominal() || !it.metadata.is_empty());
        let (schemas, tables): (Vec<&Object>, Vec<&Object>) = described.partition(|it| it.key.kind == Kind::Schema);
        let mut made = self.prerequisites.schema.clone();
        schemas.iter().for_each(|&it| made.insert(Object { parts: Vec::new(), ..it.clone() }));
        let schemas =
            schemas.iter().map(|it| SchemaDef { schema: it.key.name.clone(), display: it.metadata.display.clone() });
        let tables = tables.iter().map(|table| Edit::SetMetadata {
            table: TableName::of(&table.key),
            from: Default::default(),
            to: table.metadata.clone(),
        });
        let sql = Entry::Sql { up: self.script(&made)?, down: None };
        Ok(schemas.map(Edit::CreateSchema).map(Entry::Edit).chain([sql]).chain(tables.map(Entry::Edit)).collect())
    }

    fn sql(&self) -> Result<Migration> {
        let replaces = self.replaced.names().into_iter().map(|name| format!("replaces {name}"));
        let after = self.prerequisites.after.iter().map(|name| format!("after {name}"));
        let markers = self.is_genesis().then(|| "genesis".to_owned()).into_iter().chain(after).chain(replaces);
        let markers: String = markers.map(|marker| format!("-- instep: {marker}\n")).collect();
        let up = format!("-- {COMMENT}\n{markers}\n{}", self.script(&self.prerequisites.schema)?);
        let has_downs = self.replaced.migrations.iter().any(|it| it.layout != Layout::Json && !it.down.is_empty());
        let down = match has_downs && !self.is_genesis() {
            true => self.engine.script(&self.engine.ddl(&self.dump.schema.bare(), &self.prerequisites.schema.bare())?),
            false => String::new(),
        };
        draft::named(self.set, self.name, &up, &down)
    }
}
