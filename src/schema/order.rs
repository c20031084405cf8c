//! Puts changes in dependency order.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use super::{Change, Dependency, Key, Kind, PartKind};

/// Sorts `changes` so that each can run. Where needs leave a choice or form a cycle, drops come
/// before the rest, objects before parts, and otherwise the given order stands.
pub(super) fn sorted(mut changes: Vec<Change<'_>>) -> Vec<Change<'_>> {
    changes.sort_by_key(rank);
    let mut graph = Graph::new(&changes);
    for (at, change) in changes.iter().enumerate() {
        graph.link(at, *change);
    }
    walk(graph.waits).into_iter().map(|at| changes[at]).collect()
}

fn rank(change: &Change<'_>) -> (u8, Reverse<Kind>) {
    let any = Reverse(Kind::Table);
    match change {
        Change::DropPart(_, part) => (u8::from(part.kind != PartKind::ForeignKey), any),
        Change::Drop(object) => (2, Reverse(object.key.kind)),
        Change::Create(_) | Change::Alter { .. } => (3, any),
        Change::CreatePart(_, part) => (4 + u8::from(part.kind == PartKind::ForeignKey), any),
    }
}

/// Changes by their place in the list, and what each waits for.
#[derive(Default)]
struct Graph<'a> {
    drops: HashMap<&'a Key, usize>,
    drops_by_name: HashMap<(&'a str, &'a str), Vec<usize>>,
    alters: HashMap<&'a Key, usize>,
    creates: HashMap<&'a Key, usize>,
    part_drops: HashMap<(&'a Key, &'a str), Vec<usize>>,
    part_creates: HashMap<(&'a Key, &'a str), Vec<usize>>,
    waits: Vec<BTreeSet<usize>>,
}

impl<'a> Graph<'a> {
    fn new(changes: &[Change<'a>]) -> Self {
        let mut graph = Self { waits: vec![BTreeSet::new(); changes.len()], ..Self::default() };
        for (at, change) in changes.iter().enumerate() {
            match *change {
                Change::Create(object) => graph.creates.extend([(&object.key, at)]),
                Change::Alter { to, .. } => graph.alters.extend([(&to.key, at)]),
                Change::Drop(object) => {
                    graph.drops.insert(&object.key, at);
                    graph.drops_by_name.entry((&object.key.schema, &object.key.name)).or_default().push(at);
                }
                Change::CreatePart(of, part) => graph.part_creates.entry((&of.key, &part.name)).or_default().push(at),
                Change::DropPart(of, part) => graph.part_drops.entry((&of.key, &part.name)).or_default().push(at),
            }
        }
        graph
    }

    fn link(&mut self, at: usize, change: Change<'a>) {
        match change {
            Change::Drop(object) => {
                object.own_needs().filter(|need| need.key != object.key).for_each(|need| self.release(at, need));
            }
            Change::DropPart(of, part) => {
                self.before(at, [self.drops.get(&of.key).copied(), self.alters.get(&of.key).copied()]);
                part.needs.iter().for_each(|need| self.release(at, need));
            }
            Change::Create(object) => {
                // A table, a view and a type cannot share a name.
                let namesakes = self.drops_by_name.get(&(&object.key.schema, &object.key.name));
                self.waits[at].extend(namesakes.into_iter().flatten());
                object.own_needs().filter(|need| need.key != object.key).for_each(|need| self.require(at, need));
            }
            Change::Alter { from, to } => {
                to.own_needs().filter(|need| need.key != to.key).for_each(|need| self.require(at, need));
                for need in from.own_needs().filter(|need| to.own_needs().all(|kept| kept.key != need.key)) {
                    self.release(at, need);
                }
            }
            Change::CreatePart(of, part) => {
                self.waits[at].extend(self.creates.get(&of.key).or(self.alters.get(&of.key)));
                self.waits[at].extend(self.part_drops.get(&(&of.key, &part.name)).into_iter().flatten());
                part.needs.iter().for_each(|need| self.require(at, need));
            }
        }
    }

    /// The change at `at` gives up `need`, so it comes before whatever removes or alters that.
    fn release(&mut self, at: usize, need: &'a Dependency) {
        let parts = need.part.as_ref().and_then(|name| self.part_drops.get(&(&need.key, name))).cloned();
        self.before(at, parts.into_iter().flatten().map(Some));
        self.before(at, [self.drops.get(&need.key).copied(), self.alters.get(&need.key).copied()]);
    }

    /// The change at `at` comes after whatever provides `need`.
    fn require(&mut self, at: usize, need: &'a Dependency) {
        let parts = need.part.as_ref().and_then(|name| self.part_creates.get(&(&need.key, name)));
        let object = self.creates.get(&need.key).or(self.alters.get(&need.key));
        self.waits[at].extend(parts.into_iter().flatten().chain(object).filter(|other| **other != at));
    }

    fn before(&mut self, at: usize, later: impl IntoIterator<Item = Option<usize>>) {
        for other in later.into_iter().flatten().filter(|other| *other != at) {
            self.waits[other].insert(at);
        }
    }
}

/// A topological order that always takes the lowest node that is ready.
fn walk(mut waits: Vec<BTreeSet<usize>>) -> Vec<usize> {
    let mut followers = vec![Vec::new(); waits.len()];
    for (node, earlier) in waits.iter().enumerate() {
        earlier.iter().for_each(|&other| followers[other].push(node));
    }
    let (mut ready, mut blocked): (BTreeSet<usize>, BTreeSet<usize>) =
        (0..waits.len()).partition(|&node| waits[node].is_empty());
    let mut order = Vec::with_capacity(waits.len());
    while let Some(node) = ready.pop_first().or_else(|| blocked.first().map(|&start| on_cycle(&waits, start))) {
        blocked.remove(&node);
        order.push(node);
        for &follower in &followers[node] {
            waits[follower].remove(&node);
            if waits[follower].is_empty() && blocked.remove(&follower) {
                ready.insert(follower);
            }
        }
    }
    order
}

/// A node of the cycle that blocks `node`.
fn on_cycle(waits: &[BTreeSet<usize>], mut node: usize) -> usize {
    let mut seen = BTreeSet::new();
    while seen.insert(node) {
        node = waits[node].first().copied().unwrap_or(node);
    }
    node
}
