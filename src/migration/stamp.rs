//! What one migration does to versions, in a form that can be committed. No database, no git.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::limits::{MAX_FILE_SIZE, read_limited};
use super::{Checksum, Migration, Usage, decode, join_name, split_name};
use crate::schema::{Catalog, Cell, ConstantRow, Effect, Key, Object, Part, Rename, Transition, is_default};
use crate::sql::{Dialect, code_tokens};
use crate::{Error, Result};

const FORMAT: u32 = 1;

/// The versions that a migration was written against, and those that it leads to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    format: u32,
    /// The migration's checksum when it was stamped.
    pub checksum: Checksum,
    /// The engines whose dumps it has.
    pub engines: Vec<Dialect>,
    /// The concurrent migrations that `resolve` proved it to follow.
    #[serde(default, skip_serializing_if = "is_default")]
    pub follows: Vec<String>,
    /// The objects that it changes.
    pub objects: Vec<Stamped>,
    /// The objects that it only uses, and those that used what it removes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sees: Vec<Seen>,
}

/// One object that a migration changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamped {
    #[serde(flatten)]
    pub key: Key,
    /// Its version before, which is 0 if it did not exist.
    pub from: u32,
    /// Its version after, which is 0 if it is dropped or renamed.
    pub to: u32,
    /// The columns that it drops or renames.
    #[serde(default, skip_serializing_if = "is_default")]
    pub removes: Vec<String>,
    /// The names that it gives to new indexes, constraints and triggers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub names: Vec<String>,
    /// The keys of the rows of a constants table that it changes, if it changes nothing else there.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rows: Vec<String>,
    /// The engine changed it only to follow the rename of something else.
    #[serde(default, skip_serializing_if = "is_default")]
    pub incidental: bool,
    /// Its dumps, on each engine on which it changes.
    pub dumps: BTreeMap<Dialect, Dumps>,
}

/// An object's dumps around a migration. `None` where it does not exist.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dumps {
    pub before: Option<String>,
    pub after: Option<String>,
}

/// An object as a migration found and left it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen {
    #[serde(flatten)]
    pub key: Key,
    pub version: u32,
}

impl Stamp {
    /// Where stamps are kept, from the project's root.
    pub const DIR: &str = ".instep/stamps";

    /// The stamp of a migration that had `effect` on the schema `before`, whose versions `version` tells.
    pub fn new(
        migration: &Migration,
        effect: &Effect,
        dialect: Dialect,
        before: &Catalog,
        version: impl Fn(&Key) -> u32,
    ) -> Self {
        let usage = Usage::of(migration, dialect);
        let changes = effect.transitions.iter().filter(|it| it.from != it.to);
        let objects: Vec<Stamped> = changes.map(|it| Stamped::new(it, effect, &usage, dialect)).collect();
        let shrunk: Vec<String> =
            objects.iter().filter(|it| it.shrinks()).map(|it| it.key.name.to_lowercase()).collect();
        let names_shrunk = |object: &Object| {
            !shrunk.is_empty() && {
                let dump = object.dump().to_lowercase();
                shrunk.iter().any(|name| dump.contains(name))
            }
        };
        let others = before.iter().filter(|object| objects.iter().all(|it| it.key != object.key));
        let seen = others.filter(|object| usage.uses(&object.key) || names_shrunk(object));
        let sees = seen.map(|object| Seen { key: object.key.clone(), version: version(&object.key) }).collect();
        let checksum = migration.checksum.clone();
        Self { format: FORMAT, checksum, engines: vec![dialect], follows: Vec::new(), objects, sees }
    }

    /// Whether it is of the migration as that is now.
    pub fn is_fresh(&self, migration: &Migration) -> bool {
        self.checksum == migration.checksum
    }

    /// What the migration does to an object, if it changes it.
    pub fn object(&self, key: &Key) -> Option<&Stamped> {
        self.objects.iter().find(|object| object.key == *key)
    }

    /// The version of an object that the migration was written against, where the stamp tells.
    pub fn start(&self, key: &Key) -> Option<u32> {
        let seen = || self.sees.iter().find(|seen| seen.key == *key).map(|seen| seen.version);
        self.object(key).map(|object| object.from).or_else(seen)
    }

