//! `bundle`: writes a project's migrations, stamps and chosen files as one zip.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::archive::Bundle;
use super::disk;
use super::entry::Entry;
use super::index::Index;
use super::manifest::{
    Change, Content, FORMAT, MANIFEST, MAX_UNPACKED, MAX_ZIP, Manifest, Release, check_size, check_version, highest,
};
use super::site::{Site, Sources};
use crate::git::resolve;
use crate::migration::Set;
use crate::{Error, Result, partial};

/// What to put in a bundle beside the migrations. Paths are absolute.
#[derive(Debug, Default)]
pub struct PackOptions {
    /// In place of the highest migration's name.
    pub version: Option<String>,
    pub notes: String,
    /// Files and folders of the project.
    pub include: Vec<PathBuf>,
    /// The index in which to list the bundle.
    pub index: Option<PathBuf>,
}

#[derive(Debug, Serialize)]
pub struct Packed {
    #[serde(flatten)]
    pub release: Release,
    #[serde(flatten)]
    pub content: Content,
    pub migrations: usize,
    /// The application files in it.
    pub files: Vec<String>,
}

/// Writes the bundle `file` from `set`, which is all of the project's migrations.
pub fn pack(site: &Site<'_>, set: &Set, file: &Path, options: &PackOptions) -> Result<Packed> {
    let migration = highest(set);
    let version = options.version.clone().or(Some(migration.clone()).filter(|name| !name.is_empty()));
    let version = version
        .ok_or_else(|| Error::input("there is no migration to name the bundle's version").hint("give --version"))?;
    check_version(&version)?;
    let created_at = crate::clock::now();
    let release = Release { version, created_at, migration, notes: options.notes.trim().to_owned() };
    let index = options.index.as_deref().map(|path| Index::read(path).map(|it| (it, resolve(path)))).transpose()?;

    let (file, mut sources) = (resolve(file), site.own_sources(set)?);
    if file.exists() && Bundle::open(&file).is_err() && file.metadata().is_ok_and(|found| found.len() > 0) {
        return Err(Error::refused(format!("{} is there already, and is not a bundle", file.display()))
            .hint("remove it, or choose another name"));
    }
    let mut skipped: BTreeSet<PathBuf> = sources.values().map(|path| resolve(path)).collect();
    skipped.extend([file.clone()].into_iter().chain(index.iter().map(|(_, path)| path.clone())));
    let mut files = BTreeMap::new();
    for path in &options.include {
        include(site, path, &skipped, &mut files)?;
    }
    sources.extend(files.iter().map(|(name, path)| (Entry::File(name).name(), path.clone())));

    let dialect = site.url.dialect();
    let migrations = set.migrations.iter().map(|migration| Change::of(migration, dialect)).collect();
    let manifest = Manifest { format: FORMAT, release: release.clone(), migrations, files: BTreeMap::new() };
    partial::write_synced(&file, partial::PLAIN, |out| write_zip(out, &file, manifest, &sources))?;
    let content = File::open(&file).and_then(|zip| Content::copy(zip, &mut io::sink(), MAX_ZIP));
    let content = content.map_err(|cause| Error::io("read", &file, cause))?;
    if let Some((index, path)) = index {
        index.add(&path, &file, release.clone(), content.clone())?;
    }
    Ok(Packed { release, content, migrations: set.migrations.len(), files: files.into_keys().collect() })
}

/// Adds the files at or under `path`, by their paths from the root.
fn include(site: &Site<'_>, path: &Path, skipped: &BTreeSet<PathBuf>, files: &mut Sources) -> Result<()> {
    path.metadata().map_err(|cause| Error::io("include", path, cause))?;
    // A link keeps its own name, and is stored as the file that it points at.
    let named = path.parent().zip(path.file_name()).map(|(folder, name)| resolve(folder).join(name));
    let start = named.filter(|it| it.starts_with(site.root())).unwrap_or_else(|| resolve(path));
    if let Some(why) = site.why_forbidden(&resolve(&start)) {
        return Err(Error::refused(format!("{} cannot go into a bundle: it {why}", path.display())));
    }
    let mut queue = vec![start];
    while let Some(path) = queue.pop() {
        let real = resolve(&path);
        if !real.starts_with(site.root()) || !path.exists() {
            return Err(Error::refused(format!("{} is a link that leads outside the project", path.display())));
        }
        let is_loop = || path.ancestors().skip(1).any(|above| resolve(above) == real);
        if site.why_forbidden(&real).is_some() || skipped.contains(&real) || real.is_dir() && is_loop() {
            continue;
        }
        if real.is_dir() {
            queue.extend(disk::list(&path)?);
        } else if real.is_file() {
            files.insert(site.relative(&path)?, path);
        }
    }
    Ok(())
}

fn write_zip(out: &mut File, path: &Path, mut manifest: Manifest, sources: &Sources) -> Result<()> {
    let failed = |cause: io::Error| Error::io("write", path, cause);
    let plain = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated).unix_permissions(0o644);
    let (mut zip, mut total) = (ZipWriter::new(BufWriter::new(&mut *out)), 0);
    super::manifest::check_count(sources.len() + 1)?;
    for (name, source) in sources {
        Entry::parse(name)?;
        let unreadable = |cause| Error::io("read", source, cause);
        let file = File::open(source).map_err(unreadable)?;
        let metadata = file.metadata().map_err(unreadable)?;
        total += metadata.len();
        check_size("the unpacked bundle", total, MAX_UNPACKED)?;
        let options = if disk::is_executable(&metadata) { plain.unix_permissions(0o755) } else { plain };
        zip.start_file(name, options).map_err(|cause| failed(cause.into()))?;
        manifest.files.insert(name.clone(), Content::copy(file, &mut zip, MAX_UNPACKED).map_err(failed)?);
    }
    zip.start_file(MANIFEST, plain).map_err(|cause| failed(cause.into()))?;
    serde_json::to_writer_pretty(&mut zip, &manifest).map_err(|cause| failed(cause.into()))?;
    zip.finish().map_err(io::Error::from).and_then(|mut buffer| buffer.flush()).map_err(failed)?;
    check_size("the bundle", out.metadata().map_err(failed)?.len(), MAX_ZIP)
}
