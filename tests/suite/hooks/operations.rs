//! Each git command syncs once, at its end, or not at all.

use super::{add, assert_synced, branch, edit, start, started, syncs, write_table};
use crate::support::{Db, Kind, Repo, Run};

fn the_database_follows_a_switch_with_its_rows(kind: Kind) {
    let repo = started(kind);
    branch(&repo, "feature", &["reviews"]);
    assert!(!repo.db.has_table("reviews"));
    repo.git(&["switch", "feature"]).says("+ 1_reviews").says("in step");
    repo.db.sql("INSERT INTO base VALUES (1); INSERT INTO reviews VALUES (7);");
    repo.git(&["checkout", "main"]).says("- 1_reviews");
    repo.assert_in_step();
    repo.git(&["switch", "feature"]);
    assert_eq!(repo.db.sql("SELECT base.id, reviews.id FROM base, reviews;"), "1|7");
    repo.assert_in_step();
}
on_every_engine!(the_database_follows_a_switch_with_its_rows);

#[test]
fn merges() {
    let repo = started(Kind::Sqlite);
    for name in ["a", "b", "c", "d", "e"] {
        branch(&repo, name, &[name]);
    }
    syncs(&repo, &["merge", "--ff-only", "a"], "a base");
    syncs(&repo, &["merge", "--no-edit", "b"], "a b base");
    syncs(&repo, &["merge", "--squash", "c"], "a b base c");
    repo.commit("Squashed").silent();
    syncs(&repo, &["merge", "--no-edit", "d", "e"], "a b base c d e");
}

/// main and `side` disagree about a file. `side` adds `a`, then makes the clash, then adds `b`.
fn clashing() -> Repo {
    let repo = started(Kind::Sqlite);
    repo.git(&["switch", "-qc", "side"]);
    add(&repo, "a");
    edit(&repo, "theirs");
    add(&repo, "b");
    repo.git(&["switch", "-q", "main"]);
    edit(&repo, "ours");
    add(&repo, "m");
    repo
}

#[test]
fn a_conflict_puts_the_sync_off_until_the_command_is_finished() {
    let commands: [(&[&str], &[&str]); 4] = [
        (&["merge", "side"], &["commit", "--no-edit"]),
        (&["rebase", "side"], &["rebase", "--continue"]),
        (&["rebase", "--apply", "side"], &["rebase", "--continue"]),
        (&["cherry-pick", "main..side"], &["cherry-pick", "--continue"]),
    ];
    for (begin, finish) in commands {
        let repo = clashing();
        assert_synced(&repo, &repo.try_git(begin).exits(1), 0, "base m");
        assert_synced(&repo, &repo.git(&["checkout", "--theirs", "notes.txt"]), 0, "base m");
        repo.git(&["add", "notes.txt"]);
        assert_synced(&repo, &repo.git(&["checkout", "--", "notes.txt"]), 0, "base m");
        syncs(&repo, finish, "a b base m");
    }
}

#[test]
fn an_aborted_rebase_never_moved_the_database() {
    let repo = clashing();
    repo.try_git(&["rebase", "side"]).exits(1);
    assert_synced(&repo, &repo.git(&["rebase", "--abort"]), 0, "base m");
}

#[test]
fn rebases_with_and_without_picks() {
    for backend in ["--merge", "--apply"] {
        let repo = started(Kind::Sqlite);
        branch(&repo, "behind", &[]);
        branch(&repo, "side", &["a", "b"]);
        add(&repo, "m");
        repo.git(&["switch", "side"]);
        syncs(&repo, &["rebase", backend, "main"], "a b base m");
        repo.git(&["switch", "behind"]);
        syncs(&repo, &["rebase", backend, "main"], "base m");
        syncs(&repo, &["rebase", backend, "main", "side"], "a b base m");
    }
}

