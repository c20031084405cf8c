//! The objects of a schema. The ledger stores them as JSON, so a new field needs a default.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Constants, Key, Kind, Metadata, is_default};
use crate::sql::{PartitionList, same_view};

/// Something that has to exist before an object or part can.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dependency {
    pub key: Key,
    /// The columns of it that are used, where the engine tells.
    #[serde(default, skip_serializing_if = "is_default")]
    pub columns: Vec<String>,
    /// The part of it that is used, such as the unique index behind a foreign key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub part: Option<String>,
}

impl Dependency {
    /// A dependency on an object as a whole, and on no column or part of it.
    pub fn of(key: Key) -> Self {
        Self { key, columns: Vec::new(), part: None }
    }
}

/// A table, view, routine, type or other thing with a version of its own.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Object {
    pub key: Key,
    /// The statement that creates it with its inline parts, without a semicolon.
    pub sql: String,
    /// The canonical form of `sql`, one column or constraint a line, where `sql` itself depends on
    /// how the schema was reached. It is what [`Object::dump`] shows.
    #[serde(skip_serializing_if = "is_default")]
    pub canonical: Option<String>,
    /// Its columns, when it is a table.
    #[serde(skip_serializing_if = "is_default")]
    pub table: Option<Table>,
    /// Its labels in order, when it is an enum type.
    #[serde(skip_serializing_if = "is_default")]
    pub labels: Vec<String>,
    /// Its indexes, constraints, triggers, comments and grants, in the order in which to create them.
    #[serde(skip_serializing_if = "is_default")]
    pub parts: Vec<Part>,
    /// What `sql` depends on.
    #[serde(skip_serializing_if = "is_default")]
    pub needs: Vec<Dependency>,
    /// Facts that only its engine reads, to write DDL. They are not part of the dump.
    #[serde(skip_serializing_if = "is_default")]
    pub facts: BTreeMap<String, String>,
    /// What it means beyond its DDL. The ledger alone knows this.
    #[serde(skip_serializing_if = "is_default")]
    pub metadata: Metadata,
    /// Its rows, when it is a constants table.
    #[serde(skip_serializing_if = "is_default")]
    pub constants: Option<Constants>,
    /// The engine's number for it, where one survives a rename. Valid on one connection only.
    #[serde(skip)]
    pub id: Option<u64>,
}

impl Object {
    /// A fact that is not only its engine's: the role may not read all of the definition.
    pub const HIDDEN: &str = "hidden";
    /// The other such fact: its owner, where that is neither the connection's role nor the database's owner.
    pub const OWNER: &str = "owner";

    /// The canonical DDL, then the metadata as comments, and then the rows of a constants table.
    pub fn dump(&self) -> String {
        let rows = self.constants.iter().flat_map(Constants::statements);
        rows.fold(self.dump_without_rows(), |dump, statement| dump + statement + ";\n")
    }

    /// [`Object::dump`] without the rows.
    pub fn dump_without_rows(&self) -> String {
        if self.is_nominal() {
            return format!("-- CREATE SCHEMA {}\n{}", self.key.name.replace(['\n', '\r'], " "), self.metadata.dump());
        }
        let mut parts: Vec<&Part> = self.separate_parts().collect();
        parts.sort_by(|a, b| (a.kind, &a.name, &a.sql).cmp(&(b.kind, &b.name, &b.sql)));
        std::iter::once(self.definition())
            .chain(parts.iter().map(|part| part.definition()))
            .fold(String::new(), |dump, statement| dump + statement + ";\n")
            + &self.metadata.dump()
    }

    /// The canonical form of its own statement.
    pub fn definition(&self) -> &str {
        self.canonical.as_ref().unwrap_or(&self.sql)
    }

    /// Its parts that have a statement of their own.
    pub fn separate_parts(&self) -> impl DoubleEndedIterator<Item = &Part> {
        self.parts.iter().filter(|part| !part.inline)
    }

    /// What its own statement depends on, inline parts included.
    pub fn own_needs(&self) -> impl Iterator<Item = &Dependency> {
        self.needs.iter().chain(self.parts.iter().filter(|part| part.inline).flat_map(|part| &part.needs))
    }

