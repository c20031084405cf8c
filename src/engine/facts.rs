//! Typed facts about what a catalog holds only as an engine's own text.
//!
//! They are read from the text on demand, because the ledger stores catalogs, and older ones must give them too.

use crate::schema::{Column, Object, Part};

/// Reads the facts from one engine's definitions. The defaults fit an engine that has none of these features.
pub trait FactReader: Sync {
    fn of_object<'a>(&self, _object: &'a Object) -> ObjectFacts<'a> {
        ObjectFacts::default()
    }

    fn of_column(&self, _column: &Column) -> ColumnFacts {
        ColumnFacts::default()
    }

    fn of_part<'a>(&self, part: &'a Part) -> PartFacts<'a> {
        PartFacts { rule: part.definition(), ..PartFacts::default() }
    }

    /// Whether the dump of a table attaches it to another as a partition.
    fn is_partition(&self, _dump: &str) -> bool {
        false
    }
}

/// The reader for an engine with nothing to add.
pub(super) struct NoFacts;

impl FactReader for NoFacts {}

#[derive(Default)]
pub struct ObjectFacts<'a> {
    /// It is a function that only a trigger can call.
    pub is_trigger_function: bool,
    /// It is a routine with defaults for some of its arguments.
    pub has_optional_arguments: bool,
    pub is_domain: bool,
    /// It is a domain that refuses NULL.
    pub refuses_null: bool,
    /// The attributes of a composite type, each with its type.
    pub attributes: Vec<&'a str>,
    /// What follows a table's `REPLICA IDENTITY`, unless that is `DEFAULT`.
    pub replica_identity: Option<&'a str>,
}

#[derive(Default)]
pub struct ColumnFacts {
    /// It is an identity that refuses a value of the writer's own.
    pub is_always_generated: bool,
    /// Its type has no equality operator, which `DISTINCT` and `UNION` need.
    pub lacks_equality: bool,
}

#[derive(Default)]
pub struct PartFacts<'a> {
    /// Its definition, without saying whether the old rows have been checked against it.
    pub rule: &'a str,
    /// It is a constraint against which the old rows have not been checked.
    pub is_unvalidated: bool,
    /// It is a unique key that takes two NULLs for one value.
    pub nulls_collide: bool,
    pub is_exclusion: bool,
    /// It is a trigger or rule that is switched off for ordinary sessions.
    pub is_disabled: bool,
    /// It is the switch that turns on a table's policies.
    pub enables_row_security: bool,
    /// It is a policy or switch that can only hide rows. An ordinary policy can only show more.
    pub restricts_rows: bool,
    /// Each privilege that it grants, with the role that gets it.
    pub privileges: Vec<(&'a str, &'a str)>,
}
