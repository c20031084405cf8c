//! Rolling deploys: nodes and their gate, lint, and backfills.

mod backfill;
mod gate;
mod lint;
mod rename;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use crate::support::{Db, Repo, Run};

/// instep on the repository's database, which is protected unless `init` has run.
fn command(repo: &Repo, args: &str) -> Command {
    let mut command = repo.instep_command();
    command.env("DATABASE_URL", repo.db.url()).args(args.split(' '));
    command
}

fn instep(repo: &Repo, args: &str) -> Run {
    Run::of(&mut command(repo, args))
}

/// A process that does not outlive its test.
struct Process(Child);

impl Process {
    fn start(mut command: Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// The engine's client, in a session that lasts.
    fn client(db: &Db) -> Self {
        Self::start(db.client())
    }

    /// Reads standard output up to this line. Nothing may follow it yet.
    #[track_caller]
    fn await_line(&mut self, wanted: &str) {
        let mut lines = BufReader::new(self.0.stdout.as_mut().unwrap()).lines();
        if !lines.any(|line| line.unwrap() == wanted) {
            panic!("it ended without saying {wanted}: {:?}", self.end());
        }
    }

    /// Has a client run SQL, and returns once the database has acknowledged it.
    #[track_caller]
    fn sql(&mut self, sql: &str) {
        writeln!(self.0.stdin.as_mut().unwrap(), "{sql}\nSELECT 'acknowledged';").unwrap();
        self.await_line("acknowledged");
    }

    fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    fn terminate(&self) {
        Run::of(Command::new("sh").args(["-c", &format!("kill -TERM {}", self.0.id())])).ok();
    }

    /// Its exit code and its output.
    fn end(&mut self) -> (i32, String) {
        let out = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        let errors = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        (self.0.wait().unwrap().code().unwrap_or(-1), out + &errors)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