#[test]
fn a_rebase_whose_only_commit_is_skipped_or_already_upstream() {
    let repo = started(Kind::Sqlite);
    repo.git(&["switch", "-qc", "skipped"]);
    edit(&repo, "theirs");
    branch(&repo, "picked", &["a"]);
    edit(&repo, "ours");
    repo.git(&["cherry-pick", "picked"]);
    repo.git(&["switch", "skipped"]);
    repo.try_git(&["rebase", "main"]).exits(1);
    syncs(&repo, &["rebase", "--skip"], "a base");
    add(&repo, "s");
    repo.git(&["switch", "picked"]);
    syncs(&repo, &["rebase", "skipped"], "a base s");
}

#[test]
fn an_interactive_rebase_syncs_only_at_its_end() {
    let repo = started(Kind::Sqlite);
    repo.git(&["switch", "-qc", "side"]);
    for table in ["a", "b", "c", "d"] {
        add(&repo, table);
    }
    let editor = "sequence.editor=sed -i.old -e 1s/pick/edit/ -e 2s/pick/squash/ -e 3s/pick/drop/ -e 4s/pick/reword/";
    assert_synced(&repo, &repo.git(&["-c", editor, "rebase", "-i", "main"]), 0, "a b base c d");
    write_table(&repo, "e");
    repo.git(&["add", "-A"]);
    assert_synced(&repo, &repo.git(&["commit", "--amend", "--no-verify", "--no-edit"]), 0, "a b base c d");
    syncs(&repo, &["rebase", "--continue"], "a b base d e");
}

#[test]
fn pulls() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "first", &["a"]);
    branch(&repo, "second", &["b"]);
    branch(&repo, "third", &["c"]);
    repo.git(&["clone", "-q", "--bare", ".", "../remote.git"]);
    syncs(&repo, &["pull", "--ff-only", "../remote.git", "first"], "a base");
    syncs(&repo, &["pull", "--rebase", "../remote.git", "second"], "a b base");
    syncs(&repo, &["pull", "--no-rebase", "--no-edit", "../remote.git", "third"], "a b base c");
}

#[test]
fn a_migration_that_autostash_hides_is_not_undone() {
    let commands: [&[&str]; 3] =
        [&["rebase", "--autostash"], &["rebase", "--apply", "--autostash"], &["merge", "--no-edit", "--autostash"]];
    for command in commands {
        let repo = started(Kind::Sqlite);
        branch(&repo, "side", &["a"]);
        add(&repo, "m");
        write_table(&repo, "draft");
        repo.git(&["add", "-A"]);
        repo.instep(&["load"]).ok();
        let run = repo.git(&[command, &["side"]].concat()).never_says("- 1_draft");
        assert_synced(&repo, &run, 1, "a base draft m");
    }
}

#[test]
fn picks_reverts_and_patches_sync_once_even_when_the_last_has_no_migration() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "single", &["s"]);
    repo.git(&["switch", "-qc", "side"]);
    add(&repo, "a");
    add(&repo, "b");
    edit(&repo, "last");
    repo.git(&["switch", "-q", "main"]);
    syncs(&repo, &["cherry-pick", "-x", "single"], "base s");
    syncs(&repo, &["cherry-pick", "main..side"], "a b base s");
    syncs(&repo, &["revert", "--no-edit", "HEAD~1", "HEAD~2", "HEAD"], "base s");
    let patches = repo.git(&["format-patch", "--stdout", "main..side"]).stdout;
    assert_synced(&repo, &Run::with_input(repo.command("git").arg("am"), &patches).ok(), 1, "a b base s");
    syncs(&repo, &["revert", "--no-edit", "HEAD~1"], "a base s");
}

#[test]
fn each_bisect_step() {
    let repo = started(Kind::Sqlite);
    for table in ["a", "b", "c", "d"] {
        add(&repo, table);
    }
    syncs(&repo, &["bisect", "start", "HEAD", "HEAD~4"], "a b base");
    let has_no_c = format!("! sqlite3 '{}' 'SELECT * FROM c'", repo.db.database_url().file().unwrap().display());
    repo.git(&["bisect", "run", "sh", "-c", &has_no_c]);
    assert_eq!(repo.git(&["log", "-1", "--format=%s", "bisect/bad"]).stdout, "c\n");
    syncs(&repo, &["bisect", "reset"], "a b base c d");
}

