//! How each engine spells typed operations, and how its tables read as their definitions.

mod summary;
mod value;

pub(crate) use summary::summary;
pub(crate) use value::{alike, fingerprint, is_volatile, literal};
use value::{is_numeral, truth};

use super::{Engine, driver};
use crate::Result;
use crate::schema::{
    Catalog, Column, ColumnDef, IndexColumn, IndexDef, Key, Literal, Object, Part, PartKind, TableDef, TableName, Type,
};
use crate::sql::{Dialect, Token, code_tokens};

/// The longest name that every engine takes, in bytes.
const LONGEST_NAME: usize = 63;

/// How the engine of `dialect` spells typed operations.
pub(crate) fn sql_writer(dialect: Dialect) -> &'static dyn SqlWriter {
    driver(dialect).sql_writer
}

/// A table to change, in its database.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub engine: &'a dyn Engine,
    pub catalog: &'a Catalog,
    pub table: &'a Object,
}

/// The foreign key of a relationship.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ForeignKey {
    pub name: String,
    pub column: String,
    pub parent: Key,
    pub parent_column: String,
}

/// A new definition for a column that keeps its name.
pub(crate) struct Redefinition<'a> {
    pub column: &'a Column,
    pub from: &'a ColumnDef,
    pub to: &'a ColumnDef,
    /// Whether it auto-increments afterwards.
    pub auto_increment: bool,
}

impl Redefinition<'_> {
    pub fn retypes(&self) -> bool {
        (&self.from.kind, self.from.unsigned) != (&self.to.kind, self.to.unsigned)
    }
}

/// What differs between the engines in planning a typed operation. Each has it in `typed.rs`.
pub(crate) trait SqlWriter: Sync {
    fn dialect(&self) -> Dialect;

    /// Whether a table can be in a schema.
    fn has_schemas(&self) -> bool {
        false
    }

    /// Whether constraints are part of their table's text. Such an engine replaces the table to change one,
    /// so no foreign key is ever in the way, and none may be enforced meanwhile.
    fn rebuilds(&self) -> bool {
        false
    }

    /// A name, in quotes where it may need them.
    fn name(&self, name: &str) -> String;

    /// The name of a table.
    fn table(&self, key: &Key) -> String {
        self.name(&key.name)
    }

    /// A string constant.
    fn text(&self, text: &str) -> String;

    /// A constant of bytes.
    fn bytes(&self, bytes: &[u8]) -> String {
        format!("X'{}'", hex::encode(bytes))
    }

    /// The type that a column of this definition reads back as.
    fn stored(&self, column: &ColumnDef) -> Type;

    /// The type of a column, and whether it is unsigned.
    fn read_type(&self, table: &Object, column: &Column) -> (Type, bool);

    /// The columns of an index or key. Empty when it is partial or has an expression.
    fn indexed(&self, part: &Part) -> Vec<IndexColumn> {
        part.columns.iter().map(|name| IndexColumn { name: name.clone(), prefix: None }).collect()
    }

    /// Creates a table without its indexes. An engine that [rebuilds](Self::rebuilds) includes `foreign_keys`.
    fn create_table(
        &self,
        engine: &mut dyn Engine,
        key: &Key,
        table: &TableDef,
        foreign_keys: &[ForeignKey],
    ) -> Result<String>;

    fn add_column(&self, site: Site, column: &ColumnDef) -> Result<Vec<String>>;

    fn drop_column(&self, site: Site, name: &str) -> Result<Vec<String>> {
        Ok(vec![format!("ALTER TABLE {} DROP COLUMN {}", self.table(&site.table.key), self.name(name))])
    }

    fn redefine(&self, site: Site, change: &Redefinition) -> Result<Vec<String>>;

    /// The condition on a numeric column that finds what is no number, where the engine lets that in.
    fn not_a_number(&self, _column: &str) -> Option<String> {
        None
    }

    /// A column in the list of an index.
    fn index_column(&self, _table: &Object, column: &IndexColumn, _unique: bool) -> String {
        self.name(&column.name)
    }

    /// Drops an index, a unique constraint or a foreign key.
    fn drop_part(&self, _site: Site, part: &Part) -> Result<Vec<String>> {
        Ok(vec![part.drop.clone()])
    }

