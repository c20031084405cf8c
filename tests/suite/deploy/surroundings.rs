//! What a deploy runs in: a missing URL, a checkout that cannot be written, and the dump programs of the machine.

use std::os::unix::process::CommandExt;

use super::{ADD_AGE, USERS, backups, deployed, on};
use crate::support::{Kind, Repo, Run};

const PRODUCTION: [&[&str]; 7] = [
    &["deploy"],
    &["deploy", "--dry-run"],
    &["backup"],
    &["restore", "any.db"],
    &["node", "beat", "--name", "web"],
    &["node", "run", "--name", "web", "--", "true"],
    &["update", "install"],
];

#[test]
fn no_command_for_production_invents_a_database() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    for args in PRODUCTION {
        repo.instep(args).exits(1).says("no database is named").never_says("init");
    }
    assert!(!repo.path("dev.db").exists());
    repo.instep(&["load"]).ok();
    repo.instep(&["backup"]).ok().says("no database is named, so this uses dev.db");
}

#[test]
fn an_empty_url_never_leads_to_the_next_choice() {
    let repo = Repo::new(Kind::Sqlite);
    repo.migration("1_users", USERS, "");
    repo.write(".env", "DATABASE_URL=${UNSET_SECRET}\n");
    repo.instep(&["load"]).exits(1).says("DATABASE_URL is empty in .env");
    repo.init();
    repo.migration("2_age", ADD_AGE, "");
    let with_empty = |args: &[&str]| Run::of(repo.instep_command().env("DATABASE_URL", " ").args(args));
    for args in PRODUCTION.into_iter().chain([&["load"][..], &["verify"]]) {
        with_empty(args).exits(1).says("DATABASE_URL is empty");
    }
    repo.instep(&["deploy", "--database-url", ""]).exits(1).says("URL is empty");
    assert!(!repo.db.has_column("users", "age") && !repo.path("dev.db").exists());
    with_empty(&["load", "--database-url", repo.db.url()]).ok();
}

on_every_engine!(a_checkout_that_cannot_be_written_deploys_with_a_backup_elsewhere);

fn a_checkout_that_cannot_be_written_deploys_with_a_backup_elsewhere(kind: Kind) {
    let repo = deployed(kind);
    repo.migration("2_age", ADD_AGE, "");
    let chmod = |mode: &str, path: &std::path::Path| Run::of(repo.command("chmod").args(["-R", mode]).arg(path)).ok();
    // The other user may have no way to the built binary.
    let (binary, vault) = (repo.home.join("instep"), repo.home.join("vault"));
    Run::of(repo.command("cp").arg(env!("CARGO_BIN_EXE_instep")).arg(&binary)).ok();
    chmod("a+rwX", &repo.home);
    repo.db.database_url().file().and_then(|file| file.parent()).map(|folder| chmod("a+rwX", folder));
    chmod("a-w", &repo.root);
    let run = |args: &[&str]| {
        let mut command = repo.command(&binary);
        // Root writes anywhere, so then it is another user's checkout too.
        if Run::of(repo.command("id").arg("-u")).stdout.trim() == "0" {
            command.uid(65534).gid(65534);
        }
        Run::of(command.args(args).env("DATABASE_URL", repo.db.url()).env("TMPDIR", repo.path("no-tmp")))
    };
    let vault = vault.to_str().unwrap();
    run(&["deploy", "--dry-run"]).ok().says("the backup may fail").says("--backup-dir");
    run(&["deploy", "--dry-run", "--backup-dir", vault]).ok().never_says("may fail");
    run(&["deploy"]).exits(1).says("--backup-dir").says("Nothing was deployed");
    assert!(!repo.db.has_column("users", "age") && !std::path::Path::new(vault).exists());

    let deployed = run(&["deploy", "--backup-dir", vault, "--json"]).ok().json();
    let name = deployed["backup"].as_str().unwrap().strip_prefix(&format!("{vault}/")).unwrap();
    assert!(repo.db.has_column("users", "age") && backups(&repo).is_empty());
    run(&["verify"]).ok();
    run(&["restore", name, "--backup-dir", vault, "--destructive-force"]).ok();
    assert!(!repo.db.has_column("users", "age"));
    chmod("u+w", &repo.root);
}

#[test]
fn git_ignores_the_backups_in_a_given_folder_and_nothing_else_there() {
    let repo = deployed(Kind::Sqlite);
    repo.commit("Users");
    repo.write("ops/notes.txt", "");
    for folder in ["ops", "."] {
        on(&repo, &["backup", "--backup-dir", folder]).ok();
    }
    assert_eq!(repo.git(&["status", "--porcelain", "-uall"]).stdout, "?? ops/notes.txt\n");
}

#[test]
fn the_dry_run_notices_a_dump_program_that_is_missing_or_too_old() {
    for (kind, tool, old) in [
        (Kind::Postgres, "pg_dump", "pg_dump (PostgreSQL) 12.4 (Debian 12.4-1)"),
        (Kind::Mariadb, "⟦mariadb-dump¦mysqldump⟧", "mysqldump  Ver 10.13 Distrib ⟦10.2.44-MariaDB¦5.7.44⟧, for Linux"),
    ] {
        if !kind.available() {
            continue;
        }
        let (repo, tool) = (deployed(kind), kind.flavour(tool));
        let dry_run = |path: &str, more: &[&str]| {
            let mut deploy = repo.instep_command();
            deploy.env("PATH", path).env("DATABASE_URL", repo.db.url());
            Run::of(deploy.args(["deploy", "--dry-run"]).args(more)).ok()
        };
        let (own, usual) = (repo.path("bin").display().to_string(), std::env::var("PATH").unwrap());
        dry_run(&own, &[]).never_says(&tool);
        repo.migration("2_age", ADD_AGE, "");
        dry_run(&usual, &[]).never_says(&tool);
        dry_run(&own, &["--no-backup"]).never_says(&tool);
        let warnings = dry_run(&own, &["--json"]).json()["warnings"].to_string();
        assert!(warnings.contains(&format!("{tool} is not on the PATH")), "{warnings}");
        repo.script(&format!("bin/{tool}"), &format!("#!/bin/sh\necho '{}'\n", kind.flavour(old)));
        dry_run(&format!("{own}:{usual}"), &[]).says("is older than the server");
    }
}