#[test]
fn a_commit_syncs_only_when_it_touches_the_directory() {
    let repo = started(Kind::Sqlite);
    write_table(&repo, "a");
    repo.write("notes.txt", "text");
    repo.git(&["add", "notes.txt"]);
    assert_synced(&repo, &repo.git(&["commit", "-m", "Notes"]), 0, "base");
    repo.git(&["add", "-A"]);
    syncs(&repo, &["commit", "--amend", "--no-verify", "--no-edit"], "a base");
    repo.remove("migrations/1_a.up.sql");
    repo.remove("migrations/1_a.down.sql");
    syncs(&repo, &["commit", "-a", "--amend", "--no-verify", "--no-edit"], "base");
}

#[test]
fn a_checkout_of_files_syncs_only_when_they_are_migrations() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    edit(&repo, "text");
    write_table(&repo, "draft");
    assert_synced(&repo, &repo.git(&["checkout", "--", "notes.txt"]), 0, "base");
    repo.git(&["clean", "-fq"]);
    syncs(&repo, &["checkout", "side", "--", "migrations"], "a base");

    repo.write("migrations/1_a.up.sql", "CREATE TABLE a (id integer, extra integer);");
    repo.instep(&["load"]).ok();
    for (name, value) in [("LEFTHOOK", "0"), ("_PRE_COMMIT_SKIP_POST_CHECKOUT", "1")] {
        Run::of(repo.command("git").env(name, value).args(["restore", "migrations"])).ok().silent();
    }
    syncs(&repo, &["restore", "migrations"], "a base");
    assert!(!repo.db.has_column("a", "extra"));
}

#[test]
fn reset_syncs_with_all_hooks_and_nothing_else_syncs_twice() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["s", "t"]);
    add(&repo, "a");
    assert_synced(&repo, &repo.git(&["reset", "--hard", "HEAD~"]), 0, "a base");
    repo.instep(&["hooks", "install", "--all"]).ok();
    syncs(&repo, &["reset", "--hard", "side"], "base s t");
    syncs(&repo, &["reset", "--hard", "HEAD~2"], "base");
    assert_synced(&repo, &add(&repo, "b"), 1, "b base");
    syncs(&repo, &["switch", "side"], "base s t");
    syncs(&repo, &["rebase", "main"], "b base s t");
    syncs(&repo, &["switch", "--detach", "main"], "b base");
    syncs(&repo, &["reset", "--hard", "HEAD~"], "base");
}

#[test]
fn a_tree_without_the_whole_directory_leaves_the_database_alone() {
    let repo = started(Kind::Sqlite);
    branch(&repo, "side", &["a"]);
    repo.write("migrations/untracked.txt", "keeps the folder on disk");
    assert_synced(&repo, &repo.git(&["switch", "--orphan", "pages"]), 0, "base");
    repo.remove("migrations");
    assert_synced(&repo, &edit(&repo, "page"), 0, "base");
    repo.git(&["switch", "main"]);
    repo.git(&["sparse-checkout", "set", "--no-cone", "/migrations/.gitkeep"]);
    assert_synced(&repo, &repo.git(&["switch", "side"]), 0, "base");
}

#[test]
fn an_idle_switch_does_not_open_the_database() {
    let repo = started(Kind::Sqlite);
    repo.git(&["switch", "-qc", "notes"]);
    edit(&repo, "text");
    std::fs::write(repo.db.database_url().file().unwrap(), "any use of this file fails").unwrap();
    repo.git(&["switch", "-q", "main"]).silent();
    repo.git(&["merge", "-q", "notes"]).silent();
    repo.instep(&["load"]).exits(1);
}

