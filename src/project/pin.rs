//! What `init` remembers about a project, kept where no checkout can reach it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::Project;
use crate::engine::DatabaseUrl;
use crate::git::{Repository, resolve};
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
    /// Each variable that can change where the URL leads, with its value at the time of `init`.
    pub fn environment(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        ADDRESS_VARIABLES.into_iter().map(|name| (name, self.environment.get(name).map(String::as_str)))
    }
}

impl Project {
    /// What `init` pinned, if it has run.
    pub fn pin(&self) -> Option<&Pin> {
        self.pin.as_ref()
    }

    /// Lets a pin's settings take the place of the project's own.
    pub(super) fn take_pin(&mut self, pin: Option<Pin>) {
        if let Some(pin) = &pin {
            if let Some(dir) = pin.dir.as_ref().filter(|_| !self.dir_is_given) {
                self.dir = resolve(&self.root.join(dir));
            }
            self.config.companion = self.config.companion.take().or(pin.companion.clone());
        }
        self.pin = pin;
    }

    /// Makes this the database of the project's hooks, and remembers what the command line said:
    /// the directory, the scratch URL and `companion`.
    pub fn set_pin(&mut self, url: &DatabaseUrl, companion: Option<&str>) -> Result<()> {
        let scratch_url = self.scratch_url().as_ref().map(DatabaseUrl::reveal);
        let (template, name, old) = (self.template_of(url)?, self.worktree_name(), self.pin.take());
        let (dir, remembered) = old.map(|old| (old.dir, old.companion)).unwrap_or_default();
        self.pin = Some(Pin {
            url: self.portable(url),
            dir: if self.dir_is_given { Some(self.inside(&self.dir)) } else { dir },
            environment: ADDRESS_VARIABLES
                .iter()
                .filter_map(|&name| Some((name.into(), env::var(name).ok()?)))
                .collect(),
            template,
            worktree: Some(name),
            companion: companion.map(str::to_owned).or(remembered),
            scratch_url,
        });
        self.save_pin(url)
    }

    /// Writes the pin that is in memory, whose database is `url`.
    pub fn save_pin(&self, url: &DatabaseUrl) -> Result<()> {
        self.forget_sync();
        let written = self.pin.iter().try_for_each(|pin| self.store.write_pin(pin)).and_then(|()| self.register(url));
        written.map_err(|cause| Error::io("write to", &self.store.folder, cause))?;
        url.file().map_or(Ok(()), |file| self.hide_from_git(&resolve(file)))
    }

    /// The URL as a pin holds it.
    pub(super) fn portable(&self, url: &DatabaseUrl) -> String {
        url.file().map_or_else(|| url.reveal(), |file| DatabaseUrl::Sqlite(self.inside(&resolve(file))).reveal())
    }

    fn inside(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.root).unwrap_or(path).to_owned()
    }
}

/// Writes a value that holds a password as JSON, in one step.
pub(super) fn write_private(path: &Path, value: &impl Serialize) -> io::Result<()> {
    partial::write(path, (serde_json::to_string_pretty(value)? + "\n").as_bytes(), partial::PRIVATE)
}

/// The folder of one project's local state.
pub(super) struct Store {
    folder: PathBuf,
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

    fn write_pin(&self, pin: &Pin) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        if !self.in_git_dir {
            fs::write(self.folder.join(".gitignore"), "*\n")?;
        }
        write_private(&self.folder.join(PIN_FILE), pin)
    }

    /// The path of a file that only saves time.
    pub fn memo(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    pub fn read_memo(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.memo(name)).ok()
    }

    /// A memo only saves time, so a git directory that cannot be written stops no command.
    pub fn write_memo(&self, name: &str, text: Option<&str>) {
        let path = self.memo(name);
        let _ = match text {
            Some(text) => fs::write(path, text),
            None => fs::remove_file(path),
        };
    }
}

/// The root of each project that is pinned in this worktree.
pub(super) fn roots(repository: &Repository) -> Vec<PathBuf> {
    let entries = fs::read_dir(repository.git_dir().join(PROJECTS)).into_iter().flatten().flatten();
    let root = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let name = percent_decode_str(name.to_str()?.strip_prefix('@')?).decode_utf8().ok()?;
        Some(repository.worktree().join(&*name).components().collect())
    };
    let mut roots: Vec<PathBuf> = entries.filter_map(root).collect();
    roots.sort();
    roots
}
