//! A connection with the schema that it is known to have, and the DDL that takes it to another.

use std::collections::{BTreeMap, BTreeSet};

use super::{Settings, constants};
use crate::engine::Engine;
use crate::ledger::TEMP_NAME_PREFIX;
use crate::schema::{Catalog, Difference, Key, Kind, Object, Rename, RenameMap};
use crate::sql::{self, Dialect, Hint, Statement};
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

/// Changes a schema, and keeps `live` true. It moves no rows.
pub struct SchemaMover<'a> {
    pub engine: &'a mut dyn Engine,
    pub settings: &'a Settings,
    /// The schema as it is now.
    pub live: &'a mut Catalog,
}

impl SchemaMover<'_> {
    pub fn dialect(&self) -> Dialect {
        self.engine.capabilities().dialect
    }

    /// Lends the connection and the schema for a while.
    pub fn reborrow(&mut self) -> SchemaMover<'_> {
        SchemaMover { engine: self.engine, settings: self.settings, live: self.live }
    }

    /// Reads again the objects that these statements may have changed.
    pub fn reinspect(&mut self, ran: &[Statement]) -> Result<()> {
        let after = self.engine.reinspect(self.live, ran)?;
        self.follow(after, ran.iter().flat_map(|statement| &statement.hints));
        Ok(())
    }

    /// Reads the whole schema again, after statements with these hints.
    pub fn inspect(&mut self, hints: &[Hint]) -> Result<()> {
        let after = self.engine.inspect()?;
        self.follow(after, hints.iter());
        self.reread_constants()
    }

    /// Takes `after` for the live schema. The engine knows no metadata, so that is carried through the renames and drops.
    fn follow<'h>(&mut self, mut after: Catalog, hints: impl Iterator<Item = &'h Hint>) {
        if self.live.has_metadata() {
            let renames = RenameMap::find(&self.live.bare(), &after.bare(), hints);
            renames.carry_metadata(self.live, &mut after, &self.settings.naming(self.dialect()));
        }
        *self.live = after;
    }

    /// Reads the rows of the constants tables again.
    pub fn reread_constants(&mut self) -> Result<()> {
        if self.settings.config.constants.is_empty() {
            return Ok(());
        }
        constants::read(self.engine, &self.settings.config, self.live)
    }

    fn execute(&mut self, ddl: &[String]) -> Result<()> {
        if ddl.is_empty() {
            return Ok(());
        }
        self.engine.apply(ddl)?;
        let ran: Result<Vec<_>> = ddl.iter().map(|statement| sql::split(statement, self.dialect())).collect();
        *self.live = match ran {
            Ok(ran) => self.engine.reinspect(self.live, &ran.concat())?,
            Err(_) => self.engine.inspect()?,
        };
        Ok(())
    }

    /// Runs the DDL from the present schema to `target`.
    pub fn move_to(&mut self, target: &Catalog) -> Result<()> {
        let (from, to) = (self.live.bare(), target.bare());
        if from.textually_changed_keys(&to).is_empty() { Ok(()) } else { self.execute(&self.engine.ddl(&from, &to)?) }
    }

    /// Takes the schema as near to `target` as DDL gets, and gives it that one's metadata.
    pub fn approach(&mut self, target: &Catalog) -> Result<()> {
        // An engine may do more than it was asked, such as add an index for a foreign key.
        for _ in 0..2 {
            self.move_to(target)?;
        }
        self.live.take_metadata(target);
        Ok(())
    }

    /// Makes the schema equal `target`, and checks that it does.
    pub fn converge(&mut self, target: &Catalog) -> Result<()> {
        self.approach(target)?;
        let differences = Difference::between(&target.bare(), &self.live.bare());
        if differences.is_empty() {
            return self.reread_constants();
        }
        let error = Error::new(ErrorKind::Sql, "instep could not rebuild the schema exactly (- wanted, + reached)");
        Err(differences.iter().fold(error, |error, difference| error.excerpt(difference.to_string())))
    }

    /// Makes the renames of `lineage` that are still to be made, and returns their SQL.
    pub fn rename(&mut self, target: &Catalog, lineage: &RenameMap) -> Result<Vec<String>> {
        let mut sql = Vec::new();
        let moves_schema = |rename: &Rename| matches!(rename, Rename::Object { from, to } if from.schema != to.schema);
        if lineage.renames.iter().any(moves_schema) {
            let mut with_schemas = self.live.clone();
            target
                .iter()
                .filter(|object| object.key.kind == Kind::Schema)
                .for_each(|schema| with_schemas.insert(schema.clone()));
            self.move_to(&with_schemas)?;
        }
        let later = |key: &Key| lineage.key(key).unwrap_or(key).clone();
        let mut renames: Vec<Rename> = lineage.renames.iter().map(|rename| rename.owned_by(later)).collect();
        // Tables first: they take their sequences along, and their columns go by the new key.
        renames.sort_by_key(|rename| match rename {
            Rename::Object { from, .. } => u8::from(from.kind != Kind::Table),
            _ => 2,
        });
        for turn in 0..renames.len() {
            if !self.live.has_source_of(&renames[turn]) {
                continue;
            }
            let (rename, mut steps) = (renames[turn].clone(), Vec::new());
            let spare = |number: usize| match number {
                0 => format!("{TEMP_NAME_PREFIX}{turn}"),
                _ => format!("{TEMP_NAME_PREFIX}{turn}_{number}"),
            };
            steps.extend(Some(rename.to_temp_name(spare(0))).filter(|aside| self.live.has_source_of(aside)));
            let mut along = Vec::new();
            if let Rename::Object { from, to } = &rename {
                let aside = |key: &Key, number| Key { name: spare(number), ..key.clone() };
                // Kinds of object share their names, except for those that the target has side by side.
                for rival in self.namesakes(to).filter(|key| key.kind != to.kind && target.get(key).is_none()) {
                    steps.push(Rename::Object { from: rival.clone(), to: aside(rival, steps.len() + 1) });
                }
                let sequences = self.live.objects.of_kind(Kind::Sequence).filter(|_| from.schema != to.schema);
                for mut key in sequences.filter(|it| it.depends_on(from)).map(|it| it.key.clone()) {
                    let moved = |key: &Key| Key { schema: to.schema.clone(), ..key.clone() };
                    if self.namesakes(&moved(&key)).next().is_some() {
                        let spare = aside(&key, steps.len() + 1);
                        steps.push(Rename::Object { from: std::mem::replace(&mut key, spare.clone()), to: spare });
                    }
                    along.push(Rename::Object { to: moved(&key), from: key });
                }
            }
            for made in steps.iter().chain(&along) {
                renames[turn + 1..].iter_mut().for_each(|waiting| waiting.follow(made));
            }
            let is_made = matches!(&rename, Rename::Object { from, to } if from == to);
            for rename in steps.into_iter().chain([rename]).filter(|_| !is_made) {
                let statements = self.engine.rename_ddl(self.live, &rename)?;
                self.execute(&statements)?;
                sql.extend(statements);
            }
        }
        Ok(sql)
    }

    /// The tables, views, sequences and types that have the schema and the name of `key`.
    fn namesakes<'k>(&'k self, key: &'k Key) -> impl Iterator<Item = &'k Key> {
        let keys = self.live.objects.called(&key.name).map(|object| &object.key);
        keys.filter(move |it| {
            matches!(it.kind, Kind::Table | Kind::View | Kind::Sequence | Kind::Type)
                && (&it.schema, &it.name) == (&key.schema, &key.name)
        })
    }

    /// Drops the tables that have no successor in `target` and that nothing else needs, each in a transaction of its
    /// own. The caller has none open.
    pub fn drop_tables_ahead(&mut self, target: &Catalog, lineage: &RenameMap) -> Result<()> {
        let keys = self.live.iter().map(|object| &object.key).filter(|key| key.kind >= Kind::Sequence);
        let mut going: BTreeSet<&Key> = keys.filter(|key| lineage.successor(key, target).is_none()).collect();
        let mut staying: Vec<&Object> = self.live.iter().filter(|object| !going.contains(&object.key)).collect();
        while let Some(object) = staying.pop() {
            staying
                .extend(object.all_needs().filter(|it| going.remove(&it.key)).filter_map(|it| self.live.get(&it.key)));
        }
        let mut rest = self.live.clone();
        rest.objects.retain(|key, _| !going.contains(key));
        self.move_to(&rest)
    }

    /// Gives each table its order of columns in `target`. Returns a note for each that has to keep another.
    pub fn order_columns(&mut self, target: &Catalog) -> Result<Vec<String>> {
        let names = |table: &Object| table.columns().iter().map(|column| column.name.clone()).collect::<Vec<_>>();
        let mut families: BTreeMap<Key, Vec<&Object>> = BTreeMap::new();
        for wanted in self.live.textually_changed_keys(target).iter().filter_map(|key| target.get(key)) {
            let is_disordered = |now: &Object| now.definition() == wanted.definition() && names(now) != names(wanted);
            if self.live.get(&wanted.key).is_some_and(is_disordered) {
                let root = std::iter::successors(Some(wanted), |table| target.get(table.parents().first()?)).last();
                families.entry(root.unwrap_or(wanted).key.clone()).or_default().push(wanted);
            }
        }
        let mut notes = Vec::new();
        for (root, tables) in families {
            match self.engine.order_columns(&self.live.bare(), &tables)? {
                Ok(mut reached) => {
                    reached.take_metadata(self.live);
                    *self.live = reached;
                    self.reread_constants()?;
                }
                Err(reason) => notes.push(format!("the columns of {root} are not in their old order: {reason}")),
            }
        }
        Ok(notes)
    }

    /// A note on the types that were dropped and created again since the schema was `before`, if any were.
    pub fn rebuilt_types(&self, before: &Catalog, lineage: &RenameMap) -> Option<String> {
        let rebuilt = before.objects.of_kind(Kind::Type).filter_map(|old| {
            let new = lineage.successor(&old.key, self.live)?;
            let is_reshaped = || {
                old.labels.len() != new.labels.len()
                    || old.labels.is_empty() && old.key == new.key && old.definition() != new.definition()
            };
            old.id.zip(new.id).map_or_else(is_reshaped, |(old, new)| old != new).then(|| new.key.to_string())
        });
        let rebuilt: Vec<String> = rebuilt.collect();
        (!rebuilt.is_empty())
            .then(|| format!("the type {} was created again, so restart a running application", some_of(&rebuilt)))
    }
}
