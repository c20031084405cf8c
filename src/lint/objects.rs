//! Judges what a migration did to whole objects: those that it dropped, renamed or redefined.

use super::case::Case;
use super::{Rule, access, table, views};
use crate::engine::TypeName;
use crate::engine::facts::FactReader;
use crate::schema::{Effect, Key, Kind, Object, PartKind, is_default_privileges};
use crate::sql::{Dialect, TokenSlice, code_tokens};

/// The object that `effect` leaves under a key.
fn left_by<'a>(effect: &'a Effect, key: &Key) -> Option<&'a Object> {
    effect.transitions.iter().find(|transition| transition.key == *key)?.after.as_deref()
}

/// Whether it is a sequence that numbers a column, or the function of a trigger. Its table speaks for it.
fn serves_a_table(object: &Object, facts: &dyn FactReader) -> bool {
    object.key.kind == Kind::Sequence && object.parts.iter().any(|part| !part.needs.is_empty())
        || facts.of_object(object).is_trigger_function
}

pub(super) fn judge_schema(case: &mut Case) {
    let effect = &case.step.effect;
    let mut created: Vec<&Key> = effect.transitions.iter().filter(|it| it.after.is_some()).map(|it| &it.key).collect();
    let mut gone = Vec::new();
    for old in effect.transitions.iter().filter_map(|transition| transition.before.as_deref()) {
        let new = effect.lineage.key(&old.key).and_then(|key| left_by(effect, key));
        match new {
            _ if case.fresh.objects.contains(&old.key) => gone.push(&old.key),
            None => judge_drop(case, old),
            Some(new) => {
                created.retain(|key| **key != new.key);
                judge_change(case, old, new);
            }
        }
    }
    case.fresh.objects.retain(|key| !gone.contains(&key));
    for key in created.iter().filter(|key| key.kind == Kind::Event) {
        case.doubt(format!("schedules the event {key}"));
    }
    case.fresh.objects.extend(created.into_iter().cloned());
}

fn judge_drop(case: &mut Case, old: &Object) {
    let (key, again) = (&old.key, made_again(case, old));
    if let Some(new) = again.filter(|_| key.kind != Kind::Table) {
        views::judge_view(case, old, new);
        judge_type(case, old, new);
        access::judge_grants(case, old, new);
    }
    let is_used_by_code = !serves_a_table(old, case.facts) && !old.is_nominal() && !is_default_privileges(&old.sql);
    let advice = "stop using it in one release, and drop it in the next";
    match key.kind {
        Kind::Table => {
            case.find(Rule::DropTable, &[&key.name], format!("drops the table {key}, with its rows"), advice)
        }
        _ if is_used_by_code && again.is_none() => {
            case.find(Rule::DropObject, &[&key.name], format!("drops the {} {key}", key.kind), advice);
        }
        _ => case.doubt(format!("drops the {} {key}", key.kind)),
    }
}

fn judge_change(case: &mut Case, old: &Object, new: &Object) {
    let (from, to) = (&old.key, &new.key);
    if from != to {
        let has_stand_in = left_by(&case.step.effect, &Key { kind: Kind::View, ..from.clone() }).is_some();
        let what = format!("renames the {} {from} to {to}", from.kind);
        if from.kind == Kind::Table && !has_stand_in {
            let advice = "leave a view of the old name in its place, and drop the view a release later";
            case.find(Rule::RenameTable, &[&from.name, &to.name], what, advice);
        } else if from.kind != Kind::Table && !serves_a_table(old, case.facts) && made_again(case, old).is_none() {
            let advice = "release code that does not name it first, and rename it a release later";
            case.find(Rule::RenameObject, &[&from.name, &to.name], what, advice);
        } else {
            case.doubt(what);
        }
    }
    views::judge_view(case, old, new);
    judge_type(case, old, new);
    access::judge_grants(case, old, new);
    if from.kind == Kind::Table {
        // What a partition or a child has from its parent is said once, of the parent.
        let mut parents = new.parents().iter();
        if !parents.any(|parent| left_by(&case.step.effect, parent).is_some()) {
            table::judge_table(case, old, new);
        }
    } else if old.labels.is_empty() && old.definition() != new.definition() {
        case.doubt(format!("redefines the {} {to}", to.kind));
    } else {
        let lost = old.parts.iter().filter(|part| !matches!(part.kind, PartKind::Comment | PartKind::Index));
        let is_binding = |kind| !matches!(kind, PartKind::Comment | PartKind::Index | PartKind::Grant);
        let gained = new.parts.iter().filter(|part| is_binding(part.kind));
        if lost.clone().any(|part| !new.parts.contains(part)) || gained.clone().any(|part| !old.parts.contains(part)) {
            case.doubt(format!("changes the {} {to}", to.kind));
        }
    }
}

