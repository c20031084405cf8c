//! Whether a migration that now runs second undoes what came first, or no longer does its own part. Pure.

use std::collections::HashMap;

use crate::migration::Stamp;
use crate::schema::{Catalog, Effect, Key, Kind, Object, Rename};
use crate::sql::{Dialect, code_tokens};

/// A line of a dump, with its words in lower case and without quotes or a final comma.
#[derive(Clone)]
struct Line {
    text: String,
    words: Vec<String>,
    /// Set for the pieces of a constants row, whose first two words name the row and the column.
    is_cell: bool,
}

impl PartialEq for Line {
    fn eq(&self, other: &Self) -> bool {
        self.words == other.words
    }
}

/// What is lost, a paragraph for each thing. `written` is what the migration did on its own side,
/// and `effect` what it does now.
pub(super) fn losses(written: &Stamp, effect: &Effect, dialect: Dialect) -> Vec<String> {
    let mut lost = Vec::new();
    let dumps = |key: &Key| written.object(key).and_then(|object| object.dumps.get(&dialect));
    for transition in effect.transitions.iter().filter(|it| it.from != it.to) {
        let key = &transition.key;
        let Some(before) = transition.before.as_deref() else { continue };
        let (met, width) = (before.dump(), key_width(before));
        let base = dumps(key).and_then(|dumps| dumps.before.as_deref());
        if base == Some(&met) {
            continue;
        }
        let renamed = effect.lineage.key(key).unwrap_or(key);
        let result = effect.transitions.iter().find(|it| it.key == *renamed).and_then(|it| it.after.as_deref());
        let Some(result) = result.map(Object::dump) else {
            // A sequence goes with the column that it numbers, which is told on its own.
            lost.extend(
                (key.kind != Kind::Sequence)
                    .then(|| format!("it would drop {key}, with what the other side did to it")),
            );
            continue;
        };
        if dumps(key).is_none() && met != result && !effect.lineage.renames.is_empty() {
            continue;
        }
        let [base, met] =
            [base.unwrap_or_default(), &met].map(|dump| lines(dump, width, &effect.lineage.renames, dialect));
        lost.extend(undone(key, &base, &met, &lines(&result, width, &effect.lineage.renames, dialect)));
        let emptied =
            effect.lineage.replaced.iter().filter(|(table, _)| table == key).filter_map(|(_, it)| it.as_ref());
        let is_new = |column: &&String| !base.iter().any(|line| line.words.first() == Some(&column.to_lowercase()));
        lost.extend(emptied.filter(is_new).map(|column| format!("it would not keep the values of {key}.{column}")));
    }
    lost.dedup();
    lost
}

/// What of the migration's own change is missing from the dumps that it now leaves.
pub(super) fn omissions(written: &Stamp, after: &Catalog, dialect: Dialect) -> Vec<String> {
    let mut lost = Vec::new();
    for object in written.objects.iter().filter(|it| !it.incidental && it.to != 0) {
        let Some(dumps) = object.dumps.get(&dialect) else { continue };
        let key = &object.key;
        let Some(result) = after.get(key) else {
            lost.push(format!("its change to {key} would have no effect"));
            continue;
        };
        let (result, width) = (result.dump(), key_width(result));
        let [base, meant, result] = [dumps.before.as_deref(), dumps.after.as_deref(), Some(&result)]
            .map(|dump| lines(dump.unwrap_or_default(), width, &[], dialect));
        for line in meant.iter().filter(|line| !base.contains(line) && !survives(key, line, &base, &result)) {
            lost.push(match counterpart(line, &result).filter(|_| has_items(key)) {
                Some(other) => both_definitions(key, line, other),
                None => format!("its own change to {key} would have no effect:\n  {}", line.text),
            });
        }
    }
    lost.dedup();
    lost.truncate(3);
    lost
}

/// The other side's changes to one object, from `base` to `met`, that `result` no longer has.
fn undone(key: &Key, base: &[Line], met: &[Line], result: &[Line]) -> Vec<String> {
    let added = met.iter().filter(|line| !base.contains(line) && !survives(key, line, base, result));
    let is_back = |line: &&Line| !met.contains(line) && result.contains(line) && counterpart(line, met).is_none();
    let (added, revived): (Vec<&Line>, Vec<&Line>) = (added.collect(), base.iter().filter(is_back).collect());
    if !has_items(key) {
        let text = format!("it would replace the other side's definition of the {} {key}", key.kind);
        return (!added.is_empty() || !revived.is_empty()).then_some(text).into_iter().collect();
    }
    let added = added.into_iter().map(|line| match counterpart(line, result) {
        Some(ours) => both_definitions(key, ours, line),
        None => format!("{key} would lose what the other side added:\n  {}", line.text),
    });
    let revived =
        revived.into_iter().map(|line| format!("{key} would get back what the other side removed:\n  {}", line.text));
    added.chain(revived).collect()
}

fn both_definitions(key: &Key, yours: &Line, theirs: &Line) -> String {
    format!("{key} cannot have both definitions:\n  yours   {}\n  theirs  {}", yours.text, theirs.text)
}

/// Whether each line is a column, label or part that can change on its own.
fn has_items(key: &Key) -> bool {
    matches!(key.kind, Kind::Table | Kind::Type | Kind::Sequence)
}

