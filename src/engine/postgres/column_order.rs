//! Puts columns back in their order. PostgreSQL cannot move a column, so the table is created again.

use super::fact::{self, Facts};
use super::{Postgres, counter, ddl, quote::qualify};
use crate::engine::{Probe, Rows, Schema};
use crate::schema::{Catalog, Object};
use crate::words::{bytes, some_of};
use crate::{Error, ErrorKind, Result};

/// A larger table takes too long to copy at each switch.
const MOST_BYTES: u64 = 20_000_000;

/// The relations and routines of other roles. The catalog leaves out an owner who also owns the database.
const OF_OTHERS: &str = "
    SELECT oid, pg_get_userbyid(owner) AS owner
    FROM (SELECT oid, relowner FROM pg_catalog.pg_class UNION ALL SELECT oid, proowner FROM pg_catalog.pg_proc) o (oid, owner)
    WHERE oid >= 16384 AND pg_get_userbyid(owner) <> current_user";

/// See [`Schema::order_columns`].
pub(super) fn restore(db: &mut Postgres, live: &Catalog, wanted: &[&Object]) -> Result<Result<Catalog, String>> {
    for table in wanted {
        if db.table_size(&table.key)?.bytes > Some(MOST_BYTES) {
            return Ok(Err(format!("the table has more than {}", bytes(MOST_BYTES))));
        }
    }
    db.conn.execute("SAVEPOINT _instep_order")?;
    match recreate(db, live, wanted) {
        Ok(reached) => db.conn.execute("RELEASE _instep_order").map(|()| Ok(reached)),
        Err(error) if matches!(error.kind(), ErrorKind::Sql | ErrorKind::Data | ErrorKind::Refused) => {
            db.conn.execute("ROLLBACK TO _instep_order; RELEASE _instep_order")?;
            Ok(Err(error.message().to_owned()))
        }
        Err(error) => Err(error),
    }
}

fn recreate(db: &mut Postgres, live: &Catalog, wanted: &[&Object]) -> Result<Catalog> {
    // A catalog from the cache has no ids.
    let live = &if live.iter().any(|object| object.id.is_none()) { db.inspect()? } else { live.clone() };
    let (mut from, mut to, mut counters) = (live.clone(), live.clone(), Vec::new());
    for table in wanted {
        db.lock_table(&qualify(&table.key))?;
        counters.push(db.counters(table)?);
        to.objects.edit(&table.key, |it| (it.sql, it.table) = (table.sql.clone(), table.table.clone()));
        // No table is altered from one frame to another.
        from.objects.edit(&table.key, |it| {
            it.canonical = Some(String::new());
            it.set(fact::FRAME, "disordered");
        });
    }
    for row in db.conn.rows(OF_OTHERS)? {
        if let Some(object) = live.iter().find(|object| object.id == Some(row.number("oid").into())) {
            to.objects.edit(&object.key, |it| it.set(fact::OWNER, row.text("owner")));
        }
    }
    db.apply(&ddl::statements(&from, &to))?;
    for (table, floor) in wanted.iter().zip(&counters) {
        counter::raise(table, floor).map_or(Ok(()), |sql| db.conn.execute(&sql))?;
    }
    let reached = db.inspect()?;
    let changed = live.changed_keys(&reached).into_iter().map(|key| format!("{} {key}", key.kind));
    let untracked = live.uncovered.iter().filter(|it| !reached.uncovered.contains(it)).cloned();
    let lost: Vec<String> = changed.chain(untracked).collect();
    if lost.is_empty() { Ok(reached) } else { Err(Error::refused(format!("that would change {}", some_of(&lost)))) }
}
