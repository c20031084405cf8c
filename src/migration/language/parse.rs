//! The grammar of the `alter` language.

use super::cursor::Cursor;
use super::{ColumnSpec, Command, LocatedCommand};
use crate::Result;
use crate::schema::{
    ColumnDef, EnumOption, IndexColumn, IndexDef, Literal, Relationship, SchemaDef, TableName, Translator, Type,
};
use crate::sql::{Dialect, Token, TokenKind, with_true_spaces};
use crate::words::nearest;

const SHORT_TYPES: [&str; 6] = ["PKEY", "ID", "TIME", "PERCENT", "MONEY", "ENUM"];

/// Reads statements. The last one may do without its semicolon.
pub fn parse(text: &str) -> Result<Vec<LocatedCommand>> {
    let plain = with_true_spaces(text, Dialect::Sqlite);
    let (mut cursor, mut commands) = (Cursor::new(text, &plain), Vec::new());
    if let Some(at) = text.find('\0') {
        return Err(cursor.error(at, "the text holds a NUL character"));
    }
    loop {
        commands.extend(statement(&mut cursor)?);
        if cursor.peek(0).is_some() {
            cursor.expect(";")?;
        }
        if cursor.peek(0).is_none() {
            return Ok(commands);
        }
    }
}

fn statement(c: &mut Cursor) -> Result<Vec<LocatedCommand>> {
    let at = c.at();
    let command = if c.eat("CREATE") {
        if c.eat("SCHEMA") {
            Command::CreateSchema(SchemaDef { schema: name(c)?, display: display(c)? })
        } else {
            c.expect("TABLE")?;
            create_table(c)?
        }
    } else if c.eat("DROP") {
        if c.eat("SCHEMA") {
            Command::DropSchema(name(c)?)
        } else {
            c.expect("TABLE")?;
            Command::DropTable(table_name(c)?)
        }
    } else if c.phrase("ALTER TABLE")? {
        let mut table = table_name(c)?;
        return c.list(|c| Ok(LocatedCommand { at: c.at(), command: part(c, &mut table)? }));
    } else if c.phrase("UPSERT INTO")? {
        upsert(c)?
    } else if c.phrase("DELETE FROM")? {
        let table = table_name(c)?;
        c.expect("WITH")?;
        c.expect("ID")?;
        Command::Delete(table, c.list(value)?)
    } else {
        return Err(c.unexpected());
    };
    Ok(vec![LocatedCommand { at, command }])
}

fn create_table(c: &mut Cursor) -> Result<Command> {
    let (table, display) = (table_name(c)?, display(c)?);
    let (mut columns, mut indexes) = (Vec::new(), Vec::new());
    c.list(|c| {
        match index(c)? {
            Some(index) => indexes.push(index),
            None => columns.push(column(c)?),
        }
        Ok(())
    })?;
    Ok(Command::CreateTable { table, display, columns, indexes })
}

/// A rename changes `table` for the parts after it.
fn part(c: &mut Cursor, table: &mut TableName) -> Result<Command> {
    let now = table.clone();
    if c.eat("ADD") {
        Ok(match index(c)? {
            Some(index) => Command::AddIndex(now, index),
            None => Command::AddColumn(now, column(c)?),
        })
    } else if c.eat("DROP") {
        Ok(match index(c)? {
            Some(index) => Command::DropIndex(now, index),
            None => Command::DropColumn(now, name(c)?),
        })
    } else if c.eat("CHANGE") {
        let old = name(c)?;
        c.expect("TO")?;
        Ok(Command::ChangeColumn(now, old, column(c)?))
    } else if c.phrase("RENAME TABLE")? {
        // A bare name stays in the table's schema.
        let TableName { schema, name } = table_name(c)?;
        *table = TableName { schema: schema.or_else(|| now.schema.clone()), name };
        Ok(Command::RenameTable(now, table.clone()))
    } else {
        Err(c.unexpected())
    }
}

fn upsert(c: &mut Cursor) -> Result<Command> {
    let (table, columns) = (table_name(c)?, c.list(name)?);
    c.expect("VALUES")?;
    let mut rows = Vec::new();
    while rows.is_empty() || c.eat(",") {
        let (at, row) = (c.at(), c.list(value)?);
        if row.len() != columns.len() {
            let wanted = crate::words::count(columns.len() as u64, "value");
            return Err(c.error(at, &format!("expected {wanted}, one for each name, and found {}", row.len())));
        }
        rows.push(row);
    }
    Ok(Command::Upsert { table, columns, rows })
}

