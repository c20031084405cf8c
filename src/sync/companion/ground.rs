//! What other tools make before they run anything, and migrations may therefore count on.

use crate::Result;
use crate::execute::ParsedMigration;
use crate::ledger::{Choice, Companion, Tool};
use crate::migration::Migration;
use crate::schema::{Catalog, Kind};
use crate::sql::{Hint, Statement, code_tokens};
use crate::sync::Database;

impl Database {
    /// Creates the schema that the URL names with `?schema=` before the first migration, as Prisma does.
    pub(crate) fn provide_schema(&mut self, wanted: &[&Migration]) -> Result<()> {
        let Some(name) = self.url().own_schema().filter(|_| self.ledger.active().is_empty()) else { return Ok(()) };
        let find = |live: &Catalog| live.iter().find(|it| it.key.kind == Kind::Schema && it.key.name == name).cloned();
        let live = self.engine.inspect()?;
        let is_foreign = !self.ledger.exists() && live.tables().next().is_some();
        let insists = |statement: &Statement| !statement.sql.to_lowercase().contains("if not exists");
        let is_made = wanted.first().is_some_and(|first| self.creations(first, &name).iter().any(insists));
        if find(&live).is_some() || is_foreign || is_made {
            return Ok(());
        }
        self.forget_schema();
        let sql = format!("CREATE SCHEMA {}", self.engine.quote(&name));
        self.engine.query(&sql, &[]).map_err(|error| error.context(format!("cannot create the schema {name}")))?;
        let Some(schema) = find(&self.engine.inspect()?).filter(|_| self.ledger.exists()) else { return Ok(()) };
        self.ledger.read_rest(self.engine.as_mut())?;
        self.ledger.set_version(&schema.key.clone(), 0, Some(schema.into()));
        self.commit_ledger()
    }

    /// Gives a scratch database, empty, each ledger of another tool that these migrations name and do not create.
    pub(crate) fn provide_ledgers(&mut self, wanted: &[&Migration]) -> Result<()> {
        if !self.other_ledgers.is_scratch {
            return Ok(());
        }
        let asked: Option<Choice> = self.settings.config.companion.as_deref().map(str::parse).transpose()?;
        for choice in asked.into_iter().chain(Tool::ALL.map(|tool| Choice { tool, table: None })) {
            let name = choice.table_name();
            let is_needed = wanted.iter().any(|it| self.names(it, name) && choice.tool.format().reads(it))
                && wanted.iter().all(|it| self.creations(it, name).is_empty());
            if !is_needed || self.engine.inspect()?.tables().any(|table| table.key.name == name) {
                continue;
            }
            choice.create(self.engine.as_mut())?;
            let mut made = Companion::all_in(&self.engine.inspect()?, Some(&choice));
            made.retain(|companion| companion.table.name == name);
            self.settings.config.ignore.extend(made.iter().map(|companion| companion.table.to_string()));
            self.other_ledgers.found.extend(made);
        }
        Ok(())
    }

    /// Whether a migration has this name anywhere but in a comment.
    fn names(&self, migration: &Migration, name: &str) -> bool {
        let name = name.to_lowercase();
        let has = |text: &str| text.to_lowercase().contains(&name);
        let mut scripts = migration.up.iter().filter_map(|operation| operation.script());
        scripts.any(|it| has(&it.sql) && code_tokens(&it.sql, self.dialect()).iter().any(|token| has(token.text)))
    }

    /// The statements of a migration that create something of this name. The run reports what cannot be read.
    fn creations(&self, migration: &Migration, name: &str) -> Vec<Statement> {
        let creates = |hint: &Hint| match hint {
            Hint::Create(_, made) | Hint::Rename { to: made, .. } => made.name.eq_ignore_ascii_case(name),
            _ => false,
        };
        let parsed = ParsedMigration::of(&migration.up, self.dialect(), &self.settings).unwrap_or_default();
        parsed.statements.into_iter().filter(|statement| statement.hints.iter().any(creates)).collect()
    }
}
