//! What the `alter` parser accepts, printed, is read the same again. What it refuses has a place.

use instep::internals::migration::language::{Command, parse, print};
use instep::internals::schema::{ColumnDef, Edit, IndexDef, TableName};

use super::Mutator;

const SAMPLES: &[&str] = &[
    "CREATE TABLE s.t DISPLAY 'T' (id PKEY, \"a \"\"b\" VARCHAR(9) NOT NULL DEFAULT 'it''s', UNIQUE INDEX (id, a(3)));",
    "create table t (e enum(x, 'y z' display 'Why' id 5) default 'x', p percent, m money uniquely indexed, d decimal(5,2));",
    "ALTER TABLE t (ADD u ID REFERENCES s.u.id AS up REVERSE down, DROP INDEX (a), CHANGE [a] TO `b` TIME DEFAULT -1.5e3)",
    "UPSERT INTO t (id, a) VALUES (1, NULL), (-2, x'ff'), (TRUE, CURRENT_DATE); DELETE FROM t WITH ID (1, 'é');",
    "CREATE SCHEMA s DISPLAY 'S'; DROP TABLE t; ALTER TABLE t (RENAME TABLE u, ADD index INT UNSIGNED, DROP c) -- one",
];

const WORDS: &str = " NOT NULL| UNSIGNED| DEFAULT NULL| DEFAULT 1| INDEXED| PRIMARY KEY| DOLLARS| ENUM(a)| DISPLAY ''|, a TEXT|, UNIQUE\
    |(|)|,|;|.|-|'|\"|\"\"|é|表|0|9|99999999999999999999|1e999|\n|\u{a0}|/*|--|\\|\0";

#[test]
fn what_is_parsed_prints_and_parses_to_itself() {
    let mut mutator = Mutator::new(SAMPLES, WORDS);
    mutator.run(4000, |text| {
        let orders = parse(text).inspect_err(|error| assert!(error.message().starts_with("line "), "{error}"));
        for edit in orders.iter().flatten().flat_map(|order| edits(&order.command)) {
            let printed = print(&edit, "id").unwrap();
            let again = parse(&printed).unwrap_or_else(|error| panic!("{error}"));
            assert_eq!(edits(&again[0].command), [edit], "{printed}");
        }
        orders.is_ok()
    });
    mutator.pump(|text| drop(parse(text)));
}

/// Operations that hold the columns, indexes and rows of a command.
fn edits(command: &Command) -> Vec<Edit> {
    let edit = |op: &str, table: &TableName, mut fields: serde_json::Value| {
        fields["table"] = serde_json::json!(table);
        serde_json::from_value::<Edit>(serde_json::json!({ op: fields })).unwrap()
    };
    let column = |table, column: &ColumnDef| edit("add_column", table, serde_json::json!({ "column": column }));
    let index = |table, index: &IndexDef| edit("add_index", table, serde_json::json!({ "index": index }));
    match command {
        Command::CreateTable { table, columns, indexes, .. } => columns
            .iter()
            .map(|it| column(table, &it.column))
            .chain(indexes.iter().map(|it| index(table, it)))
            .collect(),
        Command::AddColumn(table, spec) | Command::ChangeColumn(table, _, spec) => vec![column(table, &spec.column)],
        Command::AddIndex(table, it) | Command::DropIndex(table, it) => vec![index(table, it)],
        Command::Upsert { table, columns, rows } => {
            vec![edit("upsert_rows", table, serde_json::json!({ "columns": columns, "rows": rows }))]
        }
        _ => Vec::new(),
    }
}
