//! Which upgraders to run, and in what order. Pure.

use std::collections::{BTreeMap, VecDeque};

use super::{Model, Models, Upgrader};
use crate::{Error, Result};

/// The upgraders that take each model's table to its version. `version` gives any table's present one.
pub fn route<'a>(models: &'a Models, version: &dyn Fn(&str) -> u32) -> Result<Vec<&'a Upgrader>> {
    let mut steps = Vec::new();
    for model in &models.models {
        steps.extend(shortest_path(model, &models.upgraders, version(&model.table))?);
    }
    let mut waits_for = predecessors(&steps, version)?;
    let mut order = Vec::new();
    while let Some(ready) = waits_for.iter().find(|(_, others)| others.is_empty()).map(|(place, _)| *place) {
        waits_for.remove(&ready);
        waits_for.values_mut().for_each(|others| others.retain(|other| *other != ready));
        order.push(steps[ready]);
    }
    if waits_for.is_empty() { Ok(order) } else { Err(cycle(&steps, &waits_for)) }
}

/// Of equally short paths it takes the one with the longest early strides, whatever the order of registration.
fn shortest_path<'a>(model: &Model, upgraders: &'a [Upgrader], start: u32) -> Result<Vec<&'a Upgrader>> {
    let Model { table, version: goal, .. } = model;
    if start > *goal {
        return Err(Error::refused(format!("{table} is at version {start}, and the code declares version {goal}"))
            .detail("instep never downgrades a table.")
            .hint("run the newer code, or restore a backup from before its upgrade"));
    }
    let mut own: Vec<&Upgrader> = upgraders.iter().filter(|upgrader| upgrader.table == *table).collect();
    own.sort_by_key(|upgrader| (upgrader.from, std::cmp::Reverse(upgrader.to)));
    let mut reached_by: BTreeMap<u32, &Upgrader> = BTreeMap::new();
    let mut queue = VecDeque::from([start]);
    while let Some(version) = queue.pop_front() {
        for upgrader in own.iter().filter(|upgrader| upgrader.from == version && upgrader.to <= *goal) {
            reached_by.entry(upgrader.to).or_insert_with(|| {
                queue.push_back(upgrader.to);
                upgrader
            });
        }
    }
    let mut path: Vec<&Upgrader> =
        std::iter::successors(reached_by.get(goal), |step| reached_by.get(&step.from)).copied().collect();
    path.reverse();
    if path.is_empty() && start != *goal {
        let known: Vec<String> = own.iter().map(|upgrader| format!("{} -> {}", upgrader.from, upgrader.to)).collect();
        let furthest = reached_by.keys().next_back().unwrap_or(&start);
        return Err(Error::input(format!("no upgraders lead {table} from version {start} to version {goal}"))
            .detail(if known.is_empty() { "It has none.".to_owned() } else { format!("It has {}.", known.join(", ")) })
            .hint(format!("register one from {furthest} to {goal}")));
    }
    Ok(path)
}

/// For each step, the steps that have to run before it.
fn predecessors(steps: &[&Upgrader], version: &dyn Fn(&str) -> u32) -> Result<BTreeMap<usize, Vec<usize>>> {
    let reaches = |table: &str, goal: u32| steps.iter().position(|step| step.table == table && step.to >= goal);
    let mut waits_for: BTreeMap<usize, Vec<usize>> = (0..steps.len()).map(|place| (place, Vec::new())).collect();
    for (place, step) in steps.iter().enumerate() {
        let own = waits_for.entry(place).or_default();
        own.extend(steps.iter().position(|earlier| earlier.table == step.table && earlier.to == step.from));
        for (table, goal) in step.after.iter().filter(|(table, goal)| version(table) < *goal) {
            own.push(reaches(table, *goal).ok_or_else(|| {
                Error::input(format!("{} waits for {table} to reach version {goal}, which it will not", step.name()))
            })?);
        }
        for (table, goal) in &step.before {
            if version(table) >= *goal {
                let (name, found) = (step.name(), version(table));
                let message = format!("{name} has to run before {table} reaches version {goal}, and it is at {found}");
                return Err(Error::refused(message));
            }
            if let Some(later) = reaches(table, *goal) {
                waits_for.entry(later).or_default().push(place);
            }
        }
    }
    Ok(waits_for)
}

