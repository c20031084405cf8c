//! Which drops and additions were renames. Two schemas cannot tell, so the user does.

use crate::database::Database;
use crate::schema::{Catalog, Key, Kind, Object, Rename, RenameMap, without_public};
use crate::{Error, Result};

/// What the user says of renames.
pub struct Renames<'a> {
    /// Old and new names.
    pub given: &'a [(String, String)],
    /// Decides the likely renames that are not given.
    pub ask: &'a mut dyn FnMut(&Guess) -> Result<bool>,
}

/// A drop and an addition that look like a rename.
#[derive(Debug)]
pub struct Guess {
    /// `table`, `column` or `label`.
    pub noun: &'static str,
    /// The name that is gone, as `--rename` takes it.
    pub old: String,
    pub new: String,
    /// What is new holds data, which it would hardly do had it just been added.
    pub holds_data: bool,
}

/// The renames between two schemas: those `given` as old and new names, and the likely ones that `ask` confirms.
pub(super) fn settle(
    database: &mut Database,
    [before, after]: [&Catalog; 2],
    Renames { given, ask }: Renames,
) -> Result<RenameMap> {
    let mut finder = Finder { before, after, lineage: RenameMap::default() };
    let mut open: Vec<&(String, String)> = given.iter().collect();
    // Tables come first, since a column is looked for in what its table has become.
    for candidates in [Finder::objects, Finder::members] {
        for pair in std::mem::take(&mut open) {
            let (old, new) = pair;
            let named: Vec<Rename> =
                candidates(&finder).into_iter().filter(|it| finder.is_meant(it, old, new)).collect();
            match named.as_slice() {
                [rename] if finder.is_free(rename) => finder.lineage.renames.push(rename.clone()),
                [] | [_] => open.push(pair),
                _ => {
                    let error = Error::input(format!("--rename {old}={new} fits more than one table"));
                    return Err(error.hint("put the table in front: --rename TABLE.OLD=NEW"));
                }
            }
        }
        let mut likely: Vec<(usize, Rename)> =
            candidates(&finder).into_iter().filter_map(|it| Some((finder.distance(&it)?, it))).collect();
        likely.sort_by_key(|(distance, _)| *distance);
        for (_, rename) in likely {
            // A column's `--rename` that fits nothing is reported before any question.
            let is_moot = !open.is_empty() && !matches!(rename, Rename::Object { .. });
            if finder.is_free(&rename) && !is_moot && ask(&finder.guess(database, &rename)?)? {
                finder.lineage.renames.push(rename);
            }
        }
    }
    let Some((old, new)) = open.first() else { return Ok(finder.lineage) };
    Err(Error::input(format!("--rename {old}={new} fits nothing: {old} has to be gone, and {new} has to be new"))
        .hint("write OLD_TABLE=NEW_TABLE or TABLE.OLD_COLUMN=NEW_COLUMN; `instep verify` shows what changed"))
}

struct Finder<'a> {
    before: &'a Catalog,
    after: &'a Catalog,
    lineage: RenameMap,
}

/// The names of the first list that the second lacks.
fn only_in<'a>(ours: &'a [String], theirs: &'a [String]) -> impl Iterator<Item = &'a String> {
    ours.iter().filter(|name| !theirs.contains(name))
}

fn members(object: &Object) -> Vec<String> {
    object.columns().iter().map(|column| &column.name).chain(&object.labels).cloned().collect()
}

