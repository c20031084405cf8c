//! The current version and definition of each object. Earlier ones are in the migrations' effects.

use std::sync::Arc;

use super::tables::{Batch, VERSIONS, damaged, to_json};
use super::tracked::Tracked;
use crate::Result;
use crate::engine::{Engine, Value};
use crate::schema::{Catalog, Effect, Key, Object};

/// An object as the ledger last saw it.
#[derive(Debug, Clone)]
pub struct Version {
    /// How many migrations changed it. It is 0 for one that was there before the ledger.
    pub number: u32,
    /// Its definition.
    pub object: Arc<Object>,
}

/// Its dump, under a comment with its version.
impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let key = &self.object.key;
        write!(
            f,
            "-- {} {}, version {}\n{}",
            key.kind,
            key.to_string().replace(['\n', '\r'], " "),
            self.number,
            self.object.dump()
        )
    }
}

/// The key as text that is unique, and short enough for an index.
fn label(key: &Key) -> Value {
    let label = format!("{} {key}", key.kind);
    let is_plain = label.len() <= 600 && !key.name.contains('.') && !label.ends_with(' ');
    if is_plain {
        return label.into();
    }
    let digest = <sha2::Sha256 as sha2::Digest>::digest(format!("{}\0{}\0{}", key.schema, key.name, key.signature));
    format!("{} {}", key.kind, hex::encode(digest)).into()
}

/// The recorded schema.
#[derive(Default)]
pub struct Versions {
    versions: Tracked<Key, Version>,
}

impl Versions {
    pub(super) fn read(engine: &mut dyn Engine) -> Result<Self> {
        let versions = VERSIONS.select(engine, "version, definition", "", &[])?.into_iter().map(|row| {
            let object: Object = serde_json::from_slice(row[1].as_bytes().unwrap_or_default())
                .map_err(|cause| damaged("list of versions", cause))?;
            let number = row[0].as_int().and_then(|number| number.try_into().ok()).unwrap_or(0);
            Ok((object.key.clone(), Version { number, object: object.into() }))
        });
        let versions: Vec<(Key, Version)> = versions.collect::<Result<_>>()?;
        Ok(Self { versions: versions.into_iter().filter(|(_, it)| !engine.history().has_lost(&it.object)).collect() })
    }

    pub(super) fn writes(&self, engine: &dyn Engine) -> Result<Batch> {
        let rows = self.versions.edited().map(|(key, version)| {
            Ok(vec![label(key), i64::from(version.number).into(), to_json(&version.object)?.into()])
        });
        Ok(VERSIONS.writes(engine, self.versions.outdated().map(label), rows.collect::<Result<_>>()?))
    }

    pub fn get(&self, key: &Key) -> Option<&Version> {
        self.versions.get(key)
    }

    /// The version number of an object, which is 0 where there is none.
    pub fn number(&self, key: &Key) -> u32 {
        self.get(key).map_or(0, |version| version.number)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Version> {
        self.versions.values()
    }

    /// The schema that the database should have.
    pub fn catalog(&self) -> Catalog {
        self.iter().map(|version| version.object.clone()).collect()
    }

    pub fn set(&mut self, key: &Key, number: u32, object: Option<Arc<Object>>) {
        self.versions.set(key.clone(), object.map(|object| Version { number, object }));
    }

    /// Moves each object that `effect` changed to the version at which it ends.
    pub fn advance(&mut self, effect: &Effect) {
        for transition in &effect.transitions {
            self.set(&transition.key, transition.to, transition.after.clone());
        }
    }

    pub(super) fn mark(&self) -> usize {
        self.versions.mark()
    }

    pub(super) fn revert(&mut self, mark: usize) {
        self.versions.revert(mark);
    }

    pub(super) fn committed(&mut self) {
        self.versions.committed();
    }
}