    fn add_foreign_key(&self, site: Site, foreign_key: &ForeignKey) -> Result<Vec<String>> {
        let [name, column, parent_column] =
            [&foreign_key.name, &foreign_key.column, &foreign_key.parent_column].map(|it| self.name(it));
        let [table, parent] = [&site.table.key, &foreign_key.parent].map(|key| self.table(key));
        let key = format!("FOREIGN KEY ({column}) REFERENCES {parent} ({parent_column})");
        Ok(vec![format!("ALTER TABLE {table} ADD CONSTRAINT {name} {key}")])
    }

    /// What comes before `VALUES`, so that an auto-increment column takes the value given.
    fn overriding(&self, _table: &Object) -> &'static str {
        ""
    }

    /// The statement after which an auto-increment column takes 0 as a value like any other.
    fn allow_zero(&self) -> Option<&'static str> {
        None
    }
}

impl dyn SqlWriter + '_ {
    pub fn names(&self, names: &[String]) -> String {
        names.iter().map(|name| self.name(name)).collect::<Vec<_>>().join(", ")
    }

    /// The type of each of these columns.
    pub fn types(&self, table: &Object, columns: &[String]) -> Vec<Type> {
        let kind = |name: &String| table.column(name).map_or(Type::Text, |column| self.read_type(table, column).0);
        columns.iter().map(kind).collect()
    }

    /// The `INSERT` of rows whose values are already SQL.
    pub fn insert(&self, table: &Object, columns: &[String], rows: &[Vec<String>]) -> String {
        let rows: Vec<String> = rows.iter().map(|row| format!("({})", row.join(", "))).collect();
        let (name, columns, overriding) = (self.table(&table.key), self.names(columns), self.overriding(table));
        format!("INSERT INTO {name} ({columns}){overriding} VALUES {}", rows.join(",\n  "))
    }

    pub fn add_index(&self, table: &Object, index: &IndexDef, name: &str) -> String {
        let columns: Vec<String> = index.columns.iter().map(|it| self.index_column(table, it, index.unique)).collect();
        let unique = if index.unique { "UNIQUE " } else { "" };
        format!("CREATE {unique}INDEX {} ON {} ({})", self.name(name), self.table(&table.key), columns.join(", "))
    }

    /// `NOT NULL` and `DEFAULT`, each behind a space.
    pub fn constraints(&self, column: &ColumnDef) -> String {
        let null = if column.not_null || column.primary_key { " NOT NULL" } else { "" };
        format!("{null}{}", self.default(column).map(|value| format!(" DEFAULT {value}")).unwrap_or_default())
    }

    /// The expression of a column's default.
    pub fn default(&self, column: &ColumnDef) -> Option<String> {
        column.default.as_ref().map(|default| match default {
            Literal::Sql(sql) if !sql.chars().all(|c| c.is_ascii_alphabetic() || c == '_') => format!("({sql})"),
            value => self.value(value, &column.kind),
        })
    }

    /// A column as typed operations describe it.
    pub fn column(&self, table: &Object, column: &Column) -> ColumnDef {
        let (kind, unsigned) = self.read_type(table, column);
        let primary_key = table.primary_key().is_some_and(|key| key.contains(&column.name));
        let default = column.default.as_ref().filter(|_| !column.auto_increment);
        let metadata = table.metadata.columns.get(&column.name).cloned().unwrap_or_default();
        ColumnDef {
            name: column.name.clone(),
            not_null: column.not_null || primary_key,
            default: default.and_then(|sql| value::parse(sql, &kind, self.dialect())),
            display: metadata.display,
            translator: metadata.translator,
            references: metadata.references,
            kind,
            unsigned,
            primary_key,
        }
    }

    /// The indexes and unique constraints that typed operations can describe, with their parts.
    pub fn indexes<'a>(&self, table: &'a Object) -> Vec<(IndexDef, &'a Part)> {
        let parts = table.parts.iter().filter(|part| matches!(part.kind, PartKind::Index | PartKind::Unique));
        let described = parts.map(|part| {
            let mut index = IndexDef { columns: self.indexed(part), unique: part.kind == PartKind::Unique, name: None };
            index.name = Some(part.name.clone()).filter(|name| *name != index_name(&table.key, &index, 1));
            (index, part)
        });
        described.filter(|(index, _)| !index.columns.is_empty()).collect()
    }

    /// A table as typed operations describe it.
    pub fn describe(&self, table: &Object) -> TableDef {
        TableDef {
            table: TableName::of(&table.key),
            display: table.metadata.display.clone(),
            columns: table.columns().iter().map(|column| self.column(table, column)).collect(),
            indexes: self.indexes(table).into_iter().map(|(index, _)| index).collect(),
        }
    }

    /// Whether `found`, which was read from the database, is what `written` makes here. Metadata aside.
    pub fn stores(&self, written: &ColumnDef, found: &ColumnDef) -> bool {
        // The engine respells what it is given as SQL.
        let is_native = matches!(written.kind, Type::Native(_));
        let same_type =
            (self.stored(written) == found.kind || written.kind == found.kind) && written.unsigned == found.unsigned;
        let same_default = match (&written.default, &found.default) {
            (Some(Literal::Sql(_)), Some(_)) | (None, None) => true,
            (Some(written_default), Some(found)) => alike(written_default, found, &written.kind),
            _ => false,
        };
        (same_type || is_native)
            && same_default
            && written.primary_key == found.primary_key
            && (written.not_null || written.primary_key) == found.not_null
    }

    /// A value as a constant for a column of this type.
    pub fn value(&self, value: &Literal, kind: &Type) -> String {
        match (value, kind) {
            (Literal::Int(number @ (0 | 1)), Type::Boolean) => Literal::Bool(*number == 1).to_string(),
            (Literal::Text(text), Type::Boolean) => {
                truth(text).map_or_else(|| self.text(text), |it| Literal::Bool(it).to_string())
            }
            (Literal::Bool(truth), _) if kind.is_number() => u8::from(*truth).to_string(),
            (Literal::Int(number), _) if kind.is_bytes() => self.bytes(number.to_string().as_bytes()),
            (Literal::Int(number), _) if !kind.is_number() && !matches!(kind, Type::Native(_)) => {
                self.text(&number.to_string())
            }
            (Literal::Bool(truth), _) if kind.is_text() || *kind == Type::Json => self.text(&truth.to_string()),
            (Literal::Text(text), _) if kind.is_number() && is_numeral(text) => text.clone(),
            (Literal::Text(text), _) if kind.is_bytes() => self.bytes(text.as_bytes()),
            (Literal::Text(text), _) => self.text(text),
            (Literal::Bytes(bytes), _) => self.bytes(bytes),
            (other, _) => other.to_string(),
        }
    }
}

