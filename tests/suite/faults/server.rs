//! The server dies or runs out of room in mid-run. Each test has a server of its own, with durability on.

use std::process::Stdio;
use std::time::{Duration, Instant};

use super::swap::Shop;
use super::sync::{Sides, pairs};
use super::trap::{Fault, Trap};
use super::{places, wait_until};
use crate::support::{Db, Kind, Repo, Server, has_state, signal};

#[derive(Debug, Clone, Copy)]
enum Mishap {
    Killed,
    /// No write to a file succeeds any more.
    FullDisk,
}

impl Server {
    /// Has the mishap come at one step of a command, and starts the server again once that has ended.
    fn fail_during(&mut self, repo: &Repo, line: &[&str], mishap: Mishap, step: usize) -> String {
        let mut command = Trap::new(repo, Fault::Pause, step).command(line);
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        wait_until("the command pauses", || has_state(child.id(), "TZ"));
        match mishap {
            Mishap::Killed => self.kill(),
            Mishap::FullDisk => self.fill_disk(),
        }
        signal(child.id(), libc::SIGCONT);
        // A server may wait for room for ever.
        let patience = Instant::now() + Duration::from_secs(3);
        wait_until("the command ends", || has_state(child.id(), "Z") || Instant::now() > patience);
        self.kill();
        let output = child.wait_with_output().unwrap();
        let said = format!("{mishap:?} at step {step}: {}, {}", output.status, String::from_utf8_lossy(&output.stderr));
        assert!(matches!(output.status.code(), Some(0 | 1 | 4)), "{said}");
        println!("{said}");
        self.start();
        said
    }
}

fn the_server_fails(kind: Kind) {
    let Some(mut server) = Server::new(kind) else { return };
    let sides = Sides::new(Db::on(kind, &server.url()));
    let steps = sides.steps();
    for (seed, mishap) in (0..).zip([Mishap::Killed, Mishap::FullDisk]) {
        for pair in pairs(steps, 1, seed) {
            sides.round(|side| server.fail_during(&sides.repo, &["instep", "load"], mishap, pair[side]));
        }
    }
    sides.assert_sound();
    if !kind.can_swap() {
        return;
    }

    let mut shop = Shop::new(Db::on(kind, &server.url()));
    shop.release();
    for step in places(Trap::count(&shop.repo, &Shop::DEPLOY), 1, 2) {
        shop.release();
        server.fail_during(&shop.repo, &Shop::DEPLOY, Mishap::Killed, step);
        shop.order();
        shop.finish();
    }
}

#[test]
fn postgres_fails() {
    the_server_fails(Kind::Postgres);
}

#[test]
fn mariadb_fails() {
    the_server_fails(Kind::Mariadb);
}
