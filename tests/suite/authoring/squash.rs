//! A squash is its originals, for a database at any point among them and on either side of it.

use super::{audit_trigger, file, files, on, serial, versions};
use crate::support::{Db, Kind, Repo};

const ROWS: &str = "SELECT id, name, note FROM roles ORDER BY id; SELECT count(*) FROM audit;";

/// Four migrations, with the branch `early` after two of them and `before` after all.
fn history(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    let odd = if kind == Kind::Mariadb { "'a\\\\b;\n-- c'" } else { "'a\\b;\n-- c'" };
    let roles =
        format!("CREATE TABLE roles (id {}, name varchar(40)); CREATE TABLE audit (what varchar(9));", serial(kind));
    repo.migration("1_roles", &format!("{roles} {}", audit_trigger(kind)), "");
    let seeds = format!("INSERT INTO roles (name) VALUES ({odd}); INSERT INTO roles (name) VALUES ('gone');");
    repo.migration("2_seeds", &format!("{seeds} DELETE FROM roles WHERE name = 'gone';"), "");
    repo.commit("Roles");
    repo.git(&["branch", "early"]);
    repo.migration("3_note", "ALTER TABLE roles ADD COLUMN note varchar(9); UPDATE roles SET note = 'old';", "");
    repo.migration(
        "4_tags",
        "CREATE TABLE tags (name varchar(9)); INSERT INTO tags VALUES ('seed');",
        "DROP TABLE tags;",
    );
    repo.commit("Tags");
    repo.git(&["branch", "before"]);
    repo
}

fn every_database_finds_its_way(kind: Kind) {
    let repo = history(kind);
    let (partway, fresh) = (Db::new(kind), Db::new(kind));
    repo.git(&["switch", "-q", "early"]);
    on(&repo, &partway, &["load"]).ok();
    repo.git(&["switch", "-q", "main"]);
    repo.init();
    let expected = (repo.db.dump(), repo.db.sql(ROWS), versions(&repo, &repo.db));
    let state = |db: &Db| (db.dump(), db.sql(ROWS), versions(&repo, db));

    repo.instep(&["squash", "base"]).ok().says("4_base replaces 4 migrations, with 6 seed rows");
    assert_eq!(files(&repo), ["4_base.down.sql", "4_base.replaced.json", "4_base.up.sql"]);
    assert_eq!(repo.instep(&["ls", "--json"]).ok().json().as_array().unwrap().len(), 1);
    assert_eq!(state(&repo.db), expected);
    repo.commit("Squash");

    fresh.sql(&file(&repo, ".up.sql"));
    assert_eq!((fresh.dump(), fresh.sql(ROWS)), (expected.0.clone(), expected.1.clone()), "under its own client");
    fresh.recreate();
    on(&repo, &fresh, &["load"]).ok().says("+ 4_base");
    assert_eq!(state(&fresh), expected);
    assert_eq!(fresh.sql("INSERT INTO roles (name) VALUES ('next'); SELECT max(id) FROM roles;"), "3");

    on(&repo, &partway, &["verify"]).exits(3).says("4_base").never_says("1_roles");
    on(&repo, &partway, &["load"]).ok().says("+ 3_note").says("recorded in place of 4").never_says("+ 4_base");
    assert_eq!(state(&partway), expected);

    repo.git(&["switch", "-q", "before"]).never_says("  - ").never_says("  + ");
    for protected in [&fresh, &partway] {
        on(&repo, protected, &["verify"]).ok();
        on(&repo, protected, &["load"]).ok().never_says("  - ").never_says("  + ");
    }
    assert_eq!(on(&repo, &fresh, &["save", "--json"]).ok().json()["files"], serde_json::json!([]));
    repo.git(&["switch", "-q", "main"]).never_says("  - ").never_says("  + ");
    on(&repo, &partway, &["verify"]).ok();
    assert_eq!(on(&repo, &partway, &["save", "--json"]).ok().json()["files"], serde_json::json!([]));

    // A dev database that took the shortcut undoes only what the older branch lacks.
    repo.db.recreate();
    repo.instep(&["load"]).ok().says("+ 4_base");
    repo.db.sql("INSERT INTO tags VALUES ('mine');");
    repo.git(&["switch", "-q", "early"]).says("- 4_tags").says("- 3_note").never_says("- 2_seeds");
    on(&repo, &fresh, &["load"]).exits(1).says("3_note, 4_tags");
    repo.git(&["switch", "-q", "main"]);
    assert_eq!(repo.db.sql("SELECT name FROM tags ORDER BY name;"), "mine\nseed");
    assert_eq!(state(&repo.db), expected);
}
on_every_engine!(every_database_finds_its_way);