impl Finder<'_> {
    /// Each table or type that is gone, with each new one.
    fn objects(&self) -> Vec<Rename> {
        let can_move = |key: &&Key| matches!(key.kind, Kind::Table | Kind::Type);
        let gone = self.before.objects.keys().filter(can_move).filter(|key| self.after.get(key).is_none());
        let pairs = gone.flat_map(|from| {
            let new = self.after.objects.keys().filter(|to| to.kind == from.kind && self.before.get(to).is_none());
            new.map(|to| Rename::Object { from: from.clone(), to: to.clone() })
        });
        pairs.collect()
    }

    /// Each column or label that is gone, with each new one of the same owner.
    fn members(&self) -> Vec<Rename> {
        let mut pairs = Vec::new();
        for (old, new) in
            self.before.iter().filter_map(|old| Some((old, self.lineage.successor(&old.key, self.after)?)))
        {
            let (ours, theirs) = (members(old), members(new));
            for (from, to) in only_in(&ours, &theirs).flat_map(|from| only_in(&theirs, &ours).map(move |to| (from, to)))
            {
                let (key, from, to) = (old.key.clone(), from.clone(), to.clone());
                pairs.push(match key.kind {
                    Kind::Table => Rename::Column { table: key, from, to },
                    _ => Rename::Label { key, from, to },
                });
            }
        }
        pairs
    }

    fn is_meant(&self, rename: &Rename, old: &str, new: &str) -> bool {
        let [old, new] = [old, new].map(without_public);
        match rename {
            Rename::Object { from, to } => from.to_string() == old && (to.to_string() == new || to.name == new),
            Rename::Column { table: key, from, to } | Rename::Label { key, from, to } => {
                let owners = [key, self.lineage.key(key).unwrap_or(key)];
                let is =
                    |name: &str, given: &str| name == given || owners.iter().any(|it| format!("{it}.{name}") == given);
                is(from, old) && is(to, new)
            }
        }
    }

    /// Whether neither of its names is part of a rename yet.
    fn is_free(&self, rename: &Rename) -> bool {
        !self.lineage.renames.iter().any(|settled| match (settled, rename) {
            (Rename::Object { from: a, to: b }, Rename::Object { from, to }) => a == from || b == to,
            (Rename::Column { table: owner, from: a, to: b }, Rename::Column { table: key, from, to })
            | (Rename::Label { key: owner, from: a, to: b }, Rename::Label { key, from, to }) => {
                owner == key && (a == from || b == to)
            }
            _ => false,
        })
    }

    /// How far the two sides are apart, if they are near enough to be worth a question.
    fn distance(&self, rename: &Rename) -> Option<usize> {
        match rename {
            Rename::Object { from, to } => {
                let (ours, theirs) = (members(self.before.get(from)?), members(self.after.get(to)?));
                let apart = only_in(&ours, &theirs).count() + only_in(&theirs, &ours).count();
                (2 * apart <= ours.len() + theirs.len()).then_some(apart)
            }
            Rename::Column { table: key, from, to } | Rename::Label { key, from, to } => {
                let (old, new) = (self.before.get(key)?, self.lineage.successor(key, self.after)?);
                let place = |object: &Object, name: &String| members(object).iter().position(|it| it == name);
                let distance = place(old, from)?.abs_diff(place(new, to)?);

                let is_alike = old
                    .column(from)
                    .zip(new.column(to))
                    .is_some_and(|(a, b)| a.type_without_size() == b.type_without_size());
                (is_alike || distance == 0).then_some(distance + usize::from(!is_alike))
            }
        }
    }

    fn guess(&self, database: &mut Database, rename: &Rename) -> Result<Guess> {
        let engine = database.engine.as_mut();
        let (noun, old, new, filled) = match rename {
            Rename::Object { from, to } if to.kind == Kind::Table => {
                ("table", from.to_string(), to.to_string(), Some(engine.qualify(to)))
            }
            Rename::Object { from, to } => ("type", from.to_string(), to.to_string(), None),
            Rename::Label { key, from, to } => ("label", format!("{key}.{from}"), to.clone(), None),
            Rename::Column { table, from, to } => {
                let now = self.lineage.key(table).unwrap_or(table);
                let (name, column) = (engine.qualify(now), engine.quote(to));
                // A new column with a default has that one value in every row.
                let has_default =
                    self.after.get(now).and_then(|it| it.column(to)).is_some_and(|it| it.default.is_some());
                let values =
                    format!("(SELECT DISTINCT CAST({column} AS CHAR(200)) AS v FROM {name} LIMIT 1 OFFSET 1) AS v");
                let filled = if has_default { values } else { format!("{name} WHERE {column} IS NOT NULL") };
                ("column", format!("{table}.{from}"), to.clone(), Some(filled))
            }
        };
        let holds_data = match filled {
            Some(rows) => engine.has_any(&rows)?,
            None => true,
        };
        Ok(Guess { noun, old, new, holds_data })
    }
}
