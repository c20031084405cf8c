//! The stamp of each migration under check: the committed one, or else one from a replay of its own side.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::Options;
use super::branches::BranchMigrations;
use super::origin::Origin;
use super::replay::{Replay, Replayer};
use super::squashes::expand_squashes;
use super::tree::Tree;
use crate::migration::{Migration, Role, Stamp};
use crate::project::Project;
use crate::{Error, Result};

/// The migrations under check, and what has been found out about them. A `place` is an index of `branches.entries`.
pub(super) struct Checker<'a> {
    pub branches: BranchMigrations<'a>,
    pub replayer: Replayer<'a>,
    /// The origin of each migration that is new in the tree under check.
    pub origins: BTreeMap<usize, Origin>,
    /// The migrations that got no stamp when they needed one, and why.
    pub unchecked: BTreeMap<usize, Error>,
    replayed: HashMap<usize, Result<Rc<Stamp>>>,
    /// The replay of each whole tree, by the tree's address.
    histories: HashMap<*const Tree, Result<Rc<Replay>>>,
}

impl<'a> Checker<'a> {
    pub fn open(project: &'a Project, options: &'a Options) -> Result<Self> {
        let mut branches = BranchMigrations::gather(project, options)?;
        expand_squashes(&mut branches)?;
        let mut origins = BTreeMap::new();
        for place in 0..branches.entries.len() {
            if branches.is_new(place) {
                origins.insert(place, branches.origin(place)?);
            }
        }
        let replayer = Replayer::new(project, options);
        Ok(Self {
            branches,
            replayer,
            origins,
            unchecked: BTreeMap::new(),
            replayed: HashMap::new(),
            histories: HashMap::new(),
        })
    }

    pub fn migration(&self, place: usize) -> &Migration {
        &self.branches.entries[place].migration
    }

    /// A stamp that the verdict depends on. If it cannot be had, the migration is listed as unchecked.
    pub fn require_stamp(&mut self, place: usize) -> Option<Rc<Stamp>> {
        self.stamp(place).map_err(|error| self.unchecked.insert(place, error)).ok()
    }

    pub fn stamp(&mut self, place: usize) -> Result<Rc<Stamp>> {
        self.branches.entries[place].stamp.clone().map_or_else(|| self.replayed_stamp(place), Ok)
    }

    /// The stamp from this engine, whatever is committed.
    pub fn replayed_stamp(&mut self, place: usize) -> Result<Rc<Stamp>> {
        if let Some(known) = self.replayed.get(&place) {
            return known.clone();
        }
        let stamp = if self.origins.contains_key(&place) { self.on_own_side(place) } else { self.in_own_tree(place) };
        let stamp = stamp.map(Rc::new);
        self.replayed.insert(place, stamp.clone());
        stamp
    }

    /// Stamps a new migration by replaying the histories that it may have been written on, the likeliest first.
    fn on_own_side(&mut self, place: usize) -> Result<Stamp> {
        let (tree, origin) = (Rc::clone(&self.branches.tree), &self.origins[&place]);
        let migration = &self.branches.entries[place].migration;
        let sequence = self.branches.sequence(&tree);
        let (before, after) = sequence.split_at(sequence.iter().position(|it| it.name == migration.name).unwrap_or(0));
        let is_known = |it: &&Migration| origin.has(it) || !it.replaces.is_empty() || it.role == Role::Baseline;
        let side: Vec<&Migration> = before.iter().copied().filter(is_known).collect();
        let is_published =
            |it: &&Migration| self.branches.upstream.as_ref().is_some_and(|upstream| upstream.tree.has(it));
        let late = after.iter().copied().filter(|it| it.role == Role::Versioned && origin.has(it) && is_published(it));
        let on_top = side.iter().copied().chain(late).collect();
        // An edit made after a merge is meant to follow what came, whatever its name says.
        let mut sides = if origin.is_edit { vec![on_top, side] } else { vec![side, on_top] };
        sides.push(before.to_vec());
        let mut failure = None;
        for mut side in sides {
            side.push(migration);
            match self.replayer.run(&side)?.stamp(side.len() - 1, migration, self.replayer.dialect()) {
                Ok(stamp) => return Ok(stamp),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| Error::input("it was not run")))
    }

    /// Stamps a migration that is not new by replaying the tree that has it.
    fn in_own_tree(&mut self, place: usize) -> Result<Stamp> {
        let entry = &self.branches.entries[place];
        let published = self.branches.upstream.as_ref().filter(|upstream| upstream.tree.has_exactly(&entry.migration));
        let tree = entry.elsewhere.as_ref().or(published).map_or(&self.branches.tree, |branch| &branch.tree);
        let sequence = self.branches.sequence(tree);
        let history =
            self.histories.entry(Rc::as_ptr(tree)).or_insert_with(|| self.replayer.run(&sequence).map(Rc::new));
        let turn = sequence.iter().position(|it| it.name == entry.migration.name).unwrap_or(sequence.len());
        history.clone()?.stamp(turn, &entry.migration, self.replayer.dialect())
    }
}
