//! What two concurrent migrations have in common. Pure.

use super::ConflictKind;
use crate::migration::{Dumps, Migration, Stamp, Stamped, Usage};
use crate::schema::{Key, Kind};
use crate::sql::Dialect;
use crate::words::some_of;

/// One migration of a pair.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub migration: &'a Migration,
    pub stamp: &'a Stamp,
}

/// How sure the stamps are that an overlap is a conflict.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    Certain,
    /// One side uses what the other removes. It is a conflict unless a scratch database can run the user second.
    /// `by_yours` says which side is the user.
    Likely {
        by_yours: bool,
    },
    /// It is a conflict only if a scratch database fails to run `yours` second.
    Possible,
}

/// One thing that makes, or may make, a pair conflict.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Overlap {
    pub kind: ConflictKind,
    pub key: Option<Key>,
    pub reason: String,
    pub certainty: Certainty,
    /// The views, routines and tables whose stored code uses what is gone.
    pub dependents: Vec<Key>,
    /// The columns that are gone. None stands for the whole object.
    pub columns: Vec<String>,
}

impl Overlap {
    fn new(kind: ConflictKind, key: &Key, reason: String, certainty: Certainty) -> Self {
        Self { kind, key: Some(key.clone()), reason, certainty, dependents: Vec::new(), columns: Vec::new() }
    }

    pub fn same_version(version: &str) -> Self {
        let reason = format!("two migrations have the version {version}");
        Self { key: None, ..Self::new(ConflictKind::SameVersion, &Key::default(), reason, Certainty::Certain) }
    }

    /// Whether this dump still uses what is gone.
    pub fn is_used_by(&self, dump: &str, dialect: Dialect) -> bool {
        self.key.as_ref().is_some_and(|key| uses(&Usage::of_sql(dump, dialect), key, &self.columns))
    }
}

fn uses(usage: &Usage, key: &Key, columns: &[String]) -> bool {
    if columns.is_empty() { usage.uses(key) } else { columns.iter().any(|column| usage.uses_column(key, column)) }
}

