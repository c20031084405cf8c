//! The hooks, driven by real git.

mod install;
mod operations;
mod safety;

use crate::support::{Kind, Repo, Run};

/// A repository after `init`, with the table `base` on main.
fn started(kind: Kind) -> Repo {
    start(Repo::new(kind))
}

fn start(repo: Repo) -> Repo {
    add(&repo, "base");
    repo.init();
    repo
}

/// Writes the migration that creates a table.
fn write_table(repo: &Repo, table: &str) {
    repo.migration(
        &format!("1_{table}"),
        &format!("CREATE TABLE {table} (id integer);\n"),
        &format!("DROP TABLE {table};\n"),
    );
}

/// Commits the migration that creates a table.
fn add(repo: &Repo, table: &str) -> Run {
    write_table(repo, table);
    repo.commit(table)
}

/// Commits a change that is no migration.
fn edit(repo: &Repo, text: &str) -> Run {
    repo.write("notes.txt", text);
    repo.commit(text)
}

/// Makes a branch from main with a commit for each table, and comes back.
fn branch(repo: &Repo, name: &str, tables: &[&str]) {
    repo.git(&["switch", "-qc", name, "main"]);
    for table in tables {
        add(repo, table);
    }
    repo.git(&["switch", "-q", "main"]);
}

/// The user's tables in a SQLite database.
fn tables(repo: &Repo) -> String {
    repo.db
        .sql("SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB '[a-z]*' ORDER BY 1;")
        .replace('\n', " ")
}

/// Asserts how many times a git command had instep speak, and which tables it left.
#[track_caller]
fn assert_synced(repo: &Repo, run: &Run, times: usize, wanted: &str) {
    let found = run.output().matches("instep: ").count();
    assert_eq!((found, tables(repo).as_str()), (times, wanted), "{run}");
}

/// Runs git, which has to succeed and to sync exactly once.
#[track_caller]
fn syncs(repo: &Repo, args: &[&str], wanted: &str) {
    assert_synced(repo, &repo.git(args), 1, wanted);
}
