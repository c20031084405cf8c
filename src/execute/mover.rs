//! A connection with the schema that it is known to have, and the DDL that takes it to another.

use super::{Settings, constants};
use crate::engine::Engine;
use crate::ledger::TEMP_NAME_PREFIX;
use crate::schema::{Catalog, Difference, Key, Kind, Rename, RenameMap};
use crate::sql::{self, Dialect, Hint, Statement};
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
            let rename = renames[turn].clone();
            if !self.live.has_source_of(&rename) {
                continue;
            }
            let to_temp_name = rename.to_temp_name(format!("{TEMP_NAME_PREFIX}{turn}"));
            let is_in_the_way = self.live.has_source_of(&to_temp_name);
            if is_in_the_way {
                renames[turn + 1..].iter_mut().for_each(|waiting| waiting.follow(&to_temp_name));
            }
            for rename in is_in_the_way.then_some(to_temp_name).into_iter().chain([rename]) {
                let statements = self.engine.rename_ddl(self.live, &rename)?;
                self.execute(&statements)?;
                sql.extend(statements);
            }
        }
        Ok(sql)
    }
}
