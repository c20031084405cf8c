//! Installing beside other hooks, and finding the binary.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use super::{add, assert_synced, branch, start, started, syncs};
use crate::support::{Kind, Repo, Run};

const BINARY: &str = env!("CARGO_BIN_EXE_instep");

fn listing(repo: &Repo, folder: &str) -> String {
    Run::of(repo.command("ls").args(["-A", folder])).ok().stdout
}

/// Copies by another process: a file that this one holds open for writing cannot be run.
fn copy_binary(repo: &Repo, to: &Path) {
    fs::create_dir_all(to.parent().unwrap()).unwrap();
    Run::of(repo.command("cp").arg(BINARY).arg(to)).ok();
}

#[test]
fn an_existing_hook_keeps_its_name_neighbours_arguments_input_and_exit_code() {
    let repo = Repo::new(Kind::Sqlite);
    let script =
        "#!/bin/sh\n. \"$(dirname \"$0\")/helper\"\necho \"$(basename \"$0\") $greeting $# $(wc -w)\"\nexit $CODE\n";
    repo.write(".git/hooks/helper", "greeting=hello");
    repo.script(".git/hooks/post-checkout", script);
    repo.script(".git/hooks/post-rewrite", script);
    let before = listing(&repo, ".git/hooks");
    let repo = start(repo);
    repo.instep(&["hooks", "install"]).ok();
    repo.instep(&["hooks", "status"]).ok().says("after the hook that was there");

    branch(&repo, "side", &["a"]);
    let run = Run::of(repo.command("git").env("CODE", "1").args(["switch", "side"])).exits(1);
    assert_synced(&repo, &run.says("post-checkout hello 3 0"), 1, "a base");
    repo.git(&["commit", "--amend", "-m", "Reworded"]).says("post-rewrite hello 1 2");
    Run::of(repo.command("git").env("INSTEP_SKIP", "1").args(["switch", "side"])).says("post-checkout hello");

    repo.instep(&["hooks", "uninstall"]).ok();
    assert_eq!((listing(&repo, ".git/hooks"), repo.read(".git/hooks/post-checkout")), (before, script.to_owned()));
    assert!(!repo.path(".git/hooks.before-instep").exists());
    assert_synced(&repo, &repo.git(&["switch", "main"]), 0, "a base");
}

#[test]
fn a_linked_hook_and_a_disabled_hook_stay_what_they_were() {
    let repo = Repo::new(Kind::Sqlite);
    repo.script("scripts/hook", "#!/bin/sh\necho linked\n");
    symlink("../../scripts/hook", repo.path(".git/hooks/post-checkout")).unwrap();
    repo.write(".git/hooks/post-commit", "#!/bin/sh\necho disabled\n");
    let repo = start(repo);
    repo.git(&["switch", "-c", "side"]).says("linked");
    assert_synced(&repo, &add(&repo, "a").never_says("disabled"), 1, "a base");
    repo.instep(&["hooks", "uninstall"]).ok();
    assert_eq!(fs::read_link(repo.path(".git/hooks/post-checkout")).unwrap(), Path::new("../../scripts/hook"));
    assert!(repo.read(".git/hooks/post-commit").contains("disabled"));
}

#[test]
fn an_existing_reference_transaction_hook_can_still_veto() {
    let repo = started(Kind::Sqlite);
    repo.script(".git/hooks/reference-transaction", "#!/bin/sh\n! grep -q ' refs/heads/forbidden$'\n");
    repo.instep(&["hooks", "install", "--all"]).ok();
    repo.git(&["branch", "allowed"]);
    repo.try_git(&["branch", "forbidden"]).exits(128);
}

