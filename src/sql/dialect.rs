//! The SQL dialects, each as a table of named options. The rest of `sql/` reads the options, and never asks which
//! dialect it has.

use super::Name;

/// The lexical rules that a text follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    /// SQLite.
    Sqlite,
    /// PostgreSQL.
    Postgres,
    /// MariaDB and MySQL.
    Mysql,
}

impl Dialect {
    pub(crate) const ALL: [Self; 3] = [Self::Sqlite, Self::Postgres, Self::Mysql];

    pub(super) fn syntax(self) -> &'static Syntax {
        match self {
            Self::Sqlite => &SQLITE,
            Self::Postgres => &POSTGRES,
            Self::Mysql => &MYSQL,
        }
    }

    /// Whether `DROP SCHEMA` takes the schema's contents along without `CASCADE`.
    pub(crate) fn drops_schemas_with_contents(self) -> bool {
        self.syntax().databases_are_schemas
    }

    /// Quotes an identifier.
    pub(crate) fn quote(self, name: &str) -> String {
        let mark = self.syntax().name_quote;
        format!("{mark}{}{mark}", name.replace(mark, &mark.repeat(2)))
    }
}

/// How a dialect, its command-line client and its dumps differ from [`STANDARD`] SQL.
pub(super) struct Syntax {
    /// `--` starts a comment only before white space.
    pub dash_comments_need_space: bool,
    /// A carriage return ends a line comment.
    pub return_ends_comments: bool,
    pub hash_comments: bool,
    pub nested_comments: bool,
    /// The end of the text closes a `/*`.
    pub unclosed_comments: bool,
    /// The text in `/*!50003 ... */` runs.
    pub version_comments: bool,
    pub double_quoted_strings: bool,
    /// The letters that can stand before a string's quote, in lower case.
    pub string_prefixes: &'static [u8],
    /// `U&'...'` and `U&"..."`.
    pub unicode_quotes: bool,
    pub dollar_quotes: bool,
    /// What a backslash starts in the strings where it is special.
    pub escapes: Option<Escapes>,
    /// A backslash is special in every string, until a script says otherwise.
    pub escapes_by_default: bool,
    /// The quote that instep writes around a name.
    pub name_quote: &'static str,
    pub backtick_names: bool,
    pub bracket_names: bool,
    pub names_start_with_digits: bool,
    /// A bare name is folded to lower case, and the letter case of a quoted one counts.
    pub folds_bare_names: bool,
    /// A string may be meant as a name, where only a name can stand.
    pub strings_as_names: bool,

    pub bodies: Bodies,
    /// A script can define functions, so a call may do anything.
    pub user_functions: bool,
    /// `SET`, `:=` and `SELECT ... INTO` assign variables, and `DO` only evaluates expressions.
    pub user_variables: bool,
    /// `DATABASE` and `SCHEMA` mean the same, and dropping one drops its contents.
    pub databases_are_schemas: bool,
    /// The schema of temporary objects, with its dot, as a phrase.
    pub temp_schema: Option<&'static str>,
    /// Whether a table is one of the engine's own catalogs, and can be written.
    pub is_catalog: fn(&Name) -> bool,
    /// `ONLY` can stand before a table.
    pub inheritance: bool,
    /// `CREATE STATISTICS ... FROM table`.
    pub statistics_objects: bool,
    /// `LOCK` lasts for the transaction, and leaves nothing in the session.
    pub transaction_locks: bool,
    /// `ALTER TABLE` has `MODIFY`, `CHANGE`, `RENAME` without `TO`, table options, and clauses for partitions.
    pub extended_alter_table: bool,
    /// `CREATE TABLE ... SELECT` matches columns by name, whatever its list says.
    pub create_select_by_name: bool,
    /// Writes take modifiers such as `IGNORE`, and `DELETE` can name several tables of a join.
    pub extended_writes: bool,

    pub client: Client,
    /// The stored text of an index runs right up to its semicolon.
    pub stores_space_after_index: bool,
    /// The server prints expressions with parentheses of its own choice.
    pub reprints_expressions: bool,
    /// A dump shows the server's defaults: display widths, character sets, `DEFAULT NULL`.
    pub dumps_server_defaults: bool,
    /// A migration can put a column anywhere in its table, so the order of columns is part of a definition.
    pub column_order_counts: bool,
}

/// The escape sequences of strings.
#[derive(Clone, Copy)]
pub(super) enum Escapes {
    /// As in C: `\n`, `\101`, `\x41`, `\u0041`.
    Numeric,
    /// One character each: `\n`, `\0`, `\Z`. `\%` and `\_` keep their backslash.
    Single,
}

/// How the body of a routine or trigger is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bodies {
    /// Only a trigger has one: plain statements between `BEGIN` and `END`.
    TriggersOnly,
    /// In a string, as for PL/pgSQL, or as plain statements after `BEGIN ATOMIC`.
    Quoted,
    /// As a compound statement of SQL/PSM, which can also run on its own.
    Compound,
}

