//! Decides which files of a directory make up which migration, and which are skipped.

use std::collections::{BTreeMap, HashSet};

use super::layout::{self, DOWN_SUFFIXES, Part, UP_SUFFIXES, extension, is_flyway, stem, without_suffix};
use super::markers::sectioned_layout;
use super::order::Version;
use super::{Layout, SourceFile, replaced};
use crate::Result;

/// The files of one migration.
pub(super) struct Group {
    pub name: String,
    pub layout: Layout,
    pub files: Vec<SourceFile>,
}

/// A directory's files, sorted out.
#[derive(Default)]
pub(super) struct Grouped {
    pub groups: Vec<Group>,
    pub warnings: Vec<String>,
}

pub(super) fn group(mut files: Vec<SourceFile>) -> Result<Grouped> {
    files.retain(|file| !file.path.split('/').any(layout::is_clutter));
    files.sort_by(|a, b| a.path.cmp(&b.path));
    let mut grouped = Grouped::default();
    let mut files = grouped.take_folders(files);
    let archives: Vec<_> = files.extract_if(.., |file| replaced::owner(file.name()).is_some()).collect();
    let files = grouped.take_flyway(files);
    let mut by_name: BTreeMap<String, Vec<SourceFile>> = BTreeMap::new();
    for file in files {
        let stem = stem(file.name());
        match (&*extension(file.name()), file.path.contains('/')) {
            ("sql", _) if is_callback(stem) => grouped.skip(&file, "instep does not run Flyway callbacks"),
            ("sql", false) => {
                let name = without_suffix(stem, UP_SUFFIXES).or_else(|| without_suffix(stem, DOWN_SUFFIXES));
                by_name.entry(name.unwrap_or(stem).to_owned()).or_default().push(file);
            }
            ("json", false) if Version::of(stem).is_some() => grouped.add(stem.to_owned(), Layout::Json, vec![file]),
            _ => grouped.pass_over(&file),
        }
    }
    pair_by_version(&mut by_name);
    for (name, files) in by_name {
        grouped.add_loose(name, files)?;
    }
    grouped.drop_strays();
    for file in archives {
        match grouped.groups.iter_mut().find(|group| replaced::owner(file.name()) == Some(&group.name)) {
            Some(squash) => squash.files.push(file),
            None => grouped.skip(&file, "the squash that it belongs to is missing"),
        }
    }
    grouped.warnings.sort();
    Ok(grouped)
}

impl Grouped {
    fn add(&mut self, name: String, layout: Layout, files: Vec<SourceFile>) {
        self.groups.push(Group { name, layout, files });
    }

    fn skip(&mut self, file: &SourceFile, reason: &str) {
        self.warnings.push(format!("{} is skipped: {reason}", file.path));
    }

    /// Takes the Diesel and Prisma folders, and gives back the other files.
    fn take_folders(&mut self, files: Vec<SourceFile>) -> Vec<SourceFile> {
        let (mut folders, mut rest) = (BTreeMap::<String, Vec<SourceFile>>::new(), Vec::new());
        for file in files {
            match file.path.split_once('/') {
                Some((folder, name)) if !name.contains('/') => folders.entry(folder.into()).or_default().push(file),
                _ => rest.push(file),
            }
        }
        for (name, files) in folders {
            let has_up = |layout: &Layout| files.iter().any(|file| layout.part(file.name()) == Part::Up);
            let Some(layout) = [Layout::Diesel, Layout::Prisma].into_iter().find(has_up) else {
                rest.extend(files);
                continue;
            };
            for file in files.iter().filter(|it| layout.part(it.name()) == Part::Other && extension(it.name()) == "sql")
            {
                self.skip(file, "only a folder's up.sql or migration.sql, and its down.sql, are run");
            }
            self.add(name, layout, files);
        }
        rest
    }

