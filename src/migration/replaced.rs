//! What a squash remembers of the migrations that it replaces: their files, and the versions that
//! they reach. It is a file beside the squash, so it goes wherever the directory goes.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::file::{ARCHIVE, is_archive};
use super::{Layout, Migration, Placeholders, SourceFile, at_line};
use crate::schema::Key;
use crate::{Error, Result};

/// The migrations behind a squash. Any other migration has an empty one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Replaced {
    /// In running order. The first may be an earlier squash.
    pub migrations: Vec<Migration>,
    /// The version at which they leave each object.
    pub versions: BTreeMap<Key, u32>,
}

#[derive(Serialize, Deserialize)]
struct Archive {
    versions: Vec<Numbered>,
    migrations: Vec<Original>,
}

#[derive(Serialize, Deserialize)]
struct Numbered {
    #[serde(flatten)]
    key: Key,
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Original {
    name: String,
    layout: Layout,
    #[serde(default, skip_serializing_if = "Placeholders::is_empty")]
    placeholders: Placeholders,
    files: BTreeMap<String, Contents>,
}

/// A file, byte for byte, in a form that can be reviewed where there is one.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "expected the lines of a file")]
enum Contents {
    Lines(Vec<String>),
    Hex(String),
    /// The archive of an earlier squash, which as text would double its backslashes with every squash.
    Archive(Archive),
}

impl Contents {
    fn of(file: &SourceFile) -> Self {
        let nested = is_archive(file.name()).then(|| serde_json::from_slice(&file.bytes).ok()).flatten();
        match (nested, std::str::from_utf8(&file.bytes)) {
            (Some(archive), _) => Self::Archive(archive),
            (None, Ok(text)) => Self::Lines(text.split('\n').map(str::to_owned).collect()),
            (None, Err(_)) => Self::Hex(hex::encode(&file.bytes)),
        }
    }

    fn bytes(&self) -> Result<Vec<u8>> {
        match self {
            Self::Lines(lines) => Ok(lines.join("\n").into_bytes()),
            Self::Hex(digits) => hex::decode(digits).map_err(|cause| Error::input(format!("bad hex: {cause}"))),
            Self::Archive(archive) => archive.bytes(),
        }
    }
}

impl Archive {
    fn bytes(&self) -> Result<Vec<u8>> {
        let text = serde_json::to_string_pretty(self).map_err(|cause| Error::input(cause.to_string()))?;
        Ok((text + "\n").into_bytes())
    }
}

impl Original {
    fn read(self) -> Result<Migration> {
        let files = self.files.into_iter().map(|(path, contents)| Ok(SourceFile { bytes: contents.bytes()?, path }));
        Migration::from_files(&self.name, self.layout, files.collect::<Result<_>>()?, &self.placeholders)
    }
}

impl Replaced {
    pub(super) fn read(files: &[SourceFile]) -> Result<Arc<Self>> {
        let Some(file) = files.iter().find(|file| is_archive(file.name())) else { return Ok(Arc::default()) };
        let archive: Archive = serde_json::from_str(&file.text()?).map_err(|cause| {
            at_line(&file.path, cause.line(), cause.to_string()).hint("`instep squash` wrote it; restore it from git")
        })?;
        let migrations = archive.migrations.into_iter().map(Original::read).collect::<Result<_>>();
        Ok(Arc::new(Self {
            migrations: migrations.map_err(|error| error.context(&file.path))?,
            versions: archive.versions.into_iter().map(|it| (it.key, it.version)).collect(),
        }))
    }

    /// The names of its migrations, with those that an earlier squash among them replaces.
    pub fn names(&self) -> Vec<String> {
        self.migrations.iter().flat_map(Migration::names).cloned().collect()
    }

    /// `squash` with this written as one more of its files.
    pub fn attach_to(&self, squash: Migration) -> Result<Migration> {
        let originals = self.migrations.iter().map(|migration| Original {
            name: migration.name.clone(),
            layout: migration.layout,
            placeholders: migration.placeholders.clone(),
            files: migration.files.iter().map(|file| (file.path.clone(), Contents::of(file))).collect(),
        });
        let versions = self.versions.iter().map(|(key, &version)| Numbered { key: key.clone(), version });
        let bytes = Archive { versions: versions.collect(), migrations: originals.collect() }.bytes()?;
        let folder = squash.up_file().map_or("", SourceFile::folder);
        let stem = if squash.layout.has_folders() { String::new() } else { format!("{}.", squash.name) };
        let archive = SourceFile { path: format!("{folder}{stem}{ARCHIVE}"), bytes };
        let files = squash.files.into_iter().chain([archive]).collect();
        Migration::from_files(&squash.name, squash.layout, files, &squash.placeholders)
    }
}

/// Takes out the migrations that a squash replaces, as a merge may bring them back. Returns a warning for each.
pub(super) fn drop_replaced(migrations: &mut Vec<Migration>) -> Result<Vec<String>> {
    let squashes = migrations.iter().filter(|migration| !migration.replaces.is_empty());
    let squashes: Vec<(String, Vec<String>)> = squashes.map(|it| (it.name.clone(), it.replaces.clone())).collect();
    let (mut warnings, mut owners) = (Vec::new(), BTreeMap::new());
    for (name, replaces) in &squashes {
        if replaces.contains(name) {
            return Err(Error::input(format!("{name} says that it replaces itself")));
        }
        if squashes.iter().any(|(other, outer)| outer.contains(name) && !replaces.contains(other)) {
            continue;
        }
        if let Some((shared, other)) = replaces.iter().find_map(|old| Some((old, owners.insert(old, name)?))) {
            return Err(Error::input(format!("{other} and {name} both replace {shared}"))
                .hint("delete the one that replaces fewer; databases that have it still find their way"));
        }
        let originals: Vec<Migration> = migrations.extract_if(.., |it| replaces.contains(&it.name)).collect();
        let Some(squash) = migrations.iter_mut().find(|it| it.name == *name) else { continue };
        if squash.replaced.migrations.is_empty() && originals.len() == replaces.len() {
            // A squash written by hand may keep its originals beside it.
            let ordered = replaces.iter().filter_map(|old| originals.iter().find(|it| it.name == *old));
            Arc::make_mut(&mut squash.replaced).migrations = ordered.cloned().collect();
        } else {
            warnings.extend(originals.iter().map(|old| format!("{} is skipped: {name} replaces it", old.name)));
        }
    }
    Ok(warnings)
}
