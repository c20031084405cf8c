//! Tables that are versioned in code.

use instep::{Connection, Dialect, ErrorKind, Instep, Model, ProblemKind, Upgrader};

use super::{app, problems, with_files};
use crate::support::{Kind, Repo};

const USERS: &str = "CREATE TABLE users (id int PRIMARY KEY, name varchar(20))";

fn sql(table: &str, from: u32, to: u32, text: &'static str) -> Upgrader {
    Upgrader::new(table, from, to, move |db| db.execute(text))
}

fn users(instep: Instep, version: u32) -> Instep {
    instep.model(Model::new("users", version)).upgrader(sql("users", 0, 1, USERS))
}

fn shout(db: &mut Connection<'_>) -> instep::Result<()> {
    db.execute("ALTER TABLE users RENAME COLUMN name TO loud")?;
    for row in db.query("SELECT id, loud FROM users", &[])? {
        let loud = row[1].as_str().unwrap().to_uppercase();
        db.query("UPDATE users SET loud = ? WHERE id = ?", &[loud.into(), row[0].clone()])?;
    }
    Ok(())
}

on_every_engine!(upgraders_run_in_order_and_are_rolled_back_where_they_can_be);

fn upgraders_run_in_order_and_are_rolled_back_where_they_can_be(kind: Kind) {
    let repo = Repo::new(kind);
    let posts = "CREATE TABLE posts (id int PRIMARY KEY, by_id int, FOREIGN KEY (by_id) REFERENCES users (id))";
    let base = app(&repo)
        .model(Model::new("posts", 5))
        .upgrader(sql("posts", 0, 1, "not this way"))
        .upgrader(sql("posts", 1, 5, "not this way"))
        .upgrader(sql("posts", 0, 5, posts).after("users", 1));
    assert_eq!(users(base.clone(), 1).deploy().unwrap().applied, ["users 0 -> 1", "posts 0 -> 5"]);
    repo.db.sql("INSERT INTO users VALUES (1, 'o''hara'), (2, 'b?'); INSERT INTO posts VALUES (1, 1);");
    let (schema, rows) = (repo.db.dump(), repo.db.sql("SELECT * FROM users ORDER BY id;"));

    let third = users(base.clone(), 3).upgrader(Upgrader::new("users", 1, 2, shout));
    assert!(third.deploy().unwrap_err().message().contains("no upgraders lead users from version 1 to version 3"));
    let failing = [
        sql("users", 2, 3, "DELETE FROM users WHERE id = 2; CREATE TABLE half (id int); DROP TABLE nothing"),
        Upgrader::new("users", 2, 3, |db| db.execute("ALTER TABLE users DROP COLUMN loud").map(|()| panic!("oops"))),
    ];
    for upgrader in failing.into_iter().filter(|_| kind != Kind::Mariadb) {
        let error = third.clone().upgrader(upgrader).deploy().unwrap_err();
        assert!(error.message().starts_with("upgrader users 2 -> 3: "), "{error}");
        assert_eq!((&repo.db.dump(), &repo.db.sql("SELECT * FROM users ORDER BY id;")), (&schema, &rows));
    }
    assert_eq!(problems(&users(base.clone(), 1)), []);

    let third = third.upgrader(sql("users", 2, 3, "CREATE INDEX users_loud ON users (loud)"));
    let racers = std::thread::scope(|scope| [(); 2].map(|()| scope.spawn(|| third.deploy())).map(|it| it.join()));
    assert_eq!(racers.map(|it| it.unwrap().unwrap().applied).concat(), ["users 1 -> 2", "users 2 -> 3"]);
    assert_eq!(repo.db.sql("SELECT loud FROM users ORDER BY id;"), "O'HARA\nB?");
    assert_eq!(problems(&users(base.clone(), 1)), [(ProblemKind::Ahead, "users".to_owned())]);
    assert!(users(base, 1).deploy().unwrap_err().to_string().contains("never downgrades"));

    let on = |args: &[&str]| repo.instep(&[args, &["--database-url", repo.db.url()]].concat());
    on(&["log"]).ok().says("posts 0 -> 5").says(kind.pick(["backed out", "backed out", "users 2 -> 3"]));
    repo.migration("1_notes", "CREATE TABLE notes (id int);", "");
    on(&["load"]).ok();
    repo.migration("2_meddle", "ALTER TABLE users ADD x int;", "");
    on(&["load"]).exits(1).says("versions in code").says("as it was");
    repo.remove("migrations/2_meddle.up.sql");
    on(&["verify", "--expect", "users=3", "--expect", "posts=5"]).ok();
}

