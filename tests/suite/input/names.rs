//! Odd names of tables, columns, indexes, files, folders and branches, through every command.

use std::fs;

use crate::support::{Db, Kind, Repo, Run};

const DIR: &str = "-my db's/мигр [1]*";
const BRANCH: &str = "f/it's\"é\"$x;`y`";
const NAMES: [&str; 5] = ["it's \"a\" `b`", "a\\b %_ ?;\\", "select", "--x.y /*$1 $$ (\nТаблица 表É", LONGEST];
const LONGEST: &str = "A_name_of_the_greatest_length_that_PostgreSQL_keeps_in_full_123";

/// A project in a folder with an odd name. The databases that its swaps keep go with it.
struct Odd(Repo);

impl Odd {
    fn new(kind: Kind) -> Self {
        let mut repo = Repo::new(kind);
        let root = repo.home.join("my \"repo's\" é%20 $x");
        fs::rename(&repo.root, &root).unwrap();
        repo.root = root;
        repo.remove("migrations");
        repo.write("instep.toml", format!("dir = {DIR:?}\nconstants = [{:?}]\n", NAMES[1]));
        Self(repo)
    }

    /// The template once for each name. `<>` is that name in quotes, and `<x>` one that starts with `x`.
    fn sql(&self, template: &str) -> String {
        spell(&self.0.db.kind.spell(template), self.0.db.kind.pick(["\"", "\"", "`"]))
    }

    fn write(&self, file: &str, template: &str) {
        self.0.write(&format!("{DIR}/{file}.sql"), self.sql(template));
    }

    fn rows(&self, db: &Db) -> String {
        db.sql(&self.sql("SELECT <>, <r>, <n> FROM <>; SELECT id, <> FROM <c>;"))
    }

    #[must_use]
    fn on(&self, db: &Db, args: &[&str]) -> Run {
        self.0.instep(&[args, &["--database-url", db.url()]].concat())
    }

    /// Types into a shell the command that a run printed, from `start` up to `end`.
    #[track_caller]
    fn type_in(&self, run: &Run, start: &str, end: &str) -> Run {
        let output = run.output();
        let from = &output[output.find(start).unwrap_or_else(|| panic!("no {start} in {run}"))..];
        let command = format!("instep() {{ \"$0\" \"$@\"; }}; {}", from.split(end).next().unwrap());
        Run::of(self.0.command("sh").args(["-c", &command]).arg(self.0.instep_command().get_program())).ok()
    }
}

fn spell(template: &str, mark: &str) -> String {
    let quoted = |name: &str| format!("{mark}{}{mark}", name.replace(mark, &mark.repeat(2)));
    let with_name = |name: &str| {
        let others = ('a'..='z').map(|first| (format!("<{first}>"), quoted(&format!("{first}{}", &name[1..]))));
        others.fold(template.replace("<>", &quoted(name)), |sql, (place, other)| sql.replace(&place, &other)) + "\n"
    };
    NAMES.map(with_name).concat()
}

const BASE: &str = "CREATE TABLE <> (<> $id, <o> varchar(9), <d> integer); CREATE INDEX <x> ON <> (<o>);
    INSERT INTO <> VALUES (1, 'seed', 4); CREATE VIEW <v> AS SELECT <> FROM <>;";
const CHANGE: &str = "ALTER TABLE <> ADD <n> integer; ALTER TABLE <> DROP COLUMN <d>; UPDATE <> SET <n> = 3;
    ALTER TABLE <> RENAME COLUMN <o> TO <r>;
    CREATE TABLE <c> (id integer PRIMARY KEY, <> integer, CONSTRAINT <f> FOREIGN KEY (<>) REFERENCES <> (<>));";
const TYPED: &str = "CREATE TABLE <t> (id PKEY, <> VARCHAR(9) UNIQUELY INDEXED, e ENUM(<>));
    UPSERT INTO <t> (id, <>, e) VALUES (1, 'x', 1); ALTER TABLE <t> (ADD <y> INTEGER, CHANGE <y> TO <z> BIGINT);";

on_every_engine!(odd_names_go_through_every_command);

fn odd_names_go_through_every_command(kind: Kind) {
    let odd = Odd::new(kind);
    let rows = on_a_branch(&odd);
    in_a_conflict(&odd);
    assert_eq!(odd.rows(&odd.0.db), rows);
    in_production(&odd);
}

