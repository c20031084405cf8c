//! Springs a fault at a chosen step of the real binary: a write to a file, a rename, a removal, or a message to the server.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::support::{Kind, Repo, Run};

/// What goes wrong. Signals go to the whole process group, as a terminal sends them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Kill,
    CtrlC,
    /// A kill that leaves no process to clear up, as when a container is stopped.
    PowerCut,
    /// Every write to a file fails from then on.
    FullDisk,
    /// The process stops, until the test lets it go on.
    Pause,
}

impl Fault {
    /// Those that end a command by themselves.
    pub const ENDING: [Self; 4] = [Self::Kill, Self::CtrlC, Self::PowerCut, Self::FullDisk];
}

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let (built, library) = (folder.join(format!("trap-{}.so", std::process::id())), folder.join("trap.so"));
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-xc", "-", "-ldl", "-o"]).arg(&built);
    Run::with_input(&mut cc, include_str!("trap.c")).ok();
    fs::rename(built, &library).unwrap();
    library
});

/// A fault that waits at one step of a command.
pub struct Trap<'a> {
    repo: &'a Repo,
    pub fault: Fault,
    step: usize,
}

impl<'a> Trap<'a> {
    pub fn new(repo: &'a Repo, fault: Fault, step: usize) -> Self {
        Self { repo, fault, step }
    }

    /// Runs a command line to its end, and returns the number of its steps.
    #[track_caller]
    pub fn count(repo: &Repo, line: &[&str]) -> usize {
        let trap = Trap::new(repo, Fault::Kill, 0);
        Run::of(&mut trap.command(line)).ok();
        trap.reported("steps").iter().map(|steps| steps.parse().unwrap()).max().unwrap()
    }

    /// A command line that starts with `instep` or `git`.
    pub fn command(&self, line: &[&str]) -> Command {
        let mut command = if line[0] == "git" { self.repo.command("git") } else { self.repo.instep_command() };
        let (report, temporary) = (self.repo.home.join("trap"), self.repo.home.join("tmp"));
        fs::write(&report, "").and_then(|()| fs::create_dir_all(&temporary)).unwrap();
        command.args(&line[1..]).process_group(0).env("TMPDIR", temporary).env("LD_PRELOAD", &*LIBRARY);
        command.env("TRAP_FAULT", format!("{:?}", self.fault)).env("TRAP_STEP", self.step.to_string());
        command.env("TRAP_REPORT", report);
        // SAFETY: it makes one system call. A background job of a script starts with Ctrl-C ignored.
        unsafe {
            command.pre_exec(|| {
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(())
            })
        };
        command
    }

    /// Runs a command line until it, and whatever clears up after it, has ended.
    pub fn spring(&self, line: &[&str]) {
        let run = Run::of(&mut self.command(line)).never_says("panicked").never_says("left to the next run");
        // The harness shows this if the test fails.
        println!("{:?} at step {}: {run}", self.fault, self.step);
        if self.fault == Fault::CtrlC {
            self.assert_nothing_is_left();
        }
    }

    /// What the last command has told: its `steps`, or the name of each `scratch` database.
    pub fn reported(&self, what: &str) -> Vec<String> {
        let report = fs::read_to_string(self.repo.home.join("trap")).unwrap();
        report.lines().filter_map(|line| Some(line.strip_prefix(what)?.trim().to_owned())).collect()
    }

    /// Looks in `TMPDIR`, the worktree, the git directory, the database's folder and the server.
    #[track_caller]
    pub fn assert_nothing_is_left(&self) {
        let (repo, signs) = (self.repo, ["tmp", "partial", "-instep-", "-journal", "-wal", "-shm"]);
        let folder = repo.db.database_url().file().map(|file| file.parent().unwrap().to_owned());
        let mut left: Vec<String> = folder.iter().chain([&repo.home]).flat_map(|it| tree(it).into_keys()).collect();
        left.retain(|name| name != "tmp/" && signs.iter().any(|sign| name.contains(sign)));
        let scratch = self.reported("scratch");
        if !scratch.is_empty() {
            let all = databases(repo);
            left.extend(scratch.into_iter().filter(|name| all.contains(name)));
        }
        assert!(left.is_empty(), "{:?} at step {} left {left:?}", self.fault, self.step);
    }
}

/// The names of the databases on the repository's server.
pub fn databases(repo: &Repo) -> Vec<String> {
    let query = if repo.db.kind == Kind::Postgres { "SELECT datname FROM pg_database;" } else { "SHOW DATABASES;" };
    repo.db.on_server(query).stdout.lines().map(str::to_owned).collect()
}

/// The text of each file under `root`, by its path from there. A folder's path ends with a slash.
pub fn tree(root: &Path) -> BTreeMap<String, String> {
    let (mut found, mut queue) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = queue.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(root).unwrap().display().to_string() + if path.is_dir() { "/" } else { "" };
            found.insert(name, fs::read_to_string(&path).unwrap_or_default());
            queue.extend(path.is_dir().then_some(path));
        }
    }
    found
}
