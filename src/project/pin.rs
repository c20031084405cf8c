//! What `init` remembers about a project, kept where no checkout can reach it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::git::Repository;
use crate::{Error, Result, partial};

/// The variables from which a driver fills in the parts of an address that a URL leaves out.
const ADDRESS_VARIABLES: [&str; 6] = ["PGHOST", "PGHOSTADDR", "PGPORT", "PGDATABASE", "PGUSER", "PGOPTIONS"];

const PROJECTS: &str = "instep/projects";
const PIN_FILE: &str = "pin.json";

/// The database of a project's hooks. Paths inside the project are relative, so that they follow it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pin {
    pub(super) url: String,
    #[serde(default)]
    pub(super) dir: Option<PathBuf>,
    #[serde(default)]
    pub(super) environment: BTreeMap<String, String>,
    /// The URL with `{worktree}` in it, and what that stands for here.
    pub(super) template: Option<String>,
    pub(super) worktree: Option<String>,
    pub(super) companion: Option<String>,
    pub(super) scratch_url: Option<String>,
}

impl Pin {
    /// The present values of the variables that can change where a URL leads.
    pub(super) fn present_environment() -> BTreeMap<String, String> {
        ADDRESS_VARIABLES.iter().filter_map(|&name| Some((name.into(), env::var(name).ok()?))).collect()
    }

    /// Gives those variables the values that they had at `init`, so that the environment of a git command
    /// cannot change where the pinned URL leads. The first call must come before any other thread starts.
    pub fn restore_environment(&self) {
        let pinned = ADDRESS_VARIABLES.map(|name| (name, self.environment.get(name)));
        for (name, value) in pinned.into_iter().filter(|(name, value)| env::var(name).ok().as_ref() != *value) {
            // SAFETY: a project's first call comes while no other thread is at work, and later ones change nothing.
            unsafe {
                match value {
                    Some(value) => env::set_var(name, value),
                    None => env::remove_var(name),
                }
            }
        }
    }
}

/// Writes a value that holds a password as JSON, in one step.
pub(super) fn write_private(path: &Path, value: &impl Serialize) -> io::Result<()> {
    partial::write(path, (serde_json::to_string_pretty(value)? + "\n").as_bytes(), partial::PRIVATE)
}

/// The folder of one project's local state.
pub(super) struct Store {
    pub folder: PathBuf,
    in_git_dir: bool,
}

impl Store {
    pub fn of(root: &Path, repository: Option<&Repository>) -> Self {
        match repository.and_then(|repository| Some((repository, repository.relative(root)?))) {
            Some((repository, name)) => {
                let name = format!("@{}", utf8_percent_encode(&name, NON_ALPHANUMERIC));
                Self { folder: repository.git_dir().join(PROJECTS).join(name), in_git_dir: true }
            }
            None => Self { folder: root.join(".instep/local"), in_git_dir: false },
        }
    }

    pub fn has_pin(&self) -> bool {
        self.folder.join(PIN_FILE).is_file()
    }

    pub fn read_pin(&self) -> Result<Option<Pin>> {
        let path = self.folder.join(PIN_FILE);
        match fs::read(&path) {
            // The parser's message could quote the password.
            Ok(bytes) => serde_json::from_slice(&bytes).map_err(|_| {
                Error::input(format!("{} is damaged", path.display())).hint("delete it, and run `instep init`")
            }),
            Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => Ok(None),
            Err(cause) => Err(Error::io("read", &path, cause)),
        }
    }

    pub fn write_pin(&self, pin: &Pin) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        if !self.in_git_dir {
            fs::write(self.folder.join(".gitignore"), "*\n")?;
        }
        write_private(&self.folder.join(PIN_FILE), pin)
    }
}

/// The root of each project that is pinned in this worktree.
pub(super) fn roots(repository: &Repository) -> Vec<PathBuf> {
    let entries = fs::read_dir(repository.git_dir().join(PROJECTS)).into_iter().flatten().flatten();
    let root = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let name = percent_decode_str(name.to_str()?.strip_prefix('@')?).decode_utf8().ok()?;
        Some(repository.absolute(&name))
    };
    let mut roots: Vec<PathBuf> = entries.filter_map(root).collect();
    roots.sort();
    roots
}
