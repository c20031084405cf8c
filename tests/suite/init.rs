//! `init`, and how commands find their project and database.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::{Db, Kind, Repo, Run};

const USERS: &str = "CREATE TABLE users (id integer);";
const PIN: &str = ".git/instep/projects/@/pin.json";

fn run_in(repo: &Repo, folder: &str, args: &[&str]) -> Run {
    fs::create_dir_all(repo.path(folder)).unwrap();
    Run::of(repo.instep_command().current_dir(repo.path(folder)).args(args))
}

#[track_caller]
fn assert_untouched(repo: &Repo) {
    assert!(!repo.path(PIN).exists() && !repo.path(".git/hooks/post-checkout").exists());
}

fn init_creates_the_database_and_loads_the_shop(kind: Kind) {
    let repo = Repo::with(Db::missing(kind), &[]);
    Run::of(repo.command("cp").args(["-R", concat!(env!("CARGO_MANIFEST_DIR"), "/migrations"), "."])).ok();
    repo.commit("Add the shop");
    repo.init().says(&repo.db.name).says("create_orders");
    assert!(repo.db.has_column("orders", "status"));
    assert_eq!(repo.path(PIN).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    repo.git(&["status", "--porcelain"]).silent();

    repo.db.sql("INSERT INTO customers VALUES (1, 'Ada', 'ada@example.com');");
    repo.instep(&["init"]).ok().never_says("create_orders");
    assert_eq!(repo.db.sql("SELECT name FROM customers;"), "Ada");
    repo.assert_in_step();
}

fn init_changes_nothing_where_there_are_tables_and_no_ledger(kind: Kind) {
    let repo = Repo::new(kind);
    repo.db.sql(USERS);
    repo.remove("migrations");
    for flags in [&[][..], &["--dev"]] {
        repo.instep(&[&["init", "--database-url", repo.db.url()], flags].concat()).exits(1).says("hint:");
    }
    assert_untouched(&repo);
    assert!(!repo.path("migrations").exists());
    assert!(!repo.db.has_table("_instep_meta") && !repo.db.has_table("_instep.meta"));
}

fn a_protected_database_or_another_worktrees_needs_dev(kind: Kind) {
    let (repo, other) = (Repo::new(kind), Repo::new(Kind::Sqlite));
    for repo in [&repo, &other] {
        repo.migration("1_users", USERS, "");
    }
    repo.instep(&["load", "--database-url", repo.db.url()]).ok();
    for taker in [&repo, &other] {
        taker.instep(&["init", "--database-url", repo.db.url()]).exits(1).says("--dev");
        assert_untouched(taker);
        taker.instep(&["init", "--dev", "--database-url", repo.db.url()]).ok();
    }
}

on_every_engine!(
    init_creates_the_database_and_loads_the_shop,
    init_changes_nothing_where_there_are_tables_and_no_ledger,
    a_protected_database_or_another_worktrees_needs_dev,
);

#[test]
fn another_host_is_refused_from_the_url_alone() {
    let repo = Repo::new(Kind::Sqlite);
    // The address is a listener of this test's, spelled so that it does not count as loopback.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("postgres://me:secret@127.1:{}/app", listener.local_addr().unwrap().port());
    repo.instep(&["init", "--database-url", &url]).exits(1).says("init --dev").never_says("secret");
    assert!(listener.accept().is_err());
    assert_untouched(&repo);
}

#[test]
fn with_no_url_the_database_is_an_ignored_file_at_the_root() {
    let repo = Repo::new(Kind::Sqlite);
    repo.remove("migrations");
    repo.commit("No migrations yet");
    run_in(&repo, "src/deep", &["init"]).ok().says("dev.db");
    assert!(repo.path("dev.db").is_file() && repo.path("migrations").is_dir());
    repo.write("dev.db-wal", "");
    repo.git(&["status", "--porcelain"]).silent();
}

#[test]
fn the_url_is_the_first_of_flag_environment_pin_and_dotenv() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    let utf16 = "\u{feff}DATABASE_URL=sqlite:dotenv.db\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    repo.write(".env", utf16.collect::<Vec<u8>>());
    run_in(&repo, "src", &["load"]).ok();
    repo.init();
    repo.migration("2_more", "CREATE TABLE more (id integer);", "");
    repo.instep(&["load"]).ok();
    assert!(repo.db.has_table("more"));
    for args in [&["load"][..], &["load", "--database-url", "sqlite:flag.db"]] {
        Run::of(repo.instep_command().current_dir(repo.path("src")).env("DATABASE_URL", "sqlite:env.db").args(args))
            .ok();
    }
    assert_eq!(
        ["dotenv.db", "env.db", "src/flag.db", "dev.db"].map(|name| repo.path(name).exists()),
        [true, true, true, false]
    );
}

