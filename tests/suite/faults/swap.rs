//! `deploy --clone`, cut short. The application goes on writing, and nothing that it wrote is lost.

use super::places;
use super::trap::{Fault, Trap, databases};
use crate::support::{Db, Kind, Repo};

/// A deployed database whose trigger copies each order to an audit table.
pub struct Shop {
    pub repo: Repo,
    /// The orders that the database has acknowledged.
    orders: Vec<String>,
    columns: Vec<String>,
}

impl Shop {
    pub fn new(db: Db) -> Self {
        let copy = "INSERT INTO audit VALUES (NEW.n)";
        let function =
            format!("CREATE FUNCTION copy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN {copy}; RETURN NULL; END';");
        let block = format!("BEGIN {copy}; END");
        let (routine, body) = db.kind.pick([("", &*block), (&function, "EXECUTE FUNCTION copy()"), ("", copy)]);
        let repo = Repo::with(db, &[]);
        let up = format!(
            "{routine} CREATE TABLE orders (n INT PRIMARY KEY);
             CREATE TABLE audit (n INT, CONSTRAINT of_order FOREIGN KEY (n) REFERENCES orders (n));
             CREATE TRIGGER audited AFTER INSERT ON orders FOR EACH ROW {body}; CREATE VIEW latest AS SELECT n FROM orders;"
        );
        repo.migration("1_orders", &up, "");
        repo.write(".env", format!("DATABASE_URL={}", repo.db.url()));
        repo.instep(&["deploy", "--no-backup"]).ok();
        Self { repo, orders: Vec::new(), columns: vec!["n".to_owned()] }
    }

    pub const DEPLOY: [&str; 3] = ["instep", "deploy", "--clone"];

    /// Writes one more migration.
    pub fn release(&mut self) {
        let (number, column) = (self.columns.len() + 1, format!("c{}", self.columns.len()));
        let up = format!(
            "ALTER TABLE orders ADD COLUMN {column} INT; DROP VIEW latest; CREATE VIEW latest AS SELECT n, {column} FROM orders;"
        );
        self.repo.migration(&format!("{number}_{column}"), &up, "");
        self.columns.push(column);
    }

    /// Whether the application could place an order.
    pub fn order(&mut self) -> bool {
        let n = (self.orders.len() + 1).to_string();
        let is_placed = self.repo.db.try_sql(&format!("INSERT INTO orders (n) VALUES ({n});")).is_ok();
        self.orders.extend(is_placed.then_some(n));
        is_placed
    }

    /// Deploys with no fault, and checks the outcome.
    #[track_caller]
    pub fn finish(&mut self) {
        self.repo.instep(&Self::DEPLOY[1..]).ok().never_says("lacks");
        assert!(self.order());
        let column = self.columns.last().unwrap();
        let found =
            self.repo.db.sql(&format!("SELECT n FROM latest JOIN audit USING (n) WHERE {column} IS NULL ORDER BY n;"));
        assert_eq!(found, self.orders.join("\n"));
        self.repo.instep(&["verify"]).ok();
        assert_eq!(self.drop_siblings().iter().filter(|name| !name.contains("_old_")).collect::<Vec<_>>(), [""; 0]);
    }

    /// Drops the clone and the kept databases, and returns their names.
    fn drop_siblings(&self) -> Vec<String> {
        let Db { kind, name, .. } = &self.repo.db;
        let mut names = if *kind == Kind::Sqlite { Vec::new() } else { databases(&self.repo) };
        names.retain(|it| it.starts_with(&format!("{name}_old_")) || *it == self.clone_name());
        names.iter().for_each(|name| drop(self.repo.db.on_server(&format!("DROP DATABASE {name};"))));
        names
    }

    fn clone_name(&self) -> String {
        use sha2::{Digest, Sha256};
        format!("_instep_clone_{}", hex::encode(&Sha256::digest(&self.repo.db.name)[..8]))
    }
}

impl Drop for Shop {
    fn drop(&mut self) {
        self.drop_siblings();
    }
}

on_every_engine!(a_swap_is_cut_short);

fn a_swap_is_cut_short(kind: Kind) {
    if !kind.can_swap() {
        return;
    }
    let mut shop = Shop::new(Db::new(kind));
    shop.release();
    let steps = Trap::count(&shop.repo, &Shop::DEPLOY);
    for (seed, fault) in (0..).zip(Fault::ENDING) {
        for step in places(steps, 1, seed) {
            shop.release();
            Trap::new(&shop.repo, fault, step).spring(&Shop::DEPLOY);
            if matches!(fault, Fault::Kill | Fault::CtrlC) {
                assert!(kind == Kind::Sqlite || !databases(&shop.repo).contains(&shop.clone_name()));
                assert!(shop.order(), "the application is kept out");
            } else {
                shop.order();
            }
            shop.finish();
            Trap::new(&shop.repo, fault, step).assert_nothing_is_left();
        }
    }
    shop.repo.assert_in_step();
}
