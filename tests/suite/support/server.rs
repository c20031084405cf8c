//! A server that one test has to itself, with durability on.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::{Kind, Run, skip};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Server {
    kind: Kind,
    folder: TempDir,
    port: u16,
    /// More options for its command line.
    options: &'static str,
    process: Option<Child>,
}

/// A server's program. Debian keeps them off a user's `PATH`.
fn find(program: &str) -> Option<PathBuf> {
    let mut versions: Vec<_> = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten().collect();
    versions.sort_by_key(|entry| std::cmp::Reverse(entry.file_name()));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(versions.iter().map(|it| it.path().join("bin")));
    folders.chain(["/usr/sbin".into()]).map(|folder| folder.join(program)).find(|file| file.is_file())
}

pub fn signal(process: u32, signal: i32) {
    // SAFETY: it touches no memory, and the callers name only processes that this test has started.
    unsafe { libc::kill(process as libc::pid_t, signal) };
}

/// The processes or threads that a folder of `/proc` lists.
fn numbered(folder: &str) -> impl Iterator<Item = u32> {
    fs::read_dir(folder).unwrap().flatten().filter_map(|it| it.file_name().to_str()?.parse().ok())
}

/// The state and the parent of a process.
fn status(process: u32) -> Option<(String, u32)> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.to_owned(), fields.next()?.parse().ok()?))
}

pub fn has_state(process: u32, states: &str) -> bool {
    status(process).is_none_or(|(state, _)| states.contains(&state))
}

impl Server {
    pub fn new(kind: Kind) -> Option<Self> {
        Self::with(kind, "")
    }

    /// A server that is started with more options.
    pub fn with(kind: Kind, options: &'static str) -> Option<Self> {
        let installer = if kind.is_mysql() { "mysqld" } else { kind.pick(["", "initdb", "mariadb-install-db"]) };
        if !kind.available() {
            return None;
        }
        let Some(installer) = find(installer) else {
            assert!(std::env::var_os("INSTEP_TEST_REQUIRE_ALL").is_none(), "{installer} is not installed");
            skip(&format!("{installer} is not installed"));
            return None;
        };
        // Under /tmp, because the path of a socket has to be short, and another user has to reach it.
        let mut server = Self { kind, folder: tempfile::tempdir_in("/tmp").unwrap(), port: 0, options, process: None };
        std::os::unix::fs::chown(server.folder.path(), Self::user(), None).unwrap();
        let datadir = format!("--datadir={}/data", server.folder.path().display());
        let options: &[&str] = match kind {
            Kind::Postgres => {
                &["--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--no-locale", "data"]
            }
            _ if kind.is_mysql() => &["--no-defaults", &datadir, "--initialize-insecure"],
            _ => &[
                "--no-defaults",
                &datadir,
                "--auth-root-authentication-method=normal",
                "--skip-test-db",
                "--innodb-log-file-size=8M",
            ],
        };
        Run::of(server.command(&installer).args(options)).ok();
        server.start();
        Some(server)
    }

    fn user() -> Option<u32> {
        // SAFETY: it only reads the user's number.
        (unsafe { libc::geteuid() } == 0).then_some(NOBODY)
    }

    fn command(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.folder.path()).env("TMPDIR", self.folder.path());
        if let Some(user) = Self::user() {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn url(&self) -> String {
        match self.kind {
            Kind::Postgres => format!("postgres://postgres@127.0.0.1:{}/postgres?sslmode=disable", self.port),
            _ => format!("mysql://root@127.0.0.1:{}/mysql", self.port),
        }
    }

    /// Returns once the server's own log says that it takes connections.
    pub fn start(&mut self) {
        if self.port == 0 {
            // Below the range that the kernel hands to clients, so that none takes it while the server is down.
            let ports = std::iter::repeat_with(|| fastrand::u16(10_000..20_000));
            self.port = { ports }.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap();
        }
        let (folder, port) = (self.folder.path().display(), self.port);
        let place = format!(
            "--no-defaults --datadir={folder}/data --socket={folder}/socket --bind-address=127.0.0.1 --port={port}"
        );
        let (program, options, ready) = match self.kind {
            Kind::Postgres => (
                "postgres",
                format!("-D data -h 127.0.0.1 -p {port} -k {folder} -c shared_buffers=4MB -c autovacuum=off"),
                "ready to accept",
            ),
            _ if self.kind.is_mysql() => (
                "mysqld",
                format!("{place} --mysqlx=OFF --event-scheduler=OFF --character-set-server=utf8mb4"),
                "ready for connections",
            ),
            _ => (
                "mariadbd",
                format!("{place} --innodb-log-file-size=8M --character-set-server=utf8mb4"),
                "ready for connections",
            ),
        };
        let (mut command, log) = (self.command(Path::new("sh")), self.folder.path().join("log"));
        command
            .args(["-c", "trap '' XFSZ; ulimit -c 0; exec \"$@\"", "sh"])
            .arg(find(program).unwrap())
            .args(options.split(' ').chain(self.options.split_whitespace()));
        let process =
            self.process.insert(command.stdout(Stdio::null()).stderr(File::create(&log).unwrap()).spawn().unwrap());
        wait_until("the server is ready", || {
            let said = String::from_utf8_lossy(&fs::read(&log).unwrap()).into_owned();
            assert!(process.try_wait().unwrap().is_none(), "the server ended:\n{said}");
            said.contains(ready)
        });
    }

    /// Returns once every thread of the server's first process sleeps. MariaDB counts a session as running
    /// for a moment after its client has gone.
    pub fn settle(&self) {
        let threads = format!("/proc/{}/task", self.process.as_ref().unwrap().id());
        wait_until("the server rests", || numbered(&threads).all(|thread| has_state(thread, "S")));
    }

    /// Stops the server's first process, so that it starts no other, and returns it with its children.
    fn freeze(&self) -> Vec<u32> {
        let Some(first) = self.process.as_ref().map(Child::id) else { return Vec::new() };
        signal(first, libc::SIGSTOP);
        wait_until("the server stops", || has_state(first, "TZ"));
        let all = numbered("/proc");
        all.filter(|process| status(*process).is_some_and(|(_, parent)| parent == first)).chain([first]).collect()
    }

    pub fn kill(&mut self) {
        let processes = self.freeze();
        processes.iter().for_each(|process| signal(*process, libc::SIGKILL));
        self.process.take().map(|mut first| first.wait());
        wait_until("the server dies", || processes.iter().all(|process| has_state(*process, "ZX")));
    }

    pub fn fill_disk(&self) {
        let processes = self.freeze();
        for process in &processes {
            Run::of(self.command(Path::new("prlimit")).args(["--fsize=0", "--pid", &process.to_string()]));
        }
        processes.last().into_iter().for_each(|first| signal(*first, libc::SIGCONT));
    }
}

impl Drop for Server {
    /// PostgreSQL removes its shared memory only if it is asked to end.
    fn drop(&mut self) {
        if let Some(mut first) = self.process.take() {
            signal(first.id(), if self.kind == Kind::Postgres { libc::SIGQUIT } else { libc::SIGKILL });
            signal(first.id(), libc::SIGCONT);
            let _ = first.wait();
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let give_up = Instant::now() + Duration::from_secs(90);
    while !holds() {
        assert!(Instant::now() < give_up, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