    /// Takes Flyway's files from every folder, and gives back the others.
    fn take_flyway(&mut self, files: Vec<SourceFile>) -> Vec<SourceFile> {
        // `V1__a.up.sql` only borrows Flyway's numbering, and so does `V1__a_up.sql` beside its down.
        let named = |suffix| files.iter().filter_map(move |file| without_suffix(stem(file.name()), &[suffix]));
        let downs: HashSet<&str> = named("_down").collect();
        let pairs: HashSet<String> = named("_up").filter(|name| downs.contains(name)).map(str::to_owned).collect();
        let (flyway, rest): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| {
            without_suffix(file.name(), &[".sql", ".sql.conf"]).is_some_and(|stem| {
                is_flyway(stem)
                    && without_suffix(stem, &[".up", ".down"]).is_none()
                    && !without_suffix(stem, &["_up", "_down"]).is_some_and(|name| pairs.contains(name))
            })
        });
        let (ups, others): (Vec<_>, Vec<_>) =
            flyway.into_iter().partition(|file| Layout::Flyway.part(file.name()) == Part::Up);
        let mut owners = BTreeMap::new();
        for file in ups {
            let name = stem(file.name()).to_owned();
            if name.starts_with('V') {
                owners.entry(flyway_version(&name)).or_insert(self.groups.len());
            }
            owners.insert(name.clone(), self.groups.len());
            self.add(name, Layout::Flyway, vec![file]);
        }
        for file in others {
            let script = without_suffix(file.name(), &[".sql", ".sql.conf"]).unwrap_or_default();
            let owner = match script.strip_prefix('U') {
                Some(rest) => owners.get(&format!("V{rest}")).or_else(|| owners.get(&flyway_version(script))),
                None => owners.get(script),
            };
            match owner {
                Some(owner) => self.groups[*owner].files.push(file),
                None => self.skip(&file, "the migration that it belongs to is missing"),
            }
        }
        rest
    }

    /// Adds the SQL files at the top of the directory that share `name`.
    fn add_loose(&mut self, name: String, files: Vec<SourceFile>) -> Result<()> {
        if let [file] = files.as_slice()
            && !file.name().to_ascii_lowercase().ends_with(".down.sql")
            && let Some(layout) = sectioned_layout(&file.text()?)
        {
            // Here the `_up` of `clean_up` is part of the name.
            let stem = stem(file.name());
            self.add(without_suffix(stem, &[".up"]).unwrap_or(stem).to_owned(), layout, files);
        } else if files.iter().any(|file| Layout::Sql.part(file.name()) == Part::Up) {
            self.add(name, Layout::Sql, files);
        } else {
            for file in &files {
                self.skip(file, &format!("its name makes it the down of {name}, which has no up"));
            }
        }
        Ok(())
    }

    /// Leaves out a file that is no migration, with a warning if it looks like one.
    fn pass_over(&mut self, file: &SourceFile) {
        let numbered = Version::of(file.name()).is_some() || file.name().starts_with("R__");
        let reason = match &*extension(file.name()) {
            "sql" if file.name().eq_ignore_ascii_case("down.sql") => "its folder has no up.sql",
            "sql" => "it is in a subfolder, and is not up.sql, migration.sql or a Flyway file",
            "json" if !file.path.contains('/') && file.text().is_ok_and(|text| text.contains("\"operations\"")) => {
                "its name does not start with a version"
            }
            "json" | "md" => return,
            _ if file.path.contains('/') && !file.name().contains("__") && !file.name().contains(".sql") => return,
            _ if !numbered => return,
            "go" | "java" | "kt" | "scala" | "py" | "rb" | "js" | "ts" | "rs" | "sh" | "php" => {
                "instep does not run migrations that are programs, so rewrite it in SQL if it changes the schema"
            }
            _ => "its name does not end in .sql or .json",
        };
        self.skip(file, reason);
    }

    /// Tools other than the plain layout's pass over a loose file that has no version.
    fn drop_strays(&mut self) {
        if self.groups.iter().all(|group| matches!(group.layout, Layout::Sql | Layout::Json)) {
            return;
        }
        let is_stray = |group: &mut Group| group.layout == Layout::Sql && Version::of(&group.name).is_none();
        let strays: Vec<_> = self.groups.extract_if(.., is_stray).flat_map(|group| group.files).collect();
        for file in strays {
            self.skip(&file, "its name does not start with a version");
        }
    }
}

/// golang-migrate pairs by version, so a down's name can differ from its up's where no third file has that version.
fn pair_by_version(by_name: &mut BTreeMap<String, Vec<SourceFile>>) {
    let has =
        |name: &str, suffix| matches!(&by_name[name][..], [file] if without_suffix(&file.path, &[suffix]).is_some());
    let mut by_version: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for (version, name) in by_name.keys().filter_map(|name| Some((Version::of(name)?, name))) {
        by_version.entry(version.text).or_default().push(name);
    }
    let pairs = by_version.into_values().filter_map(|names| {
        let [a, b] = names[..] else { return None };
        let pair = [(a, b), (b, a)].into_iter().find(|(up, down)| has(up, ".up.sql") && has(down, ".down.sql"))?;
        Some((pair.0.to_owned(), pair.1.to_owned()))
    });
    for (up, down) in pairs.collect::<Vec<_>>() {
        let down = by_name.remove(&down).unwrap_or_default();
        by_name.entry(up).or_default().extend(down);
    }
}

/// A text that is equal for equal versions, and for no name.
fn flyway_version(name: &str) -> String {
    let numbers = Version::of(name).map(Version::numbers).unwrap_or_default();
    numbers.into_iter().flat_map(|(_, digits)| ["/", digits]).collect()
}

fn is_callback(stem: &str) -> bool {
    const EVENTS: &str = "Migrate Each Repeatables Versioned Undo Clean Info Validate Connect Baseline Repair";
    let event = stem.strip_prefix("before").or_else(|| stem.strip_prefix("after")).unwrap_or_default();
    EVENTS.split(' ').any(|known| event.starts_with(known))
}
