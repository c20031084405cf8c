//! The sequences behind serial and identity columns, and those that stand alone.

use super::connection::Connection;
use super::ddl::column;
use super::fact::{self, Facts};
use super::quote::{literal, qualify};
use crate::Result;
use crate::engine::Counters;
use crate::schema::{Column, Kind, Object};

/// An object's sequences, each with the column that it numbers.
fn sequences(object: &Object) -> Vec<(Option<&Column>, String)> {
    if object.key.kind == Kind::Sequence {
        return vec![(None, qualify(&object.key))];
    }
    let auto_increment = object.columns().iter().filter(|column| column.auto_increment);
    auto_increment.map(|column| (Some(column), column.fact(fact::SEQUENCE).to_owned())).collect()
}

/// A `FROM` list that has a sequence's definition and, as `next`, the value that it will give.
fn state(sequence: &str) -> String {
    format!(
        "{sequence} state JOIN pg_catalog.pg_sequence ON seqrelid = {}::regclass,
         LATERAL (SELECT last_value::numeric + is_called::int * seqincrement AS next) ahead",
        literal(sequence)
    )
}

/// The statement that moves a sequence on to `floor`, and past every value in a table's column.
pub(super) fn advance(sequence: &str, floor: Option<i64>, column: Option<(&str, &Column)>) -> String {
    // A descending sequence moves on by going down, so all is reckoned in its own direction.
    let floor = floor.map_or("NULL".to_owned(), |next| format!("(({next})::numeric - seqincrement) * way"));
    let used = column.filter(|(_, column)| column::is_integer(column)).map_or("NULL".to_owned(), |(table, column)| {
        let name = column::name(column);
        format!("(SELECT CASE way WHEN 1 THEN max(t.{name}) ELSE -min(t.{name})::numeric END FROM {table} t)")
    });
    format!(
        "SELECT pg_catalog.setval(seqrelid, greatest(least(last * way, seqmax), seqmin)::bigint)
         FROM {}, LATERAL (SELECT sign(seqincrement)::int AS way) direction,
             LATERAL (SELECT greatest({floor}, {used})::numeric AS last) reached
         WHERE last >= next * way",
        state(sequence)
    )
}

/// The statement that takes a sequence to the nearest bound of the options `has`, if it stands beyond that.
/// There is none where those allow all that `had` did.
pub(super) fn confine(sequence: &str, had: &str, has: &str) -> Option<String> {
    let bounds = |options: &str| {
        let [min, max] = ["MINVALUE ", "MAXVALUE "]
            .map(|word| options.rsplit_once(word)?.1.split([' ', ',']).next()?.parse::<i64>().ok());
        min.zip(max)
    };
    let ((old_min, old_max), (min, max)) = bounds(had).zip(bounds(has))?;
    let is_rising = !has.contains("INCREMENT BY -");
    // A rollback takes a restart back. At the far bound, the sequence has no value left to give.
    let restart = |test: &str, bound: i64, is_used: bool| {
        format!(
            "IF (SELECT last_value {test} {bound} FROM {sequence}) THEN ALTER SEQUENCE {sequence} \
             MINVALUE {} MAXVALUE {} RESTART WITH {bound}; PERFORM pg_catalog.setval({}, {bound}, {is_used}); END IF; ",
            old_min.min(bound),
            old_max.max(bound),
            literal(sequence)
        )
    };
    let cases =
        [(max < old_max).then(|| restart(">", max, is_rising)), (min > old_min).then(|| restart("<", min, !is_rising))];
    let body: String = cases.into_iter().flatten().collect();
    (!body.is_empty()).then(|| format!("DO $instep$ BEGIN {body}END $instep$"))
}

/// The statements for [`Rows::raise_counters`](crate::engine::Rows::raise_counters), if it has any to run.
pub(super) fn raise(object: &Object, floor: &Counters) -> Option<String> {
    let table = qualify(&object.key);
    let statements = sequences(object).into_iter().map(|(column, sequence)| {
        let floor = floor.get(column.map_or("", |column| &column.name)).copied();
        advance(&sequence, floor, column.map(|column| (table.as_str(), column)))
    });
    statements.reduce(|all, next| format!("{all};\n{next}"))
}

pub(super) fn read(conn: &mut Connection, object: &Object) -> Result<Counters> {
    let mut counters = Counters::new();
    for (column, sequence) in sequences(object) {
        let sql = format!(
            "SELECT greatest(least(next, {}), {}) FROM {} WHERE next <> seqstart",
            i64::MAX,
            i64::MIN,
            state(&sequence)
        );
        let next = conn.value(&sql)?.and_then(|next| next.parse().ok());
        counters.extend(next.map(|next| (column.map(|column| column.name.clone()).unwrap_or_default(), next)));
    }
    Ok(counters)
}
