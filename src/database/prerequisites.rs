//! What has to be there before migrations run: the schema and the ledger that another tool would have made first,
//! and versions that agree with the `constants` setting.

use super::Database;
use crate::Result;
use crate::companion::{Choice, Companion, Tool};
use crate::execute::{ParsedMigration, constants};
use crate::migration::Migration;
use crate::schema::{Catalog, Kind};
use crate::sql::{self, Dialect, Hint, Statement, Subject};

/// Creates the schema that the URL names with `?schema=` before the first migration, as Prisma does.
pub fn provide_schema(db: &mut Database, wanted: &[&Migration]) -> Result<()> {
    let Some(name) = db.url().own_schema().filter(|_| db.records().active().is_empty()) else { return Ok(()) };
    let find = |live: &Catalog| live.iter().find(|it| it.key.kind == Kind::Schema && it.key.name == name).cloned();
    let live = db.engine.inspect()?;
    let is_foreign = !db.has_ledger() && live.tables().next().is_some();
    let insists = |statement: &Statement| !statement.sql.to_lowercase().contains("if not exists");
    let is_made = wanted.first().is_some_and(|first| creations(db, first, &name).iter().any(insists));
    if find(&live).is_some() || is_foreign || is_made {
        return Ok(());
    }
    db.change_schema(|engine| engine.query(&format!("CREATE SCHEMA {}", engine.quote(&name)), &[]).map(drop))
        .map_err(|error| error.context(format!("cannot create the schema {name}")))?;
    let Some(schema) = find(&db.engine.inspect()?).filter(|_| db.has_ledger()) else { return Ok(()) };
    db.load_ledger()?.0.versions.set(&schema.key.clone(), 0, Some(schema.into()));
    db.commit_ledger()
}

/// Gives an empty scratch database the schema `name`, unless one of these migrations creates it.
pub fn provide_home(db: &mut Database, name: &str, wanted: &[&Migration]) -> Result<()> {
    let makes_schema = |it: Statement| it.hints.iter().any(|hint| matches!(hint, Hint::Create(Subject::Schema, _)));
    if wanted.iter().flat_map(|it| creations(db, it, name)).any(makes_schema) {
        return Ok(());
    }
    let sql = format!("CREATE SCHEMA IF NOT EXISTS {}", db.engine.quote(name));
    db.change_schema(|engine| engine.query(&sql, &[]).map(drop))
}

/// Gives a scratch database an empty ledger of each other tool whose table these migrations name and do not create.
pub fn provide_other_ledgers(db: &mut Database, wanted: &[&Migration]) -> Result<()> {
    let asked: Option<Choice> = db.settings.config.companion.as_deref().map(str::parse).transpose()?;
    for choice in asked.into_iter().chain(Tool::ALL.map(|tool| Choice { tool, table: None })) {
        let name = choice.table_name();
        let is_needed = wanted.iter().any(|it| mentions(it, name, db.dialect()) && choice.tool.format().reads(it))
            && wanted.iter().all(|it| creations(db, it, name).is_empty());
        if !is_needed || db.engine.inspect()?.tables().any(|table| table.key.name == name) {
            continue;
        }
        db.change_schema(|engine| choice.create(engine))?;
        for made in
            Companion::all_in(&db.engine.inspect()?, Some(&choice)).into_iter().filter(|it| it.table.name == name)
        {
            db.settings.hidden_tables.push(made.table.clone());
            db.other_ledgers.add(made);
        }
    }
    Ok(())
}

/// Whether a migration has this name anywhere but in a comment.
fn mentions(migration: &Migration, name: &str, dialect: Dialect) -> bool {
    let name = name.to_lowercase();
    let has = |text: &str| text.to_lowercase().contains(&name);
    let mut scripts = migration.up.iter().filter_map(|operation| operation.script());
    scripts.any(|it| has(&it.sql) && sql::code_tokens(&it.sql, dialect).iter().any(|token| has(token.text)))
}

/// The statements of a migration that create something of this name. The run reports a script that cannot be read.
fn creations(db: &Database, migration: &Migration, name: &str) -> Vec<Statement> {
    let creates = |hint: &Hint| match hint {
        Hint::Create(_, made) | Hint::Rename { to: made, .. } => made.name.eq_ignore_ascii_case(name),
        _ => false,
    };
    let parsed = ParsedMigration::of(&migration.up, db.dialect(), &db.settings).unwrap_or_default();
    parsed.statements.into_iter().filter(|statement| statement.hints.iter().any(creates)).collect()
}

/// Brings the versions in line with a changed `constants` setting. It costs nothing while that stays the same.
pub fn enrol_constants(db: &mut Database) -> Result<()> {
    if db.ledger.meta().constants() == db.settings.config.constants {
        return Ok(());
    }
    db.ledger.meta_mut().set_constants(&db.settings.config.constants);
    if !db.has_ledger() {
        return Ok(());
    }
    constants::enrol(&mut db.inspected_context()?, None)?;
    db.commit_ledger()
}