#[test]
fn a_squash_of_a_squash_keeps_every_way_open() {
    let repo = history(Kind::Sqlite);
    let (oldest, middle) = (Db::new(Kind::Sqlite), Db::new(Kind::Sqlite));
    on(&repo, &oldest, &["step", "--up"]).ok();
    repo.init();
    let expected = versions(&repo, &repo.db);
    repo.instep(&["squash", "first", "--to", "seeds"]).ok().says("2_first replaces 2");
    on(&repo, &middle, &["step", "--up"]).ok().says("+ 2_first");
    repo.instep(&["squash", "second"]).ok().says("4_second replaces 3");
    for db in [&oldest, &middle, &Db::new(Kind::Sqlite)] {
        on(&repo, db, &["load"]).ok();
        assert_eq!(
            (db.dump(), db.sql(ROWS), versions(&repo, db)),
            (repo.db.dump(), repo.db.sql(ROWS), expected.clone())
        );
    }

    // A branch from before the squash is merged, with a name that sorts before it.
    repo.migration("3_late", "-- instep: after 1_roles\nALTER TABLE audit ADD COLUMN late integer;", "");
    repo.instep(&["load"]).ok().says("+ 3_late").never_says("  - ");
    repo.assert_in_step();

    repo.db.sql("INSERT INTO tags VALUES ('mine');");
    repo.instep(&["step", "--down"]).ok();
    repo.instep(&["step", "--down"]).ok();
    assert_eq!(repo.db.dump(), "");
    repo.instep(&["step", "--up"]).ok();
    assert_eq!(repo.db.sql("SELECT name FROM tags ORDER BY name;"), "mine\nseed");
}

#[test]
fn a_history_that_does_not_load_changes_no_file() {
    let repo = history(Kind::Sqlite);
    repo.migration("5_broken", "ALTER TABLE missing ADD COLUMN x integer;", "");
    let before = files(&repo);
    on(&repo, &repo.db, &["squash", "base"]).exits(1).says("5_broken");
    on(&repo, &repo.db, &["squash", "base", "--to", "nonsense"]).exits(1).says("no migration named");
    on(&repo, &repo.db, &["squash", "note", "--to", "3"]).exits(1).says("is taken");
    assert_eq!(files(&repo), before);
}

fn typed_operations_are_folded_and_stay_portable(kind: Kind) {
    let repo = Repo::new(Kind::Sqlite);
    let column = |name: &str, kind: &str| format!(r#"{{"name": "{name}", "type": "{kind}"}}"#);
    let (a, b) = (column("a", "MEDIUMINT"), column("b", "TINYTEXT"));
    let history = [
        format!(
            r#"{{"op": "create_table", "table": "t", "columns": [{a}]}}, {{"op": "create_table", "table": "gone", "columns": [{a}]}}"#
        ),
        format!(r#"{{"op": "add_column", "table": "t", "column": {b}}}"#),
        format!(r#"{{"op": "drop_table", "table": "gone", "columns": [{a}]}}"#),
    ];
    for (number, operations) in (1..).zip(history) {
        repo.write(&format!("migrations/{number}_step.json"), format!(r#"{{"operations": [{operations}]}}"#));
    }
    let (long, short) = (Db::new(kind), Db::new(kind));
    on(&repo, &long, &["load"]).ok();
    on(&repo, &repo.db, &["squash", "base"]).ok();
    assert_eq!(file(&repo, "base.json").matches("\"op\"").count(), 1);
    on(&repo, &short, &["load"]).ok();
    assert_eq!((short.dump(), versions(&repo, &short)), (long.dump(), versions(&repo, &long)));
}
on_every_engine!(typed_operations_are_folded_and_stay_portable);

#[test]
fn a_database_that_another_tool_left_part_way_is_adopted() {
    let repo = history(Kind::Sqlite);
    repo.git(&["switch", "-q", "early"]);
    on(&repo, &repo.db, &["init", "--companion", "sqlx"]).ok();
    repo.instep(&["bootstrap", "--forget"]).ok();
    repo.git(&["switch", "-q", "main"]);
    repo.instep(&["squash", "base"]).ok();
    repo.init().says("+ 3_note").says("recorded in place of 4");
    assert_eq!(repo.db.sql("SELECT version, description FROM _sqlx_migrations;"), "4|base");
}
