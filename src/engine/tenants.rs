//! The tenants behind one URL: the schemas of a PostgreSQL database, or the databases of a MariaDB server.

use super::{DatabaseUrl, Engine, Options, mysql, postgres};
use crate::sql::{Hint, Name, Statement, Subject};
use crate::{Error, ErrorKind, Result};

/// A schema or database that migrations can be deployed to.
pub(crate) struct Tenant {
    pub name: String,
    pub url: DatabaseUrl,
    /// It is served by the database's default history, which also sees every schema that has no ledger yet.
    pub has_default_history: bool,
}

/// The tenants by name, without what belongs to the server or to instep.
pub(crate) fn list(url: &DatabaseUrl, options: &Options) -> Result<Vec<Tenant>> {
    let mut tenants = match url {
        DatabaseUrl::Postgres(url) => postgres::tenants::list(url, options)?,
        DatabaseUrl::Mysql(url) => mysql::tenants::list(url, options)?,
        DatabaseUrl::Sqlite(_) => {
            return Err(Error::new(ErrorKind::Usage, format!("{url} is a SQLite file, which has no schemas"))
                .hint("list one sqlite: URL a line in a file, and name that file with --targets"));
        }
    };
    tenants.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tenants)
}

/// Whether all the tenants of `url` are in one database, so that none can be cloned by itself.
pub(crate) fn share_a_database(url: &DatabaseUrl) -> bool {
    matches!(url, DatabaseUrl::Postgres(_))
}

/// What a tenant's statements would drop outside its own schemas, and that may hold data.
pub(crate) fn shared_drops(engine: &mut dyn Engine, statements: &[Statement]) -> Result<Vec<String>> {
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
                drops.extend(postgres::tenants::shared_data(engine, subject, name)?);
            }
        }
    }
    drops.dedup();
    Ok(drops)
}