fn identifier(token: Token) -> Option<String> {
    token.identifier().filter(|name| !name.is_empty())
}

fn name(c: &mut Cursor) -> Result<String> {
    c.require("a name", identifier)
}

fn table_name(c: &mut Cursor) -> Result<TableName> {
    let first = c.require("a table's name", identifier)?;
    Ok(match c.take("", |token| token.is_symbol(".").then_some(())) {
        Some(()) => TableName { schema: Some(first), name: name(c)? },
        None => TableName { schema: None, name: first },
    })
}

fn text(token: Token) -> Option<String> {
    token.string_value().filter(|_| token.text.starts_with('\''))
}

fn display(c: &mut Cursor) -> Result<Option<String>> {
    c.eat("DISPLAY").then(|| c.require("a string in single quotes", text)).transpose()
}

fn size(c: &mut Cursor) -> Result<u32> {
    c.require("a size", |token| token.text.parse().ok())
}

fn value(c: &mut Cursor) -> Result<Literal> {
    let number = |sign: &str, token: Token| {
        let digits = format!("{sign}{}", token.text);
        let is_number = token.kind == TokenKind::Number && digits.parse::<f64>().is_ok_and(f64::is_finite);
        is_number.then(|| digits.parse().map_or(Literal::Text(digits), Literal::Int))
    };
    if c.take("", |token| token.is_symbol("-").then_some(())).is_some() {
        return c.require("a number", |token| number("-", token));
    }
    c.require("a number, NULL or a string in single quotes", |token| match token.kind {
        TokenKind::Number => number("", token),
        TokenKind::String if token.text.starts_with(['x', 'X']) => {
            hex::decode(token.string_value()?).ok().map(Literal::Bytes)
        }
        TokenKind::String => text(token).map(Literal::Text),
        _ if token.is_word("NULL") => Some(Literal::Null),
        _ if token.is_any_word(&["TRUE", "FALSE"]) => Some(Literal::Bool(token.is_word("TRUE"))),
        _ if token.is_any_word(&["CURRENT_TIMESTAMP", "CURRENT_DATE"]) => Some(Literal::Sql(token.text.to_uppercase())),
        _ => None,
    })
}

/// `INDEX` and `UNIQUE` may be names of columns too, so what follows them decides.
fn index(c: &mut Cursor) -> Result<Option<IndexDef>> {
    let is = |ahead, word| c.peek(ahead).is_some_and(|token| token.is_word(word) || token.is_symbol(word));
    let unique = is(0, "UNIQUE") && (is(1, "INDEX") || is(1, "("));
    if !(unique || is(0, "INDEX") && is(1, "(")) {
        c.take("[UNIQUE] INDEX (...)", |_| None::<()>);
        return Ok(None);
    }
    c.phrase(if unique { "UNIQUE INDEX" } else { "INDEX" })?;
    let columns = c.list(|c| {
        let name = name(c)?;
        if !c.eat("(") {
            return Ok(IndexColumn { name, prefix: None });
        }
        let prefix = c.require("a prefix length", |token| token.text.parse().ok().filter(|&length| length > 0))?;
        c.expect(")").map(|()| IndexColumn { name, prefix: Some(prefix) })
    })?;
    Ok(Some(IndexDef { columns, unique, name: None }))
}

fn column(c: &mut Cursor) -> Result<ColumnSpec> {
    let mut spec = ColumnSpec { column: ColumnDef { name: name(c)?, ..ColumnDef::default() }, ..ColumnSpec::default() };
    column_type(c, &mut spec)?;
    let mut has_null_default = false;
    loop {
        let at = c.at();
        let column = &mut spec.column;
        let is_repeated = if c.eat("UNSIGNED") {
            column.unsigned = true;
            false
        } else if c.phrase("NOT NULL")? {
            column.not_null = true;
            false
        } else if c.eat("DEFAULT") {
            let (default, had) = (value(c)?, column.default.is_some() || has_null_default);
            has_null_default = default == Literal::Null;
            column.default = Some(default).filter(|_| !has_null_default);
            had
        } else if c.phrase("PRIMARY KEY")? {
            column.primary_key = true;
            false
        } else if c.phrase("UNIQUELY INDEXED")? {
            (spec.indexed, spec.unique) = (true, true);
            false
        } else if c.eat("INDEXED") {
            spec.indexed = true;
            false
        } else if c.eat("REFERENCES") {
            references(c, &mut spec)?
        } else if let Some(text) = display(c)? {
            column.display.replace(text).is_some()
        } else if let Some(translator) = translator(c, &mut spec.unnumbered)? {
            column.translator.replace(translator.clone()).is_some_and(|earlier| earlier != translator)
        } else {
            return Ok(spec);
        };
        if is_repeated {
            return Err(c.error(at, &format!("{} has one of these already", spec.column.name)));
        }
        if has_null_default && spec.column.not_null {
            return Err(c.error(at, &format!("{} cannot be NOT NULL and have the default NULL", spec.column.name)));
        }
    }
}

