//! `instep alter`.

use std::io::IsTerminal;

use crate::Result;
use crate::author::{Alteration, Altered};
use crate::cli::output::{self, short_path};
use crate::cli::{Context, Exit, report};
use crate::migration::{MAX_FILE_SIZE, decode, limits};
use crate::plan::LoadOptions;

const LANGUAGE: &str = "\
Statements:
  CREATE SCHEMA s DISPLAY 'text';    DROP SCHEMA s;
  CREATE TABLE t (column or index, ...);    DROP TABLE t;
  ALTER TABLE t (ADD column, ADD index, DROP index, DROP name, CHANGE name TO column, RENAME TABLE name);
  UPSERT INTO t (names) VALUES (values), ...;    DELETE FROM t WITH ID (1, 2);
An index:  [UNIQUE] INDEX (name, name(prefix length), ...)
A column:  name type [UNSIGNED] [NOT NULL] [DEFAULT value] [PRIMARY KEY] [[UNIQUELY] INDEXED]
           [DOLLARS | UNIXTIME | PERCENT | ENUM(name [DISPLAY 'text'] [ID n], ...)]
           [REFERENCES table.column [WITHOUT INDEX] AS name REVERSE name]

Example:
  instep alter add_reviews \"CREATE TABLE reviews (id PKEY, body TEXT NOT NULL, written TIME INDEXED);\"";

/// Change the schema, and get the migration written
///
/// Applies the statements as one new migration of typed operations, which runs on every engine and
/// needs no down, and writes its file.
#[derive(clap::Args)]
#[command(after_long_help = LANGUAGE)]
pub struct Args {
    /// What the migration does, such as add_reviews
    name: String,

    /// The statements [default: standard input]
    ddl: Option<String>,

    /// Write no file: the migration lives in the ledger until `instep save`
    #[arg(long)]
    no_save: bool,

    /// Let a protected database drop tables and columns that hold data
    #[arg(long)]
    destructive_force: bool,
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let text = args.ddl.clone().map_or_else(read_input, Ok)?;
    let alteration = Alteration::parse(&text).map_err(|error| error.nothing_changed())?;
    let (set, mut database) = (ctx.read_set()?, ctx.write_database()?);
    let options = LoadOptions { destructive_force: args.destructive_force, ..LoadOptions::default() };
    let Altered { migration, report } =
        alteration.apply(&ctx.project, &mut database, &set, &args.name, (!args.no_save, &options))?;
    migration.warnings.iter().for_each(output::warn);
    let files: Vec<String> = migration.files.iter().map(|path| short_path(path)).collect();
    if ctx.json {
        let mut json = report::to_json(database.url(), &report);
        (json["name"], json["files"]) = (migration.name.into(), files.into());
        return output::json(&json).map(|()| Exit::Done);
    }
    let ending = if args.no_save {
        "not saved: `instep save` writes its file".to_owned()
    } else {
        format!("wrote {}", files.join(" and "))
    };
    report::print_ending(ctx, database.url(), &report, &ending).map(|()| Exit::Done)
}

fn read_input() -> Result<String> {
    let input = std::io::stdin();
    if input.is_terminal() {
        note!("Type the statements, and then Ctrl-D on a line of its own.");
    }
    decode("standard input", &limits::read_stream("standard input".as_ref(), input, 0, MAX_FILE_SIZE)?)
}
