//! Keeps a table in its publications when it is dropped and created again.

use super::connection::Connection;
use super::quote::literal;
use crate::Result;

/// Does `work`, and then publishes each table that has the name of one that was published.
pub(super) fn keep(conn: &mut Connection, work: impl FnOnce(&mut Connection) -> Result<()>) -> Result<()> {
    let choice = match conn.version() >= 150_000 {
        true => {
            "concat((SELECT ' (' || string_agg(quote_ident(attname), ', ') || ')' FROM pg_catalog.pg_attribute
                     WHERE attrelid = prrelid AND attnum = ANY (prattrs::int2[])),
                 ' WHERE (' || pg_get_expr(prqual, prrelid) || ')')"
        }
        false => "''",
    };
    let published = conn.rows(&format!(
        "SELECT prpubid, name, format('ALTER PUBLICATION %I ADD TABLE ONLY %s%s', pubname, name, {choice}) AS sql
         FROM pg_catalog.pg_publication_rel JOIN pg_catalog.pg_publication p ON p.oid = prpubid,
             LATERAL (SELECT (pg_identify_object('pg_catalog.pg_class'::regclass, prrelid, 0)).identity AS name) named"
    ))?;
    work(conn)?;
    for row in published {
        let is_out = format!(
            "SELECT EXISTS (SELECT FROM pg_catalog.pg_class c WHERE oid = to_regclass({}) AND relkind IN ('r', 'p')
                 AND NOT EXISTS (SELECT FROM pg_catalog.pg_publication_rel WHERE prrelid = c.oid AND prpubid = {}))",
            literal(row.text("name")),
            row.text("prpubid")
        );
        if conn.is_true(&is_out)? {
            conn.execute(row.text("sql"))?;
        }
    }
    Ok(())
}