    /// Whether both have the same dump. Rows count only where both have them, because a table may become
    /// a constants table at any time.
    pub fn same(&self, other: &Self) -> bool {
        let rows = self.constants.as_ref().zip(other.constants.as_ref());
        self == other
            || self.key.kind == Kind::View && same_view(&self.dump(), &other.dump())
            || self.dump_without_rows() == other.dump_without_rows()
                && rows.is_none_or(|(ours, theirs)| ours.statements().eq(theirs.statements()))
    }

    /// Whether both are the same, or both are missing.
    pub fn both_same(a: Option<&Self>, b: Option<&Self>) -> bool {
        a.zip(b).map_or(a.is_none() && b.is_none(), |(a, b)| a.same(b))
    }

    /// Its columns. Empty unless it is a table.
    pub fn columns(&self) -> &[Column] {
        self.table.as_ref().map_or(&[], |table| &table.columns)
    }

    /// The column of that name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns().iter().find(|column| column.name == name)
    }

    /// The columns that carry a row from one place to another: all that can be written, and the row number.
    pub fn stored_columns(&self) -> Vec<String> {
        let written = self.columns().iter().filter(|column| !column.generated).map(|column| &column.name);
        written.chain(self.table.iter().flat_map(|table| &table.row_id)).cloned().collect()
    }

    /// The columns of its primary key.
    pub fn primary_key(&self) -> Option<&[String]> {
        let key = self.parts.iter().find(|part| part.kind == PartKind::PrimaryKey && !part.columns.is_empty());
        key.map(|part| part.columns.as_slice())
    }

    /// The sets of columns that identify a row: the primary key, and then each unique key without NULLs.
    pub fn keys(&self) -> impl Iterator<Item = &[String]> {
        let is_required = |name: &String| self.column(name).is_some_and(|column| column.not_null && !column.generated);
        let unique = self.parts.iter().filter(|part| part.kind == PartKind::Unique && !part.columns.is_empty());
        let unique = unique.map(|part| part.columns.as_slice()).filter(move |columns| columns.iter().all(is_required));
        self.primary_key().into_iter().chain(unique)
    }

    /// Whether it has a trigger or a rule.
    pub fn has_triggers(&self) -> bool {
        self.parts.iter().any(|part| part.kind == PartKind::Trigger)
    }

    /// What each of its foreign keys points at.
    pub fn references(&self) -> impl Iterator<Item = &Reference> {
        self.parts.iter().filter_map(|part| part.references.as_ref())
    }

    /// The tables that it inherits from or is a partition of.
    pub fn parents(&self) -> &[Key] {
        self.table.as_ref().map_or(&[], |table| &table.parents)
    }

    /// Whether it is a table that stores rows itself.
    pub fn holds_rows(&self) -> bool {
        self.table.as_ref().is_some_and(|table| !table.stores_no_rows)
    }

    /// The column of that name, or else one whose name differs only in letter case.
    pub fn column_like(&self, name: &str) -> Option<&Column> {
        self.column(name).or_else(|| self.columns().iter().find(|column| column.name.eq_ignore_ascii_case(name)))
    }

    /// Whether one of its columns has the type `key`.
    pub fn has_column_of(&self, key: &Key) -> bool {
        self.columns().iter().any(|column| column.user_type.as_ref() == Some(key))
    }

    /// Whether it, or one of its parts, needs the object `key`.
    pub fn depends_on(&self, key: &Key) -> bool {
        self.all_needs().any(|need| need.key == *key)
    }

    /// Whether it is a sequence, or a table with a column that counts.
    pub fn has_counters(&self) -> bool {
        self.key.kind == Kind::Sequence || self.columns().iter().any(|column| column.auto_increment)
    }

    /// What it needs, and what each of its parts does.
    pub fn all_needs(&self) -> impl Iterator<Item = &Dependency> {
        self.needs.iter().chain(self.parts.iter().flat_map(|part| &part.needs))
    }

    /// Whether it exists in the ledger alone, as a schema does on an engine that has none.
    pub fn is_nominal(&self) -> bool {
        self.key.kind == Kind::Schema && self.sql.is_empty()
    }

    /// Whether it has anything that instep lays over what the engine reports.
    pub(super) fn is_overlaid(&self) -> bool {
        self.constants.is_some() || !self.metadata.is_empty() || self.is_nominal()
    }

    /// The table that it is a partition of.
    pub(super) fn partition_of(&self) -> Option<&Key> {
        let table = self.table.as_ref()?;
        table.parents.first().filter(|_| table.limits.starts_with("FOR VALUES") || table.limits.starts_with("DEFAULT"))
    }

    /// Whether it is a partition for a range or a list of values. Without a partition for a hash, or
    /// without the default one, the table refuses current rows, so no job retires those.
    pub(super) fn is_retirable(&self) -> bool {
        let bounds = self.table.as_ref().map_or("", |table| &table.limits);
        bounds.starts_with("FOR VALUES") && !bounds.starts_with("FOR VALUES WITH")
    }

    /// The name and type of each column, and whether it is required. A partition has to agree with its parent on these.
    pub(super) fn column_types(&self) -> BTreeSet<(&str, &str, bool)> {
        self.columns().iter().map(|column| (&*column.name, &*column.data_type, column.not_null)).collect()
    }

    /// This table with `edit` applied to each text that holds its list of partitions.
    pub(super) fn with_partition_list(&self, edit: impl Fn(&PartitionList) -> String) -> Self {
        let mut object = self.clone();
        let limits = object.table.iter_mut().map(|table| &mut table.limits);
        for text in std::iter::once(&mut object.sql).chain(&mut object.canonical).chain(limits) {
            if let Some(edited) = PartitionList::of(text).map(|list| edit(&list)) {
                *text = edited;
            }
        }
        object
    }

    pub(super) fn partition_list(&self) -> Option<PartitionList<'_>> {
        PartitionList::of(&self.table.as_ref()?.limits)
    }
}

