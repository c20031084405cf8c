//! `bundle`: writes a project's migrations, stamps and chosen files as one zip.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::archive::Bundle;
use super::entry::Entry;
use super::index::Index;
use super::manifest::{
    Change, Content, FORMAT, MANIFEST, MAX_UNPACKED, MAX_ZIP, Manifest, Release, check_size, check_version,
    compare_versions,
};
use super::{Site, disk};
use crate::config::Config;
use crate::git::resolve;
use crate::migration::{MAIN, Migration, Role, Set, Stamp};
use crate::sql::{Dialect, Hint};
use crate::{Error, Result};

/// What to put in a bundle beside the migrations. Paths are absolute.
#[derive(Debug, Default)]
pub struct PackOptions {
    /// In place of the highest migration's name.
    pub version: Option<String>,
    /// What is new.
    pub notes: String,
    /// Files and folders of the project.
    pub include: Vec<PathBuf>,
    /// The index in which to list the bundle.
    pub index: Option<PathBuf>,
}

/// A bundle that was written.
#[derive(Debug, Serialize)]
pub struct Packed {
    /// Which one it is.
    #[serde(flatten)]
    pub release: Release,
    /// The size and checksum of the zip.
    #[serde(flatten)]
    pub content: Content,
    /// How many migrations it has.
    pub migrations: usize,
    /// The application files in it.
    pub files: Vec<String>,
}

/// The file on disk for each entry's name.
type Sources = BTreeMap<String, PathBuf>;

impl Site<'_> {
    /// Writes the bundle `file` from `set`, which is all of the project's migrations.
    pub fn pack(&self, set: &Set, file: &Path, options: &PackOptions) -> Result<Packed> {
        let migration = highest(set);
        let version = options.version.clone().or(Some(migration.clone()).filter(|name| !name.is_empty()));
        let version = version
            .ok_or_else(|| Error::input("there is no migration to name the bundle's version").hint("give --version"))?;
        check_version(&version)?;
        let created_at = crate::clock::now();
        let release = Release { version, created_at, migration, notes: options.notes.trim().to_owned() };
        let index = options.index.as_deref().map(|path| Index::read(path).map(|it| (it, resolve(path)))).transpose()?;

        let (file, mut sources) = (resolve(file), self.own_sources(set)?);
        if file.exists() && Bundle::open(&file).is_err() && file.metadata().is_ok_and(|found| found.len() > 0) {
            return Err(Error::refused(format!("{} is there already, and is not a bundle", file.display()))
                .hint("remove it, or choose another name"));
        }
        let mut skipped: BTreeSet<PathBuf> = sources.values().map(|path| resolve(path)).collect();
        skipped.extend([file.clone()].into_iter().chain(index.iter().map(|(_, path)| path.clone())));
        let mut files = BTreeMap::new();
        for path in &options.include {
            self.include(path, &skipped, &mut files)?;
        }
        sources.extend(files.iter().map(|(name, path)| (Entry::File(name).name(), path.clone())));

        let dialect = self.url.dialect();
        let migrations = set.migrations.iter().map(|migration| Change::of(migration, dialect)).collect();
        let manifest = Manifest { format: FORMAT, release: release.clone(), migrations, files: BTreeMap::new() };
        disk::write(&file, |out| write_zip(out, &file, manifest, &sources))?;
        let content = File::open(&file).and_then(|zip| Content::copy(zip, &mut io::sink(), MAX_ZIP));
        let content = content.map_err(|cause| Error::io("read", &file, cause))?;
        if let Some((index, path)) = index {
            index.add(&path, &file, release.clone(), content.clone())?;
        }
        Ok(Packed { release, content, migrations: set.migrations.len(), files: files.into_keys().collect() })
    }

    /// The migrations, their stamps and the settings.
    pub(super) fn own_sources(&self, set: &Set) -> Result<Sources> {
        let mut sources = Sources::new();
        for migration in &set.migrations {
            let (package, stamp) = (migration.package(), Stamp::path(self.root(), &migration.name));
            let dir = self.project.dir_of(package)?;
            for file in &migration.files {
                sources.insert(Entry::Migration { package, path: &file.path }.name(), dir.join(&file.path));
            }
            if stamp.is_file() {
                sources.insert(Entry::Stamp(&Stamp::file(&migration.name)).name(), stamp);
            }
        }
        let config = Some(self.root().join(Config::FILE)).filter(|path| path.is_file());
        sources.extend(config.map(|path| (Entry::File(Config::FILE).name(), path)));
        Ok(sources)
    }

    /// Adds the files at or under `path`, by their paths from the root.
    fn include(&self, path: &Path, skipped: &BTreeSet<PathBuf>, files: &mut Sources) -> Result<()> {
        path.metadata().map_err(|cause| Error::io("include", path, cause))?;
        // A link keeps its own name, and is stored as the file that it points at.
        let named = path.parent().zip(path.file_name()).map(|(folder, name)| resolve(folder).join(name));
        let start = named.filter(|it| it.starts_with(self.root())).unwrap_or_else(|| resolve(path));
        if let Some(why) = self.why_forbidden(&resolve(&start)) {
            return Err(Error::refused(format!("{} cannot go into a bundle: it {why}", path.display())));
        }
        let mut queue = vec![start];
        while let Some(path) = queue.pop() {
            let real = resolve(&path);
            if !real.starts_with(self.root()) || !path.exists() {
                return Err(Error::refused(format!("{} is a link that leads outside the project", path.display())));
            }
            let is_loop = || path.ancestors().skip(1).any(|above| resolve(above) == real);
            if self.why_forbidden(&real).is_some() || skipped.contains(&real) || real.is_dir() && is_loop() {
                continue;
            }
            if real.is_dir() {
                queue.extend(disk::list(&path)?);
            } else if real.is_file() {
                files.insert(self.relative(&path)?, path);
            }
        }
        Ok(())
    }
}