#[test]
fn a_directory_given_to_init_is_remembered_in_every_folder_and_by_hooks() {
    let repo = Repo::new(Kind::Sqlite);
    repo.remove("migrations");
    repo.write("db/migrations/1_users.sql", USERS);
    repo.instep(&["init", "--migration-dir", "db/migrations", "--database-url", repo.db.url()]).ok();
    repo.instep(&["init"]).ok();
    repo.write("db/migrations/2_more.sql", "CREATE TABLE more (id integer);");
    run_in(&repo, "db", &["load"]).ok();
    assert!(repo.db.has_table("more"));
    repo.write("db/migrations/3_last.sql", "CREATE TABLE last (id integer);");
    repo.commit("More").says("+ 3_last");
}

#[test]
fn a_mistyped_directory_undoes_nothing() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "DROP TABLE users;");
    repo.init();
    repo.instep(&["init", "--migration-dir", "migratoins"]).exits(1);
    repo.instep(&["load", "--migration-dir", "migratoins"]).exits(1);
    assert!(repo.db.has_table("users") && !repo.path("migratoins").exists());
}

#[test]
fn all_but_hooks_works_outside_a_repository() {
    let repo = Repo::new(Kind::Sqlite);
    repo.remove(".git");
    repo.init().says("not a git repository");
    repo.migration("1_users", USERS, "");
    run_in(&repo, "src", &["load"]).ok();
    assert!(repo.db.has_table("users"));
    repo.instep(&["hooks", "install"]).exits(1).says("git init");
    repo.git(&["init", "-q"]);
    repo.git(&["status", "--porcelain", "-uall"]).never_says(".instep");
}

#[test]
fn new_follows_the_directorys_layout_and_loads() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("migrations/V9__users.sql", USERS);
    repo.init();
    assert_eq!(repo.instep(&["new", "add", "reviews"]).ok().stdout, "migrations/V10__add_reviews.sql\n");
    let made = repo.instep(&["new", "../../escape", "--json"]).ok().json();
    assert_eq!(made["files"], serde_json::json!(["migrations/V11__escape.sql"]));
    repo.instep(&["load"]).ok().says("V11__escape");
}

#[test]
fn errors_have_their_exit_codes_and_json_and_never_a_password() {
    let repo = Repo::new(Kind::Sqlite);
    repo.instep(&["load", "postgres://me:secret@localhost/app"]).exits(2).never_says("secret");
    assert_eq!(repo.instep(&["nonsense", "--json"]).exits(2).json()["error"]["kind"], "usage");
    repo.write("instep.toml", "upstrem = 'main'");
    let error = repo.instep(&["init", "--json"]).exits(1).says("error: instep.toml").json();
    assert_eq!(error["error"]["hint"], "did you mean `upstream`?");
}

#[test]
fn a_closed_pipe_does_not_stop_a_command() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let status = repo.instep_command().args(["init", "--database-url", repo.db.url()]).stdout(writer).status().unwrap();
    assert!(status.success() && repo.db.has_table("users"));
}
