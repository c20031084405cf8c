//! What the ledger is told of a step: its effect, the new versions, and the migration's state.

use super::drift::DriftCheck;
use super::parsed::Applied;
use super::{ParsedMigration, SchemaMover, constants, risk, upgrade};
use crate::Result;
use crate::ledger::{Item, Ledger, RestoreOn};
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
    lineage: RenameMap,
) -> Result<Effect> {
    let mut effect = Effect::between(drift.before, after, lineage, |key| drift.ledger.number(key));
    keep_versions(&mut effect, migration);
    drift.refuse_drift_in(&effect)?;
    upgrade::spare_models(drift.ledger, migration, parsed, &mut effect)?;
    effect.rewrites =
        rewrites(&risk::assess(&parsed.statements, drift.before, drift.dialect), &effect, parsed, drift.before);
    Ok(effect)
}

/// Edits the ledger in memory. The caller commits.
pub struct Recorder<'a> {
    pub db: SchemaMover<'a>,
    pub ledger: &'a mut Ledger,
}

impl Recorder<'_> {
    /// Records a migration that has just run.
    pub fn applied(&mut self, migration: &Migration, mut effect: Effect) -> Result<()> {
        self.advance(&effect)?;
        if migration.role == Role::Repeatable && self.ledger.is_active(&migration.name) {
            effect = self.ledger.stored(self.db.engine, &migration.name)?.1.then(effect);
        }
        self.ledger.activate(self.db.engine, migration, &effect)
    }

    /// Records a migration without running it. What was done by hand to the objects `changed` becomes its effect.
    pub fn applied_by_hand(&mut self, migration: &Migration, parsed: &ParsedMigration, changed: &[Key]) -> Result<()> {
        let recorded = self.ledger.catalog();
        let mut adopted = recorded.clone();
        for key in changed {
            adopted.set(key, self.db.live.objects.get(key).cloned());
        }
        let lineage = RenameMap::find(&recorded, &adopted, parsed.hints());
        let naming = self.db.settings.naming(self.db.dialect());
        let mut described = adopted.clone();
        described.carry_metadata(&recorded, &lineage, &naming);
        describe(&mut described, parsed.typed.iter().map(|(_, typed)| &typed.edit), &lineage, &naming);
        adopted.take_metadata(&described);
        self.db.live.take_metadata(&described);
        let mut effect = Effect::between(&recorded, &adopted, lineage, |key| self.ledger.number(key));
        keep_versions(&mut effect, migration);
        self.ledger.advance(&effect);
        self.ledger.activate(self.db.engine, migration, &effect)
    }

    /// Records a migration that has just been undone. `back` is its effect in reverse.
    pub fn undone(&mut self, name: &str, back: &Effect) -> Result<()> {
        self.advance(back)?;
        self.ledger.deactivate(self.db.engine, name)
    }

    /// Records a migration as undone. The objects that it changed are expected to be as they were before it.
    pub fn undone_by_hand(&mut self, applied: &Applied) -> Result<()> {
        let name = &applied.migration.name;
        self.ledger.advance(&applied.effect.reversed());
        self.ledger.deactivate(self.db.engine, name)?;
        self.ledger.edit_items(|item| {
            (item.due == RestoreOn::Undo && item.migration == *name)
                .then(|| Item { due: RestoreOn::Never, ..item.clone() })
        });
        Ok(())
    }

    /// Replaces the stored files of the active migration `name`, which may give it a new name.
    pub fn restated(&mut self, name: &str, migration: &Migration) -> Result<()> {
        let effect = self.ledger.stored(self.db.engine, name)?.1;
        self.ledger.restate(self.db.engine, name, migration, &effect)?;
        let is_ours = |item: &Item| item.migration == name && name != migration.name && item.due != RestoreOn::Never;
        self.ledger
            .edit_items(|item| is_ours(item).then(|| Item { migration: migration.name.clone(), ..item.clone() }));
        Ok(())
    }

    /// An effect that was recorded under other `constants` brings versions that lack rows, or have them in vain.
    fn advance(&mut self, effect: &Effect) -> Result<()> {
        self.ledger.advance(effect);
        let config = &self.db.settings.config;
        let keys: Vec<Key> = match config.constants.is_empty() {
            true => effect.transitions.iter().map(|transition| transition.key.clone()).collect(),
            // A table that had drifted when it joined `constants` is enrolled once it is right again.
            false => self.ledger.versions().map(|version| version.object.key.clone()).collect(),
        };
        constants::enrol(self.db.engine, self.ledger, config, self.db.live, &keys)
    }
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
    let rebuilds_with_sums = |key: &Key| {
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
        is_table && (writes.update || writes.delete || writes.convert || writes.drop && rebuilds_with_sums(key))
    });
    rewritten.filter_map(|(key, _)| effect.lineage.key(key).cloned()).collect()
}
