//! instep beside the real husky, lefthook and pre-commit.

use crate::support::{Kind, Repo, Run, has_tool};

/// A repository whose branch `side` has the table `tags`.
fn with_side_branch() -> Repo {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", "CREATE TABLE users (id integer);", "");
    repo.commit("Users");
    repo.git(&["switch", "-qc", "side"]);
    repo.migration("2_tags", "CREATE TABLE tags (id integer);", "");
    repo.commit("Tags");
    repo.git(&["switch", "-q", "main"]);
    repo
}

/// Commits what is in the worktree to both branches.
fn share(repo: &Repo) {
    repo.commit("Hooks");
    repo.git(&["rebase", "-q", "main", "side"]);
    repo.git(&["switch", "-q", "main"]);
}

fn run(repo: &Repo, program: &str, args: &[&str]) -> Run {
    Run::of(repo.command(program).args(args)).ok()
}

/// Switches there and back. The manager's own hook has to run once, and so has instep.
#[track_caller]
fn assert_both_run(repo: &Repo) {
    let run = repo.git(&["switch", "side"]);
    let times = |text| run.output().matches(text).count();
    assert_eq!((times("their hook ran"), times("+ 2_tags")), (1, 1), "{run}");
    repo.git(&["switch", "main"]).says("- 2_tags");
    repo.git(&["status", "--porcelain"]).silent();
}

#[track_caller]
fn assert_uninstalls(repo: &Repo) {
    repo.instep(&["hooks", "uninstall"]).ok();
    repo.git(&["switch", "side"]).says("their hook ran").never_says("2_tags");
    repo.git(&["status", "--porcelain", "--ignored"]).never_says("lefthook-local").never_says(".husky/post");
}

#[test]
fn husky() {
    if !has_tool("husky") {
        return;
    }
    let repo = with_side_branch();
    repo.write(".husky/post-checkout", "echo their hook ran\n");
    share(&repo);
    // In a fresh clone, `npm install` may come second.
    repo.init();
    run(&repo, "husky", &[]);
    repo.migration("3_notes", "CREATE TABLE notes (id integer);", "");
    repo.commit("Notes").says("+ 3_notes");
    repo.instep(&["hooks", "status"]).ok().says("husky has taken its place");
    repo.instep(&["status"]).ok().says("instep hooks install");

    let line = "instep hook post-checkout \"$@\" || true";
    repo.instep(&["hooks", "install"]).ok().says(".husky/post-checkout").says(line);
    assert_both_run(&repo);
    run(&repo, "husky", &[]);
    repo.instep(&["hooks", "install"]).ok();
    assert_both_run(&repo);
    assert_uninstalls(&repo);

    // husky writes its hook again, so the copy that instep had set aside is of no more use.
    let displaced = repo.path(".husky/_.before-instep");
    for (action, script) in [("uninstall", "echo their hook ran"), ("install", line)] {
        repo.instep(&["hooks", "install"]).ok();
        assert!(displaced.exists());
        run(&repo, "husky", &[]);
        repo.write(".husky/post-checkout", format!("{script}\n"));
        repo.instep(&["hooks", action]).ok().never_says(line);
        assert!(!displaced.exists(), "after {action}");
    }
}

#[test]
fn lefthook() {
    if !has_tool("lefthook") {
        return;
    }
    for is_installed_first in [true, false] {
        let repo = with_side_branch();
        repo.write("lefthook.yml", "post-checkout:\n  commands:\n    theirs:\n      run: echo their hook ran\n");
        share(&repo);
        if is_installed_first {
            run(&repo, "lefthook", &["install"]);
        }
        repo.init();
        run(&repo, "lefthook", &["install"]);
        repo.instep(&["hooks", "status"]).ok().says("called by lefthook");
        assert_both_run(&repo);
        assert_uninstalls(&repo);
        if is_installed_first {
            // The user's own local file is not changed.
            repo.write("lefthook-local.yml", "colors: false\n");
            repo.instep(&["hooks", "install"]).ok().says("run: 'instep hook post-checkout {0}'");
            repo.git(&["switch", "--detach", "side"]).says("their hook ran").says("+ 2_tags");
            assert_eq!(repo.read("lefthook-local.yml"), "colors: false\n");
        }
    }
}

