//! What the data statements of a script name. Tokens say where to look, and the rows say what happened.

use std::collections::BTreeSet;

use sha2::{Digest, Sha256};

use crate::execute::ParsedMigration;
use crate::execute::parsed::only_adds_rows;
use crate::execute::risk::runs_code;
use crate::schema::{Catalog, Column, Kind, Object};
use crate::sql::{self, Dialect, Hint, Name, RowWrite, Statement, Token};

/// Parts of the names of the built-in functions that give another value each time.
const VOLATILE: &[&str] =
    &["rand", "uuid", "now", "current_", "timestamp", "nextval", "sysdate", "localtime", "gen_salt"];

/// A statement that writes rows from other rows, or runs code. An `INSERT` of constants is none.
pub(super) struct DataStatement<'a> {
    pub statement: &'a Statement,
    /// Its place in the script.
    pub number: usize,
    pub row_write: Option<RowWrite<'a>>,
    /// Every word in it that may be a name, in lower case.
    names: BTreeSet<String>,
    dialect: Dialect,
}

fn is_called(name: &Name, table: &Object) -> bool {
    name.name.eq_ignore_ascii_case(&table.key.name)
}

fn names_in<'a>(tokens: impl IntoIterator<Item = Token<'a>>) -> impl Iterator<Item = String> {
    let name = |token: Token| if token.is_symbol("*") { Some("*".to_owned()) } else { token.identifier() };
    tokens.into_iter().filter_map(name).map(|name| name.to_lowercase())
}

impl<'a> DataStatement<'a> {
    pub fn all(script: &'a ParsedMigration, dialect: Dialect) -> Vec<Self> {
        // The first test spares a large seed file the tokenizer.
        let reads = |it: &Statement| {
            it.sql.as_bytes().windows(6).any(|word| word.eq_ignore_ascii_case(b"select"))
                && sql::tokens(&it.sql, dialect).any(|token| token.is_word("select"))
        };
        let writes =
            |it: &Statement| it.hints.iter().any(|hint| runs_code(hint) || matches!(hint, Hint::Convert { .. }));
        let has_renames = script.hints().any(|hint| matches!(hint, Hint::Rename { .. } | Hint::RenameColumn { .. }));
        let statements = script.statements.iter().enumerate();
        let statements = statements.filter(|(_, it)| writes(it) && (!only_adds_rows(it) || reads(it)));
        let read = |(number, statement): (usize, &'a Statement)| {
            let mut names: BTreeSet<String> = names_in(sql::tokens(&statement.sql, dialect)).collect();
            if statement.is_opaque() {
                names.extend(sql::mentions(&statement.sql, dialect).names);
            }
            // A table or column that the script has renamed is known by its earlier name too.
            for hint in script.statements[..number].iter().flat_map(|it| &it.hints).rev().take_while(|_| has_renames) {
                let (from, to) = match hint {
                    Hint::Rename { from, to, .. } => (&from.name, &to.name),
                    Hint::RenameColumn { from, to, .. } => (from, to),
                    _ => continue,
                };
                names.extend(names.contains(&to.to_lowercase()).then(|| from.to_lowercase()));
            }
            Self { statement, number, row_write: RowWrite::of(statement, dialect), names, dialect }
        };
        statements.map(read).collect()
    }

    /// What it is known by in an edited migration. Comments, spacing and the case of bare words do not change it.
    pub fn digest(&self) -> String {
        let mut digest = Sha256::new();
        for token in sql::tokens(&self.statement.sql, self.dialect).filter(|token| !token.is_trivia()) {
            digest.update(if token.kind == sql::TokenKind::Word {
                token.text.to_lowercase()
            } else {
                token.text.into()
            });
            digest.update([0]);
        }
        hex::encode(&digest.finalize()[..8])
    }

    pub fn names(&self, name: &str) -> bool {
        self.names.contains(&name.to_lowercase())
    }

    /// Whether it may read or write a column of a table that it names.
    pub fn may_use(&self, column: &str) -> bool {
        let has_star = || {
            self.statement
                .tokens(self.dialect)
                .windows(2)
                .any(|it| it[1].is("*") && (it[0].is("select") || it[0].is(".")))
        };
        self.names(column) || self.statement.is_opaque() || self.names("*") && has_star()
    }

    /// The `UPDATE` or `DELETE` of this table that it is.
    pub fn row_write_of(&self, table: &Object) -> Option<&RowWrite<'a>> {
        self.row_write.as_ref().filter(|write| is_called(&write.table, table))
    }

    pub fn inserts_into(&self, table: &Object) -> bool {
        self.statement.hints.iter().any(|hint| matches!(hint, Hint::Insert(name) if is_called(name, table)))
    }

    /// Whether it may update or delete rows of a table that it names, by what other rows hold.
    pub fn may_rewrite_from_other_rows(&self, table: &Object) -> bool {
        let rewrites = |hint: &Hint| matches!(hint, Hint::Update(name) | Hint::Delete(name) if is_called(name, table));
        self.statement.hints.iter().any(rewrites) && self.row_write.as_ref().is_none_or(|write| !write.is_row_local())
    }

    /// Whether it may give this column of existing rows a value.
    pub fn may_set(&self, table: &Object, column: &str) -> bool {
        match &self.row_write {
            Some(write) => is_called(&write.table, table) && write.sets(column),
            None => self.statement.is_opaque() || self.names(&table.key.name) && self.may_use(column),
        }
    }

    /// The tables that it names.
    pub fn tables<'c>(&self, catalog: &'c Catalog) -> impl Iterator<Item = &'c Object> {
        let is_named = |table: &&Object| catalog.family(&table.key).any(|key| self.names(&key.name));
        catalog.tables().filter(|table| table.holds_rows()).filter(is_named)
    }

    /// Whether a second run on the same rows may give this column another value.
    pub fn is_volatile_for(&self, column: &str, catalog: &Catalog) -> bool {
        let is_volatile = |name: &String| {
            VOLATILE.iter().any(|part| name.contains(part))
                || catalog.objects.of_kind(Kind::Routine).any(|routine| routine.key.name.eq_ignore_ascii_case(name))
        };
        let tokens = match &self.row_write {
            Some(write) => {
                let own = write.assignments.iter().filter(|(name, _)| name.eq_ignore_ascii_case(column));
                own.flat_map(|(_, expression)| expression.clone()).collect()
            }
            None if self.statement.is_opaque() => return true,
            None => self.statement.tokens(self.dialect),
        };
        let is_call = |at: &usize| {
            tokens.get(at + 1).is_some_and(|next| next.is("("))
                || tokens[*at].text.to_lowercase().starts_with("current_")
        };
        tokens.iter().any(|token| token.string_value().is_some_and(|text| text == "now"))
            || names_in((0..tokens.len()).filter(is_call).map(|at| tokens[at])).any(|name| is_volatile(&name))
    }
}

/// Whether the engine makes up the column's value, so that a second run gives another.
pub(super) fn is_automatic(column: &Column) -> bool {
    let default = column.default.as_deref().unwrap_or_default().to_lowercase();
    column.auto_increment || default.contains('(') || default.contains("current_")
}

/// Whether a script changes the definition of a table, or what its name stands for.
pub(super) fn redefines(script: &ParsedMigration, table: &Object) -> bool {
    script.hints().any(|hint| match hint {
        Hint::Create(_, name) | Hint::Alter(_, name) | Hint::Drop(_, name) => is_called(name, table),
        Hint::Rename { from, to, .. } => is_called(from, table) || is_called(to, table),
        _ => false,
    })
}
