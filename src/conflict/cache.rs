//! What checks keep in the git directory. All of it can be worked out again, so no failure here stops one.

use std::fs;
use std::path::PathBuf;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::partial;
use crate::project::Project;

/// A folder of JSON values that all worktrees share. Outside a repository it keeps nothing.
pub(super) struct Cache {
    folder: Option<PathBuf>,
}

impl Cache {
    pub fn of(project: &Project, name: &str) -> Self {
        Self { folder: project.repository().map(|repository| repository.common_dir().join("instep").join(name)) }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        serde_json::from_slice(&fs::read(self.folder.as_ref()?.join(key)).ok()?).ok()
    }

    pub fn put(&self, key: &str, value: &impl Serialize) {
        let Some(folder) = &self.folder else { return };
        let _ = serde_json::to_vec(value).map(|json| partial::write(&folder.join(key), &json, partial::PRIVATE));
    }
}

/// A key that stands for these texts.
pub(super) fn key(parts: &[&str]) -> String {
    let hash = parts.iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0]));
    hex::encode(&hash.finalize()[..16])
}
