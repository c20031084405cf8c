//! Plays docs/rename-column.md.

use std::path::Path;

use crate::support::{Kind, Repo, Run};

const PAGE: &str = include_str!("../../../docs/rename-column.md");

on_every_engine!(the_page_renames_a_column_without_losing_a_write);

/// A block with a title is a file, a `sql` block is the application at work, and in a `console`
/// block each line under a command is part of its output.
fn the_page_renames_a_column_without_losing_a_write(kind: Kind) {
    let repo = Repo::new(kind);
    let binaries = Path::new(env!("CARGO_BIN_EXE_instep")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    for block in PAGE.split("```").skip(1).step_by(2) {
        let (info, body) = block.split_once('\n').unwrap();
        match info.split_once(" title=") {
            Some((_, file)) => repo.write(file.trim_matches('"'), body),
            None if info == "sql" => drop(repo.db.sql(body)),
            None => {
                for step in body.split("$ ").skip(1) {
                    let (line, output) = step.split_once('\n').unwrap();
                    let mut shell = repo.command("sh");
                    let run = Run::of(shell.args(["-c", line]).env("PATH", &path).env("DATABASE_URL", repo.db.url()));
                    let run = run.exits(if line.ends_with("# exits 3") { 3 } else { 0 });
                    output.lines().flat_map(|line| line.split("...")).fold(run, |run, part| run.says(part.trim()));
                }
            }
        }
    }
    assert_eq!(repo.db.sql("SELECT full_name FROM users ORDER BY id;"), "Ada Lovelace\nGrace\nEdsger\nBarbara");
    assert!(!repo.db.has_column("users", "name"));
}
