//! Privileges, which administrators change without migrations. They are undone, and never count as drift.

use super::{Catalog, Effect, Kind, Object, Part, PartKind};

fn is_grant(part: &Part) -> bool {
    part.kind == PartKind::Grant
}

/// Whether the SQL of an object does nothing but give default privileges.
pub fn is_default_privileges(sql: &str) -> bool {
    sql.starts_with("ALTER DEFAULT PRIVILEGES")
}

impl Catalog {
    /// The same schema without any privileges.
    pub fn without_privileges(&self) -> Self {
        let mut catalog = self.clone();
        for object in self.iter() {
            if object.key.kind == Kind::Other && is_default_privileges(&object.sql) {
                catalog.set(&object.key, None);
            } else if object.parts.iter().any(is_grant) {
                let parts = object.parts.iter().filter(|part| !is_grant(part)).cloned().collect();
                catalog.insert(Object { parts, ..object.clone() });
            }
        }
        catalog
    }
}

impl Effect {
    /// Gives `target` the privileges of `live` that this effect does not change.
    pub(super) fn keep_privileges(&self, live: &Catalog, target: &mut Catalog) {
        for transition in &self.transitions {
            let (Some(before), Some(after), Some(now)) =
                (&transition.before, &transition.after, live.get(&transition.key))
            else {
                continue;
            };
            let is_ours = |part: &Part| {
                let [old, new] =
                    [before, after].map(|side| side.parts.iter().find(|it| it.name == part.name).map(|it| &it.sql));
                !is_grant(part) || old != new
            };
            let has_place = |part: &&Part| {
                part.needs.iter().flat_map(|need| &need.columns).all(|name| after.column(name).is_some())
            };
            if !now.parts.iter().filter(|part| is_grant(part)).eq(before.parts.iter().filter(|part| is_grant(part))) {
                let theirs = now.parts.iter().filter(|part| !is_ours(part)).filter(has_place);
                let parts = after.parts.iter().filter(|part| is_ours(part)).chain(theirs).cloned().collect();
                target.insert(Object { parts, ..Object::clone(after) });
            }
        }
    }
}
