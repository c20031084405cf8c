//! `save` makes the directory match the database, and loses nothing.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::{Kind, Repo};

const USERS: &str = "CREATE TABLE users (id integer);\n";
const NOTES: &str = "CREATE TABLE notes (id integer);\n";

fn with_users() -> Repo {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "DROP TABLE users;\n");
    repo.commit("Users");
    repo.init();
    repo
}

fn every_layout_comes_back_byte_for_byte(kind: Kind) {
    let repo = Repo::new(kind);
    let utf16 = "\u{feff}-- é\r\nCREATE TABLE a (id integer);\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let files: [(&str, Vec<u8>); 7] = [
        ("1_wide name.up.sql", utf16.collect()),
        ("1_wide name.down.sql", Vec::new()),
        ("2_folder/up.sql", "CREATE TABLE b (id integer);  \n\n".into()),
        ("2_folder/down.sql", "DROP TABLE b;".into()),
        ("2_folder/metadata.toml", "run_in_transaction = false\n".into()),
        ("3_sections.sql", "-- migrate:up\nCREATE TABLE c (id integer);\n-- migrate:down\nDROP TABLE c;\n".into()),
        ("4_json.json", r#"{"operations": [ {"op": "sql", "up": "CREATE TABLE d (id integer)"} ]}"#.into()),
    ];
    for (name, bytes) in &files {
        repo.write(&format!("migrations/{name}"), bytes);
    }
    repo.init();
    repo.remove("migrations");
    repo.instep(&["save"]).ok().says("created  migrations/2_folder/up.sql");
    for (name, bytes) in &files {
        assert_eq!(&fs::read(repo.path("migrations").join(name)).unwrap(), bytes, "{name}");
    }
    assert_eq!(repo.instep(&["save", "--json"]).ok().json()["files"], serde_json::json!([]));
}
on_every_engine!(every_layout_comes_back_byte_for_byte);

#[test]
fn what_is_not_active_is_deleted_and_other_files_stay() {
    let repo = with_users();
    repo.write("migrations/2_notes/up.sql", NOTES);
    repo.write("migrations/README.md", "Not a migration");
    repo.commit("Notes");
    repo.instep(&["step", "--down"]).ok();
    repo.instep(&["save"]).ok().says("deleted  migrations/2_notes/up.sql");
    assert!(!repo.path("migrations/2_notes").exists());
    assert_eq!(repo.git(&["status", "--porcelain"]).stdout, " D migrations/2_notes/up.sql\n");
}

#[test]
fn only_force_loses_what_git_does_not_hold() {
    let repo = with_users();
    repo.write("migrations/1_users.up.sql", "-- an edit\n");
    repo.remove("migrations/1_users.down.sql");
    repo.write("migrations/2_notes.sql", NOTES);
    repo.instep(&["save"]).exits(1).says("1_users.up.sql").says("2_notes.sql").says("--force");
    assert!(!repo.path("migrations/1_users.down.sql").exists(), "a refusal changes nothing");

    repo.git(&["add", "migrations/2_notes.sql"]);
    repo.git(&["update-index", "--assume-unchanged", "migrations/1_users.up.sql"]);
    repo.instep(&["save"]).exits(1).says("1_users.up.sql").never_says("2_notes.sql");
    repo.instep(&["save", "--force"]).ok().says("replaced migrations/1_users.up.sql");
    assert_eq!(repo.read("migrations/1_users.up.sql"), USERS);
    assert!(!repo.path("migrations/2_notes.sql").exists());
}

#[test]
fn a_file_whose_line_ends_git_converts_can_be_restored() {
    let repo = with_users();
    repo.git(&["config", "core.autocrlf", "true"]);
    repo.write("migrations/2_notes.sql", NOTES.replace('\n', "\r\n"));
    repo.git(&["add", "-A"]);
    repo.instep(&["save"]).ok().says("deleted");
}

