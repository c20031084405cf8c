//! A sync that is cut off anywhere, while it shelves rows and while it brings them back.

use std::io::Write;
use std::process::Stdio;

use fastrand::Rng;

use super::places;
use super::trap::{Fault, Trap};
use crate::support::{Db, Kind, Relay, Repo, Run};

/// Two branches between which a switch renames, drops, narrows, rewrites, seeds and shelves.
pub struct Sides {
    pub repo: Repo,
    /// Each branch with its schema and rows.
    wanted: Vec<(&'static str, String)>,
}

fn state(repo: &Repo, branch: &str) -> String {
    let tables = if branch == "a" { ["people", "pets", "notes"] } else { ["users", "pets", "log"] };
    let columns = |table: &str| if table == "pets" { "id, owner, age" } else { "*" };
    let rows = tables.map(|table| format!("SELECT {} FROM {table} ORDER BY 1;", columns(table)));
    repo.db.sql(&rows.concat()) + "\n" + &repo.db.dump()
}

impl Sides {
    pub fn new(db: Db) -> Self {
        let kind = db.kind;
        let base = "CREATE TABLE users (id $id, name VARCHAR(9)); CREATE UNIQUE INDEX one_name ON users (name); CREATE TABLE log (n INT);
            CREATE TABLE pets (id INT PRIMARY KEY, owner INT, age INT, CONSTRAINT owned FOREIGN KEY (owner) REFERENCES users (id));";
        let repo = Repo::based_on(db, base);
        repo.db.sql("INSERT INTO users (name) VALUES ('ann'), ('bob'); INSERT INTO pets VALUES (1, 1, 3); INSERT INTO log VALUES (7);");
        let loosen = format!(
            "DROP INDEX one_name{}; DROP TABLE log; UPDATE pets SET age = age * 12;",
            kind.pick(["", "", " ON users"])
        );
        repo.branch("a", "2_loosen", &loosen, "");
        let notes = "-- instep: no-transaction\nALTER TABLE users RENAME TO people; CREATE TABLE notes (id $id, body TEXT); INSERT INTO notes (body) VALUES ('seed');";
        repo.add("3_notes", notes, "-- instep: no-transaction\nDROP TABLE notes; ALTER TABLE people RENAME TO users;");
        repo.db.sql("INSERT INTO people (name) VALUES ('ann'); INSERT INTO pets VALUES (2, 3, 24); INSERT INTO notes (body) VALUES ('mine');");
        repo.branch("b", "4_email", "ALTER TABLE users ADD COLUMN email VARCHAR(9);", "");
        repo.db.sql("UPDATE users SET email = 'a@b' WHERE id = 1;");
        let on_b = state(&repo, "b");
        repo.switch("a");
        Self { wanted: vec![("b", on_b), ("a", state(&repo, "a"))], repo }
    }

    /// Goes to each branch in turn: first by `cut_off`, and then by a plain load.
    pub fn round(&self, mut cut_off: impl FnMut(usize) -> String) {
        for (side, (branch, wanted)) in self.wanted.iter().enumerate() {
            Run::of(self.repo.command("git").args(["switch", "-q", branch]).env("INSTEP_SKIP", "1")).ok();
            let fault = cut_off(side);
            let run = self.repo.instep(&["load"]).ok();
            assert_eq!(&state(&self.repo, branch), wanted, "on {branch} after {fault}: {run}");
        }
    }

    /// The number of steps in the load of each side.
    pub fn steps(&self) -> [usize; 2] {
        let mut steps = [0; 2];
        self.round(|side| {
            steps[side] = Trap::count(&self.repo, &["instep", "load"]);
            "no fault".to_owned()
        });
        steps
    }

