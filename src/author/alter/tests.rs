//! The language, with no database: printing and parsing, short forms, and syntax errors.

use fastrand::Rng;

use super::model::Model;
use crate::Result;
use crate::migration::language::{parse, print};
use crate::migration::{Document, Entry};
use crate::schema::{
    ColumnDef, Edit, EnumOption, IndexColumn, IndexDef, Literal, Relationship, SchemaDef, TableDef, TableName,
    Translator, Type,
};

fn resolve(model: &mut Model, text: &str) -> Result<Vec<Edit>> {
    let edits = parse(text)?
        .into_iter()
        .map(|order| super::resolve::resolve(model, order.command, &mut |_, _, _, _| Ok(Vec::new())));
    Ok(edits.collect::<Result<Vec<_>>>()?.concat())
}

/// Makes operations that are right for a model.
struct Maker {
    rng: Rng,
    model: Model,
    names: u32,
}

impl Maker {
    fn text(&mut self) -> String {
        let pieces = ["a", "B", "'", "\"", " ", ";", "--", "/*", "\\", "\n", "é", "🙂", ".", "(", ",", "`", "NULL"];
        (0..self.rng.usize(..5)).map(|_| pieces[self.rng.usize(..pieces.len())]).collect()
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.rng.u8(..3) == 0).then(|| make(self))
    }

    /// One that no other has, and now and then a keyword.
    fn name(&mut self) -> String {
        self.names += 1;
        let keywords = ["index", "unique", "id", "to", "display", "table", "enum", "references", "add", "not", "as"];
        match keywords.get(self.names as usize / 3).filter(|_| self.names.is_multiple_of(3)) {
            Some(keyword) => (*keyword).to_owned(),
            None => format!("{}n{}", self.maybe(Self::text).unwrap_or_default(), self.names),
        }
    }

    fn value(&mut self, column: &ColumnDef) -> Literal {
        match &column.kind {
            _ if column.unsigned || column.translator.is_some() => Literal::Int(self.rng.i64(0..)),
            Type::Boolean => Literal::Bool(self.rng.bool()),
            Type::Timestamp => Literal::Sql("CURRENT_TIMESTAMP".to_owned()),
            Type::Double => Literal::Text("-1.25".to_owned()),
            kind if kind.is_number() => Literal::Int(self.rng.i64(..)),
            kind if kind.is_bytes() => Literal::Bytes(self.text().into_bytes()),
            _ => Literal::Text(self.text()),
        }
    }

    fn column(&mut self) -> ColumnDef {
        let size = self.rng.u32(2..30);
        let sized =
            [Type::Char(size), Type::VarChar(size), Type::Binary(size), Type::VarBinary(size), Type::Decimal(size, 2)];
        let kind =
            self.rng.choice(Type::PLAIN.map(|(_, kind)| kind).into_iter().chain(sized).collect::<Vec<_>>()).unwrap();
        let options = (0..self.rng.i64(1..4)).map(|id| EnumOption {
            name: self.name(),
            id: 7 * id,
            display: self.maybe(Self::text),
        });
        let translators =
            [Translator::Enum(options.collect()), Translator::Dollars, Translator::Unixtime, Translator::Percent];
        let parent = self.table().filter(|_| self.rng.bool());
        let mut column = ColumnDef {
            name: self.name(),
            unsigned: kind.is_number() && self.rng.bool(),
            not_null: self.rng.bool(),
            translator: self.rng.choice(translators).filter(|_| kind.is_integer()),
            display: self.maybe(Self::text),
            references: parent.map(|TableDef { table, columns, .. }| Relationship {
                table,
                column: columns[0].name.clone(),
                name: self.name(),
                reverse: self.name(),
            }),
            kind,
            ..ColumnDef::default()
        };
        column.default = self.maybe(|maker| maker.value(&column));
        column
    }

    fn index(&mut self, table: &TableDef) -> IndexDef {
        let columns = table.columns.iter().skip(self.rng.usize(..table.columns.len())).take(self.rng.usize(1..3));
        let columns =
            columns.map(|it| IndexColumn { name: it.name.clone(), prefix: self.maybe(|it| it.rng.u32(1..99)) });
        IndexDef { columns: columns.collect(), unique: self.rng.bool(), name: None }
    }

    fn table(&mut self) -> Option<TableDef> {
        self.rng.choice(self.model.tables.values()).map(|table| table.def.clone())
    }

    fn new_table(&mut self) -> TableDef {
        let table = TableName { schema: self.rng.choice(self.model.schemas.keys()).cloned(), name: self.name() };
        let id = ColumnDef { name: "pk".to_owned(), primary_key: true, ..ColumnDef::default() };
        let columns = [id].into_iter().chain((0..self.rng.u8(..4)).map(|_| self.column())).collect();
        let mut def = TableDef { table, display: self.maybe(Self::text), columns, indexes: Vec::new() };
        def.indexes = self.maybe(|maker| maker.index(&def)).into_iter().collect();
        def
    }

    fn edit(&mut self) -> Option<Edit> {
        let Some(def) = self.table() else { return Some(Edit::CreateTable(self.new_table())) };
        let (table, other) = (def.table.clone(), self.rng.choice(&def.columns[1..]).cloned());
        let is_indexed = |column: &ColumnDef| def.indexes.iter().any(|index| index.names().contains(&column.name));
        let columns: Vec<String> = def.columns.iter().map(|column| column.name.clone()).collect();
        Some(match self.rng.u8(..12) {
            0 => Edit::CreateSchema(SchemaDef { schema: self.name(), display: self.maybe(Self::text) }),
            1 => self
                .rng
                .choice(self.model.schemas.clone())
                .map(|(schema, display)| SchemaDef { schema, display })
                .filter(|it| {
                    self.model.tables.values().all(|table| table.def.table.schema.as_ref() != Some(&it.schema))
                })
                .map(Edit::DropSchema)?,
            2 => Edit::CreateTable(self.new_table()),
            3 => Edit::DropTable(def),
            4 => Edit::RenameTable { to: TableName { name: self.name(), ..table.clone() }, table },
            5 => Edit::AddColumn { table, column: self.column() },
            6 => Edit::DropColumn { table, column: other.filter(|column| !is_indexed(column))? },
            7 => Edit::ChangeColumn { table, from: other?, to: self.column() },
            8 => Edit::AddIndex { table, index: self.index(&def) },
            9 => Edit::DropIndex { table, index: def.indexes.first()?.clone() },
            10 => {
                let rows =
                    (0..self.rng.u8(1..3)).map(|_| def.columns.iter().map(|it| self.value(it)).collect()).collect();
                Edit::UpsertRows { table, columns, rows, previous: Vec::new() }
            }
            _ => Edit::DeleteRows { table, columns, rows: Vec::new(), ids: vec![Literal::Int(self.rng.i64(..))] },
        })
    }
}

