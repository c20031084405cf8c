//! A command that is ended while the server is busy in its scratch database.

use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use super::trap::{Fault, Trap};
use super::wait_until;
use crate::support::{Kind, Repo};

fn a_busy_scratch_database_is_dropped(kind: Kind) {
    if !kind.available() {
        return;
    }
    let repo = Repo::based(kind, "CREATE TABLE t (n INT);");
    let (sleep, running) = match kind {
        Kind::Postgres => ("pg_sleep", "pg_stat_activity WHERE query"),
        _ => ("SLEEP", "information_schema.processlist WHERE info"),
    };
    let stall = format!("SELECT {sleep}(100) AS {}", repo.db.name);
    let is_stalled = || repo.db.rows(&format!("count(*) FROM {running} LIKE '{stall}%'")) != "0";
    repo.migration("2_stall", &format!("CREATE TABLE u (n INT); {stall};"), "");
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGKILL] {
        // It only listens for the database's name.
        let trap = Trap::new(&repo, Fault::Kill, 0);
        let mut child = trap.command(&["instep", "diff"]).stderr(Stdio::piped()).spawn().unwrap();
        wait_until("the migration stalls", is_stalled);
        // SAFETY: it touches no memory, and the group is that of a child which has not been waited for.
        unsafe { libc::killpg(child.id() as libc::pid_t, signal) };
        assert_eq!(child.wait().unwrap().signal(), Some(signal));
        if signal == libc::SIGKILL {
            // The guardian has the same standard error.
            child.wait_with_output().unwrap();
        }
        assert!(!trap.reported("scratch").is_empty());
        trap.assert_nothing_is_left();
        wait_until("the stalled statement ends", || !is_stalled());
    }
}

#[test]
fn on_postgres() {
    a_busy_scratch_database_is_dropped(Kind::Postgres);
}

#[test]
fn on_mariadb() {
    a_busy_scratch_database_is_dropped(Kind::Mariadb);
}