const INSTALL: [&str; 3] = ["install", "--hook-type", "post-checkout"];

#[test]
fn pre_commit() {
    if !has_tool("pre-commit") {
        return;
    }
    let repo = with_side_branch();
    let hook = "{id: a, name: a, entry: echo their hook ran, language: system, always_run: true, verbose: true}";
    repo.write(".pre-commit-config.yaml", format!("repos:\n- repo: local\n  hooks:\n  - {hook}\n"));
    share(&repo);
    run(&repo, "pre-commit", &INSTALL);
    repo.init();
    run(&repo, "pre-commit", &INSTALL);
    assert_both_run(&repo);
    run(&repo, "pre-commit", &[&INSTALL[..], &["--overwrite"]].concat());
    repo.instep(&["hooks", "status"]).ok().says("pre-commit has taken its place");
    repo.instep(&["hooks", "install"]).ok();
    assert_uninstalls(&repo);
}

#[test]
fn a_conflict_is_refused_through_each_manager() {
    let job = "  commands:\n    a:\n      run: 'true'\n";
    let lefthook = format!("pre-commit:\n{job}pre-push:\n{job}");
    let managers: [(&str, &[&str], &str, &str); 3] = [
        ("husky", &[], ".husky/commit-msg", "true"),
        ("lefthook", &["install"], "lefthook.yml", &lefthook),
        ("pre-commit", &["install", "-t", "pre-commit", "-t", "pre-push"], ".pre-commit-config.yaml", "repos: []"),
    ];
    for (program, install, file, config) in managers.into_iter().filter(|(program, ..)| has_tool(program)) {
        let repo = Repo::new(Kind::Sqlite);
        repo.write(file, config);
        repo.migration("1_users", "CREATE TABLE users (id integer);", "");
        repo.commit("Users");
        repo.migration("2_email", "ALTER TABLE users ADD email text;", "");
        repo.commit("Email");
        repo.git(&["clone", "-q", "--bare", ".", "../origin"]);
        repo.git(&["remote", "add", "origin", "../origin"]);
        repo.git(&["fetch", "-q", "origin"]);
        repo.git(&["switch", "-qc", "side", "HEAD~"]);
        run(&repo, program, install);
        repo.init();
        repo.instep(&["hooks", "status"]).ok().says(&format!("pre-push               called by {program}"));

        repo.migration("3_email", "ALTER TABLE users ADD email integer;", "");
        repo.git(&["add", "-A"]);
        repo.try_git(&["commit", "-m", "Another email"]).exits(1).says("2_email");
        repo.commit("Another email");
        repo.try_git(&["push", "origin", "side"]).exits(1).says("2_email");
    }
}

#[test]
fn the_hooks_that_pre_commit_can_fetch() {
    if !has_tool("pre-commit") {
        return;
    }
    let source = Repo::new(Kind::Sqlite);
    source.write(".pre-commit-hooks.yaml", include_str!("../../../.pre-commit-hooks.yaml"));
    source.commit("Hooks");
    let (from, rev) = (source.root.display(), source.git(&["rev-parse", "HEAD"]).stdout);
    let repo = with_side_branch();
    repo.write(
        ".pre-commit-config.yaml",
        format!("repos:\n- repo: {from}\n  rev: {rev}  hooks: [id: instep-post-checkout]\n"),
    );
    share(&repo);
    run(&repo, "pre-commit", &INSTALL);
    repo.init();
    assert!(!repo.path(".git/hooks/post-checkout.legacy").exists());

    let bin = std::path::Path::new(env!("CARGO_BIN_EXE_instep")).parent().unwrap();
    let path = format!("{}:{}", bin.display(), std::env::var("PATH").unwrap());
    Run::of(repo.command("git").env("PATH", path).args(["switch", "side"])).ok().says("+ 2_tags");
}