/// All that `yours` and `theirs` share.
pub(super) fn overlaps([yours, theirs]: [Side<'_>; 2], dialect: Dialect) -> Vec<Overlap> {
    let mut found = Vec::new();
    for ours in &yours.stamp.objects {
        for other in &theirs.stamp.objects {
            if ours.key == other.key {
                found.extend(same_object(ours, other, !theirs.migration.replaces.is_empty()));
            } else if theirs.migration.replaces.is_empty() {
                found.extend(same_name(ours, other));
            }
        }
    }
    // A table that is renamed or made brings its sequence along, which is no news.
    if found
        .iter()
        .any(|it| it.certainty == Certainty::Certain && it.key.as_ref().is_some_and(|key| key.kind == Kind::Table))
    {
        found.retain(|it| it.key.as_ref().is_none_or(|key| key.kind != Kind::Sequence));
    }
    for (user, owner, by_yours) in [(yours, theirs, true), (theirs, yours, false)] {
        let is_shared = |key: &Key| found.iter().any(|it| it.key.as_ref() == Some(key));
        let used =
            owner.stamp.objects.iter().filter(|it| user.stamp.start(&it.key).is_some_and(|version| version != 0));
        let used: Vec<&Stamped> = used.filter(|it| !it.incidental && it.from != 0 && !is_shared(&it.key)).collect();
        found.extend(used.into_iter().filter_map(|object| dependency(user, owner, object, by_yours, dialect)));
    }
    found
}

/// The columns that `theirs` names, and that `yours` drops without a word, as a rebuild can.
pub(super) fn unnamed_drops(yours: Side<'_>, theirs: &Migration, dialect: Dialect) -> Vec<Overlap> {
    let [ours, other] = [yours.migration, theirs].map(|migration| Usage::of(migration, dialect));
    let unnamed_drop = |object: &Stamped| {
        let key = &object.key;
        let unnamed = object.removes.iter().filter(|column| !ours.has(column) && other.uses_column(key, column));
        let columns: Vec<String> = unnamed.cloned().collect();
        let reason = format!("{} leaves {} out of {key}", yours.migration.name, some_of(&columns));
        (!columns.is_empty())
            .then(|| Overlap { columns, ..Overlap::new(ConflictKind::SameObject, key, reason, Certainty::Certain) })
    };
    yours.stamp.objects.iter().filter_map(unnamed_drop).collect()
}

fn same_object(ours: &Stamped, other: &Stamped, is_squash: bool) -> Option<Overlap> {
    let key = &ours.key;
    let agree = |(engine, it): (&Dialect, &Dumps)| ours.dumps.get(engine).is_none_or(|ours| ours.before == it.after);
    if ours.incidental || other.incidental || is_squash && other.dumps.iter().all(agree) {
        return None;
    }
    if !ours.rows.is_empty() && !other.rows.is_empty() {
        let rows: Vec<&String> = ours.rows.iter().filter(|row| other.rows.contains(row)).collect();
        let reason =
            format!("both change the {} {} of {key}", if rows.len() == 1 { "row" } else { "rows" }, some_of(&rows));
        return (!rows.is_empty()).then(|| Overlap::new(ConflictKind::SameRow, key, reason, Certainty::Certain));
    }
    let (kind, reason) = match [(ours.from, ours.to), (other.from, other.to)] {
        [(0, _), (0, _)] => (ConflictKind::SameName, format!("both create the {} {key}", key.kind)),
        [(_, 0), (_, 0)] => (ConflictKind::SameObject, format!("both drop or rename {key}")),
        [(_, 0), _] | [_, (_, 0)] => {
            (ConflictKind::SameObject, format!("one changes {key}, and the other drops or renames it"))
        }
        [(from, to), second] if (from, to) == second => {
            (ConflictKind::SameObject, format!("{key} goes from version {from} to {to} twice"))
        }
        [(from, _), (_, to)] if from >= to && !is_squash && other.dumps.iter().all(agree) => {
            (ConflictKind::SameObject, format!("both change {key}, and their names put them in the wrong order"))
        }
        _ => (ConflictKind::SameObject, format!("both change {key}")),
    };
    Some(Overlap::new(kind, key, reason, Certainty::Certain))
}

/// A name that both objects bring. Only the engine knows which names have to differ, so it is only a possible conflict.
fn same_name(ours: &Stamped, other: &Stamped) -> Option<Overlap> {
    let names = |object: &Stamped| {
        let own = (object.from == 0).then_some(&object.key.name);
        own.into_iter().chain(&object.names).map(|name| name.to_lowercase()).collect::<Vec<_>>()
    };
    let theirs = names(other);
    let name = names(ours).into_iter().find(|name| ours.key.schema == other.key.schema && theirs.contains(name))?;
    let reason = format!("both create the name {name}");
    Some(Overlap {
        dependents: vec![other.key.clone()],
        ..Overlap::new(ConflictKind::SameName, &ours.key, reason, Certainty::Possible)
    })
}

/// The overlap, if any, that comes of `user` naming an `object` which `owner` changes, and which was there for both.
fn dependency(user: Side<'_>, owner: Side<'_>, object: &Stamped, by_yours: bool, dialect: Dialect) -> Option<Overlap> {
    let key = &object.key;
    let usage = Usage::of(user.migration, dialect);
    if !usage.uses(key) {
        return None;
    }
    let made: Vec<(&Stamped, Usage)> = user.stamp.objects.iter().map(|it| (it, added(it, dialect))).collect();
    let is_used =
        |column: &&String| usage.uses_column(key, column) || made.iter().any(|(_, it)| it.uses_column(key, column));
    let columns: Vec<String> = object.removes.iter().filter(is_used).cloned().collect();
    let (user, owner) = (&user.migration.name, &owner.migration.name);
    if object.to != 0 && columns.is_empty() {
        let reason = format!("{user} relies on {key} as it was before {owner}");
        return by_yours.then(|| Overlap::new(ConflictKind::Dependency, key, reason, Certainty::Possible));
    }
    let gone: Vec<String> = columns.iter().map(|column| format!("{key}.{column}")).collect();
    let gone = if gone.is_empty() { key.to_string() } else { some_of(&gone) };
    let dependents = made.iter().filter(|(_, usage)| uses(usage, key, &columns)).map(|(it, _)| it.key.clone());
    let dependents: Vec<Key> = dependents.collect();
    let certainty = if dependents.is_empty() { Certainty::Likely { by_yours } } else { Certainty::Certain };
    let reason = format!("{user} uses {gone}, which {owner} drops or renames");
    Some(Overlap { dependents, columns, ..Overlap::new(ConflictKind::Dependency, key, reason, certainty) })
}

/// The usage of the statements of a dump that a migration added or changed.
fn added(object: &Stamped, dialect: Dialect) -> Usage {
    let dumps = object.dumps.get_key_value(&dialect).or_else(|| object.dumps.first_key_value());
    let Some((&dialect, dumps)) = dumps.filter(|_| !object.incidental) else { return Usage::default() };
    let [before, after] = [&dumps.before, &dumps.after].map(|dump| dump.as_deref().unwrap_or_default());
    if object.key.kind != Kind::Table {
        return Usage::of_sql(after, dialect);
    }
    let statements = crate::sql::split(after, dialect).unwrap_or_default();
    let new = statements.iter().map(|it| it.sql.as_str()).filter(|sql| !before.contains(sql));
    // Of the table's own statement, only the new lines count.
    let text = new.enumerate().map(|(number, sql)| match number == 0 && after.starts_with(sql) {
        true => {
            sql.lines().filter(|line| !before.contains(line.trim_end_matches(','))).collect::<Vec<_>>().join("\n")
                + ";\n"
        }
        false => format!("{sql};\n"),
    });
    Usage::of_sql(&text.collect::<String>(), dialect)
}