/// What a table has and other objects lack.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Table {
    /// The columns, in the order in which the table has them.
    pub columns: Vec<Column>,
    /// The tables that it inherits from or is a partition of.
    #[serde(skip_serializing_if = "is_default")]
    pub parents: Vec<Key>,
    /// It stores no rows of its own: a partitioned or foreign table, or an index over another table.
    #[serde(rename = "hollow", skip_serializing_if = "is_default")]
    pub stores_no_rows: bool,
    /// The name under which a hidden row number can be read and written, such as SQLite's `rowid`.
    /// It travels with its row where it can, and is never compared.
    #[serde(skip_serializing_if = "is_default")]
    pub row_id: Option<String>,
    /// The text of whatever limits its rows and is no column or part: `STRICT`, partition bounds.
    #[serde(skip_serializing_if = "is_default")]
    pub limits: String,
}

/// A column of a table.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Column {
    /// Its name, unquoted.
    pub name: String,
    /// Its type as the engine spells it, with character set and collation where it has its own.
    pub data_type: String,
    /// Whether it refuses NULL.
    #[serde(skip_serializing_if = "is_default")]
    pub not_null: bool,
    /// The expression of its default.
    #[serde(skip_serializing_if = "is_default")]
    pub default: Option<String>,
    /// The engine computes it from other columns, so it cannot be written.
    #[serde(skip_serializing_if = "is_default")]
    pub generated: bool,
    /// The engine numbers it: auto-increment, serial, identity, SQLite's `INTEGER PRIMARY KEY`.
    #[serde(rename = "counted", skip_serializing_if = "is_default")]
    pub auto_increment: bool,
    /// The object that its type is, or is an array of.
    #[serde(skip_serializing_if = "is_default")]
    pub user_type: Option<Key>,
    /// Facts that only its engine reads.
    #[serde(skip_serializing_if = "is_default")]
    pub facts: BTreeMap<String, String>,
    /// The engine's number for it, where one survives a rename.
    #[serde(skip)]
    pub id: Option<u64>,
}

impl Column {
    /// Its type up to the character set.
    pub fn type_without_charset(&self) -> &str {
        self.data_type.split(" CHARACTER SET ").next().unwrap_or_default()
    }

    /// The name of its type up to the first size, in lower case.
    pub fn type_without_size(&self) -> String {
        self.data_type.split('(').next().unwrap_or_default().to_lowercase()
    }

    /// Whether its type is an array.
    pub fn is_array(&self) -> bool {
        self.data_type.contains('[')
    }

