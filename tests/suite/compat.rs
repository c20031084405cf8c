//! What released versions have stored still opens. See `tests/fixtures/format-1/README.md`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{Db, Kind, Repo, Run};

const BRANCH: &str = "20260104000000_samples";
const STAMPS: &str = ".instep/stamps";

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1").join(name)
}

fn folder(kind: Kind) -> PathBuf {
    fixture(kind.pick(["sqlite", "postgres", "mariadb"]))
}

fn text(kind: Kind, name: &str) -> String {
    fs::read_to_string(folder(kind).join(name)).unwrap()
}

/// The stored project, with an empty database.
fn project(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    Run::of(repo.command("cp").arg("-R").arg(fixture("project/.")).arg(".")).ok();
    repo.commit("Project");
    repo
}

fn on(repo: &Repo, args: &[&str]) -> Run {
    Run::of(repo.instep_command().args(args).env("DATABASE_URL", repo.db.url()))
}

/// The rows that the deployed database had once the project's migrations had run.
#[track_caller]
fn assert_has_its_rows(db: &Db) {
    assert_eq!([db.rows("* FROM people"), db.rows("* FROM orders")], ["1|ann|36 2|bob|", "1||250|it's"]);
}

on_every_engine!(
    a_stored_ledger_is_read_and_its_shelf_comes_back,
    a_stored_crash_is_repaired,
    a_stored_backup_is_restored,
    stored_stamps_are_fresh_and_are_compared,
    a_stored_bundle_installs
);

fn a_stored_ledger_is_read_and_its_shelf_comes_back(kind: Kind) {
    if kind.is_mysql() {
        return; // The fixture is MariaDB's.
    }
    let repo = project(kind);
    repo.db.sql(&text(kind, "shelved.sql"));
    on(&repo, &["verify", "--expect", "people=1"]).ok();
    let active = "20260101000000_people:active 20260102000000_orders:active 20260103000000_tidy:active";
    assert_eq!(repo.states(), format!("{active} {BRANCH}:inactive"));
    let log = on(&repo, &["log"]).ok().says("laptop").never_says("unfinished").stdout;
    assert!(log.lines().any(|line| line.contains("down") && line.contains(BRANCH)), "{log}");
    on(&repo, &["shelf", "ls"]).ok().says("legacy").says("photo").says("samples");
    on(&repo, &["shelf", "show", "people"]).ok().says("ann");
    on(&repo, &["schema", "orders"]).ok().says("DOLLARS");

    // The checksums are today's, so nothing counts as edited.
    repo.instep(&["init", "--dev", "--database-url", repo.db.url()]).ok();
    assert_eq!(on(&repo, &["log"]).ok().stdout, log);
    repo.git(&["rm", "-rq", "migrations/2*"]);
    repo.instep(&["save"]).ok();
    repo.git(&["add", "-A"]);
    repo.git(&["status", "--porcelain"]).silent();

    repo.migration(BRANCH, &text(kind, "branch.sql"), "");
    repo.instep(&["load"]).ok();
    assert_eq!(repo.db.sql(&text(kind, "select.sql")), text(kind, "selected.txt").trim_end_matches('\n'));
    repo.db.sql("INSERT INTO samples (t) VALUES ('next');");
    assert_eq!(repo.db.rows("max(id) FROM samples"), "10");
    repo.assert_in_step();

    // These undos run from the stored effects, and the last rows come from the stored shelf.
    for file in [&format!("{BRANCH}.up.sql"), "20260103000000_tidy.up.sql", "20260102000000_orders.json"] {
        repo.remove(&format!("migrations/{file}"));
    }
    repo.instep(&["load"]).ok();
    assert_eq!([repo.db.rows("count(*) FROM people"), repo.db.rows("* FROM legacy")], ["2", "7 7"]);
    repo.assert_in_step();
}

fn a_stored_crash_is_repaired(kind: Kind) {
    if kind.is_mysql() {
        return; // The fixture is MariaDB's.
    }
    let repo = project(kind);
    repo.db.sql(&text(kind, "crashed.sql"));
    on(&repo, &["verify"]).exits(4).says("20260104000000_stall");
    on(&repo, &["repair"]).exits(4).says("orders: 1 row").says("people: 2 rows");
    on(&repo, &["repair", "--insert-missing-rows"]).ok();
    // The migration had set each age to 0, and the application may have done so too.
    assert_eq!([repo.db.rows("* FROM people"), repo.db.rows("* FROM orders")], ["1|ann|0 2|bob|0", "1||250|it's"]);
    on(&repo, &["shelf", "show", "people"]).ok().says("36");
    on(&repo, &["verify"]).ok();
}

fn a_stored_backup_is_restored(kind: Kind) {
    if kind.is_mysql() {
        return; // The fixture is MariaDB's.
    }
    let repo = project(kind);
    let mut files = folder(kind).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let backup = files.find(|file| file.file_name().unwrap().to_str().unwrap().starts_with("shop_")).unwrap();
    on(&repo, &["restore", backup.to_str().unwrap()]).ok();
    assert_has_its_rows(&repo.db);
    on(&repo, &["verify"]).ok();
}

fn stored_stamps_are_fresh_and_are_compared(kind: Kind) {
    let repo = project(kind);
    on(&repo, &["deploy", "--no-backup"]).ok().never_says("warning");
    on(&repo, &["check", "--strict"]).ok();

    let (stamp, other) = (format!("{STAMPS}/20260102000000_orders.json"), Db::new(kind));
    repo.write(&stamp, repo.read(&stamp).replace("buyer", "seller"));
    repo.instep(&["deploy", "--no-backup", "--database-url", other.url()]).exits(1).says("seller");
}

fn a_stored_bundle_installs(kind: Kind) {
    let site = Repo::new(kind);
    site.remove(".git");
    site.write("updates/pending/bundle.zip", fs::read(fixture("bundle.zip")).unwrap());
    on(&site, &["update", "install"]).ok().says("installed version 1.0").never_says("warning");
    assert_eq!(
        (site.read("app/readme.txt"), site.db.rows("* FROM orders")),
        ("version one\n".into(), "1||250|it's".into())
    );
    on(&site, &["verify"]).ok();
}
