//! What a message tells the user to type has to work, and must not hand production to the hooks.

use std::path::Path;

use crate::support::hints::strange_flags;
use crate::support::{Kind, Repo};

#[test]
fn the_check_of_hints_finds_a_flag_that_its_command_lacks() {
    let hint = "add --allow-undo or --wait; or `instep update install --to`, `instep step --up` or `--down`, `git rm --cached`";
    let strange = ["`instep backup` has no --allow-undo", "`instep update install` has no --to"];
    assert_eq!(strange_flags(hint, Some(&["backup"])), strange);
}

fn strange_flags_under(folder: &Path) -> Vec<String> {
    let of_entry = |path: std::path::PathBuf| match std::fs::read_to_string(&path) {
        _ if path.is_dir() => strange_flags_under(&path),
        text => {
            let text = text.unwrap();
            let lines = text.lines().filter(|line| line.contains("instep ") && line.contains(" --"));
            // A subcommand that is filled in at run time is checked when a test meets it.
            let lines = lines.filter(|line| !line.contains("{action}"));
            let strings = lines.flat_map(|line| line.split('"'));
            strings.flat_map(|text| strange_flags(text, None)).map(|it| format!("{}: {it}", path.display())).collect()
        }
    };
    std::fs::read_dir(folder).unwrap().flat_map(|entry| of_entry(entry.unwrap().path())).collect()
}

#[test]
fn every_command_that_the_source_or_the_docs_spell_out_has_its_flags() {
    for folder in ["src", "docs"] {
        assert_eq!(strange_flags_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)), [""; 0]);
    }
}

#[test]
fn nothing_sends_the_user_of_a_named_database_to_init() {
    let repo = Repo::new(Kind::Sqlite);
    let says_no_init = |args: &[&str], says: &str| {
        repo.instep(&[args, &["--database-url", repo.db.url()]].concat()).says(says).never_says("instep init");
    };
    says_no_init(&["deploy", "--migration-dir", "nowhere"], "no migrations directory");
    says_no_init(&["bootstrap"], "nothing to record");
    says_no_init(&["save"], "nothing to save");
    repo.migration("1_users", "-- instep: genesis\nCREATE TABLE users (id integer);", "");
    says_no_init(&["status"], "instep deploy");
    says_no_init(&["verify"], "instep deploy");
    repo.db.sql("CREATE TABLE users (id integer);");
    says_no_init(&["deploy"], "instep bootstrap");
    repo.remove("migrations/1_users.up.sql");
    says_no_init(&["bootstrap"], "recorded");
    // The project's own file is a dev database in waiting.
    repo.instep(&["status"]).says("instep init");
}
