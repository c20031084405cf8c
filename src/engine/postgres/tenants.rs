//! What a tenant's migration would drop outside the tenant's own schemas.

use super::quote::quote;
use crate::engine::Engine;
use crate::sql::{Hint, Name, Statement, Subject};
use crate::{ErrorKind, Result};

/// What a tenant's statements would drop outside its own schemas, and that may hold data.
pub(super) fn shared_drops(engine: &mut dyn Engine, statements: &[Statement]) -> Result<Vec<String>> {
    let (mut made, mut drops) = (Vec::<&Name>::new(), Vec::new());
    for statement in statements {
        let cascades = statement.hints.contains(&Hint::Cascade);
        for hint in &statement.hints {
            let (subject, name) = match hint {
                Hint::Create(_, name) | Hint::Rename { to: name, .. } => {
                    made.push(name);
                    continue;
                }
                Hint::Drop(Subject::Table, name) | Hint::DropColumn { table: name, .. } => (Subject::Table, name),
                Hint::Drop(subject @ (Subject::Schema | Subject::Type), name) if cascades => (*subject, name),
                _ => continue,
            };
            // An unqualified name that the tenant has just made hides the shared one.
            if name.schema.is_some() || !made.contains(&name) {
                drops.extend(shared_data(engine, subject, name)?);
            }
        }
    }
    drops.dedup();
    Ok(drops)
}

/// Describes what `name` means in a tenant's session, if that is outside the tenant and may hold data.
fn shared_data(engine: &mut dyn Engine, subject: Subject, name: &Name) -> Result<Option<String>> {
    let written = name.schema.iter().chain([&name.name]).map(|part| quote(part)).collect::<Vec<_>>().join(".");
    let (noun, schema) = match subject {
        Subject::Schema => ("schema", "to_regnamespace(?)"),
        Subject::Type => ("type", "(SELECT typnamespace FROM pg_catalog.pg_type WHERE oid = to_regtype(?))"),
        _ => ("table", "(SELECT relnamespace FROM pg_catalog.pg_class WHERE oid = to_regclass(?))"),
    };
    let sql = format!("SELECT nspname FROM pg_catalog.pg_namespace WHERE oid = {schema}");
    let found = engine.query(&sql, &[written.as_str().into()])?.concat();
    let Some(schema) = found.first().and_then(|it| it.as_str()).filter(|it| !engine.history().covers(it)) else {
        return Ok(None);
    };
    if subject == Subject::Schema {
        return Ok(Some(format!("schema {schema}")));
    }
    let may_hide_rows = "SELECT 1 WHERE pg_catalog.row_security_active(?::text)";
    let is_empty = subject == Subject::Table
        && engine.query(may_hide_rows, &[written.as_str().into()])?.is_empty()
        && match engine.has_any(&written) {
            Err(error) if error.kind() == ErrorKind::Sql => false,
            has_rows => !has_rows?,
        };
    Ok((!is_empty).then(|| format!("{noun} {schema}.{}", name.name)))
}
