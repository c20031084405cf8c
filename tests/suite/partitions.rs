//! Partitions that a job creates and drops at run time.

use crate::support::{Kind, Repo, Run};

const ADD_NOTE: &str = "ALTER TABLE events ADD COLUMN note INTEGER;";

/// The statement that gives `events` a partition for one year.
fn create(kind: Kind, year: u32) -> String {
    let next = year + 1;
    match kind {
        Kind::Postgres => format!("CREATE TABLE y{year} PARTITION OF events FOR VALUES FROM ({year}) TO ({next});"),
        _ => format!("ALTER TABLE events ADD PARTITION (PARTITION y{year} VALUES LESS THAN ({next}));"),
    }
}

fn retire(kind: Kind, year: u32) -> String {
    match kind {
        Kind::Postgres => format!("DROP TABLE y{year};"),
        _ => format!("ALTER TABLE events DROP PARTITION y{year};"),
    }
}

fn years(repo: &Repo) -> Vec<u32> {
    let dump = repo.db.dump();
    (1..10).filter(|year| dump.contains(&format!("y{year}"))).collect()
}

/// A project whose first migration makes `events` with partitions for the years 1 and 2. SQLite has no partitions.
fn project(kind: Kind) -> Option<Repo> {
    let table = "CREATE TABLE events (year INTEGER) PARTITION BY RANGE (year)";
    let sql = match kind {
        Kind::Sqlite => return None,
        Kind::Postgres => format!("{table}; {}", create(kind, 1)),
        Kind::Mariadb => format!("{table} (PARTITION y1 VALUES LESS THAN (2));"),
    };
    let repo = Repo::new(kind);
    repo.migration("1_events", &(sql + &create(kind, 2)), "");
    Some(repo)
}

fn on(repo: &Repo, args: &str) -> Run {
    Run::of(repo.instep_command().args(args.split(' ')).env("DATABASE_URL", repo.db.url()))
}

/// Adds two migrations of `events`, stamped on a dev database where no job has run.
fn add_stamped(repo: &Repo, kind: Kind) {
    let author = project(kind).unwrap();
    let note = format!("{ADD_NOTE} CREATE INDEX by_note ON events (note);");
    let migrations = [("2_note", note), ("3_rotate", create(kind, 5) + &retire(kind, 2))];
    for (name, sql) in &migrations {
        [repo, &author].iter().for_each(|repo| repo.migration(name, sql, ""));
    }
    author.init();
    author.instep(&["save"]).ok();
    for stamp in migrations.map(|(name, _)| format!(".instep/stamps/{name}.json")) {
        repo.write(&stamp, author.read(&stamp));
    }
}

on_every_engine!(
    the_partition_that_a_migration_adds_is_compared_with_its_stamp,
    a_job_goes_on_between_deploys,
    an_undo_takes_back_only_the_partitions_of_its_migration,
    capture_records_a_partition_that_was_made_by_hand,
    a_change_to_hash_partitions_is_drift
);

fn the_partition_that_a_migration_adds_is_compared_with_its_stamp(kind: Kind) {
    let Some(repo) = project(kind) else { return };
    on(&repo, "deploy --no-backup").ok();
    repo.db.sql(&[create(kind, 3), retire(kind, 1)].concat());
    add_stamped(&repo, kind);
    let stamp = ".instep/stamps/3_rotate.json";
    repo.write(stamp, repo.read(stamp).replace("(6)", "(7)"));
    on(&repo, "deploy --no-backup --destructive-force").exits(1).says("3_rotate did not leave");
}

fn a_job_goes_on_between_deploys(kind: Kind) {
    let Some(repo) = project(kind) else { return };
    on(&repo, "deploy --no-backup").ok();
    repo.db.sql(&[create(kind, 3), retire(kind, 1), "INSERT INTO events VALUES (3);".to_owned()].concat());
    on(&repo, "verify").ok();
    on(&repo, "repair").ok().never_says("1_events");

    add_stamped(&repo, kind);
    on(&repo, "deploy --no-backup --destructive-force").ok().never_says("stamp");
    assert_eq!(
        (years(&repo), repo.db.sql("SELECT count(*) FROM events WHERE note IS NULL;")),
        (vec![3, 5], "1".into())
    );

    repo.db.sql(&[create(kind, 6), retire(kind, 3)].concat());
    if kind == Kind::Postgres {
        // The ledger has y1 as it was before the column was added.
        repo.db.sql(&format!("{} ALTER TABLE events DETACH PARTITION y5;", create(kind, 1)));
    }
    on(&repo, "verify").ok();
    repo.db.sql("ALTER TABLE events ADD COLUMN stray INTEGER;");
    on(&repo, "verify").exits(4).says("stray");
}

fn an_undo_takes_back_only_the_partitions_of_its_migration(kind: Kind) {
    let Some(repo) = project(kind) else { return };
    repo.migration("2_note", ADD_NOTE, "");
    repo.migration("3_more", &create(kind, 3), "");
    repo.init();
    repo.db.sql(&[create(kind, 4), retire(kind, 1), "INSERT INTO events (year) VALUES (2), (4);".to_owned()].concat());
    repo.instep(&["step", "--down"]).ok();
    assert_eq!(years(&repo), [2, 4]);
    if kind == Kind::Postgres {
        repo.instep(&["step", "--down"]).exits(4).says("partitions that it does not know: y4");
        repo.db.sql("ALTER TABLE events DETACH PARTITION y4; ALTER TABLE y4 RENAME TO archive;");
    }
    repo.instep(&["step", "--down"]).ok();
    assert!(!repo.db.has_column("events", "note"));
    assert_eq!(years(&repo), if kind == Kind::Postgres { &[2][..] } else { &[2, 4] });
    assert_eq!(repo.db.sql("SELECT count(*) FROM events;"), kind.pick(["", "1", "2"]));
}

fn capture_records_a_partition_that_was_made_by_hand(kind: Kind) {
    let Some(repo) = project(kind) else { return };
    repo.init();
    repo.db.sql(&create(kind, 3));
    repo.instep(&["capture", "third"]).ok();
    repo.assert_in_step();
}

fn a_change_to_hash_partitions_is_drift(kind: Kind) {
    let table = "CREATE TABLE spread (id INTEGER) PARTITION BY HASH (id)";
    let (up, by_hand) = match kind {
        Kind::Sqlite => return,
        Kind::Postgres => (
            format!("{table}; CREATE TABLE whole PARTITION OF spread FOR VALUES WITH (MODULUS 1, REMAINDER 0);"),
            "DROP TABLE whole;",
        ),
        Kind::Mariadb => (format!("{table} PARTITIONS 3;"), "ALTER TABLE spread COALESCE PARTITION 1;"),
    };
    let repo = Repo::new(kind);
    repo.migration("1_spread", &up, "");
    on(&repo, "deploy --no-backup").ok();
    repo.db.sql(by_hand);
    on(&repo, "verify").exits(4);
}

#[test]
fn a_schema_that_a_job_makes_for_its_partitions_is_no_drift() {
    let Some(repo) = Kind::Postgres.available().then(|| project(Kind::Postgres)).flatten() else { return };
    on(&repo, "deploy --no-backup").ok();
    repo.db.sql("CREATE SCHEMA parts; CREATE TABLE parts.y3 PARTITION OF events FOR VALUES FROM (3) TO (4);");
    on(&repo, "verify").ok();
    repo.db.sql("CREATE TABLE parts.other (n integer);");
    on(&repo, "verify").exits(4).says("parts.other");
}