/// Whether `result` has `line`, or a later form of it that keeps what it changed from `base`.
fn survives(key: &Key, line: &Line, base: &[Line], result: &[Line]) -> bool {
    if result.contains(line) {
        return true;
    }
    let (Some(old), Some(new), true) = (counterpart(line, base), counterpart(line, result), has_items(key)) else {
        return false;
    };
    let count = |line: &Line, word: &String| line.words.iter().filter(|it| *it == word).count();
    line.words.iter().chain(&old.words).all(|word| match count(line, word).cmp(&count(old, word)) {
        std::cmp::Ordering::Greater => count(new, word) >= count(line, word),
        std::cmp::Ordering::Less => count(new, word) < count(old, word),
        std::cmp::Ordering::Equal => true,
    })
}

/// The line that defines the same column, constraint, index or row.
fn counterpart<'a>(line: &Line, lines: &'a [Line]) -> Option<&'a Line> {
    const LEADS: [&str; 13] = [
        "create",
        "alter",
        "table",
        "only",
        "add",
        "constraint",
        "unique",
        "index",
        "key",
        "trigger",
        "type",
        "sequence",
        "comment",
    ];
    if line.is_cell {
        return lines.iter().find(|other| other.is_cell && other.words[..2] == line.words[..2]);
    }
    let head = |line: &Line| {
        let is_statement =
            line.words.first().is_some_and(|word| matches!(word.as_str(), "alter" | "comment" | "grant" | "insert"));
        let is_bare = line.words.first().is_some_and(|word| matches!(word.as_str(), "check" | "foreign" | "--"));
        let named = line.words.iter().position(|word| !LEADS.contains(&word.as_str())).map_or(0, |place| place + 1);
        let is_unnamed = is_statement || is_bare || named == 0 || line.words[named - 1] == "(";
        let schema = if line.words.get(named).is_some_and(|word| word == ".") { 2 } else { 0 };
        line.words.iter().take(if is_unnamed { usize::MAX } else { named + schema }).cloned().collect::<Vec<_>>()
    };
    let wanted = head(line);
    lines.iter().find(|other| !other.is_cell && head(other) == wanted)
}

/// The lines of a dump, with the later of the two names of whatever is renamed.
fn lines(dump: &str, key_width: Option<usize>, renames: &[Rename], dialect: Dialect) -> Vec<Line> {
    let later = renames.iter().map(|rename| match rename {
        Rename::Object { from, to } => (from.name.to_lowercase(), to.name.to_lowercase()),
        Rename::Column { from, to, .. } | Rename::Label { from, to, .. } => (from.to_lowercase(), to.to_lowercase()),
    });
    let later: HashMap<String, String> = later.collect();
    let line = |text: &str| {
        let text = text.trim().trim_end_matches([',', ';']);
        let tokens = code_tokens(text, dialect).into_iter();
        let words = tokens.map(|it| {
            it.identifier()
                .map(|name| name.to_lowercase())
                .or_else(|| it.string_value())
                .unwrap_or_else(|| it.text.to_owned())
        });
        let mut words: Vec<String> = words.map(|word| later.get(&word).cloned().unwrap_or(word)).collect();
        if words.is_empty() {
            words = vec!["--".to_owned(), text.to_owned()];
        }
        let whole = Line { text: text.to_owned(), words, is_cell: false };
        key_width.and_then(|width| cells(&whole, width, dialect)).unwrap_or_else(|| vec![whole])
    };
    dump.lines().filter(|text| !text.trim().is_empty()).flat_map(line).collect()
}

/// How many columns identify a row. A dump lists those first.
fn key_width(table: &Object) -> Option<usize> {
    table.primary_key().map(<[String]>::len)
}

/// A constants row as one piece for its being there and one for each value, since each can change on its own.
fn cells(row: &Line, key_width: usize, dialect: Dialect) -> Option<Vec<Line>> {
    if !row.text.starts_with("INSERT INTO ") {
        return None;
    }
    let (mut lists, mut depth) = (Vec::<Vec<String>>::new(), 0);
    for (token, word) in code_tokens(&row.text, dialect).iter().zip(&row.words) {
        depth += token.nesting();
        match (token.text, depth) {
            (_, 0) => {}
            ("(", 1) => lists.push(vec![String::new()]),
            (",", 1) => lists.last_mut()?.push(String::new()),
            _ => lists.last_mut()?.last_mut()?.push_str(word),
        }
    }
    let ([columns, values], 0) = (&lists[..], depth) else { return None };
    let key = values.get(..key_width)?.join("\0");
    let values = columns.iter().zip(values).skip(key_width).map(|(column, value)| (column.clone(), value.clone()));
    let piece =
        |(column, value)| Line { text: row.text.clone(), words: vec![key.clone(), column, value], is_cell: true };
    Some(values.chain([Default::default()]).map(piece).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_other_side_did_has_to_be_in_the_result() {
        let key = Key::new(Kind::Table, "t");
        for (base, theirs, result, lost) in [
            ("a int", "a int\nb int", "a int\nb int\nc int", None),
            ("a int", "a int\nb int", "a int\nc int", Some("t would lose what the other side added:\n  b int")),
            ("a int\nb int", "a int", "a int\nb int", Some("t would get back what the other side removed:\n  b int")),
            ("a int", "a int NOT NULL", "a int NOT NULL DEFAULT 1", None),
            ("a int", "a text", "a real", Some("t cannot have both definitions:\n  yours   a real\n  theirs  a text")),
        ] {
            let [base, theirs, result] = [base, theirs, result].map(|dump| lines(dump, None, &[], Dialect::Sqlite));
            assert_eq!(undone(&key, &base, &theirs, &result), Vec::from_iter(lost));
        }
    }
}
