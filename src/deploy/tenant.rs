//! What a deploy does differently in a tenant's schema: it reads stamps as if they had been made there, and
//! guards the data that all tenants share.

use std::sync::Arc;

use crate::Result;
use crate::database::Database;
use crate::engine::{History, has_qualified, requalify};
use crate::execute::parsed::ParsedMigration;
use crate::execute::{Action, Report};
use crate::migration::{Migration, Stamp, Stamped};
use crate::protected::refuse_shared;
use crate::schema::{Catalog, Key, Kind, Object};

/// Refuses, before any of it runs, a plan that names a drop of data outside a tenant's schemas.
pub(super) fn refuse_shared_drops(database: &mut Database, wanted: &[&Migration], plan: &Report) -> Result<()> {
    if database.engine.history().tenant().is_none() {
        return Ok(());
    }
    let is_pending =
        |it: &&&Migration| plan.steps.iter().any(|step| step.action == Action::Apply && step.name == it.name);
    let mut statements = Vec::new();
    for migration in wanted.iter().filter(is_pending) {
        statements.extend(ParsedMigration::of(&migration.up, database.dialect(), &database.settings)?.statements);
    }
    refuse_shared(&database.engine.shared_drops(&statements)?)
}

/// `stamp` as it would be had `migration` been stamped in the home schema of `history`, without the objects that a
/// tenant shares. `changed` has what the migration changed, as it was before, and `live` is the schema after it.
pub(super) fn stamp_at_home(
    stamp: &Stamp,
    migration: &Migration,
    history: &History,
    changed: &[(Key, Option<Arc<Object>>)],
    live: &Catalog,
) -> Stamp {
    let Some(home) = history.home.as_deref() else { return stamp.clone() };
    let earlier = |key: &Key| changed.iter().find(|(other, _)| other == key).map(|(_, before)| before.as_deref());
    let relocate = |stamped: &Stamped| {
        let key = &stamped.key;
        let from = key.schema_name();
        let at_home = |it: &&Key| it.kind == key.kind && it.schema == home && it.name == key.name;
        let is_same = |it: &&Key| requalify(&key.signature, from, home, &it.signature) == it.signature;
        let mut known = changed.iter().map(|(key, _)| key).chain(live.objects.called(&key.name).map(|it| &it.key));
        let twin = known.find(|it| at_home(it) && is_same(it));
        let is_shared = || match twin {
            _ if matches!(key.kind, Kind::Schema | Kind::Extension | Kind::Other) => true,
            None if stamped.from > 0 || history.tenant().is_none() => true,
            _ => migration.up.iter().filter_map(|it| it.script()).any(|it| has_qualified(&it.sql, from, &key.name)),
        };
        let key = match twin {
            _ if earlier(key).is_some() => return Some(stamped.clone()),
            Some(twin) if earlier(twin).is_some() => twin.clone(),
            _ if live.get(key).is_some() => return Some(stamped.clone()),
            _ if is_shared() => return history.tenant().is_none().then(|| stamped.clone()),
            _ => twin.cloned().unwrap_or_else(|| Key { schema: home.to_owned(), ..key.clone() }),
        };
        let real: String = earlier(&key).flatten().into_iter().chain(live.get(&key)).map(Object::dump).collect();
        let mut moved = Stamped { key, ..stamped.clone() };
        let dumps = moved.dumps.values_mut().flat_map(|it| it.before.iter_mut().chain(&mut it.after));
        dumps.for_each(|dump| *dump = requalify(dump, from, home, &real));
        Some(moved)
    };
    let mut moved = stamp.clone();
    moved.objects = stamp.objects.iter().filter_map(relocate).collect();
    moved
}