#[test]
fn printed_operations_parse_back_to_themselves_and_so_do_their_files() {
    let mut kinds = std::collections::BTreeSet::new();
    for seed in 0..150 {
        let (mut maker, mut edits) =
            (Maker { rng: Rng::with_seed(seed), model: Model::default(), names: 0 }, Vec::new());
        for _ in 0..20 {
            edits.extend(maker.edit().inspect(|edit| maker.model.apply(edit)));
        }
        kinds.extend(edits.iter().map(|edit| edit.json()["op"].to_string()));
        let text: String = edits.iter().map(|edit| print(edit, "pk").unwrap() + ";\n").collect();
        assert_eq!(
            resolve(&mut Model::default(), &text).unwrap_or_else(|error| panic!("{error}\n{text}")),
            edits,
            "{text}"
        );

        let document = Document { operations: edits.iter().cloned().map(Entry::Edit).collect(), ..Document::default() };
        let read = document.migration("1_a").unwrap();
        assert!(read.up.iter().map(|operation| operation.edit().unwrap()).eq(&edits), "{}", document.text());
    }
    assert_eq!(kinds.len(), 12);
}

#[test]
fn short_forms_stand_for_long_ones() {
    let short =
        "create table t (a pkey, b id references t.a as up reverse down, c time, d percent, e money uniquely indexed,
        f enum(x, y display 'Why' id 5, z) default 'y')";
    let long = "CREATE TABLE t (a INTEGER UNSIGNED NOT NULL PRIMARY KEY,
        b INTEGER UNSIGNED REFERENCES t.a WITHOUT INDEX AS up REVERSE down, c INTEGER UNSIGNED UNIXTIME,
        d DECIMAL(5,2) UNSIGNED PERCENT, e INTEGER DOLLARS,
        f SMALLINT UNSIGNED NOT NULL ENUM(x ID 1, y DISPLAY 'Why' ID 5, z ID 6) DEFAULT 5, INDEX (b), UNIQUE INDEX (e));";
    assert_eq!(resolve(&mut Model::default(), short).unwrap(), resolve(&mut Model::default(), long).unwrap());
}

#[test]
fn enum_ids_stay_with_their_options() {
    let mut model = Model::default();
    let mut change = |options: &str| {
        let start = if model.tables.is_empty() { "CREATE TABLE t (" } else { "ALTER TABLE t (CHANGE s TO " };
        resolve(&mut model, &format!("{start}s ENUM({options}))")).map_err(|error| error.message().to_owned())?;
        Ok::<_, String>(model.tables.values().next().unwrap().def.columns[0].translator.clone().unwrap().to_string())
    };
    assert_eq!(change("a, b, c").unwrap(), "ENUM(a ID 1, b ID 2, c ID 3)");
    assert_eq!(change("b, a").unwrap(), "ENUM(b ID 2, a ID 1)");
    assert_eq!(change("d, a, b").unwrap(), "ENUM(d ID 4, a ID 1, b ID 2)");
    assert_eq!(change("c, renamed ID 1").unwrap(), "ENUM(c ID 3, renamed ID 1)");
    assert!(change("c ID 9").unwrap_err().contains("the option c has the id 3"));
}

#[test]
fn a_syntax_error_has_its_place_and_what_was_expected() {
    let error = parse("DROP TABLE a;\nALTER TABLE t (ADD é VARCHAR 3);").unwrap_err().to_string();
    let wanted = "line 2, column 30: expected `(`, and found `3`
     2 | ALTER TABLE t (ADD é VARCHAR 3);
       |                              ^";
    assert_eq!(error, wanted);
    for (text, expected) in [
        ("", "expected CREATE, DROP, ALTER TABLE, UPSERT INTO or DELETE FROM, and found the end"),
        ("DROP TABLE a DROP TABLE b", "expected `;`, and found `DROP`"),
        ("CREATE TABLE t (a INTEGR)", "did you mean INTEGER?"),
        ("CREATE TABLE t (a TEXT NOT)", "expected NULL, and found `)`"),
        ("CREATE TABLE t (a TEXT DEFAULT 'x)", "never closed"),
        ("CREATE TABLE t (a DECIMAL(2,5))", "expected DECIMAL(p,s)"),
        ("CREATE TABLE t (a MONEY UNIXTIME)", "a has one of these already"),
        ("UPSERT INTO t (a, b) VALUES (1, 2), (3)", "column 37: expected 2 values"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{text}: {error}");
    }
}
