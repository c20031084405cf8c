//! Conflicts: the verdicts, the hooks that refuse them, and `resolve`.

mod history;
mod pairs;
mod resolve;
mod squash;

use std::path::Path;

use crate::support::{Db, Kind, Repo, Run};

const USERS: &str = "CREATE TABLE users (id int NOT NULL PRIMARY KEY, name varchar(50));";
const EMAIL: &str = "ALTER TABLE users ADD COLUMN email varchar(80);";
const PHONE: &str = "ALTER TABLE users ADD COLUMN phone varchar(20);";

/// On the branch `feature`, which forked before `main` got `3_email`.
fn forked(kind: Kind) -> Repo {
    let repo = Repo::new(kind);
    repo.migration("1_users", USERS, "");
    repo.commit("Users");
    repo.git(&["branch", "feature"]);
    repo.migration("3_email", EMAIL, "");
    repo.commit("Email");
    repo.git(&["switch", "-q", "feature"]);
    repo.init();
    repo
}

/// Commits everything through the hooks.
fn try_commit(repo: &Repo) -> Run {
    repo.git(&["add", "-A"]);
    repo.try_git(&["commit", "-qm", "Work"])
}

/// A clone with a database of its own and no hooks.
fn clone(repo: &Repo, source: &Path, options: &[&str]) -> Repo {
    let clone = Repo::with(Db::new(repo.db.kind), &[]);
    std::fs::remove_dir_all(&clone.root).unwrap();
    let url = format!("file://{}", source.display());
    repo.git(&[&["clone", "-q"], options, &[&url, clone.root.to_str().unwrap()]].concat());
    clone
}

/// The command lines that a report prints.
fn advice(report: &Run) -> Vec<String> {
    let text = report.output();
    let commands = text.lines().filter(|line| line.starts_with("  git ") || line.starts_with("  instep "));
    commands.map(str::to_owned).collect()
}

/// Gives a line to a shell that has instep on its path.
#[track_caller]
fn shell(repo: &Repo, line: &str) -> Run {
    let folder = Path::new(env!("CARGO_BIN_EXE_instep")).parent().unwrap();
    let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
    Run::of(repo.command("sh").env("PATH", path).args(["-c", line])).ok()
}

/// Runs the one command line that a report prints.
#[track_caller]
fn follow(repo: &Repo, report: &Run) -> Run {
    let [line] = &advice(report)[..] else { panic!("expected one command: {report}") };
    shell(repo, line)
}

fn names(repo: &Repo) -> String {
    repo.git(&["ls-files", "migrations/*.sql"]).stdout.replace("migrations/", "").replace(".up.sql\n", " ")
}
