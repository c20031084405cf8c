//! Removing the ledger from a database.

use super::{Ledger, tables};
use crate::Result;
use crate::engine::Engine;

impl Ledger {
    /// Drops all the ledger's tables, or none.
    pub fn destroy(&mut self, engine: &mut dyn Engine) -> Result<()> {
        let traits = engine.capabilities();
        let mut names: Vec<String> = tables::ALL.iter().map(|table| table.name(engine)).collect();
        if !traits.transactional_ddl {
            names = vec![names.join(", ")];
        }
        let tables = names.iter().map(|name| format!("DROP TABLE IF EXISTS {name}"));
        let schema = engine.ledger_schema().map(|schema| format!("DROP SCHEMA {schema}"));
        engine.begin()?;
        if let Err(error) = tables.chain(schema).try_for_each(|sql| engine.query(&sql, &[]).map(drop)) {
            // The first error is the one worth telling.
            let _ = engine.rollback();
            return Err(error);
        }
        engine.commit()?;
        *self = Self::empty();
        Ok(())
    }
}
