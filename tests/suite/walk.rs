//! A seeded walk between random branches, writing rows on the way.
//!
//! After each switch the schema must equal a fresh load's, and after each return every row must be back.
//! `INSTEP_TEST_SEEDS=FROM..TO` tries other seeds.

use fastrand::Rng;

use crate::support::{Db, Kind, Repo};

#[derive(Clone)]
struct Table {
    name: String,
    /// Whole-number columns beside `id`, and whether each is required.
    columns: Vec<(String, bool)>,
    parent: Option<String>,
    /// The columns that an index uses, and its name.
    indexes: Vec<(String, String)>,
}

/// What the generator knows of a branch's schema.
#[derive(Clone, Default)]
struct Model {
    tables: Vec<Table>,
}

struct Dice {
    rng: Rng,
    kind: Kind,
    last: u32,
}

impl Dice {
    /// A number that was not given before, so names and keys never collide by chance.
    fn next(&mut self) -> u32 {
        self.last += 1;
        self.last
    }

    fn create(&mut self, model: &mut Model) -> String {
        let name = format!("t{}", self.next());
        let columns = vec![(format!("c{}", self.next()), true), (format!("c{}", self.next()), false)];
        let parent = self.rng.choice(&model.tables).filter(|table| !table.name.ends_with('k') && self.rng.bool());
        let link = parent
            .map_or(String::new(), |to| format!(", CONSTRAINT {name}_up FOREIGN KEY (up) REFERENCES {} (id)", to.name));
        let (name, key) = if self.rng.u8(..4) == 0 { (name + "k", "NOT NULL") } else { (name, "PRIMARY KEY") };
        let sql = format!(
            "CREATE TABLE {name} (id INT {key}, up INT, {} INT NOT NULL, {} INT{link});",
            columns[0].0, columns[1].0
        );
        model.tables.push(Table { name, columns, parent: parent.map(|to| to.name.clone()), indexes: Vec::new() });
        sql
    }

    fn insert(&mut self, table: &Table) -> String {
        let id = self.next();
        let up = table.parent.as_ref().map_or("NULL".to_owned(), |parent| format!("(SELECT max(id) FROM {parent})"));
        let names: String = table.columns.iter().map(|(name, _)| format!(", {name}")).collect();
        let value = |(_, required): &(String, bool)| {
            if !required && self.rng.u8(..4) == 0 { ", NULL".into() } else { format!(", {}", self.rng.u8(1..9)) }
        };
        let values: String = table.columns.iter().map(value).collect();
        format!("INSERT INTO {} (id, up{names}) VALUES ({id}, {up}{values});", table.name)
    }

    /// One statement of a migration, or none where the dice ask for something impossible.
    fn change(&mut self, model: &mut Model) -> String {
        let (at, fresh) = (self.rng.usize(..model.tables.len()), self.next());
        let table = model.tables[at].clone();
        let is_parent = model.tables.iter().any(|other| other.parent.as_ref() == Some(&table.name));
        let place = self.rng.usize(..table.columns.len());
        let (name, column) = (&table.name, &table.columns[place].0);
        let index = table.indexes.iter().position(|(indexed, _)| indexed == column);
        match (self.rng.u8(..11), index) {
            (0, _) => self.create(model),
            (1, _) if !is_parent && model.tables.len() > 1 => format!("DROP TABLE {};", model.tables.remove(at).name),
            (2, _) => {
                let required = self.rng.bool();
                model.tables[at].columns.push((format!("c{fresh}"), required));
                format!(
                    "ALTER TABLE {name} ADD COLUMN c{fresh} INT {};",
                    if required { "NOT NULL DEFAULT 7" } else { "" }
                )
            }
            (3, None) if table.columns.len() > 1 => {
                model.tables[at].columns.remove(place);
                format!("ALTER TABLE {name} DROP COLUMN {column};")
            }
            (4, None) => {
                model.tables[at].columns[place].0 = format!("c{fresh}");
                format!("ALTER TABLE {name} RENAME COLUMN {column} TO c{fresh};")
            }
            (5, _) => {
                let new = format!("t{fresh}{}", if name.ends_with('k') { "k" } else { "" });
                model
                    .tables
                    .iter_mut()
                    .filter(|other| other.parent.as_ref() == Some(name))
                    .for_each(|child| child.parent = Some(new.clone()));
                model.tables[at].name.clone_from(&new);
                format!("ALTER TABLE {name} RENAME TO {new};")
            }
            (6 | 7, Some(index)) => {
                let (_, index) = model.tables[at].indexes.remove(index);
                format!("DROP INDEX {index}{};", self.kind.pick(["", "", &format!(" ON {name}")]))
            }
            (6, None) => {
                model.tables[at].indexes.push((column.clone(), format!("i{fresh}")));
                format!("CREATE INDEX i{fresh} ON {name} ({column});")
            }
            (8, _) => format!("UPDATE {name} SET {column} = {column} * 3 + 1;"),
            (9, _) if !is_parent => format!("DELETE FROM {name} WHERE id % 3 = {};", fresh % 3),
            (10, _) if table.parent.is_none() => self.insert(&table),
            _ => String::new(),
        }
    }