#[test]
fn a_switch_is_not_idle_after_something_else_moved_the_database() {
    let repo = started(Kind::Sqlite);
    repo.instep(&["step", "--down"]).ok();
    syncs(&repo, &["switch", "-c", "after-step"], "base");

    write_table(&repo, "draft");
    repo.instep(&["load"]).ok();
    repo.git(&["stash", "-u"]);
    syncs(&repo, &["switch", "main"], "base");

    branch(&repo, "side", &["a"]);
    repo.git(&["stash", "pop"]);
    syncs(&repo, &["switch", "side"], "a base draft");
    repo.git(&["clean", "-fq"]);
    syncs(&repo, &["switch", "-c", "after-clean"], "a base");

    repo.write(".git/info/exclude", "*_local.*");
    write_table(&repo, "local");
    syncs(&repo, &["switch", "main"], "base local");
    repo.git(&["clean", "-fqx", "migrations"]);
    syncs(&repo, &["switch", "-c", "after-ignored"], "base");

    repo.git(&["update-index", "--assume-unchanged", "migrations/1_base.up.sql"]);
    repo.write("migrations/1_base.up.sql", "CREATE TABLE unseen (id integer);");
    syncs(&repo, &["switch", "side"], "a unseen");
    repo.git(&["update-index", "--no-assume-unchanged", "migrations/1_base.up.sql"]);
    repo.git(&["stash"]);
    syncs(&repo, &["switch", "-c", "after-unseen"], "a base");

    // A tracked file that is edited or missing at one switch, and is as git has it at the next.
    for (turn, text) in [Some("CREATE TABLE edited (id integer);"), None].into_iter().enumerate() {
        repo.git(&["switch", "-q", "main"]);
        match text {
            Some(text) => repo.write("migrations/1_base.up.sql", text),
            None => repo.remove("migrations/1_base.up.sql"),
        }
        syncs(&repo, &["switch", "side"], if text.is_some() { "a edited" } else { "a" });
        repo.git(&["stash"]);
        syncs(&repo, &["switch", "-c", &format!("after-stash-{turn}")], "a base");
    }
}

#[test]
fn every_project_of_a_monorepo_syncs() {
    let repo = started(Kind::Sqlite);
    let other = Db::new(Kind::Sqlite);
    repo.write("services/a b/migrations/1_start.sql", "CREATE TABLE start (id integer);");
    repo.commit("Add a service");
    Run::of(repo.instep_command().current_dir(repo.path("services/a b")).args(["init", "--database-url", other.url()]))
        .ok();
    repo.git(&["switch", "-qc", "side"]);
    repo.write("services/a b/migrations/2_more.sql", "CREATE TABLE more (id integer);");
    assert_synced(&repo, &add(&repo, "a"), 2, "a base");
    assert!(other.has_table("more"));
    assert_synced(&repo, &repo.git(&["switch", "main"]), 2, "base");
    assert!(other.has_table("start") && !other.has_table("more"));
}

#[test]
fn repositories_that_libgit2_cannot_read() {
    let has_reftable = Run::of(std::process::Command::new("git").args(["init", "-h"])).output().contains("ref-format");
    let formats = ["--object-format=sha256", if has_reftable { "--ref-format=reftable" } else { "--quiet" }, "--quiet"];
    for format in formats {
        let repo = Repo::with(Db::new(Kind::Sqlite), &[format]);
        repo.git(&["config", "core.splitIndex", "true"]);
        let repo = start(repo);
        branch(&repo, "side", &["a", "b"]);
        add(&repo, "m");
        syncs(&repo, &["switch", "side"], "a b base");
        syncs(&repo, &["rebase", "--apply", "main"], "a b base m");
        edit(&repo, format).silent();
        syncs(&repo, &["switch", "main"], "base m");
        syncs(&repo, &["merge", "--squash", "side"], "a b base m");
    }
}
