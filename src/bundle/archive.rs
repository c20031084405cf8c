//! Reads a bundle. Opening one checks every byte of it, and writes nothing.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Write};
use std::path::{Path, PathBuf};

use zip::ZipArchive;

use super::entry::{Entry, check_path};
use super::manifest::{
    Content, FORMAT, MANIFEST, MAX_JSON, MAX_UNPACKED, MAX_ZIP, Manifest, Release, check_count, check_size,
    check_version,
};
use crate::config::Config;
use crate::migration::{MAX_FILE_SIZE, SourceFile};
use crate::{Error, Result};

/// The bits of a Unix mode that give a file's type, and their value for a plain file.
const TYPE_BITS: u32 = 0o170_000;
const PLAIN_FILE: u32 = 0o100_000;

/// A zip that holds just what its manifest says.
pub(super) struct Bundle {
    pub path: PathBuf,
    pub manifest: Manifest,
    zip: ZipArchive<BufReader<File>>,
}

/// The files of a bundle that instep itself reads.
#[derive(Default)]
pub(super) struct Sources {
    pub config: Option<Config>,
    /// By package.
    pub migrations: BTreeMap<String, Vec<SourceFile>>,
    pub stamps: Vec<SourceFile>,
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::input(format!("the bundle is damaged: {cause}"))
}

impl Bundle {
    pub fn open(path: &Path) -> Result<Self> {
        let failed = |cause| Error::io("read", path, cause);
        let metadata = path.metadata().map_err(failed)?;
        if !metadata.is_file() {
            return Err(damaged("it is not a file"));
        }
        check_size("the bundle", metadata.len(), MAX_ZIP)?;
        let mut zip = ZipArchive::new(BufReader::new(File::open(path).map_err(failed)?)).map_err(damaged)?;
        let manifest = read_manifest(&mut zip)?;
        let mut bundle = Self { path: path.to_owned(), manifest, zip };
        bundle.check_listing()?;
        for name in bundle.names() {
            bundle.extract(&name, &mut io::sink())?;
        }
        Ok(bundle)
    }

    pub fn release(&self) -> &Release {
        &self.manifest.release
    }

    /// The names of its entries, without the manifest.
    pub fn names(&self) -> Vec<String> {
        self.manifest.files.keys().cloned().collect()
    }

    fn check_listing(&mut self) -> Result<()> {
        let files = &self.manifest.files;
        check_count(self.zip.len().max(files.len()))?;
        if self.zip.has_duplicate_names() {
            return Err(damaged("it has two files of one name"));
        }
        let total = files.values().fold(0, |total: u64, content| total.saturating_add(content.size));
        check_size("the unpacked bundle", total, MAX_UNPACKED)?;
        files.keys().try_for_each(|name| Entry::parse(name).map(drop))?;
        for number in 0..self.zip.len() {
            let file = self.zip.by_index_raw(number).map_err(damaged)?;
            let name = String::from_utf8_lossy(file.name_raw()).into_owned();
            check_path(name.strip_suffix('/').unwrap_or(&name))?;
            // A tool that repacks a zip adds its folders.
            if file.is_dir() || name == MANIFEST {
                continue;
            }
            if file.unix_mode().is_some_and(|mode| ![0, PLAIN_FILE].contains(&(mode & TYPE_BITS))) {
                return Err(Error::refused(format!("{name:?} is a link or a device, which may lead outside the site")));
            }
            if !files.contains_key(&name) {
                return Err(damaged(format!("its manifest does not list {name:?}")));
            }
        }
        Ok(())
    }

    /// Writes out one entry, and fails if that was not what the manifest says. Returns whether it is executable.
    pub fn extract(&mut self, name: &str, to: &mut impl Write) -> Result<bool> {
        let missing = || damaged(format!("it lacks {name:?}"));
        let expected = self.manifest.files.get(name).ok_or_else(missing)?;
        let file = self.zip.by_name(name).map_err(|_| missing())?;
        let is_executable = file.unix_mode().is_some_and(|mode| mode & 0o100 != 0);
        let found = Content::copy(file, to, expected.size).map_err(|cause| match cause.raw_os_error() {
            Some(_) => Error::io("unpack", Path::new(name), cause),
            None => damaged(format!("{name:?}: {cause}")),
        })?;
        if found == *expected { Ok(is_executable) } else { Err(damaged(format!("{name:?} has the wrong checksum"))) }
    }

    pub fn sources(&mut self) -> Result<Sources> {
        let mut sources = Sources::default();
        for name in self.names() {
            let mut read = |path: &str| {
                check_size(&name, self.manifest.files.get(&name).map_or(0, |content| content.size), MAX_FILE_SIZE)?;
                let mut bytes = Vec::new();
                self.extract(&name, &mut bytes).map(|_| SourceFile { path: path.to_owned(), bytes })
            };
            match Entry::parse(&name)? {
                Entry::Migration { package, path } => {
                    sources.migrations.entry(package.to_owned()).or_default().push(read(path)?);
                }
                Entry::Stamp(path) => sources.stamps.push(read(path)?),
                Entry::File(Config::FILE) => sources.config = Some(Config::parse(&read(Config::FILE)?.bytes)?),
                Entry::File(_) => {}
            }
        }
        Ok(sources)
    }
}

fn read_manifest(zip: &mut ZipArchive<BufReader<File>>) -> Result<Manifest> {
    let file = zip.by_name(MANIFEST).map_err(|_| {
        Error::input(format!("it is not a bundle, since it has no {MANIFEST}")).hint("`instep bundle` makes one")
    })?;
    let mut bytes = Vec::new();
    check_size(MANIFEST, Content::copy(file, &mut bytes, MAX_JSON).map_err(damaged)?.size, MAX_JSON)?;
    let unreadable = |cause| damaged(format!("{MANIFEST}: {cause}"));
    let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(unreadable)?;
    if let Some(format) = json["format"].as_u64().filter(|format| *format > FORMAT.into()) {
        return Err(Error::refused(format!("it has format {format}, and this instep knows formats up to {FORMAT}"))
            .hint("upgrade instep"));
    }
    let manifest: Manifest = serde_json::from_value(json).map_err(unreadable)?;
    check_version(&manifest.release.version)?;
    Ok(manifest)
}