#[test]
fn status_notices_a_replaced_hook_and_install_keeps_both_of_the_others() {
    let repo = Repo::new(Kind::Sqlite);
    repo.script(".git/hooks/post-checkout", "#!/bin/sh\necho first\n");
    let repo = start(repo);
    repo.script(".git/hooks/post-checkout", "#!/bin/sh\necho second\n");
    assert_eq!(repo.instep(&["hooks", "status", "--json"]).ok().json()["hooks"][0]["state"], "other");
    repo.instep(&["hooks", "install"]).ok();
    repo.git(&["switch", "-c", "side"]).says("second");
    assert!(repo.read(".git/hooks.before-instep/post-checkout.old1").contains("first"));
}

#[test]
fn a_hooks_path_in_the_worktree_is_used_and_tracked_hooks_are_not_changed() {
    let repo = Repo::new(Kind::Sqlite);
    repo.script(".githooks/post-merge", "#!/bin/sh\n");
    repo.git(&["config", "core.hooksPath", ".githooks"]);
    add(&repo, "base");
    let line = "instep hook post-merge \"$@\" || true";
    repo.init().says(line);
    repo.git(&["status", "--porcelain"]).silent();
    branch(&repo, "side", &["a"]);
    syncs(&repo, &["switch", "side"], "a base");

    repo.instep(&["hooks", "install"]).exits(1);
    repo.script(".githooks/post-merge", &format!("#!/bin/sh\n{line}\n"));
    repo.instep(&["hooks", "install"]).ok();
    repo.instep(&["hooks", "uninstall"]).ok();
    assert_eq!(listing(&repo, ".githooks"), "post-merge\n");
    assert!(!repo.read(".git/info/exclude").contains("githooks"));
}

#[test]
fn a_global_hooks_folder_is_written_only_on_request() {
    let repo = Repo::new(Kind::Sqlite);
    repo.git(&["config", "--global", "core.hooksPath", "~/hooks"]);
    repo.init().says("hooks install --global");
    repo.instep(&["hooks", "install"]).exits(1);
    assert!(!repo.home.join("hooks").exists());
    repo.instep(&["hooks", "install", "--global"]).ok();
    assert_synced(&repo, &add(&repo, "a"), 1, "a");
}

#[test]
fn the_binary_is_found_under_a_bare_path_and_never_in_the_worktree() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    let installed = repo.home.join("it's a $folder/instep");
    copy_binary(&repo, &installed);
    Run::of(repo.command(&installed).args(["hooks", "install"])).ok();
    repo.script("bin/instep", "#!/bin/sh\necho from the tree\n");
    let path = format!("bin:{}:/usr/bin:/bin", repo.path("bin").display());
    let switch =
        |to| Run::of(repo.command("git").env("PATH", &path).args(["switch", to])).ok().never_says("from the tree");
    assert_synced(&repo, &switch("side"), 1, "a base");

    let usual = repo.home.join(".cargo/bin");
    fs::create_dir_all(&usual).unwrap();
    fs::rename(&installed, usual.join("instep")).unwrap();
    assert_synced(&repo, &switch("main"), 1, "base");
}

#[test]
fn a_binary_in_the_worktree_is_copied_out_of_it() {
    let repo = started(Kind::Sqlite);
    copy_binary(&repo, &repo.path("tools/instep"));
    Run::of(repo.command(repo.path("tools/instep")).args(["hooks", "install"])).ok();
    repo.script("tools/instep", "#!/bin/sh\necho from the tree\n");
    assert_synced(&repo, &add(&repo, "a").never_says("from the tree"), 1, "a base");
}

#[test]
fn uninstall_finds_the_hooks_from_before_a_change_of_folder() {
    let repo = Repo::new(Kind::Sqlite);
    repo.script(".git/hooks/post-merge", "#!/bin/sh\necho mine\n");
    repo.init();
    repo.git(&["config", "core.hooksPath", "other"]);
    repo.instep(&["hooks", "uninstall"]).ok();
    assert!(!repo.path(".git/hooks/post-checkout").exists());
    assert!(!repo.read(".git/hooks/post-merge").contains("instep"));
}