/// Loads, writes migrations, and leaves the branch and comes back. Returns the rows.
fn on_a_branch(odd: &Odd) -> String {
    let repo = &odd.0;
    odd.write("1_it's \"a\" $x", BASE);
    repo.commit("Base");
    repo.init();
    let base = repo.db.dump();
    repo.git(&["switch", "-qc", BRANCH]);
    odd.write("2_-é `b` \\", CHANGE);
    repo.instep(&["load"]).ok();
    Run::with_input(repo.instep_command().args(["alter", "it's 表"]), &spell(TYPED, "\"")).ok();
    repo.db.sql(&odd.sql("INSERT INTO <c> VALUES (5, 1); ALTER TABLE <c> ADD <h> integer;"));
    repo.instep(&["verify"]).exits(4);
    repo.instep(&["capture", "by \"hand\""]).ok();
    repo.instep(&["save"]).ok();
    repo.commit("Changes");
    let (rows, changed) = (odd.rows(&repo.db), repo.db.dump());
    assert_eq!(rows, ["1|seed|3\n5|1"; NAMES.len()].join("\n"));

    repo.switch("main").says("shelved");
    assert_eq!(repo.db.dump(), base);
    assert_eq!(repo.db.sql(&odd.sql("SELECT <d> FROM <>;")), ["4"; NAMES.len()].join("\n"));
    odd.write("9_other side's", "CREATE INDEX <j> ON <> (<>);");
    repo.commit("Index");
    repo.switch(BRANCH);
    assert_eq!((odd.rows(&repo.db), repo.db.dump()), (rows.clone(), changed));
    rows
}

fn in_a_conflict(odd: &Odd) {
    let repo = &odd.0;
    odd.type_in(&repo.instep(&["check"]).exits(3).says("They are compatible"), "git merge", "\n").says("renamed");
    repo.instep(&["check", "--strict"]).ok();
    repo.instep(&["verify"]).ok();
}

fn in_production(odd: &Odd) {
    let (repo, live) = (&odd.0, Db::new(odd.0.db.kind));
    let site = repo.home.join("site");
    let at_site =
        |args: &[&str]| Run::of(repo.instep_command().current_dir(&site).env("DATABASE_URL", live.url()).args(args));
    repo.instep(&["bundle", "../site/updates/pending/it's é.zip"]).ok();
    at_site(&["update", "install"]).ok();
    live.sql(&odd.sql("INSERT INTO <c> (id, <>) VALUES (5, 1);"));
    let (before, rows) = (live.dump(), odd.rows(&live));

    odd.write("99_more", "ALTER TABLE <c> ADD <m> integer;");
    let swap = odd.on(&live, &["deploy", "--json", "--clone"][..2 + usize::from(live.kind.can_swap())]).ok().json();
    let _kept = swap["kept"].as_str().and_then(|kept| Some(live.sibling(kept.strip_prefix(&live.name)?)));
    let after = live.dump();
    assert_eq!(odd.rows(&live), rows);
    odd.on(&live, &["restore", swap["backup"].as_str().unwrap(), "--destructive-force"]).ok();
    assert_eq!((live.dump(), odd.rows(&live)), (before.clone(), rows));

    fs::remove_dir_all(&site).unwrap();
    fs::create_dir_all(site.join("migrations")).unwrap();
    at_site(&["bootstrap", "--forget"]).ok();
    at_site(&["bootstrap"]).ok();
    live.recreate();
    at_site(&["load"]).ok();
    assert_eq!(live.dump(), before);

    repo.instep(&["squash", "all of 'it'"]).ok();
    live.recreate();
    odd.on(&live, &["load"]).ok();
    assert_eq!(live.dump(), after);
}

#[test]
fn the_commands_in_hints_can_be_typed_as_they_stand() {
    let odd = Odd::new(Kind::Sqlite);
    let repo = &odd.0;
    let published = format!("{DIR}/1_it's \"a\" $x.sql");
    repo.write(&published, "CREATE TABLE \"-it's\" (a integer); INSERT INTO \"-it's\" VALUES (1);");
    repo.commit("Base");
    repo.init();

    repo.git(&["switch", "-qc", BRANCH]);
    repo.write(&published, "CREATE TABLE other (a integer);");
    odd.type_in(&repo.instep(&["check"]).exits(3), "git restore", "\n");
    repo.git(&["status", "--porcelain"]).silent();

    repo.db.sql("ALTER TABLE \"-it's\" RENAME TO \"$new name\";");
    let asked = repo.instep(&["capture", "rename"]).exits(1);
    let flag = asked.stderr.split('`').nth(1).unwrap();
    let command = format!("\"$0\" capture rename {flag}");
    Run::of(repo.command("sh").args(["-c", &command]).arg(repo.instep_command().get_program())).ok();

    repo.db.sql("CREATE TABLE b (a integer);");
    repo.write(&format!("{DIR}/-it's $done.sql"), "CREATE TABLE b (a integer);");
    odd.type_in(&repo.instep(&["load"]).exits(4), "instep step", "\n");
    repo.instep(&["verify"]).ok();

    let live = Db::at(&repo.home.join("it's live.db"));
    odd.on(&live, &["load"]).ok();
    repo.write(&format!("{DIR}/more.sql"), "CREATE TABLE c (a integer);");
    let swapped = odd.on(&live, &["deploy", "--clone"]).ok();
    let back = swapped.stdout.lines().last().unwrap().replace("instep", "DATABASE_URL=$1 \"$0\"");
    Run::of(repo.command("sh").args(["-c", &back]).arg(repo.instep_command().get_program()).arg(live.url())).ok();
    assert!(live.has_table("b") && !live.has_table("c"));
}
