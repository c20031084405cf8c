//! Flyway: `V1.2__name.sql`, its undo `U1.2__name.sql`, baselines (`B`) and repeatables (`R__`), in any subfolder.
//! A script may have `${placeholders}`, and its options in `NAME.sql.conf`.

use std::collections::{BTreeMap, HashSet};

use super::{Convention, Draft, Found, Layout, Part, Placeholders, Role, Script, SourceFile, Version};
use crate::Result;
use crate::migration::file::{extension, stem, without_suffix};
use crate::migration::placeholders;

const ENDINGS: &[&str] = &[".sql", ".sql.conf"];

pub struct Flyway;

impl Convention for Flyway {
    fn claim(&self, files: &mut Vec<SourceFile>, found: &mut Found) {
        // `V1__a.up.sql` only borrows Flyway's numbering, and so does `V1__a_up.sql` beside its down.
        let named = |suffix| files.iter().filter_map(move |file| without_suffix(stem(file.name()), &[suffix]));
        let downs: HashSet<&str> = named("_down").collect();
        let pairs: HashSet<String> = named("_up").filter(|name| downs.contains(name)).map(str::to_owned).collect();
        let is_ours = |file: &mut SourceFile| {
            without_suffix(file.name(), ENDINGS).is_some_and(|stem| {
                is_script(stem)
                    && without_suffix(stem, &[".up", ".down"]).is_none()
                    && !without_suffix(stem, &["_up", "_down"]).is_some_and(|name| pairs.contains(name))
            })
        };
        let (ups, others): (Vec<_>, Vec<_>) =
            files.extract_if(.., is_ours).partition(|file| self.part(file.name()) == Part::Up);
        let version = |name: &str| Version::of(name).map(Version::canonical).unwrap_or_default();
        // The index of each group, by its name and by its version.
        let mut owners = BTreeMap::new();
        for file in ups {
            let name = stem(file.name());
            if name.starts_with('V') {
                owners.entry(version(name)).or_insert(found.groups.len());
            }
            owners.insert(name.to_owned(), found.groups.len());
            found.add_file(Layout::Flyway, file);
        }
        for file in others {
            let script = without_suffix(file.name(), ENDINGS).unwrap_or_default();
            let owner = match script.strip_prefix('U') {
                Some(rest) => owners.get(&format!("V{rest}")).or_else(|| owners.get(&version(script))),
                None => owners.get(script),
            };
            match owner {
                Some(owner) => found.groups[*owner].files.push(file),
                None => found.skip(&file, "the migration that it belongs to is missing"),
            }
        }
        for file in files.extract_if(.., |file| is_callback(file.name())) {
            found.skip(&file, "instep does not run Flyway callbacks");
        }
    }

    fn part(&self, name: &str) -> Part {
        match name {
            _ if extension(name) == "conf" => Part::Other,
            _ if name.starts_with('U') => Part::Down,
            _ => Part::Up,
        }
    }

    fn prepare(&self, script: &mut Script, files: &[SourceFile], values: &Placeholders) -> Result<Placeholders> {
        let options = files.iter().find(|file| without_suffix(&file.path, &[".conf"]) == Some(&script.file));
        let is_off = |key| options.map_or(Ok(false), |options| options.turns_off(key));
        script.transaction &= !is_off("executeInTransaction")?;
        if is_off("placeholderReplacement")? { Ok(Placeholders::new()) } else { placeholders::fill(script, values) }
    }

    fn role(&self, name: &str) -> Role {
        match name.chars().next() {
            Some('R') => Role::Repeatable,
            Some('B') => Role::Baseline,
            _ => Role::Versioned,
        }
    }

    fn around_version(&self) -> Option<(&'static str, &'static str)> {
        Some(("V", "__"))
    }

    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)> {
        let (name, folder) = (draft.name, draft.example.map_or("", |example| example.up.folder()));
        let scripts = draft.pair(format!("{folder}{name}.sql"), format!("{folder}{}.sql", undo_name(name)), false);
        // `${...}` in generated SQL is the user's data, not a placeholder.
        let literal = scripts.iter().filter(|(_, text)| text.contains("${"));
        let options = literal.map(|(path, _)| (format!("{path}.conf"), "placeholderReplacement=false\n".to_owned()));
        [options.collect(), scripts].concat()
    }

    fn renamed(&self, file: &SourceFile, _: &str, new: &str) -> String {
        let name = if file.name().starts_with('U') { undo_name(new) } else { new.to_owned() };
        let ending = if self.part(file.name()) == Part::Other { ".sql.conf" } else { ".sql" };
        format!("{}{name}{ending}", file.folder())
    }
}

fn undo_name(name: &str) -> String {
    name.replacen('V', "U", 1)
}

/// Whether the stem is that of a `V`, `U`, `B` or `R` file.
fn is_script(stem: &str) -> bool {
    let Some(rest) = stem.strip_prefix(['V', 'U', 'B']) else { return stem.starts_with("R__") };
    Version::of(stem)
        .is_some_and(|version| rest.len() == version.text.len() || rest[version.text.len()..].starts_with("__"))
}

/// Whether Flyway runs the file at an event, as it does `afterMigrate.sql`.
fn is_callback(name: &str) -> bool {
    const EVENTS: &str = "Migrate Each Repeatables Versioned Undo Clean Info Validate Connect Baseline Repair";
    let event = name.strip_prefix("before").or_else(|| name.strip_prefix("after"));
    event.is_some_and(|event| extension(name) == "sql" && EVENTS.split(' ').any(|known| event.starts_with(known)))
}
