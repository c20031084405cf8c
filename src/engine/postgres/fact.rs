//! The facts that `inspect` records on objects and columns for `ddl` and `copy` to read.

use std::collections::BTreeMap;

use crate::schema::{Column, Object, Part};

/// What `DROP` and `COMMENT ON` call an object, such as `MATERIALIZED VIEW`.
pub(super) const WORD: &str = "word";
/// Its name as those statements take it.
pub(super) const TARGET: &str = "target";
pub(super) const OWNER: &str = Object::OWNER;
/// What cannot change in place. An object with none is never altered, unless it is a table.
pub(super) const FRAME: &str = "frame";
/// The statement that gives an object of the same frame this one's definition.
pub(super) const ALTER: &str = "alter";
/// The statement that removes it, where that is no plain `DROP`.
pub(super) const DROP: &str = "drop";
/// How many attributes a composite type has.
pub(super) const ATTRIBUTES: &str = "attributes";
/// A routine's body seems to change the schema.
pub(super) const RUNS_DDL: &str = "runs_ddl";
/// The connection's role may change these default privileges.
pub(super) const ALTERABLE: &str = "alterable";
/// A materialized view holds rows.
pub(super) const POPULATED: &str = "populated";
/// A table is unlogged.
pub(super) const UNLOGGED: &str = "unlogged";
/// The list in a table's `INHERITS` clause.
pub(super) const INHERITS: &str = "inherits";

/// A column's name in quotes, where it needs them.
pub(super) const QUOTED: &str = "quoted";
/// The `COLLATE` clause that ends its `data_type`.
pub(super) const COLLATE: &str = "collate";
/// It comes only from the table's parents.
pub(super) const INHERITED: &str = "inherited";
/// It has `NOT NULL` from a parent.
pub(super) const PARENT_NOT_NULL: &str = "parent_not_null";
/// The name of its `NOT NULL` constraint, where the server keeps one and that is not the usual one.
pub(super) const NOT_NULL_NAME: &str = "not_null_name";
/// What follows its `GENERATED ALWAYS AS`.
pub(super) const GENERATED: &str = "generated";
/// `ALWAYS` or `BY DEFAULT`.
pub(super) const IDENTITY: &str = "identity";
/// The options of its identity, with commas between them.
pub(super) const IDENTITY_OPTIONS: &str = "identity_options";
/// The qualified name of the sequence that numbers it.
pub(super) const SEQUENCE: &str = "sequence";

/// The index of a partitioned table, or of its key, is not yet attached to an index of each partition.
pub(super) const PARTIAL: &str = "partial";
/// The name of the partial index that a partition's index is attached to.
pub(super) const PARTIAL_PARENT: &str = "partial_parent";

/// The name of the part that attaches a partition to its parent.
pub(super) const ATTACHMENT: &str = "attachment to parent";
/// In a need, stands for all of a table's columns, present and future.
pub(super) const EVERY_COLUMN: &str = "";

/// Access to facts. An empty one and a missing one are the same.
pub(super) trait Facts {
    fn facts(&self) -> &BTreeMap<String, String>;

    fn facts_mut(&mut self) -> &mut BTreeMap<String, String>;

    fn fact(&self, name: &str) -> &str {
        self.facts().get(name).map_or("", String::as_str)
    }

    fn has(&self, name: &str) -> bool {
        self.facts().contains_key(name)
    }

    fn set(&mut self, name: &str, value: &str) {
        if !value.is_empty() {
            self.facts_mut().insert(name.to_owned(), value.to_owned());
        }
    }
}

macro_rules! have_facts {
    ($($owner:ty),+) => {$(
        impl Facts for $owner {
            fn facts(&self) -> &BTreeMap<String, String> {
                &self.facts
            }

            fn facts_mut(&mut self) -> &mut BTreeMap<String, String> {
                &mut self.facts
            }
        }
    )+};
}

have_facts!(Object, Column, Part);