/// What a function returns. The engines end a line after it.
fn result_type(object: &Object, dialect: Dialect) -> Option<&str> {
    let tokens = if object.key.kind == Kind::Routine { code_tokens(&object.sql, dialect) } else { Vec::new() };
    object.sql[tokens.get(tokens.find_outer("RETURNS")? + 1)?.offset..].lines().next()
}

/// Judges an enum, a domain, a composite type or the result of a function by what answers to its name afterwards.
fn judge_type(case: &mut Case, old: &Object, new: &Object) {
    let (key, names) = (&new.key, [new.key.name.as_str()]);
    if let [Some(was), Some(is)] = [old, new].map(|it| result_type(it, case.dialect))
        && was != is
        && !TypeName::parse(is, case.dialect).holds(&TypeName::parse(was, case.dialect))
    {
        let advice = "add a function of another name, move the code over to it, and drop the old one a release later";
        case.find(Rule::NarrowType, &names, format!("changes the result of {key} from {was} to {is}"), advice);
    }
    if old.key.kind != Kind::Type {
        return;
    }
    if let Some(label) = old.labels.iter().find(|label| !new.labels.contains(label)) {
        let advice = "stop using the label in one release, and remove it in the next";
        case.find(Rule::NarrowType, &names, format!("takes the label '{label}' from the type {key}"), advice);
    }
    let [had, has] = [old, new].map(|it| case.facts.of_object(it).attributes);
    if let Some(lost) = had.iter().find(|it| !has.contains(it)) {
        let advice = "stop using the attribute in one release, and change it in the next";
        case.find(Rule::NarrowType, &names, format!("drops or changes the attribute `{lost}` of {key}"), advice);
    }
    let mut checks = new.parts.iter().filter(|part| part.kind == PartKind::Check);
    if checks.any(|check| !old.parts.iter().any(|was| case.is_same_part(old, was, check)))
        || case.facts.of_object(new).refuses_null && !case.facts.of_object(old).refuses_null
    {
        let advice = "release code that obeys it, mend the rows that do not, and add it a release later";
        case.find(Rule::TightenConstraint, &names, format!("adds a constraint to the domain {key}"), advice);
    }
}

/// The first thing that the run, from this migration on, makes to answer in the place of an object.
fn made_again<'a>(case: &Case<'a>, old: &Object) -> Option<&'a Object> {
    let steps = std::iter::once(case.step).chain(case.later.iter().copied());
    let mut made = steps.flat_map(|step| &step.effect.transitions).filter_map(|it| it.after.as_deref());
    // A routine takes the same calls if it has the same arguments, and defaults for any more.
    let takes_its_calls = |new: &Object| {
        let extends = new.key.signature.starts_with(old.key.signature.trim_end_matches(')'));
        new.key.signature == old.key.signature || extends && case.facts.of_object(new).has_optional_arguments
    };
    made.find(|new| (&new.key.schema, &new.key.name) == (&old.key.schema, &old.key.name) && takes_its_calls(new))
}