/// The name of the main set's highest migration, or of the packages' where there is no main set.
pub(super) fn highest(set: &Set) -> String {
    let versioned = set.migrations.iter().filter(|migration| migration.role == Role::Versioned);
    let last = versioned.max_by(|a, b| {
        (a.package() == MAIN).cmp(&(b.package() == MAIN)).then_with(|| compare_versions(a.own_name(), b.own_name()))
    });
    last.map(|migration| migration.own_name().to_owned()).unwrap_or_default()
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

impl Change {
    /// What a migration's statements say that they do.
    pub(super) fn of(migration: &Migration, dialect: Dialect) -> Self {
        let mut changes = Vec::new();
        for operation in &migration.up {
            let statements = operation.script().and_then(|script| script.statements(dialect).ok()).unwrap_or_default();
            let typed = operation.script().is_none().then(|| {
                let json: serde_json::Value = serde_json::from_str(&operation.text()).unwrap_or_default();
                let words = ["op", "table", "name"].map(|field| json[field].as_str());
                words.into_iter().flatten().collect::<Vec<_>>().join(" ")
            });
            for change in statements.iter().flat_map(|statement| &statement.hints).filter_map(describe).chain(typed) {
                if !changes.contains(&change) {
                    changes.push(change);
                }
            }
        }
        Self { name: migration.name.clone(), changes }
    }
}

fn describe(hint: &Hint) -> Option<String> {
    Some(match hint {
        Hint::Create(_, name) => format!("creates {}", name.name),
        Hint::Alter(_, name) => format!("alters {}", name.name),
        Hint::Drop(_, name) => format!("drops {}", name.name),
        Hint::Rename { from, to, .. } => format!("renames {} to {}", from.name, to.name),
        Hint::RenameColumn { table, from, to } => format!("renames {}.{from} to {to}", table.name),
        Hint::DropColumn { table, column } => format!("drops {}.{column}", table.name),
        Hint::Insert(name) => format!("adds rows to {}", name.name),
        Hint::Update(name) => format!("updates rows of {}", name.name),
        Hint::Delete(name) => format!("deletes rows of {}", name.name),
        Hint::Code | Hint::Unknown => "runs code".to_owned(),
        _ => return None,
    })
}
