//! Judges what a migration did to the columns and constraints of a table that running code knows.

use super::case::Case;
use super::{Rule, access};
use crate::engine::cost::Alteration;
use crate::engine::facts::FactReader;
use crate::engine::{TypeName, driver};
use crate::schema::{Column, Object, Part, PartKind};
use crate::sql::{self, TokenSlice};

fn describe(part: &Part, facts: &dyn FactReader) -> String {
    let kind = match part.kind {
        PartKind::PrimaryKey => "primary key",
        PartKind::Unique => "unique key",
        PartKind::Check if facts.of_part(part).is_exclusion => "exclusion constraint",
        PartKind::Check => "check",
        PartKind::ForeignKey => "foreign key",
        PartKind::Trigger => "trigger",
        PartKind::Policy => "policy",
        PartKind::Grant => "grant",
        PartKind::Index | PartKind::Comment | PartKind::Setting => "setting",
    };
    if part.columns.is_empty() {
        format!("the {kind} {}", part.name)
    } else {
        format!("a {kind} on ({})", part.columns.join(", "))
    }
}

fn has_default(column: &Column) -> bool {
    column.default.as_deref().is_some_and(|default| !default.eq_ignore_ascii_case("null"))
}

/// Whether an insert that leaves it out gives it a value.
fn is_filled_in(column: &Column) -> bool {
    has_default(column) || column.auto_increment || column.generated
}

fn is_required(column: &Column) -> bool {
    column.not_null && !is_filled_in(column)
}

pub(super) fn judge_table(case: &mut Case, old: &Object, new: &Object) {
    let change = alteration(case, old, new);
    let table = &new.key;
    let was_fresh: Vec<&String> = (old.columns().iter().map(|column| &column.name))
        .filter(|name| case.fresh.columns.remove(&(old.key.clone(), (*name).clone())))
        .collect();
    let (young, known): (Vec<_>, Vec<_>) = change.kept.iter().partition(|(old, _)| was_fresh.contains(&&old.name));
    let young = young.into_iter().map(|(old, new): (&Column, &Column)| (Some(old), new));
    for (was, column) in young.chain(change.added.iter().map(|column| (None, *column))) {
        case.fresh.columns.insert((table.clone(), column.name.clone()));
        if is_required(column) && !was.is_some_and(is_required) {
            let message = format!("makes the new column {table}.{} required, with no default", column.name);
            let advice = "give it a default; or add it as nullable, backfill it, and require it a release later";
            case.find(Rule::RequiredColumn, &[&table.name, &column.name], message, advice);
        }
        if was.is_none() && case.facts.of_column(column).lacks_equality {
            let message = format!("adds {table}.{} as json, with which SELECT DISTINCT * fails", column.name);
            case.find(Rule::JsonColumn, &[&table.name, &column.name], message, "use jsonb");
        }
    }
    for column in change.dropped.iter().filter(|column| !was_fresh.contains(&&column.name)) {
        let message = format!("drops the column {}.{}, with its values", old.key, column.name);
        let advice = "stop using it in one release, and drop it in the next";
        case.find(Rule::DropColumn, &[&table.name, &column.name], message, advice);
    }
    known.into_iter().for_each(|(was, is)| judge_column(case, old, new, was, is));
    judge_parts(case, &change);
    judge_lost_parts(case, &change);
    access::judge_row_security(case, old, new);
    access::judge_replica_identity(case, old, new);
    if let Some((what, advice)) = driver(case.dialect).costs.rewrite_by_alteration(&change) {
        let column = change.dropped.first().map_or("", |column| &column.name);
        case.find(Rule::TableRewrite, &[&table.name, column], what, advice);
    }
}

