//! Random migrations on a database in use, with random failures, lock timeouts and kills.
//!
//! No acknowledged write is lost, no reader misses an old row, each statement runs once, and the next deploy finishes.

use fastrand::Rng;

use super::trap::{Fault, Trap};
use crate::deploy::{Session, bank, deploy, on};
use crate::support::{Kind, Repo, with_application};

/// Writes migrations whose statements do not depend on each other's order.
struct Author {
    kind: Kind,
    rng: Rng,
    /// How many names have been given out.
    names: u32,
    /// What the statements so far add to `refs.n`.
    sum: u32,
}

impl Author {
    fn statement(&mut self) -> String {
        self.names += 1;
        let (kind, n) = (self.kind, self.names);
        let mut count = |step: u32| {
            self.sum += step;
            format!("UPDATE refs SET n = n + {step};")
        };
        match self.rng.u8(..11) {
            0 => format!("ALTER TABLE accounts ADD COLUMN c{n} INTEGER DEFAULT {n};"),
            1 => format!("ALTER TABLE refs ADD COLUMN c{n} INTEGER;"),
            2 => format!("CREATE INDEX {} i{n} ON accounts (note);", kind.pick(["", "CONCURRENTLY", ""])),
            3 => format!(
                "CREATE TABLE t{n} (id INTEGER PRIMARY KEY); INSERT INTO t{n} VALUES (1); ALTER TABLE t{n} RENAME TO u{n};"
            ),
            4 => format!("UPDATE accounts SET note = 'n{n}' WHERE id BETWEEN 100 AND 900;"),
            5 => kind.pick([
                format!("CREATE VIEW v{n} AS SELECT id FROM accounts;"),
                format!("ALTER TABLE accounts ALTER note TYPE varchar({});", 50 + n),
                format!("ALTER TABLE accounts MODIFY note VARCHAR({});", 50 + n),
            ]),
            6 => format!("BEGIN; {} {} COMMIT;", count(n), count(1)),
            7 => format!("ALTER TABLE accounts ADD COLUMN d{n} INTEGER; ALTER TABLE accounts DROP COLUMN d{n};"),
            8 => format!(
                "{} {}",
                kind.pick(["PRAGMA cache_size = 99;", "SET work_mem = '9MB';", "SET sql_notes = 1;"]),
                count(n)
            ),
            _ => count(n),
        }
    }

    fn migration(&mut self) -> Vec<String> {
        let marker = if self.rng.u8(..3) == 0 { "-- instep: no-transaction" } else { "" };
        std::iter::once(marker.to_owned()).chain((0..self.rng.usize(1..5)).map(|_| self.statement())).collect()
    }
}

/// Deploys a few migrations, once with a fault and then to their end.
fn release(repo: &Repo, author: &mut Author, first: usize) {
    let migrations: Vec<Vec<String>> = (0..author.rng.usize(1..4)).map(|_| author.migration()).collect();
    let write = |turn: usize, lines: &[String]| repo.migration(&format!("{}_m", first + turn), &lines.join("\n"), "");
    migrations.iter().enumerate().for_each(|(turn, lines)| write(turn, lines));
    println!("{migrations:#?}");
    let rng = &mut author.rng;
    match rng.u8(..4) {
        0 => {
            let turn = rng.usize(..migrations.len());
            let mut lines = migrations[turn].clone();
            let mistakes = [
                "CREATE UNIQUE INDEX one_balance ON accounts (balance);",
                "INSERT INTO refs (id) VALUES (1);",
                "ALTR TABLE refs;",
            ];
            lines.insert(rng.usize(1..=lines.len()), rng.choice(mistakes).unwrap().to_owned());
            write(turn, &lines);
            println!("{}", deploy(repo, &[]).exits(1));
            write(turn, &migrations[turn]);
        }
        1 => {
            // A concurrent index build would wait for this session, and never time out.
            let builds = repo.db.kind == Kind::Postgres && migrations.concat().concat().contains("CONCURRENTLY");
            let _holder = (!builds).then(|| Session::after(&repo.db, "BEGIN; UPDATE refs SET n = n;"));
            let run = deploy(repo, &["--lock-timeout", "0.05", "--retry-for", "0.1"]);
            assert!(run.code <= 1, "{run}");
        }
        _ => {
            let line = ["instep", "deploy", "--no-backup", "--database-url", repo.db.url()];
            for _ in 0..3 {
                Trap::new(repo, Fault::Kill, rng.usize(1..steps(repo.db.kind))).spring(&line);
            }
        }
    }
    deploy(repo, &[]).ok();
    assert_eq!(repo.db.rows("n FROM refs"), author.sum.to_string());
}

/// About how many writes or messages a deploy takes.
fn steps(kind: Kind) -> usize {
    kind.pick([120, 110, 90])
}

on_every_engine!(a_deploy_loses_no_write_whatever_stops_it);

fn a_deploy_loses_no_write_whatever_stops_it(kind: Kind) {
    for seed in crate::support::seeds(0..2) {
        println!("seed {seed}");
        let mut author = Author { kind, rng: Rng::with_seed(seed), names: 0, sum: 0 };
        // With the larger table, the planner finds slow work.
        let repo = bank(kind, if seed % 2 == 0 { 1_000 } else { 11_000 });
        with_application(&repo.db, || (1..5).for_each(|turn| release(&repo, &mut author, turn * 10)));
        on(&repo, &["verify"]).ok();
        on(&repo, &["shelf", "ls"]).ok().says("empty");
        repo.assert_in_step();
    }
}
