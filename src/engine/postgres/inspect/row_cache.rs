//! The catalog rows that a transaction has read, and which of them it has to read again.
//!
//! The server counts a transaction's writes to each system catalog. After `ADD COLUMN`, those counts
//! show that no index, constraint, trigger or comment has changed, so their queries are not run.

use std::collections::BTreeMap;

use super::draft::Address;
use crate::engine::postgres::connection::Record;

/// The catalogs that the queries about relations read.
pub(super) const WATCHED: [&str; 13] = [
    "pg_class",
    "pg_attribute",
    "pg_inherits",
    "pg_sequence",
    "pg_attrdef",
    "pg_constraint",
    "pg_index",
    "pg_trigger",
    "pg_rewrite",
    "pg_policy",
    "pg_statistic_ext",
    "pg_depend",
    "pg_description",
];

/// How far a transaction has come.
#[derive(Default)]
pub(super) struct Moment {
    /// Its number, if it has written, and how many rollbacks the connection has seen.
    pub transaction: Option<(String, u64)>,
    /// The writes to each of [`WATCHED`].
    pub writes: Vec<u64>,
}

/// Rows by the relation, or by the catalog row, that they are about.
#[derive(Default)]
pub(in crate::engine::postgres) struct CatalogRowCache {
    pub(super) moment: Moment,
    /// Of relations, columns, constraints, indexes and attachments.
    pub(super) of_relations: [BTreeMap<u32, Vec<Record>>; 5],
    /// Of needs and comments.
    pub(super) of_things: [BTreeMap<Address, Vec<Record>>; 2],
}

/// Which queries have to run, in the order of the fields of [`CatalogRowCache`].
pub(super) struct Stale {
    pub of_relations: [bool; 5],
    pub of_things: [bool; 2],
}

impl Stale {
    pub const ALL: Self = Self { of_relations: [true; 5], of_things: [true; 2] };
    pub const NONE: Self = Self { of_relations: [false; 5], of_things: [false; 2] };
    pub const AFTER_NEW_COLUMN: Self = Self { of_relations: [true, true, false, false, false], ..Self::NONE };
    pub const AFTER_NEW_INDEX: Self =
        Self { of_relations: [false, false, false, true, false], of_things: [true, false] };

    /// The places of the queries about relations that have to run.
    pub fn due(&self) -> impl Iterator<Item = usize> {
        (0..self.of_relations.len()).filter(|&place| self.of_relations[place])
    }

    pub fn reaches_things(&self) -> bool {
        self.of_things.contains(&true)
    }
}

impl CatalogRowCache {
    pub(super) fn has_all(&self, ids: &[u32]) -> bool {
        ids.iter().all(|id| self.of_relations[0].contains_key(id))
    }

    /// Takes the rows that the query at `place` gave for the relations `ids`.
    pub(super) fn renew(&mut self, place: usize, ids: &[u32], rows: Vec<Record>) {
        let owner = if place == 0 { "id" } else { "object" };
        replace(&mut self.of_relations[place], ids.iter().copied(), rows, |row| row.number(owner));
    }

    /// Moves on to `now`, and says what has to be read for the relations `ids`. `known` has those of
    /// them that were there at the last reading, provided that the script only made or altered tables.
    pub(super) fn advance(&mut self, now: Moment, ids: &[u32], known: Option<&[u32]>) -> Stale {
        let earlier = std::mem::replace(&mut self.moment, now);
        if earlier.transaction.is_none() || earlier.transaction != self.moment.transaction {
            (self.of_relations, self.of_things) = Default::default();
            return Stale::ALL;
        }
        let [.., attachments] = &self.of_relations;
        // A server that does not count shows no writes at all.
        if earlier.writes == self.moment.writes || !known.is_some_and(|known| self.has_all(known)) {
            return Stale::ALL;
        }
        let counts = || WATCHED.iter().zip(earlier.writes.iter().zip(&self.moment.writes));
        let wrote = |catalogs: &[&str]| counts().any(|(name, (old, new))| old != new && catalogs.contains(name));
        let is_redefined = !self.has_all(ids) || wrote(&["pg_class", "pg_inherits", "pg_sequence"]);
        Stale {
            of_relations: [
                is_redefined,
                is_redefined || wrote(&["pg_attribute", "pg_attrdef", "pg_constraint"]),
                wrote(&["pg_attribute", "pg_constraint"]),
                wrote(&["pg_attribute", "pg_constraint", "pg_index"]),
                // A new column can change how the server prints a rule or a policy.
                wrote(&["pg_trigger", "pg_rewrite", "pg_policy", "pg_statistic_ext"])
                    || ids.iter().any(|id| attachments.contains_key(id)),
            ],
            of_things: [wrote(&["pg_attribute", "pg_depend"]), wrote(&["pg_description"])],
        }
    }
}

/// Puts `rows` in the place of those that `cache` has under `keys`.
pub(super) fn replace<K: Ord>(
    cache: &mut BTreeMap<K, Vec<Record>>,
    keys: impl IntoIterator<Item = K>,
    rows: Vec<Record>,
    key: impl Fn(&Record) -> K,
) {
    keys.into_iter().for_each(|key| drop(cache.remove(&key)));
    rows.into_iter().for_each(|row| cache.entry(key(&row)).or_default().push(row));
}
