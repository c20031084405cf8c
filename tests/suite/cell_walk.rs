//! A seeded walk between branches against a model of every cell and every reference.
//!
//! Its migrations use names again, update rows and move values to lookup tables. They are edited, older ones arrive
//! under them, and syncs are killed. `INSTEP_TEST_SEEDS=FROM..TO` tries other seeds.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Stdio;
use std::time::Duration;

use fastrand::Rng;

use crate::support::{Kind, Repo, Run, seeds, wait_until};

/// Tells tables, columns, rows, values and statements apart. No two are equal.
type Id = i64;
/// The statements in effect that add to a column: its id, and the amount, which no other statement has.
type Additions = Vec<(Id, Id)>;

#[derive(Clone)]
struct Column {
    id: Id,
    /// For a reference to the lookup table `l{id}`: the column whose values went there.
    source: Option<Id>,
}

#[derive(Clone)]
struct Table {
    id: Id,
    columns: BTreeMap<String, Column>,
}

#[derive(Clone, Default)]
struct Branch {
    tables: BTreeMap<String, Table>,
    additions: Additions,
    /// The name and text of its newest migration, and the last id from before that.
    last: Option<(String, String, Id)>,
}

impl Branch {
    /// The names of the columns that are newer than `id`, and how many statements add to each.
    fn columns_since(&self, id: Id) -> Vec<(&String, &String, usize)> {
        let columns = self.tables.iter().flat_map(|(table, it)| it.columns.iter().map(move |column| (table, column)));
        let additions = |column: &Column| self.additions.iter().filter(|it| it.0 == column.id).count();
        columns.filter(|(_, (_, it))| it.id > id).map(|(table, (name, it))| (table, name, additions(it))).collect()
    }
}

struct Walk {
    rng: Rng,
    repo: Repo,
    last_id: Id,
    /// The keys of each table's rows.
    rows: BTreeMap<Id, BTreeSet<Id>>,
    /// By row and column: the value that was written, and the statements that were in effect then.
    cells: BTreeMap<(Id, Id), (Id, Additions)>,
}