fn alteration<'a, 'b>(case: &Case<'a>, before: &'b Object, after: &'b Object) -> Alteration<'b>
where
    'a: 'b,
{
    let (mut kept, mut dropped) = (Vec::new(), Vec::new());
    for old in before.columns() {
        match case.step.effect.lineage.column(&before.key, &old.name).and_then(|name| after.column(name)) {
            Some(new) => kept.push((old, new)),
            None => dropped.push(old),
        }
    }
    let added = after.columns().iter().filter(|column| kept.iter().all(|(_, new)| new.name != column.name)).collect();
    let parts = after.parts.iter().filter(|new| !before.parts.iter().any(|old| case.is_same_part(before, old, new)));
    let names = [&before.key.name, &after.key.name].map(|name| name.to_lowercase());
    let statements = case.statements.iter().map(|(_, statement)| statement).filter(|statement| {
        let mentioned = sql::mentions(&statement.sql, case.dialect).names;
        statement.hints.contains(&sql::Hint::Session) || names.iter().any(|name| mentioned.contains(name))
    });
    Alteration { before, after, kept, added, dropped, parts: parts.collect(), statements: statements.collect() }
}

fn judge_column(case: &mut Case, old: &Object, new: &Object, was: &Column, is: &Column) {
    let (names, column) = ([new.key.name.as_str(), &is.name], format!("{}.{}", new.key, is.name));
    if was.name != is.name {
        let message = format!("renames the column {}.{} to {}", old.key, was.name, is.name);
        let advice = "add the new column, write to both, backfill it, and drop the old one a release later";
        case.find(Rule::RenameColumn, &[&old.key.name, &was.name, &is.name], message, advice);
    }
    let [from, to] = [was, is].map(|column| TypeName::parse(&column.data_type, case.dialect));
    let type_follows =
        was.user_type.as_ref().is_some_and(|key| case.step.effect.lineage.key(key) == is.user_type.as_ref());
    if !type_follows && !to.holds(&from) {
        let verb = if to.is_like(&from) { "narrows" } else { "changes" };
        let [was, is] = [was, is].map(|it| match from.charset == to.charset {
            true => it.type_without_charset(),
            false => &it.data_type,
        });
        let message = format!("{verb} the type of {column} from {was} to {is}, which may refuse or cut values");
        let advice = "add a column of the new type, fill it with a backfill, and drop the old one a release later";
        case.find(Rule::NarrowType, &names, message, advice);
    } else if from != to {
        doubt_type(case, &column, &from, &to);
    }
    if from.collation != to.collation && from.is_like(&to) {
        let message = format!("changes the collation of {column}, and so how its values sort and which are equal");
        let advice = "check the queries and unique keys that use it against the new collation, and then accept this";
        case.find(Rule::ChangeCollation, &names, message, advice);
    }
    let forbids_null = ["check", &was.name.to_lowercase(), "is", "not", "null"].map(str::to_owned);
    let is_checked =
        old.parts.iter().any(|part| part.kind == PartKind::Check && case.normalized_words(part) == forbids_null);
    let was = &Column { not_null: was.not_null || is_checked && is.not_null, ..was.clone() };
    if is.not_null && !was.not_null {
        let advice = "release code that always gives it a value, backfill the NULLs, and require it a release later";
        case.find(Rule::TightenConstraint, &names, format!("makes {column} NOT NULL"), advice);
    } else if is_required(is) && !is_required(was) {
        let advice = "release code that always gives it a value, and drop the default a release later";
        case.find(Rule::RequiredColumn, &names, format!("takes the default from the required column {column}"), advice);
    } else if is_filled_in(was) && !is_filled_in(is) {
        let message = format!("stops filling in {column}, so inserts that leave it out get NULL");
        let advice = "release code that always gives it a value, and drop the default a release later";
        case.find(Rule::DropDefault, &names, message, advice);
    } else if [was, is].map(|it| it.generated || case.facts.of_column(it).is_always_generated) == [false, true] {
        let advice = "release code that never writes it, and make it generated a release later";
        case.find(Rule::TightenConstraint, &names, format!("makes {column} refuse any value that is written"), advice);
    } else if is.generated != was.generated || is.auto_increment != was.auto_increment {
        case.doubt(format!("changes how {column} gets its value"));
    } else if is.default != was.default && from == to && is.not_null == was.not_null {
        case.doubt(format!("changes the default of {column}"));
    }
}

/// A longer text is read as before. A typed driver may refuse a wider number.
fn doubt_type(case: &mut Case, column: &str, from: &TypeName, to: &TypeName) {
    let is_text = |name: &TypeName| name.base.contains("char") || name.base.contains("text");
    if from.base != to.base && !(is_text(from) && is_text(to)) {
        case.doubt(format!("changes the type of {column}"));
    }
}

fn judge_parts(case: &mut Case, change: &Alteration) {
    let (old, new) = (change.before, change.after);
    // A partition that is detached gets its bounds and its parent's keys as constraints of its own.
    let parents = |object: &Object| object.parents().len();
    for part in change.parts.iter().filter(|_| parents(new) >= parents(old)) {
        let what = format!("adds {} to {}", describe(part, case.facts), new.key);
        match part.kind {
            PartKind::Index | PartKind::Comment | PartKind::Grant => {}
            PartKind::Trigger | PartKind::Policy | PartKind::Setting => case.doubt(what),
            _ if refuses_nothing(case, change, part) => {}
            // It is the safe way to add one, though older code may still write a row that has no parent.
            _ if skips_old_rows(case, change, part) => case.doubt(what),
            _ => {
                let advice = "release code that obeys it, mend the rows that do not, and add it a release later";
                let column = part.columns.first().map_or("", String::as_str);
                case.find(Rule::TightenConstraint, &[&new.key.name, &part.name, column], what, advice);
            }
        }
    }
    let bounds = |object: &Object| (object.table.as_ref().map(|table| table.limits.clone()), parents(object));
    if bounds(old) != bounds(new) {
        case.doubt(format!("changes which rows {} takes", new.key));
    }
}

/// Whether a new part is a foreign key that leaves the old rows unchecked.
fn skips_old_rows(case: &Case, change: &Alteration, part: &Part) -> bool {
    let mut statements = change.statements.iter().map(|statement| statement.tokens(case.dialect));
    part.kind == PartKind::ForeignKey
        && (case.facts.of_part(part).is_unvalidated
            || statements.any(|tokens| tokens.has("foreign_key_checks = 0|OFF")))
}

/// Code may count on a key for its upserts, on a cascade, a trigger or a right.
fn judge_lost_parts(case: &mut Case, change: &Alteration) {
    let (old, new) = (change.before, change.after);
    let is_harmless = |part: &Part| match part.kind {
        PartKind::Check => !case.facts.of_part(part).is_exclusion,
        kind => matches!(kind, PartKind::Index | PartKind::Comment),
    };
    for part in old.parts.iter().filter(|part| !is_harmless(part)) {
        let cascades = |part: &Part| part.references.as_ref().is_some_and(|it| it.cascades);
        let stays = new.parts.iter().any(|it| case.is_same_part(old, part, it) && cascades(it) == cascades(part));
        if stays || is_on_fresh_column(case, change, part) {
            continue;
        }
        let (what, table) = (describe(part, case.facts), &new.key);
        let names = [table.name.as_str(), &part.name];
        match part.kind {
            _ if is_replaced(case, change, part) => case.doubt(format!("removes or changes {what} of {table}")),
            PartKind::Trigger => {
                let advice = "release code that does not count on it first, and remove it a release later";
                case.find(Rule::DropObject, &names, format!("drops or disables {what} of {table}"), advice);
            }
            _ => {
                let advice = "make sure that no upsert, cascade or replica counts on it, or add its successor first";
                case.find(Rule::DropConstraint, &names, format!("drops {what} from {table}"), advice);
            }
        }
    }
}

/// Whether a lost part needs no finding: the run leaves another to do its work, or another rule speaks for it.
fn is_replaced(case: &Case, change: &Alteration, part: &Part) -> bool {
    let (old, lineage) = (change.before, &case.step.effect.lineage);
    let parent = part.references.as_ref().map(|it| &it.table);
    let uses =
        |name: &String| part.columns.contains(name) || case.normalized_words(part).contains(&name.to_lowercase());
    let goes_with_more = change.dropped.iter().any(|column| uses(&column.name))
        || parent.is_some_and(|parent| lineage.successor(parent, &case.step.after).is_none());
    let columns: Vec<&str> = part.columns.iter().filter_map(|name| lineage.column(&old.key, name)).collect();
    let is_successor = |new: &Part| match part.kind {
        PartKind::Trigger => new.kind == part.kind && new.name == part.name && !case.facts.of_part(new).is_disabled,
        _ if part.is_key() && new.is_key() && !columns.is_empty() => {
            new.columns.len() == columns.len() && new.columns.iter().all(|name| columns.contains(&name.as_str()))
        }
        _ => case.is_same_part(old, part, new),
    };
    matches!(part.kind, PartKind::Policy | PartKind::Grant | PartKind::Setting)
        || goes_with_more
        || case.facts.of_part(part).is_disabled
        || change.after.parts.iter().chain(&case.at_end(change.after).parts).any(is_successor)
}

fn columns_of<'b>(case: &Case, table: &'b Object, part: &Part) -> Vec<&'b Column> {
    let words = case.normalized_words(part);
    let is_used = |column: &&Column| match part.columns.is_empty() {
        true => words.contains(&column.name.to_lowercase()),
        false => part.columns.contains(&column.name),
    };
    table.columns().iter().filter(is_used).collect()
}

fn is_on_fresh_column(case: &Case, change: &Alteration, part: &Part) -> bool {
    let columns = columns_of(case, change.after, part);
    !columns.is_empty()
        && columns.iter().all(|it| case.fresh.columns.contains(&(change.after.key.clone(), it.name.clone())))
}

/// Whether a new constraint accepts every row that older code writes.
fn refuses_nothing(case: &Case, change: &Alteration, part: &Part) -> bool {
    let table = change.after;
    let is_left_null = |column: &&Column| {
        case.fresh.columns.contains(&(table.key.clone(), column.name.clone()))
            && !has_default(column)
            && !column.generated
    };
    let columns = columns_of(case, table, part);
    if part.kind == PartKind::Check {
        return is_on_fresh_column(case, change, part)
            && !(part.sql.to_uppercase().contains("IS NOT NULL") && columns.iter().any(is_left_null));
    }

    let is_within = |old: &Part| !old.columns.is_empty() && old.columns.iter().all(|name| part.columns.contains(name));
    part.is_key() && change.before.parts.iter().any(|old| old.is_key() && is_within(old))
        || part.kind != PartKind::PrimaryKey
            && !case.facts.of_part(part).nulls_collide
            && columns.iter().any(is_left_null)
}