    /// Takes the dumps of the engines that it lacks from another stamp of the same migration.
    /// Returns false, and takes nothing, if that one was made from other versions.
    pub fn merge(&mut self, other: &Self) -> bool {
        let agrees = |theirs: &Stamped| self.object(&theirs.key).is_none_or(|ours| ours.from == theirs.from);
        if self.checksum != other.checksum || !other.objects.iter().all(agrees) {
            return false;
        }
        let lacking: Vec<Dialect> = other.engines.iter().copied().filter(|it| !self.engines.contains(it)).collect();
        for theirs in &other.objects {
            let mut dumps = theirs.dumps.clone();
            dumps.retain(|engine, _| lacking.contains(engine));
            match self.objects.iter_mut().find(|ours| ours.key == theirs.key) {
                Some(ours) => ours.dumps.extend(dumps),
                None if dumps.is_empty() => {}
                None => self.objects.push(Stamped { dumps, ..theirs.clone() }),
            }
        }
        self.engines.extend(lacking);
        self.engines.sort();
        self.objects.sort_by(|a, b| a.key.cmp(&b.key));
        true
    }

    /// The file of the stamp of the migration `name`, in the project at `root`.
    pub fn path(root: &Path, name: &str) -> PathBuf {
        root.join(Self::DIR).join(Self::file(name))
    }

    /// That file's path within the folder of stamps, where each package has a folder of its own.
    pub fn file(name: &str) -> String {
        let (package, own) = split_name(name);
        format!("{}.json", join_name(package, &own.replace(['/', '\\', '\0'], "_")))
    }

    /// The stamp of the migration `name`, fresh or not, if the project at `root` has one.
    pub fn read(root: &Path, name: &str) -> Result<Option<Self>> {
        read_limited(&Self::path(root, name), MAX_FILE_SIZE)?.map(|bytes| Self::parse(name, &bytes)).transpose()
    }

    /// The stamp in the file of the migration `name`.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let file = || format!("{}/{name}.json", Self::DIR);
        let text = decode(&file(), bytes).map_err(|error| error.hint("run `instep save` to replace it"))?;
        match serde_json::from_str::<Self>(&text) {
            Ok(stamp) if stamp.format <= FORMAT => Ok(stamp),
            Err(cause) if !serde_json::from_str::<Head>(&text).is_ok_and(|head| head.format > FORMAT) => {
                Err(Error::input(format!("{} is not a stamp: {cause}", file())).hint("run `instep save` to replace it"))
            }
            _ => Err(Error::refused(format!("{} was written by a newer instep", file())).hint("upgrade instep")),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec_pretty(self).unwrap_or_default();
        bytes.push(b'\n');
        bytes
    }
}

impl Stamped {
    fn new(transition: &Transition, effect: &Effect, usage: &Usage, dialect: Dialect) -> Self {
        let Transition { key, from, to, before, after } = transition;
        let dumps = Dumps { before: before.as_deref().map(Object::dump), after: after.as_deref().map(Object::dump) };
        let is_new = |part: &&Part| before.iter().flat_map(|old| &old.parts).all(|old| old.name != part.name);
        // An engine may name an index after its column, which is nobody's choice.
        let is_given = |part: &&Part| usage.has(&part.name) && !part.columns.contains(&part.name);
        let named = after.iter().flat_map(|new| &new.parts).filter(is_new).filter(is_given);
        let removes = before.iter().zip(after).flat_map(|(old, new)| {
            old.columns().iter().filter(|column| new.column(&column.name).is_none()).map(|column| column.name.clone())
        });
        Self {
            key: key.clone(),
            from: *from,
            to: *to,
            removes: removes.collect(),
            names: named.map(|part| part.name.clone()).collect(),
            rows: before.as_deref().zip(after.as_deref()).map(|(old, new)| changed_rows(old, new)).unwrap_or_default(),
            incidental: follows_renames(key, &dumps, &effect.lineage.renames, dialect),
            dumps: BTreeMap::from([(dialect, dumps)]),
        }
    }

    /// Whether the object, or a column of it, no longer has its name afterwards.
    pub fn shrinks(&self) -> bool {
        self.to == 0 || !self.removes.is_empty()
    }
}