/// The engine's command-line client, whose reading of a script instep follows.
pub(super) struct Client {
    pub name: &'static str,
    /// Whether a command, given with its first argument, only changes what the client shows.
    pub is_harmless: fn(&str, &str) -> bool,
    /// A backslash starts a command anywhere, and `\g` ends a statement.
    pub backslash_commands: bool,
    /// `\N` is NULL, and no command.
    pub backslash_null: bool,
    /// The words and symbols that start a command between statements.
    pub commands: &'static [&'static str],
    pub delimiter_command: bool,
    /// What starts a comment between statements, though the server would not take it for one.
    pub comment: Option<&'static str>,
    /// A semicolon in parentheses does not end a statement.
    pub semicolons_in_parentheses: bool,
    /// The rows of `COPY ... FROM stdin` follow it in the script.
    pub copy_from_stdin: bool,
    /// It removes the comments from a routine before it sends it.
    pub strips_comments: bool,
}

const STANDARD: Syntax = Syntax {
    dash_comments_need_space: false,
    return_ends_comments: false,
    hash_comments: false,
    nested_comments: false,
    unclosed_comments: false,
    version_comments: false,
    double_quoted_strings: false,
    string_prefixes: b"x",
    unicode_quotes: false,
    dollar_quotes: false,
    escapes: None,
    escapes_by_default: false,
    name_quote: "\"",
    backtick_names: false,
    bracket_names: false,
    names_start_with_digits: false,
    folds_bare_names: false,
    strings_as_names: false,
    bodies: Bodies::Compound,
    user_functions: true,
    user_variables: false,
    databases_are_schemas: false,
    temp_schema: None,
    is_catalog: |_| false,
    inheritance: false,
    statistics_objects: false,
    transaction_locks: false,
    extended_alter_table: false,
    create_select_by_name: false,
    extended_writes: false,
    client: Client {
        name: "",
        is_harmless: |_, _| false,
        backslash_commands: false,
        backslash_null: false,
        commands: &[],
        delimiter_command: false,
        comment: None,
        semicolons_in_parentheses: false,
        copy_from_stdin: false,
        strips_comments: false,
    },
    stores_space_after_index: false,
    reprints_expressions: true,
    dumps_server_defaults: false,
    column_order_counts: true,
};

static SQLITE: Syntax = Syntax {
    unclosed_comments: true,
    backtick_names: true,
    bracket_names: true,
    strings_as_names: true,
    bodies: Bodies::TriggersOnly,
    user_functions: false,
    temp_schema: Some("temp ."),
    is_catalog: |table| ["sqlite_master", "sqlite_schema"].iter().any(|it| table.name.eq_ignore_ascii_case(it)),
    client: Client {
        name: "sqlite3",
        is_harmless: |command, _| SQLITE_HARMLESS.contains(&command),
        commands: &["."],
        comment: Some("#"),
        ..STANDARD.client
    },
    stores_space_after_index: true,
    reprints_expressions: false,
    ..STANDARD
};

static POSTGRES: Syntax = Syntax {
    return_ends_comments: true,
    nested_comments: true,
    string_prefixes: b"xbne",
    unicode_quotes: true,
    dollar_quotes: true,
    escapes: Some(Escapes::Numeric),
    folds_bare_names: true,
    bodies: Bodies::Quoted,
    temp_schema: Some("pg_temp ."),
    is_catalog: |table| match &table.schema {
        Some(schema) => schema == "pg_catalog",
        None => table.name.to_ascii_lowercase().starts_with("pg_"),
    },
    inheritance: true,
    statistics_objects: true,
    transaction_locks: true,
    client: Client {
        name: "psql",
        is_harmless: |command, argument| match command {
            "\\set" | "\\unset" => PSQL_HARMLESS_VARIABLES.contains(&argument),
            "\\encoding" => argument.to_lowercase().contains("utf"),
            _ => PSQL_HARMLESS.contains(&command),
        },
        backslash_commands: true,
        semicolons_in_parentheses: true,
        copy_from_stdin: true,
        ..STANDARD.client
    },
    column_order_counts: false,
    ..STANDARD
};

static MYSQL: Syntax = Syntax {
    dash_comments_need_space: true,
    hash_comments: true,
    version_comments: true,
    double_quoted_strings: true,
    string_prefixes: b"xbn",
    escapes: Some(Escapes::Single),
    escapes_by_default: true,
    name_quote: "`",
    backtick_names: true,
    names_start_with_digits: true,
    // Under `ANSI_QUOTES`, what looks like a string in double quotes is a name.
    strings_as_names: true,
    user_variables: true,
    databases_are_schemas: true,
    extended_alter_table: true,
    create_select_by_name: true,
    extended_writes: true,
    client: Client {
        name: "mysql",
        is_harmless: |command, _| ["\\W", "\\w"].contains(&command),
        backslash_commands: true,
        backslash_null: true,
        commands: &["source"],
        delimiter_command: true,
        comment: Some("--"),
        strips_comments: true,
        ..STANDARD.client
    },
    dumps_server_defaults: true,
    ..STANDARD
};

#[rustfmt::skip]
const PSQL_HARMLESS: &[&str] = &[
    "\\restrict", "\\unrestrict", "\\echo", "\\qecho", "\\warn", "\\timing", "\\pset", "\\x", "\\t", "\\a",
];

#[rustfmt::skip]
const PSQL_HARMLESS_VARIABLES: &[&str] = &[
    "ON_ERROR_STOP", "ON_ERROR_ROLLBACK", "ECHO", "ECHO_HIDDEN", "QUIET", "VERBOSITY", "SHOW_CONTEXT",
];

#[rustfmt::skip]
const SQLITE_HARMLESS: &[&str] = &[
    ".bail", ".changes", ".echo", ".header", ".headers", ".mode", ".nullvalue", ".print", ".timeout", ".timer",
    ".width", ".dbconfig",
];