/// `stem` and `suffix` as a name that is short enough, and still tells long stems apart.
pub(crate) fn fitted(stem: &str, suffix: &str) -> String {
    if stem.len() + suffix.len() <= LONGEST_NAME {
        return format!("{stem}{suffix}");
    }
    let digest = hex::encode(&<sha2::Sha256 as sha2::Digest>::digest(stem)[..4]);
    let room = stem.floor_char_boundary(LONGEST_NAME - suffix.len() - digest.len() - 1);
    format!("{}_{digest}{suffix}", &stem[..room])
}

/// The name that an index gets when it has none. `attempt` counts from 1, and goes up while names are taken.
pub(crate) fn index_name(table: &Key, index: &IndexDef, attempt: usize) -> String {
    let number = if attempt > 1 { attempt.to_string() } else { String::new() };
    let suffix = format!("_{}{number}", if index.unique { "key" } else { "idx" });
    fitted(&format!("{}_{}", table.name, index.names().join("_")), &suffix)
}

/// What the name of the check that stands in for UNSIGNED ends with.
pub(super) const UNSIGNED: &str = "_unsigned";

/// The check that stands in for UNSIGNED on a column.
pub(super) fn unsigned_check<'a>(table: &'a Object, column: &str) -> Option<&'a Part> {
    let is_about_it = |check: &Part| {
        let words = code_tokens(&check.sql, Dialect::Postgres);
        let subject = words.iter().skip_while(|word| !word.is_word("CHECK")).skip(1).find_map(Token::identifier);
        check.columns == [column] || check.columns.is_empty() && subject.is_some_and(|name| name == column)
    };
    table.parts.iter().find(|it| it.kind == PartKind::Check && it.name.contains(UNSIGNED) && is_about_it(it))
}
