//! A throwaway git repository with a database, cut off from the settings of whoever runs the tests.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Db, Kind, Run};

/// The binary under test.
const INSTEP: &str = env!("CARGO_BIN_EXE_instep");

/// A repository on branch `main`, whose first commit holds an empty `migrations/`.
pub struct Repo {
    /// The worktree.
    pub root: PathBuf,
    /// The folder around the worktree, which is also `$HOME`. Clones and other worktrees go here.
    pub home: PathBuf,
    pub db: Db,
    _folder: TempDir,
}

impl Repo {
    /// A repository and an empty database, before `instep init`.
    pub fn new(kind: Kind) -> Self {
        Self::with(Db::new(kind), &[])
    }

    /// A repository for this database, made with more arguments to `git init`.
    pub fn with(db: Db, init: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let home = folder.path().canonicalize().unwrap();
        let repo = Self { root: home.join("repo"), home, db, _folder: folder };
        repo.write("migrations/.gitkeep", "");
        repo.git(&[&["init", "-qb", "main"], init].concat());
        repo.commit("Start");
        repo
    }

    /// The full path of a file in the worktree.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    /// Writes an executable file.
    pub fn script(&self, name: &str, contents: &str) {
        self.write(name, contents);
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// The text of a file.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|cause| panic!("cannot read {name}: {cause}"))
    }

    /// Deletes a file or a folder.
    pub fn remove(&self, name: &str) {
        let path = self.path(name);
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
    }

    /// Writes `migrations/NAME.up.sql`, and `NAME.down.sql` unless `down` is empty.
    pub fn migration(&self, name: &str, up: &str, down: &str) {
        self.write(&format!("migrations/{name}.up.sql"), up);
        if !down.is_empty() {
            self.write(&format!("migrations/{name}.down.sql"), down);
        }
    }

    /// Commits everything, past the vetoing hooks. The sync hooks run.
    #[track_caller]
    pub fn commit(&self, message: &str) -> Run {
        self.git(&["add", "-A"]);
        self.git(&["commit", "-q", "--no-verify", "--allow-empty", "-m", message])
    }

    /// Runs git, which has to succeed.
    #[track_caller]
    pub fn git(&self, args: &[&str]) -> Run {
        self.try_git(args).ok()
    }

    /// Runs git.
    pub fn try_git(&self, args: &[&str]) -> Run {
        Run::of(self.command("git").args(args))
    }

    /// Runs instep. Follow it with `.ok()` or `.exits(code)`.
    #[must_use]
    pub fn instep(&self, args: &[&str]) -> Run {
        Run::of(self.instep_command().args(args))
    }

    /// Runs `instep init` on the database, which has to succeed.
    #[track_caller]
    pub fn init(&self) -> Run {
        self.instep(&["init", "--database-url", self.db.url()]).ok()
    }

    /// instep as a command to adjust, and then give to [`Run::of`] or spawn.
    pub fn instep_command(&self) -> Command {
        self.command(INSTEP)
    }

    /// A program that runs in the worktree, with only the environment that the tests set.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.root).env_clear();
        command.envs(
            ["PATH", "TMPDIR", "LLVM_PROFILE_FILE"].iter().filter_map(|name| Some((name, std::env::var_os(name)?))),
        );
        command.env("HOME", &self.home).env("GIT_CEILING_DIRECTORIES", self.home.parent().unwrap());
        command.envs([("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_EDITOR", "true"), ("NO_COLOR", "1"), ("LC_ALL", "C.UTF-8")]);
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "Test").env(format!("GIT_{role}_EMAIL"), "test@example.com");
        }
        command
    }

    /// Asserts that the database has the schema of a fresh load of the directory.
    #[track_caller]
    pub fn assert_in_step(&self) {
        let fresh = Db::new(self.db.kind);
        self.instep(&["load", "--destructive-force", "--database-url", fresh.url()]).ok();
        let (wanted, found) = (fresh.dump(), self.db.dump());
        let diff = similar::TextDiff::from_lines(&wanted, &found);
        assert!(wanted == found, "not in step:\n{}", diff.unified_diff().header("a fresh load", "the database"));
    }
}