fn column_type(c: &mut Cursor, spec: &mut ColumnSpec) -> Result<()> {
    let (at, column) = (c.at(), &mut spec.column);
    let known = || Type::PLAIN.into_iter().map(|(name, _)| name).chain(Type::SIZED).chain(SHORT_TYPES);
    let is_known = |token: Token| known().chain(["INT"]).find(|name| token.is_word(name));
    let Some(word) = c.take("a type", is_known) else {
        let near = c.peek(0).and_then(|token| nearest(token.text, known()));
        let all = || format!("the types are {}", known().collect::<Vec<_>>().join(", "));
        return Err(c.unexpected().hint(near.map_or_else(all, |near| format!("did you mean {near}?"))));
    };
    (column.unsigned, column.not_null) =
        (SHORT_TYPES.contains(&word) && word != "MONEY", matches!(word, "PKEY" | "ENUM"));
    column.primary_key = word == "PKEY";
    (column.kind, column.translator) = match word {
        "PKEY" | "ID" | "INT" => (Type::Integer, None),
        "TIME" => (Type::Integer, Some(Translator::Unixtime)),
        "MONEY" => (Type::Integer, Some(Translator::Dollars)),
        "PERCENT" => (Type::Decimal(5, 2), Some(Translator::Percent)),
        "ENUM" => (Type::SmallInt, Some(options(c, &mut spec.unnumbered)?)),
        _ => {
            let sizes = if Type::SIZED.contains(&word) { c.list(size)? } else { Vec::new() };
            (Type::new(word, &sizes).map_err(|fault| c.error(at, &fault))?, None)
        }
    };
    Ok(())
}

fn translator(c: &mut Cursor, unnumbered: &mut Vec<usize>) -> Result<Option<Translator>> {
    let plain = [Translator::Dollars, Translator::Unixtime, Translator::Percent];
    if let Some(found) = plain.into_iter().find(|translator| c.eat(&translator.to_string())) {
        return Ok(Some(found));
    }
    c.eat("ENUM").then(|| options(c, unnumbered)).transpose()
}

fn options(c: &mut Cursor, unnumbered: &mut Vec<usize>) -> Result<Translator> {
    let options = c.list(|c| {
        let name = c.require("an option's name", |token| identifier(token).or_else(|| text(token)))?;
        let early = display(c)?;
        let id =
            c.eat("ID").then(|| c.require("a whole number", |token| token.text.parse::<u32>().ok())).transpose()?;
        Ok((name, if early.is_some() { early } else { display(c)? }, id))
    })?;
    *unnumbered = (0..options.len()).filter(|&place| options[place].2.is_none()).collect();
    let options =
        options.into_iter().map(|(name, display, id)| EnumOption { name, display, id: id.unwrap_or(0).into() });
    Ok(Translator::Enum(options.collect()))
}

/// Returns whether the column had a relationship already.
fn references(c: &mut Cursor, spec: &mut ColumnSpec) -> Result<bool> {
    let first = c.require("a table's name", identifier)?;
    c.expect(".")?;
    let second = name(c)?;
    let (table, column) = if c.eat(".") {
        (TableName { schema: Some(first), name: second }, name(c)?)
    } else {
        (TableName { schema: None, name: first }, second)
    };
    spec.indexed |= !c.phrase("WITHOUT INDEX")?;
    c.expect("AS")?;
    let forward = name(c)?;
    c.expect("REVERSE")?;
    Ok(spec.column.references.replace(Relationship { table, column, name: forward, reverse: name(c)? }).is_some())
}