impl Walk {
    fn id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
    }

    fn pick<T: Clone>(&mut self, among: impl IntoIterator<Item = T>) -> Option<T> {
        self.rng.choice(&among.into_iter().collect::<Vec<_>>()).cloned()
    }

    fn create(&mut self, branch: &mut Branch, name: &str) -> String {
        let columns = ["a", "b"].map(|name| (name.to_owned(), Column { id: self.id(), source: None }));
        branch.tables.insert(name.to_owned(), Table { id: self.id(), columns: columns.into() });
        format!("CREATE TABLE {name} (id INT PRIMARY KEY, a INT, b INT);")
    }

    /// Statements that add to one column of `schema`, and are in effect on `branch` from now on.
    fn addition(&mut self, schema: &Branch, branch: &mut Branch) -> String {
        let columns = schema.tables.iter().flat_map(|(table, it)| it.columns.iter().map(move |column| (table, column)));
        let Some((table, (name, column))) = self.pick(columns.filter(|(_, (_, it))| it.source.is_none())) else {
            return String::new();
        };
        let amount = self.id() * 10_000;
        branch.additions.push((column.id, amount));
        format!("UPDATE {table} SET {name} = {name} + {amount};")
    }

    /// One change of a migration, or none where the dice ask for something impossible.
    fn change(&mut self, branch: &mut Branch) -> String {
        let name = self.pick(branch.tables.keys().cloned()).unwrap();
        let free_table = self.pick(["t1", "t2", "t3", "t4"].into_iter().filter(|it| !branch.tables.contains_key(*it)));
        let (id, count, columns) = (self.id(), branch.tables.len(), &mut branch.tables.get_mut(&name).unwrap().columns);
        let free = self.pick(["a", "b", "c", "d"].into_iter().filter(|it| !columns.contains_key(*it)));
        let old = self.pick(columns.iter().filter(|(_, it)| it.source.is_none()).map(|(name, _)| name.clone()));
        match (self.rng.u8(..10), old, free, free_table) {
            (0 | 1, _, Some(new), _) => {
                columns.insert(new.into(), Column { id, source: None });
                format!("ALTER TABLE {name} ADD COLUMN {new} INT;")
            }
            (2, Some(old), ..) => {
                columns.remove(&old);
                format!("ALTER TABLE {name} DROP COLUMN {old};")
            }
            (3, Some(old), Some(new), _) => {
                let column = columns.remove(&old).unwrap();
                columns.insert(new.into(), column);
                format!("ALTER TABLE {name} RENAME COLUMN {old} TO {new};")
            }
            (4, Some(old), ..) => {
                let source = columns.remove(&old).map(|column| column.id);
                columns.insert(format!("r{id}"), Column { id, source });
                let inline = format!("REFERENCES l{id} (id)");
                let link = self.repo.db.kind.pick([
                    inline.clone(),
                    inline.clone(),
                    format!(", ADD FOREIGN KEY (r{id}) {inline}"),
                ]);
                format!(
                    "CREATE TABLE l{id} (id $id, v INT NOT NULL UNIQUE);
                    INSERT INTO l{id} (v) SELECT DISTINCT {old} FROM {name} WHERE {old} IS NOT NULL ORDER BY 1 DESC;
                    ALTER TABLE {name} ADD COLUMN r{id} INT {link};
                    UPDATE {name} SET r{id} = (SELECT id FROM l{id} WHERE v = {old}); ALTER TABLE {name} DROP COLUMN {old};"
                )
            }
            (5, .., Some(new)) => self.create(branch, new),
            (6, ..) if count > 1 => format!("DROP TABLE {};", branch.tables.remove_entry(&name).unwrap().0),
            (7, .., Some(new)) => {
                let table = branch.tables.remove(&name).unwrap();
                branch.tables.insert(new.into(), table);
                format!("ALTER TABLE {name} RENAME TO {new};")
            }
            (8 | 9, ..) => self.addition(&branch.clone(), branch),
            _ => String::new(),
        }
    }

    /// One write by the user.
    fn write(&mut self, branch: &Branch) -> String {
        let (name, table) = self.pick(&branch.tables).unwrap();
        let (rows, roll) = (self.rows.get(&table.id).cloned().unwrap_or_default(), self.rng.u8(..10));
        let (row, mut sql) = match self.pick(rows).filter(|_| roll >= 4) {
            Some(row) if roll == 9 => {
                self.rows.entry(table.id).or_default().remove(&row);
                return format!("DELETE FROM {name} WHERE id = {row};");
            }
            Some(row) => (row, String::new()),
            None => {
                let row = self.id();
                self.rows.entry(table.id).or_default().insert(row);
                (row, format!("INSERT INTO {name} (id) VALUES ({row});"))
            }
        };
        for (column, Column { id, source }) in &table.columns {
            if self.rng.bool() {
                continue;
            }
            let value = self.id();
            self.cells.insert((row, *id), (value, branch.additions.clone()));
            sql += &match source {
                None => format!("UPDATE {name} SET {column} = {value} WHERE id = {row};"),
                Some(_) => format!(
                    "INSERT INTO l{id} (v) VALUES ({value});
                    UPDATE {name} SET {column} = (SELECT id FROM l{id} WHERE v = {value}) WHERE id = {row};"
                ),
            };
        }
        sql
    }

    fn expected(&self, branch: &Branch, row: Id, column: Id) -> Option<Id> {
        let (value, met) = self.cells.get(&(row, column))?;
        Some(
            value + branch.additions.iter().filter(|it| it.0 == column && !met.contains(it)).map(|it| it.1).sum::<Id>(),
        )
    }

    fn check(&self, branch: &Branch, place: &str) {
        let (mut query, mut expected) = (String::new(), Vec::new());
        for (name, table) in &branch.tables {
            let shown = table.columns.iter().map(|(column, it)| match it.source {
                None => format!(", coalesce({column}, 0)"),
                Some(_) => format!(", coalesce((SELECT v FROM l{0} WHERE l{0}.id = {column}), -{column}, 0)", it.id),
            });
            query += &format!("SELECT '{name}', id{} FROM {name} ORDER BY id;", shown.collect::<String>());
            for &row in self.rows.get(&table.id).into_iter().flatten() {
                let cells = table.columns.values().map(|it| {
                    format!(
                        "|{}",
                        self.expected(branch, row, it.id)
                            .or_else(|| self.expected(branch, row, it.source?))
                            .unwrap_or(0)
                    )
                });
                expected.push(format!("{name}|{row}{}", cells.collect::<String>()));
            }
        }
        assert_eq!(self.repo.db.sql(&query).lines().collect::<Vec<_>>(), expected, "{place}");
    }

    fn commit(&self, name: &str, up: &str) {
        println!("{name}: {up}");
        self.repo.migration(name, &self.repo.db.kind.spell(up), "");
        println!("{}", self.repo.instep(&["load"]).ok().output());
        self.repo.commit(name);
    }

    /// Switches without the hooks, and kills the sync at some moment.
    fn switch_with_a_kill(&mut self, branch: &str) {
        Run::of(self.repo.command("git").args(["switch", "-q", branch]).env("INSTEP_SKIP", "1")).ok();
        let mut sync =
            self.repo.instep_command().arg("load").stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(self.rng.u64(..200)));
        sync.kill().and_then(|()| sync.wait()).unwrap();
        wait_until("the killed run has let go", || !self.repo.instep(&["repair"]).output().contains("under way"));
        println!("killed, and then {}", self.repo.instep(&["load"]).ok().output());
    }
}

