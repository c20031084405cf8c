//! What every command starts from.

use std::path::{Path, PathBuf};

use super::output;
use crate::migration::Set;
use crate::project::{Overrides, Project};
use crate::{Error, Result};

/// The project, and how to print.
pub struct Context {
    pub project: Project,
    /// Standard output is one JSON value and nothing else.
    pub json: bool,
}

impl Context {
    pub fn new(overrides: &Overrides, json: bool) -> Result<Self> {
        Ok(Self { project: Project::discover(&current_dir()?, overrides)?, json })
    }

    /// The directory's migrations, after a warning for each file that was skipped.
    pub fn read_set(&self) -> Result<Set> {
        let set = self.project.read_set()?;
        set.warnings.iter().for_each(output::warn);
        Ok(set)
    }
}

pub fn current_dir() -> Result<PathBuf> {
    std::env::current_dir().map_err(|cause| Error::io("open", Path::new("the current folder"), cause))
}