/// Names the steps of one cycle, and none of those that merely wait for it.
fn cycle(steps: &[&Upgrader], stuck: &BTreeMap<usize, Vec<usize>>) -> Error {
    let mut trail: Vec<usize> = Vec::new();
    let mut next = stuck.keys().next().copied();
    while let Some(place) = next.filter(|place| !trail.contains(place)) {
        trail.push(place);
        next = stuck.get(&place).and_then(|others| others.first().copied());
    }
    let ring: Vec<usize> = trail.into_iter().skip_while(|place| Some(*place) != next).chain(next).collect();
    let lines = ring.windows(2).map(|pair| format!("{} waits for {}", steps[pair[0]].name(), steps[pair[1]].name()));
    Error::input("the order of these upgraders forms a cycle")
        .detail(lines.collect::<Vec<_>>().join("\n"))
        .hint("split one of them in two, such as one that creates a table and one that adds its foreign key")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Models are `TABLE:NOW:GOAL`. Upgraders are `TABLE:FROM:TO`, then `>` (after) or `<` (before) and `TABLE:VERSION`.
    fn plan(models: &str, upgraders: &str) -> String {
        let parse = |word: &str| {
            let parts: Vec<&str> = word.split(':').collect();
            (parts[0].to_owned(), parts[1].parse::<u32>().unwrap(), parts.get(2).map_or(0, |n| n.parse().unwrap()))
        };
        let tables: Vec<_> = models.split_whitespace().map(parse).collect();
        let upgraders = upgraders.split_whitespace().map(|word| {
            let (own, other) = word.split_once(['<', '>']).map_or((word, None), |(own, other)| (own, Some(other)));
            let (table, from, to) = parse(own);
            let upgrader = Upgrader::new(table, from, to, |_| Ok(()));
            match other.map(parse) {
                Some((table, version, _)) if word.contains('>') => upgrader.after(table, version),
                Some((table, version, _)) => upgrader.before(table, version),
                None => upgrader,
            }
        });
        let models = Models {
            models: tables.iter().map(|(table, _, goal)| Model::new(table, *goal)).collect(),
            upgraders: upgraders.collect(),
        };
        let version = |name: &str| tables.iter().find(|(table, ..)| table == name).map_or(0, |(_, now, _)| *now);
        match models.check().and_then(|()| route(&models, &version)) {
            Ok(steps) => steps.iter().map(|step| step.name()).collect::<Vec<_>>().join(", "),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn the_shortest_path_runs_in_the_order_given() {
        for (models, upgraders, expected) in [
            ("a:0:3", "a:0:1 a:1:2 a:2:3 a:0:3", "a 0 -> 3"),
            ("a:1:3", "a:0:1 a:1:2 a:2:3 a:0:3", "a 1 -> 2, a 2 -> 3"),
            ("a:3:3", "", ""),
            ("a:0:2", "a:0:5 a:0:1 a:1:2", "a 0 -> 1, a 1 -> 2"),
            ("a:0:9", "a:0:5 a:5:6 a:6:9 a:0:1 a:1:9", "a 0 -> 1, a 1 -> 9"),
            ("a:0:3", "a:0:1 a:1:3 a:0:2 a:2:3", "a 0 -> 2, a 2 -> 3"),
            ("a:0:1 b:0:5", "a:0:1>b:1 b:0:1 b:0:5", "b 0 -> 5, a 0 -> 1"),
            ("a:0:1 b:1:2", "a:0:1>b:1 b:1:2", "a 0 -> 1, b 1 -> 2"),
            ("a:0:2 b:0:1", "a:0:1 a:1:2>b:1 b:0:1>a:1", "a 0 -> 1, b 0 -> 1, a 1 -> 2"),
            ("a:1:2 b:0:1", "a:1:2 b:0:1<a:2", "b 0 -> 1, a 1 -> 2"),
        ] {
            assert_eq!(plan(models, upgraders), expected, "{models} by {upgraders}");
        }
    }

    #[test]
    fn what_cannot_work_is_named() {
        for (models, upgraders, expected) in [
            (
                "a:1:4",
                "a:1:2 a:3:4",
                "from version 1 to version 4\n  It has 1 -> 2, 3 -> 4.\nhint: register one from 2",
            ),
            ("a:3:2", "a:0:2", "a is at version 3, and the code declares version 2"),
            ("a:0:1", "a:2:1", "a 2 -> 1 does not go up"),
            ("a:0:1", "a:0:1 a:0:1", "registered twice"),
            ("a:0:1", "b:0:1", "b 0 -> 1 has no model"),
            ("a:0:0", "", "version 0"),
            ("a:0:1", "a:0:1>z:1", "waits for z to reach version 1"),
            ("a:0:1 b:2:2", "a:0:1<b:2", "before b reaches version 2"),
            (
                "c:0:1 a:0:1 b:0:1",
                "c:0:1>a:1 a:0:1>b:1 b:0:1>a:1",
                "cycle\n  a 0 -> 1 waits for b 0 -> 1\n  b 0 -> 1 waits for a 0 -> 1\nhint",
            ),
        ] {
            let said = plan(models, upgraders);
            assert!(said.contains(expected), "{models} by {upgraders}: {said}");
        }
    }
}