    fn write_rows(&mut self, db: &Db, model: &Model) {
        let mut sql = String::new();
        for table in &model.tables {
            sql += &self.insert(table);
            let (column, _) = &table.columns[self.rng.usize(..table.columns.len())];
            sql += &format!(
                "UPDATE {} SET {column} = {} WHERE id % 4 = {};",
                table.name,
                self.rng.u8(10..99),
                self.rng.u8(..4)
            );
        }
        db.sql(&sql);
    }
}

fn contents(db: &Db, model: &Model) -> String {
    let queries = model.tables.iter().map(|Table { name, columns, .. }| {
        let columns: String = columns.iter().map(|(column, _)| format!(", {column}")).collect();
        format!("SELECT '{name}', id, up{columns} FROM {name} ORDER BY id;")
    });
    db.sql(&queries.collect::<String>())
}

fn walk(kind: Kind, seed: u64) {
    let (mut dice, mut base) = (Dice { rng: Rng::with_seed(seed), kind, last: 0 }, Model::default());
    let repo = Repo::based(kind, &(0..3).map(|_| dice.create(&mut base)).collect::<String>());
    (0..3).for_each(|_| dice.write_rows(&repo.db, &base));
    let mut branches = vec![("main".to_owned(), base, repo.db.dump())];
    for number in 0..3 {
        let (name, (start, mut model, _)) = (format!("b{number}"), dice.rng.choice(&branches).unwrap().clone());
        repo.git(&["switch", "-qc", &name, &start]);
        for _ in 0..2 {
            let up: Vec<String> = (0..4).map(|_| dice.change(&mut model)).collect();
            println!("{name}, from {start}: {}", up.join(" "));
            repo.migration(&format!("{}_change", dice.next()), &up.join("\n"), "");
        }
        repo.commit(&name).says("in step (");
        let fresh = Db::new(kind);
        repo.instep(&["load", "--database-url", fresh.url()]).ok();
        branches.push((name, model, fresh.dump()));
    }
    let mut here = branches.len() - 1;
    let mut go = |dice: &mut Dice, to: Option<usize>| {
        here = to.unwrap_or_else(|| (here + dice.rng.usize(1..branches.len())) % branches.len());
        let (name, _, fresh) = &branches[here];
        println!("{name}: {}", repo.git(&["switch", "-q", name]).output());
        assert_eq!(&repo.db.dump(), fresh, "seed {seed}, on {name}");
        here
    };
    for _ in 0..4 {
        let home = go(&mut dice, None);
        let (name, model, _) = &branches[home];
        dice.write_rows(&repo.db, model);
        let rows = contents(&repo.db, model);
        (0..dice.rng.u8(1..3)).for_each(|_| _ = go(&mut dice, None));
        go(&mut dice, Some(home));
        assert_eq!(contents(&repo.db, model), rows, "seed {seed}, back on {name}");
    }
}

on_every_engine!(schema_and_rows_follow_a_random_walk);

fn schema_and_rows_follow_a_random_walk(kind: Kind) {
    crate::support::seeds(kind.pick([0..6, 6..8, 8..10])).for_each(|seed| walk(kind, seed));
}