/// The keys of the rows that differ, when nothing else does. Without a primary key, a row is its own.
fn changed_rows(old: &Object, new: &Object) -> Vec<String> {
    if old.dump_without_rows() != new.dump_without_rows() {
        return Vec::new();
    }
    let [before, after] = [old, new].map(|table| {
        let width = table.primary_key().map_or(usize::MAX, <[String]>::len);
        let shown = |cell: &Cell| match cell {
            Cell::Null => "NULL".to_owned(),
            Cell::Int(number) => number.to_string(),
            Cell::Text(text) => text.clone(),
            Cell::Real { bits } => f64::from_bits(*bits).to_string(),
            Cell::Bytes { bytes, .. } => hex::encode(bytes),
        };
        let key = |row: &ConstantRow| row.cells.iter().take(width).map(shown).collect::<Vec<_>>().join("/");
        table.constants.iter().flat_map(|it| &it.rows).map(|row| (key(row), &row.sql)).collect::<BTreeSet<_>>()
    });
    let keys: BTreeSet<&String> = before.symmetric_difference(&after).map(|(key, _)| key).collect();
    keys.into_iter().cloned().collect()
}

/// Whether the dumps differ only in names that the renames of other objects changed.
fn follows_renames(key: &Key, dumps: &Dumps, renames: &[Rename], dialect: Dialect) -> bool {
    let (Some(before), Some(after), false) = (&dumps.before, &dumps.after, renames.is_empty()) else { return false };
    let is_renamed = |old: &str, new: &str| {
        renames.iter().any(|rename| match rename {
            Rename::Object { from, to } => from.name.eq_ignore_ascii_case(old) && to.name.eq_ignore_ascii_case(new),
            Rename::Column { table: owner, from, to } | Rename::Label { key: owner, from, to } => {
                owner != key && from.eq_ignore_ascii_case(old) && to.eq_ignore_ascii_case(new)
            }
        })
    };
    let [before, after] = [before, after].map(|dump| {
        let tokens = code_tokens(dump, dialect).into_iter();
        tokens.map(|it| it.identifier().or_else(|| it.string_value()).unwrap_or_else(|| it.text.to_owned()))
    });
    before.len() == after.len() && before.zip(after).all(|(old, new)| old == new || is_renamed(&old, &new))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::migration::{Placeholders, Set, SourceFile};
    use crate::schema::{Kind, RenameMap};

    fn stamp(dialect: Dialect, from: u32) -> Stamp {
        let file = SourceFile { path: "1_a.sql".into(), bytes: b"ALTER TABLE t ADD b int".into() };
        let set = Set::from_files(vec![file], &Placeholders::new()).unwrap();
        let [before, after] = ["old", "new"].map(|sql| {
            let table =
                Object { key: Key::new(Kind::Table, "t"), sql: format!("{sql} {dialect:?}"), ..Object::default() };
            Catalog::from_iter([table.into()])
        });
        let effect = Effect::between(&before, &after, RenameMap::default(), |_| from);
        Stamp::new(&set.migrations[0], &effect, dialect, &before, |_| from)
    }

    #[test]
    fn takes_the_dumps_of_another_engine_only_from_the_same_versions() {
        let mut ours = stamp(Dialect::Postgres, 3);
        assert!(!ours.merge(&stamp(Dialect::Mysql, 4)));
        assert!(ours.merge(&stamp(Dialect::Sqlite, 3)));
        let read = Stamp::parse("1_a", &ours.to_bytes()).unwrap();
        assert_eq!(read.engines, [Dialect::Sqlite, Dialect::Postgres]);
        assert_eq!((read.objects[0].from, read.objects[0].to), (3, 4));
        assert_eq!(read.objects[0].dumps[&Dialect::Sqlite].after.as_deref(), Some("new Sqlite;\n"));
    }

    #[test]
    fn tells_a_newer_format_from_damage() {
        assert!(Stamp::parse("a", br#"{"format": 2}"#).unwrap_err().message().contains("newer instep"));
        assert!(Stamp::parse("a", b"<<<<<<<").unwrap_err().message().contains("a.json is not a stamp"));
    }
}