#[test]
fn outside_a_repository_nothing_can_be_restored() {
    let repo = with_users();
    repo.remove(".git");
    repo.write("migrations/2_notes.sql", NOTES);
    repo.instep(&["save", "--database-url", repo.db.url()]).exits(1).says("2_notes.sql");
}

#[test]
fn an_unreadable_file_is_replaced() {
    let repo = with_users();
    repo.write("migrations/1_users.up.sql", b"caf\xe9");
    repo.instep(&["save", "--force"]).ok();
    repo.git(&["status", "--porcelain"]).silent();
}

#[test]
fn a_database_that_was_never_loaded_does_not_empty_the_directory() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    repo.commit("Users");
    repo.instep(&["save", "--force", "--database-url", repo.db.url()]).exits(1);
    assert_eq!(repo.read("migrations/1_users.up.sql"), USERS);
}

#[test]
fn files_under_an_active_baseline_stay() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("migrations/V1__users.sql", USERS);
    repo.write("migrations/B1__start.sql", USERS);
    repo.init().says("B1__start");
    repo.remove("migrations/B1__start.sql");
    repo.write("migrations/V2__notes.sql", NOTES);
    repo.instep(&["save", "--force"]).ok();
    let exists =
        ["B1__start", "V1__users", "V2__notes"].map(|name| repo.path(&format!("migrations/{name}.sql")).exists());
    assert_eq!(exists, [true, true, false]);
}

#[test]
fn nothing_is_written_through_a_link_out_of_the_directory() {
    let repo = with_users();
    repo.write("migrations/2_notes/up.sql", NOTES);
    repo.instep(&["load"]).ok();
    repo.remove("migrations/2_notes");
    fs::create_dir(repo.home.join("outside")).unwrap();
    symlink(repo.home.join("outside"), repo.path("migrations/2_notes")).unwrap();
    repo.instep(&["save", "--force"]).exits(1).says("outside");
    assert!(!repo.home.join("outside/up.sql").exists());
}

#[test]
fn the_schema_file_is_kept_up_to_date_and_never_replaces_a_handwritten_one() {
    let repo = with_users();
    repo.write("instep.toml", "schema_file = 'db/schema.sql'");
    repo.write("db/schema.sql", "-- my own notes");
    repo.instep(&["save"]).exits(1).says("db/schema.sql");
    repo.remove("db");
    repo.instep(&["save"]).ok();
    repo.write("migrations/2_notes.sql", NOTES);
    repo.instep(&["load"]).ok();
    repo.instep(&["save"]).ok().says("replaced db/schema.sql");
    let schema = repo.read("db/schema.sql");
    assert!(schema.contains("users") && schema.contains("notes") && !schema.contains("_instep"), "{schema}");
}

fn the_schema_file_loads_under_the_engines_own_client(kind: Kind) {
    let base = "CREATE TABLE roles (id $id, name VARCHAR(9)); INSERT INTO roles (name) VALUES ('it''s');
        CREATE TABLE a (id $id, role INT, FOREIGN KEY (role) REFERENCES roles (id));
        CREATE VIEW inner_view AS SELECT id FROM a; CREATE VIEW a_view AS SELECT id FROM inner_view;";
    let repo = Repo::new(kind);
    repo.write("instep.toml", "schema_file = 'schema.sql'\nconstants = ['roles']");
    repo.migration("1_base", &kind.spell(base), "");
    repo.commit("Base");
    repo.init();
    repo.instep(&["save"]).ok();
    let (text, fresh) = (repo.read("schema.sql"), crate::support::Db::new(kind));
    fresh.sql(&text);
    assert_eq!([fresh.dump(), fresh.rows("* FROM roles")], [repo.db.dump(), "1|it's".to_owned()]);
    assert!(text.contains("-- table roles, version 1\nCREATE TABLE"), "{text}");
}
on_every_engine!(the_schema_file_loads_under_the_engines_own_client);
