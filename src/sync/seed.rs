//! Starts a scratch database from a known schema, without the migrations that led there.

use super::Database;
use crate::Result;
use crate::execute::constants;
use crate::schema::{Catalog, Key};

impl Database {
    /// Builds `schema` in an empty scratch database, each object at its `version`. Returns false if
    /// the engine then sees anything else, in which case the database is of no further use.
    pub fn seed(&mut self, schema: &Catalog, version: impl Fn(&Key) -> u32) -> Result<bool> {
        let empty = self.engine.inspect()?;
        let real: Catalog = schema.objects.values().filter(|object| !object.is_nominal()).cloned().collect();
        let statements = self.engine.ddl(&empty, &real)?;
        self.engine.apply(&statements)?;
        self.create_ledger(&empty)?;
        for (key, object) in schema.objects.iter() {
            self.ledger.set_version(key, version(key), Some(object.clone()));
            if let Some(constants) = object.constants.as_ref().filter(|it| !it.rows.is_empty()) {
                let rows: Vec<_> = constants.rows.iter().map(constants::values).collect();
                self.engine.insert(object, &constants.columns, &rows)?;
            }
        }
        self.commit_ledger()?;
        Ok(self.inspect()?.changed_keys(schema).is_empty())
    }
}