    pub fn assert_sound(&self) {
        self.repo.instep(&["verify"]).ok();
        self.repo.instep(&["shelf", "ls"]).ok().never_says("did not fit");
    }
}

/// The places in the loads of both sides, in pairs. The shorter list starts over.
pub fn pairs(steps: [usize; 2], few: usize, seed: u64) -> Vec<[usize; 2]> {
    let both = steps.map(|steps| places(steps, few, seed));
    (0..both[0].len().max(both[1].len())).map(|turn| both.each_ref().map(|it| it[turn % it.len()])).collect()
}

fn connection_cut(kind: Kind) {
    if !kind.available() {
        return;
    }
    let (sides, mut lengths) = (Sides::new(Db::new(kind)), [0; 2]);
    let load = |messages: usize| {
        let relay = Relay::to(sides.repo.db.url(), messages);
        let run = sides.repo.instep(&["load", "--database-url", &relay.url]).never_says("panicked");
        (relay.sent(), format!("a cut at message {messages}: {run}\nand then"))
    };
    sides.round(|side| {
        let said;
        (lengths[side], said) = load(usize::MAX);
        said
    });
    for pair in pairs(lengths, 4, 1) {
        sides.round(|side| load(pair[side]).1);
    }
    sides.assert_sound();
}

#[test]
fn the_connection_to_postgres_is_cut() {
    connection_cut(Kind::Postgres);
}

#[test]
fn the_connection_to_mariadb_is_cut() {
    connection_cut(Kind::Mariadb);
}

on_every_engine!(
    a_load_is_cut_short,
    a_switch_is_cut_short_and_the_user_goes_back,
    a_hook_gives_up_on_a_locked_table_and_changes_nothing,
    a_full_disk_changes_nothing
);

fn a_load_is_cut_short(kind: Kind) {
    let sides = Sides::new(Db::new(kind));
    let steps = sides.steps();
    for (seed, fault) in (0..).zip(Fault::ENDING) {
        // With a server, a load has nothing to clear up, and few rows never reach the disk.
        let is_telling = kind == Kind::Sqlite || matches!(fault, Fault::Kill | Fault::CtrlC);
        for pair in pairs(steps, 2, seed).into_iter().filter(|_| is_telling) {
            let traps = pair.map(|step| Trap::new(&sides.repo, fault, step));
            sides.round(|side| {
                traps[side].spring(&["instep", "load"]);
                format!("{fault:?}")
            });
            traps[1].assert_nothing_is_left();
        }
    }
    sides.assert_sound();
}

fn a_switch_is_cut_short_and_the_user_goes_back(kind: Kind) {
    let sides = Sides::new(Db::new(kind));
    let repo = &sides.repo;
    let switch = |side: usize| ["git", "switch", "-q", sides.wanted[side].0];
    let steps = [0, 1].map(|side| Trap::count(repo, &switch(side)));
    for (seed, fault) in (5..).zip([Fault::Kill, Fault::CtrlC]) {
        for pair in pairs(steps, 1, seed) {
            for (side, (origin, wanted)) in sides.wanted.iter().rev().enumerate() {
                let trap = Trap::new(repo, fault, pair[side]);
                trap.spring(&switch(side));
                let back = repo.git(&["switch", "-q", origin]);
                assert_eq!(&state(repo, origin), wanted, "{back}");
                trap.assert_nothing_is_left();
                repo.switch(sides.wanted[side].0);
            }
        }
    }
    sides.assert_sound();
}

fn a_hook_gives_up_on_a_locked_table_and_changes_nothing(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE t (n INT);");
    repo.branch("x", "2_x", "ALTER TABLE t ADD COLUMN x INT; CREATE TABLE u (n INT);", "");
    repo.db.sql("INSERT INTO t VALUES (1, 2); INSERT INTO u VALUES (3);");
    let dump = repo.db.dump();
    let mut client = repo.db.client();
    client.args(kind.pick([&[][..], &[], &["--unbuffered"]]));
    let mut application = client.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut input = application.stdin.take().unwrap();
    writeln!(input, "BEGIN; UPDATE t SET n = 1; SELECT 1;").unwrap();
    std::io::Read::read_exact(application.stdout.as_mut().unwrap(), &mut [0]).unwrap();

    let run = repo.git(&["switch", "-q", "main"]);
    drop(input);
    application.wait().unwrap();
    run.says("not in step")
        .says(&kind.pick([format!("process {} (sqlite3)", application.id()), "session".into(), "session".into()]))
        .never_says("crashed");
    assert_eq!((repo.db.dump(), repo.db.rows("* FROM t"), repo.db.rows("* FROM u")), (dump, "1|2".into(), "3".into()));
    repo.instep(&["load"]).ok();
}

fn a_full_disk_changes_nothing(kind: Kind) {
    let repo = Repo::based(kind, "CREATE TABLE t (n INT);");
    repo.branch("x", "2_x", "CREATE TABLE notes (body TEXT);", "");
    let mut rng = Rng::with_seed(3);
    let noise = |_| format!("('{}')", std::iter::repeat_with(|| rng.alphanumeric()).take(20_000).collect::<String>());
    repo.db.sql(&format!("INSERT INTO notes VALUES {};", (0..20).map(noise).collect::<Vec<_>>().join(", ")));
    repo.remove("migrations/2_x.up.sql");
    // A limit on the size of files fails a write just as a full disk does.
    let limited = "trap '' XFSZ; ulimit -f 200; exec \"$0\" load";
    Run::of(repo.command("sh").args(["-c", limited]).arg(repo.instep_command().get_program()))
        .exits(1)
        .never_says("panicked");
    assert_eq!(repo.db.rows("count(*) FROM notes"), "20");
    repo.instep(&["load"]).ok().says("shelved 20 rows");
}
