//! Judges what a migration takes from roles and replicas: privileges, row security and replica identity.

use super::Rule;
use super::case::Case;
use crate::schema::{Object, Part, PartKind};
use crate::sql::{Hint, Removal, removal};

const KEEP_THE_RIGHT: &str = "release code that does without the privilege first, and revoke it a release later";

/// Judges statements by their words. A scratch database lacks the privileges that administrators
/// gave, and does not run what changes the whole server.
pub(super) fn judge_revocations(case: &mut Case) {
    for (file, statement) in case.statements {
        let (rule, what, advice) = match removal(statement, case.dialect) {
            Some(Removal::Privilege)
                if statement.hints.is_empty() || !statement.hints.iter().all(|it| is_of_new(case, it)) =>
            {
                (Rule::Revoke, "revokes a privilege that running code may use", KEEP_THE_RIGHT)
            }
            Some(Removal::Role) => (Rule::Revoke, "removes or locks a role that running code may use", KEEP_THE_RIGHT),
            Some(Removal::Database) => (Rule::DropObject, "drops a database", "do that by hand, after a backup"),
            _ => continue,
        };
        case.find_at(rule, (file, statement.line), what.to_owned(), advice);
    }
}

/// Whether a hint names only what the run has created.
fn is_of_new(case: &Case, hint: &Hint) -> bool {
    let Hint::Alter(_, name) = hint else { return false };
    let mut named = case.step.after.matching(name).peekable();
    named.peek().is_some() && named.all(|object| case.fresh.objects.contains(&object.key))
}

/// Finds the privileges that go with no `REVOKE`, as when a view is dropped and created again.
pub(super) fn judge_grants(case: &mut Case, old: &Object, new: &Object) {
    let revokes = |(_, it): &(_, _)| removal(it, case.dialect) == Some(Removal::Privilege);
    if old.key != new.key || case.statements.iter().any(revokes) {
        return;
    }
    let kept: Vec<_> = case.at_end(new).parts.iter().flat_map(|part| case.facts.of_part(part).privileges).collect();
    let stays = |part: &&Part| part.needs.iter().flat_map(|it| &it.columns).all(|it| new.column(it).is_some());
    let mut granted = old.parts.iter().filter(stays).flat_map(|part| case.facts.of_part(part).privileges);
    if let Some((privilege, role)) = granted.find(|it| !kept.contains(it)) {
        let message = format!("takes {privilege} on the {} {} from {role}", new.key.kind, new.key);
        case.find(Rule::Revoke, &[&new.key.name], message, "grant it again in the same migration");
    }
}

pub(super) fn judge_row_security(case: &mut Case, old: &Object, new: &Object) {
    let table = &new.key;
    let policies =
        |it: &'_ Object| it.parts.iter().filter(|part| part.kind == PartKind::Policy).cloned().collect::<Vec<_>>();
    let (before, after) = (policies(old), policies(new));
    let is_on = |parts: &[Part]| parts.iter().any(|part| case.facts.of_part(part).enables_row_security);
    let is_same = |was: &Part, is: &Part| was.same(is) || case.is_same_part(old, was, is);
    let lost = before.iter().find(|was| !after.iter().any(|is| is_same(was, is)));
    let mut gained = after.iter().filter(|is| !before.iter().any(|was| is_same(was, is)));
    let (name, message) =
        match (is_on(&before), is_on(&after), lost, gained.find(|it| case.facts.of_part(it).restricts_rows)) {
            (false, true, ..) => {
                ("", format!("turns on row security for {table}, which hides every row that no policy allows"))
            }
            (true, false, ..) => {
                ("", format!("turns off row security for {table}, which shows every row to every role"))
            }
            (true, true, Some(part), _) | (true, true, _, Some(part)) => {
                (&*part.name, format!("changes which rows of {table} a role can see or write ({})", part.name))
            }
            _ => return,
        };
    let advice = "test the running code under its own role against the new policies, and then accept this";
    case.find(Rule::RowSecurity, &[&table.name, name], message, advice);
}

pub(super) fn judge_replica_identity(case: &mut Case, old: &Object, new: &Object) {
    let [was, is] = [old, new].map(|table| case.facts.of_object(table).replica_identity.unwrap_or("DEFAULT"));
    if was != is {
        let message = format!("changes the replica identity of {} from {was} to {is}", new.key);
        let advice = "make sure that each logical subscriber can still find the rows that are updated and deleted";
        case.find(Rule::ReplicaIdentity, &[&new.key.name, "replica"], message, advice);
    }
}
