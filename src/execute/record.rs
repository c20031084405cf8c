//! What the ledger is told of a step: its effect, the new versions, and the migration's state. The caller commits.

use super::drift::DriftCheck;
use super::{ParsedMigration, RunContext, constants, risk, upgrade};
use crate::Result;
use crate::ledger::{Item, RestoreOn};
use crate::migration::{Migration, Role};
use crate::schema::{Catalog, Edit, Effect, Key, Kind, Metadata, Naming, Object, RenameMap, SchemaDef};
use crate::sql::Hint;

/// The effect of a migration that has taken the schema from `drift.before` to `after`.
/// It refuses one that has changed a drifted object or a model's table.
pub fn effect_of(
    migration: &Migration,
    parsed: &ParsedMigration,
    drift: &DriftCheck,
    after: &Catalog,
    renames: RenameMap,
) -> Result<Effect> {
    let DriftCheck { cx, before, .. } = drift;
    let mut effect = Effect::between(before, after, renames, |key| cx.ledger.versions.number(key));
    keep_versions(&mut effect, migration);
    drift.refuse_drift_in(&effect)?;
    upgrade::spare_models(&cx.ledger.meta, migration, parsed, &mut effect)?;
    effect.rewrites = rewrites(&risk::assess(&parsed.statements, before, cx.dialect()), &effect, parsed, before);
    Ok(effect)
}

/// Records a migration that has just run.
pub fn applied(cx: &mut RunContext, migration: &Migration, mut effect: Effect) -> Result<()> {
    advance(cx, &effect)?;
    if migration.role == Role::Repeatable && cx.ledger.records.is_active(&migration.name) {
        effect = cx.ledger.records.stored(cx.engine, &migration.name)?.1.then(effect);
    }
    cx.ledger.records.activate(cx.engine, migration, &effect)
}

/// Records a migration without running it. What was done by hand to the objects `changed` becomes its effect.
pub fn applied_by_hand(
    cx: &mut RunContext,
    migration: &Migration,
    parsed: &ParsedMigration,
    changed: &[Key],
) -> Result<()> {
    let recorded = cx.ledger.versions.catalog();
    let mut adopted = recorded.clone();
    for key in changed {
        adopted.set(key, cx.live.objects.get(key).cloned());
    }
    let renames = RenameMap::find(&recorded, &adopted, parsed.hints());
    let naming = cx.settings.naming(cx.dialect());
    let mut described = adopted.clone();
    renames.carry_metadata(&recorded, &mut described, &naming);
    describe(&mut described, parsed.typed.iter().map(|(_, typed)| &typed.edit), &renames, &naming);
    adopted.take_metadata(&described);
    cx.live.take_metadata(&described);
    let mut effect = Effect::between(&recorded, &adopted, renames, |key| cx.ledger.versions.number(key));
    keep_versions(&mut effect, migration);
    cx.ledger.record_applied(cx.engine, migration, &effect)
}

/// Records a migration that has just been undone. `back` is its effect in reverse.
pub fn undone(cx: &mut RunContext, name: &str, back: &Effect) -> Result<()> {
    advance(cx, back)?;
    cx.ledger.records.deactivate(cx.engine, name)
}

/// Records a migration as undone. The objects that it changed are expected to be as they were before it.
pub fn undone_by_hand(cx: &mut RunContext, name: &str) -> Result<()> {
    cx.ledger.items.abandon_undo(name);
    cx.ledger.record_undone(cx.engine, name)
}

/// Replaces the stored files of the active migration `name`, which may give it a new name.
pub fn restated(cx: &mut RunContext, name: &str, migration: &Migration) -> Result<()> {
    let effect = cx.ledger.records.stored(cx.engine, name)?.1;
    cx.ledger.records.restate(cx.engine, name, migration, &effect)?;
    let is_ours = |item: &Item| item.migration == name && name != migration.name && item.due != RestoreOn::Never;
    cx.ledger.items.edit(|item| is_ours(item).then(|| Item { migration: migration.name.clone(), ..item.clone() }));
    Ok(())
}

/// Moves the versions on. The effect may have been recorded under another `constants` setting, so they are enrolled again.
fn advance(cx: &mut RunContext, effect: &Effect) -> Result<()> {
    cx.ledger.advance(effect);
    constants::enrol(cx, Some(effect))
}

/// Gives `catalog` the metadata that typed operations would have left. `lineage` has the renames since.
pub fn describe<'a>(
    catalog: &mut Catalog,
    edits: impl Iterator<Item = &'a Edit>,
    lineage: &RenameMap,
    naming: &Naming,
) {
    for edit in edits {
        let key = edit.table().map(|table| naming.key(table)).unwrap_or_default();
        let key = lineage.key(&key).unwrap_or(&key);
        let mut metadata = catalog.get(key).map(|table| table.metadata.clone()).unwrap_or_default();
        edit.describe(&mut metadata);
        let relationships = metadata.columns.values_mut().filter_map(|column| column.references.as_mut());
        relationships.for_each(|to| to.table = naming.shortest(&to.table));
        catalog.set_metadata(key, metadata);
        if let Edit::CreateSchema(SchemaDef { schema, display }) = edit {
            let key = Key::new(Kind::Schema, schema);
            let schema = catalog.get(&key).cloned().unwrap_or(Object { key, ..Object::default() });
            catalog.insert(Object { metadata: Metadata { display: display.clone(), ..Metadata::default() }, ..schema });
        }
    }
}

/// A squash that runs leaves each object at the version that its originals would.
fn keep_versions(effect: &mut Effect, migration: &Migration) {
    for transition in effect.transitions.iter_mut().filter(|it| it.after.is_some()) {
        transition.to = migration.replaced.versions.get(&transition.key).copied().unwrap_or(transition.to);
    }
}

/// The tables whose old rows would change again if the migration ran again.
fn rewrites(risk: &risk::Risk, effect: &Effect, parsed: &ParsedMigration, before: &Catalog) -> Vec<Key> {
    let rebuilds_with_expressions = |key: &Key| {
        let plain = parsed.hints().find_map(|hint| match hint {
            Hint::Copy { from, columns, .. } if from.name.eq_ignore_ascii_case(&key.name) => Some(columns.len()),
            _ => None,
        });
        let refills = parsed.hints().any(|hint| matches!(hint, Hint::Insert(_)));
        refills
            && plain
                .is_none_or(|plain| plain != 0 && before.get(key).is_some_and(|table| plain < table.columns().len()))
    };
    let rewritten = risk.iter().filter(|(key, writes)| {
        let is_table = before.get(key).is_some_and(|table| table.holds_rows());
        is_table && (writes.update || writes.delete || writes.convert || writes.drop && rebuilds_with_expressions(key))
    });
    rewritten.filter_map(|(key, _)| effect.lineage.key(key).cloned()).collect()
}
