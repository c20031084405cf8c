//! Privileges, as the grants and revocations that lead from those of a new object.

use std::collections::{BTreeMap, BTreeSet};

use super::draft::Draft;
use crate::engine::postgres::connection::Record;
use crate::engine::postgres::fact::{self, Facts};
use crate::engine::postgres::quote::quote;
use crate::schema::{Dependency, Kind, PartKind};

const PRIVILEGES: [(char, &str); 11] = [
    ('r', "SELECT"),
    ('a', "INSERT"),
    ('w', "UPDATE"),
    ('d', "DELETE"),
    ('D', "TRUNCATE"),
    ('x', "REFERENCES"),
    ('t', "TRIGGER"),
    ('m', "MAINTAIN"),
    ('X', "EXECUTE"),
    ('U', "USAGE"),
    ('C', "CREATE"),
];

const PUBLIC: &str = "PUBLIC";

/// The privileges of each quoted role but the owner, and whether it may pass each on.
type Holders = BTreeMap<String, BTreeSet<(&'static str, bool)>>;

/// Reads items of the form `grantee=letters/grantor`.
fn holders(items: &[String], owner: &str) -> Holders {
    let mut holders = Holders::new();
    for item in items {
        let mut quoted = false;
        let Some((grantee, rest)) = item.split_once(|c| {
            quoted ^= c == '"';
            c == '=' && !quoted
        }) else {
            continue;
        };
        let unquoted = grantee.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
        let name = unquoted.map_or(grantee.to_owned(), |name| name.replace("\"\"", "\""));
        let letters = rest.split('/').next().unwrap_or_default();
        let held = PRIVILEGES.iter().filter(|(letter, _)| letters.contains(*letter));
        if name != owner {
            let role = if name.is_empty() { PUBLIC.to_owned() } else { quote(&name) };
            let held = held.map(|(letter, word)| (*word, letters.contains(&format!("{letter}*"))));
            holders.entry(role).or_default().extend(held);
        }
    }
    holders
}

pub(super) fn on_object(draft: &mut Draft, row: &Record) {
    if row.get("acl").is_none() {
        return;
    }
    let (word, is_public) = match draft.object.key.kind {
        Kind::Routine => ("ROUTINE", true),
        Kind::Type => ("TYPE", true),
        Kind::Schema => ("SCHEMA", false),
        Kind::Sequence => ("SEQUENCE", false),
        _ => ("TABLE", false),
    };
    let target = format!("{word} {}", draft.target().replace("(*)", "()"));
    let mut holders = holders(&row.json::<Vec<String>>("acl"), row.text("owner"));
    if is_public && holders.remove(PUBLIC).is_none() {
        let (revoke, grant) =
            (format!("REVOKE ALL ON {target} FROM PUBLIC"), format!("GRANT ALL ON {target} TO PUBLIC"));
        draft.add(PartKind::Grant, "revocation from PUBLIC", &revoke, grant);
    }
    add(draft, &holders, "", &target, None);
}

pub(super) fn on_column(draft: &mut Draft, row: &Record) {
    if row.get("acl").is_some() {
        let holders = holders(&row.json::<Vec<String>>("acl"), draft.object.fact(fact::OWNER));
        let (list, target) = (format!(" ({})", row.text("quoted")), format!("TABLE {}", draft.target()));
        add(draft, &holders, &list, &target, Some(draft.need_column(row.text("name"))));
    }
}

/// The sequence of an identity column is no object, so its privileges belong to the table.
pub(super) fn on_identity(draft: &mut Draft, column: &str, sequence: &str, acl: &str) {
    let items: Vec<String> = serde_json::from_str(acl).unwrap_or_default();
    let holders = holders(&items, draft.object.fact(fact::OWNER));
    add(draft, &holders, "", &format!("SEQUENCE {sequence}"), Some(draft.need_column(column)));
}

fn add(draft: &mut Draft, holders: &Holders, columns: &str, target: &str, column: Option<Dependency>) {
    for (role, held) in holders {
        let grant = |passes_on: bool, suffix: &str| {
            let held = held.iter().filter(|(_, may)| *may == passes_on);
            let list: Vec<String> = held.map(|(word, _)| format!("{word}{columns}")).collect();
            (!list.is_empty()).then(|| format!("GRANT {} ON {target} TO {role}{suffix}", list.join(", ")))
        };
        let grants: Vec<String> = [grant(false, ""), grant(true, " WITH GRANT OPTION")].into_iter().flatten().collect();
        let mut needs = Vec::from_iter(column.clone());
        if !columns.is_empty() {
            // To revoke a privilege on a table revokes it on every column too.
            needs.push(draft.need_part(&format!("grant on {target} to {role}")));
        }
        let revoke = format!("REVOKE ALL{columns} ON {target} FROM {role} CASCADE");
        let name = format!("grant on {target}{columns} to {role}");
        draft.add(PartKind::Grant, name, &grants.join(";\n"), revoke).needs = needs;
    }
}