#[test]
fn a_dump_is_compared_and_tells_a_version() {
    let repo = Repo::new(Kind::Sqlite);
    users(app(&repo), 1).deploy().unwrap();
    let dump = repo.instep(&["schema", "users", "--database-url", repo.db.url()]).ok().stdout;

    // The table is missing, so it is at version 0, and the dump that was recorded here is the expected one.
    repo.db.sql("DROP TABLE users;");
    let wrong = sql("users", 0, 1, "CREATE TABLE users (id int PRIMARY KEY)");
    let error = app(&repo).model(Model::new("users", 1)).upgrader(wrong.clone()).deploy().unwrap_err();
    assert!(error.to_string().contains("not as expected at version 1") && !repo.db.has_table("users"), "{error}");

    repo.db.recreate();
    let known = |version| app(&repo).model(Model::new("users", version).dump(1, Dialect::Sqlite, &dump));
    assert_eq!(known(1).upgrader(wrong).deploy().unwrap_err().kind(), ErrorKind::Refused);
    repo.db.sql(USERS);
    assert!(users(app(&repo), 1).deploy().unwrap_err().message().contains("does not know its version"));
    assert_eq!(known(2).upgrader(Upgrader::new("users", 1, 2, shout)).deploy().unwrap().applied, ["users 1 -> 2"]);
}

#[test]
fn models_and_migrations_keep_to_their_own_tables() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_orgs", "CREATE TABLE orgs (id int PRIMARY KEY);", "");
    repo.init();
    let one = |upgrader| with_files(&repo).model(Model::new("users", 1)).upgrader(upgrader).deploy();
    let meddling = sql("users", 0, 1, "CREATE TABLE users (id int); ALTER TABLE orgs ADD x int");
    assert!(one(meddling).unwrap_err().message().contains("belongs to the migrations"));
    assert!(one(sql("users", 0, 1, "COMMIT")).unwrap_err().message().contains("cannot begin or end a transaction"));
    let claiming = with_files(&repo).model(Model::new("orgs", 1)).deploy();
    assert!(claiming.unwrap_err().message().contains("cannot be a model"));

    one(sql("users", 0, 1, USERS).after("orgs", 1)).unwrap();
    repo.remove("migrations/1_orgs.up.sql");
    repo.instep(&["load"]).ok().says("- 1_orgs");
    assert!(repo.db.has_table("users"));
    repo.instep(&["verify", "--expect", "users=1"]).ok();
}

/// Only MariaDB has no transaction that a failure or a kill would roll back.
#[test]
fn an_upgrader_that_stops_half_way_waits_for_the_user() {
    const URL: &str = "INSTEP_TEST_DYING_URL";
    if let Ok(url) = std::env::var(URL) {
        let dying = Upgrader::new("users", 1, 2, |db| shout(db).map(|()| std::process::exit(9)));
        users(Instep::new(&url).unwrap().backup(false), 2).upgrader(dying).deploy().unwrap();
    } else if Kind::Mariadb.available() {
        let repo = Repo::new(Kind::Mariadb);
        let first = users(app(&repo), 1);
        first.deploy().unwrap();
        repo.db.sql("INSERT INTO users VALUES (1, 'ada');");
        let mut again = repo.command(std::env::current_exe().unwrap());
        crate::support::Run::of(
            again.arg("an_upgrader_that_stops_half_way_waits_for_the_user").env(URL, repo.db.url()),
        )
        .exits(9);
        for error in [first.deploy().unwrap_err(), first.repair().unwrap_err()] {
            assert!(
                error.kind() == ErrorKind::Crashed && error.to_string().contains("--falsify 'users 1 -> 2'"),
                "{error}"
            );
        }
        let falsify = |way, name| repo.instep(&["step", way, "--falsify", name, "--database-url", repo.db.url()]).ok();
        falsify("--up", "users 1 -> 2");
        let second = users(app(&repo), 2).upgrader(Upgrader::new("users", 1, 2, shout));
        assert_eq!((repo.db.sql("SELECT loud FROM users;").as_str(), problems(&second)), ("ADA", Vec::new()));

        let third = |text| users(app(&repo), 3).upgrader(sql("users", 2, 3, text)).deploy();
        assert!(third("DROP TABLE nothing").unwrap_err().to_string().contains("has changed nothing"));
        assert!(third("DELETE FROM users; DROP TABLE nothing").unwrap_err().to_string().contains("has run stay"));
        assert_eq!(third("DO 1").unwrap_err().kind(), ErrorKind::Crashed);
        falsify("--down", "users 2 -> 3");
        assert_eq!(
            (third("DO 1").unwrap().applied, repo.db.rows("count(*) FROM users")),
            (vec!["users 2 -> 3".into()], "0".into())
        );
    }
}

on_every_engine!(upgraders_run_beside_a_table_with_metadata);

fn upgraders_run_beside_a_table_with_metadata(kind: Kind) {
    for command in ["init", "deploy"] {
        let repo = Repo::new(kind);
        let create = r#"{"op": "create_table", "table": "tags", "display": "Tags",
            "columns": [{"name": "id", "type": "integer"}]}"#;
        repo.write("migrations/1_tags.json", format!(r#"{{"operations": [{create}]}}"#));
        repo.instep(&[command, "--database-url", repo.db.url()]).ok();
        let instep = users(with_files(&repo), 1);
        assert_eq!(instep.deploy().unwrap().applied, ["users 0 -> 1"], "after {command}");
        assert_eq!(problems(&instep), []);
        repo.instep(&["schema", "tags", "--database-url", repo.db.url()]).ok().says("Tags");
    }
}