    /// Whether its type is for dates, times or UUIDs, whose values are as a rule made up when a row is written.
    pub fn holds_times_or_uuids(&self) -> bool {
        let name = self.data_type.to_lowercase();
        ["time", "date", "uuid"].iter().any(|word| name.contains(word))
    }

    /// Whether it holds dates or times, whose text depends on the session.
    pub fn holds_times(&self) -> bool {
        ["time", "date"].iter().any(|word| self.data_type.to_lowercase().contains(word))
    }

    /// Whether a row that gives it no value gets one other than NULL.
    pub fn has_default(&self) -> bool {
        self.auto_increment
            || self.user_type.is_some()
            || self.default.as_ref().is_some_and(|it| !it.eq_ignore_ascii_case("null"))
    }

    /// Whether its type allows `ON UPDATE CURRENT_TIMESTAMP`, so that an update may set it without naming it.
    pub fn may_update_itself(&self) -> bool {
        self.data_type.contains("time")
    }
}

/// The kinds of thing that belong to an object and share its version.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartKind {
    PrimaryKey,
    /// A unique constraint or unique index.
    Unique,
    /// A check or exclusion constraint.
    Check,
    /// An index that refuses no row.
    #[default]
    Index,
    ForeignKey,
    /// A trigger or rule: code that a write sets off.
    Trigger,
    /// A row-level policy, or the switch that turns policies on.
    Policy,
    Comment,
    Grant,
    /// Any other setting with a statement of its own.
    Setting,
}

/// An index, constraint, trigger or other thing that belongs to an object.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    pub kind: PartKind,
    /// Its name, unique among the object's parts of that kind. One is made up where it has none.
    pub name: String,
    /// The statement that creates it or, for an inline part, its clause.
    pub sql: String,
    /// The canonical form of `sql`, where that differs.
    #[serde(skip_serializing_if = "is_default")]
    pub canonical: Option<String>,
    /// The statement that removes it. Empty for an inline part.
    #[serde(skip_serializing_if = "is_default")]
    pub drop: String,
    /// It is a clause of its object's `sql`, and comes and goes when the object is created or altered.
    #[serde(skip_serializing_if = "is_default")]
    pub inline: bool,
    /// The columns of a key or index, in order. Empty when it is partial or has an expression.
    #[serde(skip_serializing_if = "is_default")]
    pub columns: Vec<String>,
    /// What a foreign key points at.
    #[serde(skip_serializing_if = "is_default")]
    pub references: Option<Reference>,
    /// What it depends on, the columns of its own table included.
    #[serde(skip_serializing_if = "is_default")]
    pub needs: Vec<Dependency>,
    /// Facts that only its engine reads.
    #[serde(skip_serializing_if = "is_default")]
    pub facts: BTreeMap<String, String>,
}

impl Part {
    /// The canonical form of its statement or clause.
    pub fn definition(&self) -> &str {
        self.canonical.as_ref().unwrap_or(&self.sql)
    }

    /// Whether both are the same part with the same definition.
    pub fn same(&self, other: &Self) -> bool {
        self.kind == other.kind && self.name == other.name && self.definition() == other.definition()
    }

    /// Whether no two rows may share its values.
    pub fn is_key(&self) -> bool {
        matches!(self.kind, PartKind::PrimaryKey | PartKind::Unique)
    }

    /// Whether it is a check that older rows may break, so that it has to be out of the way while they are put back.
    pub fn is_unproven_check(&self) -> bool {
        self.kind == PartKind::Check && self.sql.ends_with(" NOT VALID")
    }

    pub(super) fn is_grant(&self) -> bool {
        self.kind == PartKind::Grant
    }
}

/// The far end of a foreign key.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reference {
    /// The parent table.
    pub table: Key,
    /// The parent's columns. Empty means its primary key.
    #[serde(skip_serializing_if = "is_default")]
    pub columns: Vec<String>,
    /// A write to the parent can change the child: `CASCADE`, `SET NULL` or `SET DEFAULT`.
    #[serde(skip_serializing_if = "is_default")]
    pub cascades: bool,
    /// The engine vouches that every row obeys it.
    #[serde(skip_serializing_if = "is_default")]
    pub proven: bool,
}