fn walk(kind: Kind, seed: u64) {
    let mut walk = Walk {
        rng: Rng::with_seed(seed),
        repo: Repo::new(kind),
        last_id: 0,
        rows: BTreeMap::new(),
        cells: BTreeMap::new(),
    };
    let mut main = Branch::default();
    let base = walk.create(&mut main, "t1") + &walk.create(&mut main, "t2");
    walk.repo = Repo::based(kind, &base);
    let (mut branches, mut here) = (vec![main.clone(); 3], 0);
    let names = ["main", "one", "two"];
    names[1..].iter().for_each(|name| _ = walk.repo.git(&["branch", name]));
    for step in 0..24 {
        let writes: String = (0..4).map(|_| walk.write(&branches[here])).collect();
        println!("on {}: {writes}", names[here]);
        walk.repo.db.sql(&writes);
        let (roll, branch) = (if here == 0 { 9 } else { walk.rng.u8(..10) }, &mut branches[here]);
        match (roll, branch.last.clone()) {
            (0, Some((name, up, since))) => {
                let (mut edited, newest) = (branch.clone(), walk.last_id);
                let change = walk.change(&mut edited);
                // What the user wrote in the migration's own columns comes back as it is, and by their names.
                let (before, after) = (branch.columns_since(since), edited.columns_since(since));
                let added = edited.columns_since(newest).len();
                let is_usable = before.iter().all(|it| after.contains(it)) && after.len() == before.len() + added;
                let up = format!("-- Edited.\n{up}\n{}", if is_usable { &change } else { "" });
                if is_usable {
                    *branch = edited;
                }
                walk.commit(&name, &up);
                branch.last = Some((name, up, since));
            }
            (1, Some(_)) => {
                let up = walk.addition(&main, branch);
                walk.commit(&format!("{}_older", 100 + step), &up);
            }
            (..5, _) => {
                let (name, since) = (format!("{}_change", 200 + step), walk.last_id);
                let up = format!("-- {name}\n{}\n{}", walk.change(branch), walk.change(branch));
                walk.commit(&name, &up);
                branch.last = Some((name, up, since));
            }
            _ => {
                here = (here + walk.rng.usize(1..3)) % 3;
                match walk.rng.u8(..5) {
                    0 => walk.switch_with_a_kill(names[here]),
                    _ => println!("{}", walk.repo.git(&["switch", "-q", names[here]]).output()),
                }
            }
        }
        walk.check(&branches[here], &format!("seed {seed}, step {step}, on {}", names[here]));
    }
}

on_every_engine!(every_cell_is_right_after_each_step);

fn every_cell_is_right_after_each_step(kind: Kind) {
    seeds(kind.pick([0..12, 12..14, 14..16])).for_each(|seed| walk(kind, seed));
}
