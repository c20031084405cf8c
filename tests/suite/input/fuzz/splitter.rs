//! The splitter loses nothing, and nothing that reads its statements panics.

use instep::internals::migration::Usage;
use instep::internals::sql::Dialect::{self, Mysql, Postgres, Sqlite};
use instep::internals::sql::{self, KEEP_COMMENTS, Statement, TokenKind, ValuesList};

use super::Mutator;

const SAMPLES: &[&str] = &[
    "CREATE TABLE \"a;\" (b text DEFAULT 'it''s;', c int REFERENCES s.r (id)); -- one;\n/* two; */ DROP TABLE a, b CASCADE;",
    "CREATE FUNCTION f() RETURNS int AS $x$ #option dump DECLARE a int; BEGIN FOR r IN SELECT 1 LOOP DELETE FROM t; END LOOP; END $x$;",
    "DO $$ <<l>> BEGIN IF a THEN UPDATE t SET b = c; ELSE EXECUTE 'x'; END IF; END $$; SELECT E'\\';', U&'\\00e9' \\g\n",
    "\\restrict x\nCOPY t (a) FROM stdin;\n1\tit's;\n\\.\nCREATE RULE r AS ON INSERT TO t DO (DELETE FROM a; DELETE FROM b);",
    "CREATE TRIGGER g AFTER UPDATE ON t BEGIN UPDATE [t] SET a = CASE 1 WHEN 1 THEN 2 END; END;\n.bail on\nCREATE INDEX i ON t (a) ;",
    "DELIMITER $$\nCREATE PROCEDURE p() l: BEGIN WHILE a DO SET @a = 1.5e3; END WHILE; END$$\nDELIMITER ;\n/*!40101 SET NAMES utf8 */;",
    "INSERT INTO t (a, b) VALUES (1, 'x'), (f(2), \"y\"), (3, x'ff') ON DUPLICATE KEY UPDATE a = 1; # one\nDELETE t FROM t JOIN u;",
    "WITH q AS (DELETE FROM a RETURNING *) INSERT INTO b (x) SELECT a.x FROM a, (c JOIN d) WHERE 1; BEGIN; COMMIT;",
    "ALTER TABLE `t` ADD a int, CHANGE b c text, RENAME TO u; COMMENT ON COLUMN s.t.c IS 'é'; GRANT ALL ON t TO x; SET sql_mode = '';",
];

const WORDS: &str = " CREATE | TRIGGER | PROCEDURE p() | FOR EACH ROW | BEGIN | BEGIN ATOMIC | END | IF | THEN | CASE | WITH | AS \
    | SELECT | FROM | SET | DO |\nDELIMITER //\n|//|COPY t FROM stdin;\n|é|表|1|.|e|U&|(|)|[|]|,|;|;|*|=|:|#|'|\"|`|$$|$|\\|\\.|\n|\r|--\
    |-- |/*|*/|/*!|<<|\u{a0}|\u{feff}|\x1a";

#[test]
fn statements_are_the_text_in_order_without_what_is_between_them() {
    let mut mutator = Mutator::new(SAMPLES, WORDS).with_corpus();
    mutator.run(1200, |text| {
        let text = format!("{KEEP_COMMENTS}\n{text}");
        let accepted = [Sqlite, Postgres, Mysql].map(|dialect| {
            assert_eq!(sql::tokens(&text, dialect).map(|token| token.text).collect::<String>(), text);
            analyse(&text, dialect)
                .inspect(|statements| Walk { text: &text, at: 0, dialect, delimiter: ";" }.over(statements))
        });
        accepted.iter().all(Option::is_some)
    });
    mutator.pump(|text| [Sqlite, Postgres, Mysql].into_iter().for_each(|dialect| drop(analyse(text, dialect))));
}

fn analyse(text: &str, dialect: Dialect) -> Option<Vec<Statement>> {
    let _ = (sql::mentions(text, dialect), sql::body_hints(text, dialect), Usage::of_sql(text, dialect));
    let statements =
        sql::split(text, dialect).inspect_err(|error| assert!(error.message().starts_with("line "))).ok()?;
    let _ = sql::assignments(&statements, dialect);
    for Statement { sql, .. } in &statements {
        let whole = ValuesList::of(sql, dialect).map(|list| list.pieces(usize::MAX).collect::<Vec<_>>());
        assert!(whole.is_none_or(|whole| whole == [sql.clone()]));
    }
    Some(statements)
}

/// Goes through a text, and accounts for each byte.
struct Walk<'a> {
    text: &'a str,
    at: usize,
    dialect: Dialect,
    delimiter: &'a str,
}

impl Walk<'_> {
    fn over(mut self, statements: &[Statement]) {
        for statement in statements {
            self.pass_to(Some(&statement.sql));
            assert_eq!(statement.line, self.text[..self.at].matches('\n').count() + 1, "{statement:?}");
            self.at += statement.sql.len();
            if let Some(rows) = &statement.copy_data {
                self.at += self.text[self.at..].find(';').unwrap();
                self.pass_line();
                assert!(self.text[self.at..].starts_with(rows));
                self.at += rows.len();
                self.pass_line();
            }
        }
        self.pass_to(None);
    }

    /// Passes white space, comments, delimiters and the client's commands, up to a statement or the end.
    fn pass_to(&mut self, statement: Option<&str>) {
        while let Some(token) = sql::tokens(&self.text[self.at..], self.dialect).next() {
            let rest = &self.text[self.at..];
            let word = token.text.split(self.delimiter).next().unwrap_or_default();
            let sets_delimiter =
                self.dialect == Mysql && [token.text, word].iter().any(|it| it.eq_ignore_ascii_case("delimiter"));
            let ends = if self.dialect == Sqlite { vec![";"] } else { vec![self.delimiter, ";", "\\g", "\\G"] };
            let for_client = match self.dialect {
                Sqlite => token.text == "." || token.text == "#",
                Postgres => token.text == "\\",
                Mysql => token.text == "\\" && !rest.starts_with("\\N") || rest.starts_with("--"),
            };
            if let Some(space) = rest.chars().next().filter(|c| sql::is_false_space(*c)) {
                self.at += space.len_utf8();
            } else if let Some(end) = ends.iter().find(|end| rest.starts_with(**end) && !sets_delimiter) {
                self.at += end.len();
            } else if matches!(token.kind, TokenKind::Space | TokenKind::Comment) {
                self.at += token.text.len();
            } else if sets_delimiter {
                let word = rest["delimiter".len()..].split_whitespace().next().unwrap();
                let unquoted =
                    ['\'', '"', '`'].iter().find_map(|quote| word.strip_prefix(*quote)?.strip_suffix(*quote));
                self.delimiter = unquoted.unwrap_or(word);
                self.pass_line();
            } else if for_client {
                self.pass_line();
            } else if statement.is_some_and(|sql| rest.starts_with(sql)) {
                return;
            } else {
                let is_mark = token.kind == TokenKind::VersionMark;
                assert!(is_mark || self.dialect == Mysql && rest.starts_with("*/"), "{:?} lost {rest:?}", self.dialect);
                self.at += if is_mark { token.text.len() } else { 2 };
            }
        }
        assert_eq!(statement, None, "{:?} made it up", self.dialect);
    }

    fn pass_line(&mut self) {
        self.at += self.text[self.at..].split_inclusive('\n').next().unwrap_or_default().len();
    }
}
