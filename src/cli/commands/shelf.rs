//! `instep shelf`.

use serde_json::json;

use crate::cli::output::{self, BOLD, paint};
use crate::cli::{Context, Exit, report};
use crate::database::Database;
use crate::engine::Value;
use crate::ledger::{Item, ItemKind, RestoreOn};
use crate::plan::full_name;
use crate::project::revision;
use crate::words::{bytes, count};
use crate::{Error, Result, dev, shelf};

/// Look at, restore or discard the rows and values that syncs have set aside
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List what is on the shelf, and when it comes back
    Ls,
    /// Print shelved rows
    Show {
        /// An item's number, a migration or a table [default: all]
        what: Option<String>,

        /// The most rows to print of each item
        #[arg(short = 'n', long, default_value_t = 20, value_name = "N")]
        limit: usize,
    },
    /// Put waiting rows or values back now, matching columns by name
    Restore {
        /// An item's number, a migration or a table
        what: String,

        /// The table to put them in [default: the one of their name]
        #[arg(long, value_name = "TABLE")]
        into: Option<String>,

        /// Count what would fit, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Discard shelved data for good, and forget the inactive migrations that git can restore
    Drop {
        /// An item's number, a migration or a table [default: all]
        what: Option<String>,
    },
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    match &args.command {
        Command::Ls => list(ctx),
        Command::Show { what, limit } => show(ctx, what.as_deref(), *limit),
        Command::Restore { what, into, dry_run } => restore(ctx, what, into.as_deref(), *dry_run),
        Command::Drop { what } => discard(ctx, what.as_deref()),
    }?;
    Ok(Exit::Done)
}

fn amount(item: &Item) -> String {
    let columns = if item.kind == ItemKind::Values { item.columns.as_slice() } else { &[] };
    let amount = report::amount(&item.table.to_string(), columns, item.count);
    if item.kind == ItemKind::Changes { format!("overwritten values of {amount}") } else { amount }
}

fn describe(item: &Item) -> String {
    let when = match (item.due, item.held) {
        (RestoreOn::Never, true) => "did not fit; from",
        (RestoreOn::Never, _) => "displaced by backing out",
        (_, true) => "did not fit; tried again with",
        (RestoreOn::Apply, _) => "back with",
        (RestoreOn::Undo, _) => "back on undoing",
    };
    format!("{:>4}  {} ({}), {when} {}", item.id, amount(item), bytes(item.bytes()), item.migration)
}

fn to_json(item: &Item) -> serde_json::Value {
    let columns: Vec<&String> = item.columns.iter().filter(|name| Some(*name) != item.row_id.as_ref()).collect();
    json!({
        "id": item.id, "migration": item.migration, "table": item.table.to_string(), "kind": item.kind, "columns": columns,
        "rows": item.count, "bytes": item.bytes(), "due": item.due, "held": item.held, "shelved_at": item.shelved_at,
    })
}

/// A filter for the shelf items that `what` names: by number, table or migration.
fn choose(database: &mut Database, what: Option<&str>) -> Result<impl Fn(&Item) -> bool + use<>> {
    let items = shelf::list(database)?;
    let (mut id, mut table, mut migration) = (None, None, None);
    if let Some(what) = what {
        let records = database.records().list();
        let mut owners: Vec<&str> = items.iter().map(|item| item.migration.as_str()).collect();
        owners.extend(records.iter().filter(|record| !record.is_active).map(|record| record.name.as_str()));
        id = items.iter().map(|item| item.id).find(|id| id.to_string() == what);
        table = items.iter().map(|item| item.table.clone()).find(|table| id.is_none() && table.to_string() == what);
        if id.is_none() && table.is_none() {
            let unknown = |_| {
                Error::input(format!("the shelf has nothing for {what}")).hint("`instep shelf ls` lists what it has")
            };
            migration = Some(full_name(what, &owners).map_err(unknown)?.to_owned());
        }
    }
    Ok(move |item: &Item| {
        id.is_none_or(|id| item.id == id)
            && table.as_ref().is_none_or(|table| item.table == *table)
            && migration.as_ref().is_none_or(|name| item.migration == *name)
    })
}

fn list(ctx: &Context) -> Result<()> {
    let items = shelf::list(&mut ctx.read_database()?)?;
    if ctx.json {
        return output::json(&items.iter().map(to_json).collect::<Vec<_>>());
    }
    items.iter().for_each(|item| say!("{}", describe(item)));
    if items.is_empty() {
        say!("the shelf is empty");
    }
    Ok(())
}

fn cell(value: &Value) -> serde_json::Value {
    match value {
        Value::Null => json!(null),
        Value::Int(number) => json!(number),
        Value::Real(number) if number.is_finite() => json!(number),
        Value::Real(number) => json!(number.to_string()),
        Value::Text(text) => json!(text),
        Value::Blob(bytes) | Value::RawText(bytes) => json!(format!("\\x{}", hex::encode(bytes))),
    }
}

