//! A database for each worktree.

use crate::support::{Db, Kind, Repo, Run};

/// A branch `side` has a table more, whose row is on the shelf.
fn shop(repo: &Repo, db: &Db, init: &[&str]) {
    let id = match db.kind {
        Kind::Sqlite => "integer PRIMARY KEY AUTOINCREMENT",
        Kind::Postgres => "serial PRIMARY KEY",
        Kind::Mariadb => "integer AUTO_INCREMENT PRIMARY KEY",
    };
    let up = format!(
        "CREATE TABLE users (id {id}, name text);
         CREATE TABLE orders (user_id integer, FOREIGN KEY (user_id) REFERENCES users (id));
         CREATE VIEW names AS SELECT name FROM users;"
    );
    repo.migration("1_shop", &up, "");
    repo.commit("Shop");
    repo.instep(init).ok();
    repo.git(&["switch", "-qc", "side"]);
    repo.migration("2_tags", "CREATE TABLE tags (id integer PRIMARY KEY);", "");
    repo.commit("Tags");
    db.sql("INSERT INTO users (name) VALUES ('Ann'), ('Bo'); DELETE FROM users WHERE id = 2;");
    db.sql("INSERT INTO orders VALUES (1); INSERT INTO tags VALUES (7);");
    repo.git(&["switch", "-q", "main"]);
}

on_every_engine!(
    a_new_worktree_gets_a_copy_and_status_lists_it_when_it_is_gone,
    status_says_what_a_moved_worktree_needs
);

fn a_new_worktree_gets_a_copy_and_status_lists_it_when_it_is_gone(kind: Kind) {
    let repo = Repo::with(Db::missing(kind), &[]);
    let (main, copy) = (repo.db.sibling("_main"), repo.db.sibling("_my_side"));
    let template = main.url().replace("_main", "_{worktree}");
    shop(&repo, &main, &["init", "--companion", "sqlx", "--database-url", &template]);

    repo.git(&["worktree", "add", "../My-side", "side"]).says("copied").says("restored 1 row of tags");
    copy.sql("INSERT INTO users (name) VALUES ('Cy');");
    assert_eq!(copy.sql("SELECT id, name FROM users ORDER BY 1; SELECT * FROM orders, tags;"), "1|Ann\n3|Cy\n1|7");
    assert_eq!(copy.sql("SELECT count(*) FROM _sqlx_migrations;"), "2");
    assert!(!main.has_table("tags"));
    let there = |args: &[&str]| Run::of(repo.instep_command().current_dir(repo.home.join("My-side")).args(args));
    there(&["verify"]).ok();
    there(&["load", "--database-url", main.url()]).exits(1).says("another worktree");
    repo.git(&["-C", "../My-side", "switch", "--detach", "main"]).says("shelved 1 row of tags");
    assert_eq!(copy.dump(), main.dump());

    repo.instep(&["status"]).ok().never_says("gone");
    repo.git(&["worktree", "remove", "../My-side"]);
    let status = repo.instep(&["status", "--json"]).ok().json();
    let drop = status["orphans"][0]["drop"].as_str().unwrap();
    Run::with_input(repo.command("sh").args(["-c", drop]), "y\n").ok();
    assert!(!copy.exists() && main.exists());
    repo.instep(&["status"]).ok().never_says("gone");
}

fn status_says_what_a_moved_worktree_needs(kind: Kind) {
    let repo = Repo::with(Db::missing(kind), &[]);
    let (main, _copy) = (repo.db.sibling("_main"), repo.db.sibling("_old"));
    repo.migration("1_users", "CREATE TABLE users (id integer);", "");
    repo.commit("Users");
    repo.instep(&["init", "--database-url", &main.url().replace("_main", "_{worktree}")]).ok();
    repo.git(&["worktree", "add", "../old"]).says("copied");
    repo.git(&["worktree", "move", "../old", "../new"]);
    let there = |args: &[&str]| Run::of(repo.instep_command().current_dir(repo.home.join("new")).args(args)).ok();
    there(&["status"]).says("is marked for the worktree").says("run `instep init --dev`");
    repo.write("../new/migrations/2_tags.sql", "CREATE TABLE tags (id integer);");
    there(&["status"]).says("not in step: run `instep init --dev`");
    there(&["status", "--database-url", main.url()]).never_says("--dev");
    there(&["init", "--dev"]).says("+ 2_tags");
    there(&["status"]).says("(dev)").never_says("--dev");
}

#[test]
fn the_default_file_is_one_for_each_worktree() {
    for format in ["--object-format=sha1", "--object-format=sha256"] {
        let repo = Repo::with(Db::missing(Kind::Sqlite), &[format]);
        let db = Db::at(&repo.path("dev.db"));
        shop(&repo, &db, &["init"]);
        repo.git(&["worktree", "add", "../second", "side"]).says("restored 1 row of tags");
        repo.git(&["-C", "../second", "status", "--porcelain"]).silent();

        // One that was made with the hooks off gets its copy from `init`.
        Run::of(repo.command("git").env("INSTEP_SKIP", "1").args(["worktree", "add", "-d", "../third", "side"])).ok();
        Run::of(repo.instep_command().current_dir(repo.home.join("third")).arg("init")).ok().says("copied");
        assert_eq!(Db::at(&repo.home.join("third/dev.db")).sql("SELECT * FROM names, tags;"), "Ann|7");
    }
}

#[test]
fn a_sparse_partial_clone_is_adopted_synced_and_copied() {
    let repo = Repo::new(Kind::Sqlite);
    repo.write("elsewhere/notes.txt", "");
    repo.migration("1_users", "CREATE TABLE users (id integer);", "");
    repo.commit("Users");
    repo.git(&["switch", "-qc", "side"]);
    repo.migration("2_tags", "CREATE TABLE tags (id integer);", "");
    repo.commit("Tags");
    repo.git(&["config", "uploadpack.allowFilter", "true"]);
    let origin = format!("file://{}", repo.root.display());
    repo.git(&["clone", "-qb", "main", "--filter=blob:none", "--sparse", &origin, "../clone"]);
    repo.git(&["-C", "../clone", "sparse-checkout", "set", "--sparse-index", "migrations"]);

    // The second migration is applied, and the clone has yet to fetch its text.
    let db = Db::at(&repo.home.join("clone/dev.db"));
    db.sql("CREATE TABLE users (id integer); CREATE TABLE tags (id integer); INSERT INTO tags VALUES (1);");
    db.sql("CREATE TABLE schema_migrations (version, dirty); INSERT INTO schema_migrations VALUES (2, 0);");
    Run::of(repo.instep_command().current_dir(repo.home.join("clone")).arg("init")).ok().says("shelved 1 row of tags");
    repo.git(&["-C", "../clone", "worktree", "add", "../second", "side"]).says("restored 1 row of tags");
}