fn show(ctx: &Context, what: Option<&str>, limit: usize) -> Result<()> {
    let mut database = ctx.read_database()?;
    let (chosen, mut shown) = (choose(&mut database, what)?, Vec::new());
    for item in shelf::list(&mut database)?.into_iter().filter(chosen) {
        let (columns, rows) = shelf::entries(&mut database, &item, limit)?;
        let rows: Vec<Vec<_>> = rows.iter().map(|row| row.iter().map(cell).collect()).collect();
        if !ctx.json {
            say!("{}", paint(BOLD, describe(&item).trim_start()));
            print_table(&columns, &rows);
            if item.count > rows.len() as u64 {
                say!("  and {} more; --limit shows them", item.count - rows.len() as u64);
            }
        }
        let mut json = to_json(&item);
        (json["columns"], json["data"]) = (json!(columns), json!(rows));
        shown.push(json);
    }
    if shown.is_empty() && !ctx.json {
        say!("the shelf is empty");
    }
    if ctx.json { output::json(&shown) } else { Ok(()) }
}

fn print_table(columns: &[String], rows: &[Vec<serde_json::Value>]) {
    const WIDEST: usize = 60;
    let text = |cell: &serde_json::Value| match cell.as_str() {
        Some(text) if text.chars().count() > WIDEST => format!("{}...", text.chars().take(WIDEST).collect::<String>()),
        Some(text) => text.to_owned(),
        None if cell.is_null() => "NULL".to_owned(),
        None => cell.to_string(),
    };
    let body = rows.iter().map(|row| row.iter().map(|cell| text(cell).replace(char::is_control, " ")).collect());
    let lines: Vec<Vec<String>> = std::iter::once(columns.to_vec()).chain(body).collect();
    let widths: Vec<usize> =
        (0..columns.len()).map(|c| lines.iter().map(|line| line[c].chars().count()).max().unwrap_or(0)).collect();
    for line in &lines {
        let cells: Vec<String> = line.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        say!("  {}", cells.join("  ").trim_end());
    }
}

fn restore(ctx: &Context, what: &str, into: Option<&str>, dry_run: bool) -> Result<()> {
    let mut database = ctx.write_database()?;
    let chosen = choose(&mut database, Some(what))?;
    let items: Vec<Item> = shelf::list(&mut database)?.into_iter().filter(chosen).collect();
    let into = into.map(|table| ctx.settings().naming(database.dialect()).key_of(table));
    if items.is_empty() {
        return Err(
            Error::input(format!("the shelf has nothing for {what}")).hint("`instep shelf ls` lists what it has")
        );
    } else if into.is_some() && items.iter().any(|item| item.table != items[0].table) {
        return Err(Error::input(format!("{what} has items of several tables, and --into names one"))
            .hint("name one item by its number from `instep shelf ls`"));
    }
    let data = dev::restore_items(&mut database, &items, into.as_ref(), dry_run)?;
    if ctx.json {
        return output::json(&json!({ "database": database.url().to_string(), "dry_run": dry_run, "data": data }));
    }
    output::heading(database.url());
    data.iter().for_each(|tally| say!("  {}", report::describe(tally)));
    if dry_run {
        say!("dry run: nothing was changed, and the table's constraints may refuse more");
    } else {
        say!("{} left on the shelf", count(shelf::list(&mut database)?.iter().map(|item| item.count).sum(), "row"));
    }
    Ok(())
}

fn discard(ctx: &Context, what: Option<&str>) -> Result<()> {
    let mut database = ctx.write_database()?;
    let chosen = choose(&mut database, what)?;
    let emptied: Vec<String> =
        shelf::list(&mut database)?.into_iter().filter(&chosen).map(|item| item.migration).collect();
    let is_meant =
        |name: &str| what.is_none_or(|what| emptied.iter().any(|it| it == name) || full_name(what, &[name]).is_ok());
    let inactive = database.records().list().into_iter().filter(|record| !record.is_active && is_meant(&record.name));
    let mut restorable = Vec::new();
    for name in inactive.map(|record| record.name.clone()).collect::<Vec<_>>() {
        if revision::git_has(&ctx.project, &database.stored(&name)?)? {
            restorable.push(name);
        }
    }
    let (dropped, forgotten) = shelf::discard(&mut database, chosen, &restorable)?;
    if ctx.json {
        let dropped: Vec<_> = dropped.iter().map(to_json).collect();
        return output::json(
            &json!({ "database": database.url().to_string(), "dropped": dropped, "forgotten": forgotten }),
        );
    }
    output::heading(database.url());
    dropped.iter().for_each(|item| say!("  discarded {}, from {}", amount(item), item.migration));
    forgotten.iter().for_each(|name| say!("  forgot {name}, which git has"));
    say!("{} left on the shelf", count(shelf::list(&mut database)?.iter().map(|item| item.count).sum(), "row"));
    Ok(())
}
