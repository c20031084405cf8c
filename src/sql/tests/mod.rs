//! Tables of SQL texts and what they must give.

mod hints;

use super::Dialect::{Mysql, Postgres, Sqlite};
use super::*;

#[test]
fn quotes_come_off() {
    for (dialect, text, value) in [
        (Postgres, "Users", "users"),
        (Postgres, r#""a""B""#, "a\"B"),
        (Postgres, r"'a\''b'", r"a\'b"),
        (Postgres, r"E'a\'\n\x41\101é'", "a'\nAAé"),
        (Postgres, r"U&'\00e9'", "é"),
        (Postgres, "$a$ $$ ' $a$", " $$ ' "),
        (Mysql, "`a``b`", "a`b"),
        (Mysql, r#""a\"\%""#, "a\"\\%"),
        (Mysql, "2fa_Codes", "2fa_Codes"),
        (Sqlite, "[a b]", "a b"),
    ] {
        let [token] = code_tokens(text, dialect)[..] else { panic!("{text} is not one token") };
        assert_eq!(token.identifier().or(token.string_value()).as_deref(), Some(value), "{text}");
    }
}

#[test]
fn semicolons_inside_a_statement_do_not_end_it() {
    #[rustfmt::skip]
    let statements = [
        (Postgres, r#"SELECT ';', E'\';', $x$;$$;$x$, "a;", a$b$ /* /* ; */ ; */ FROM t"#),
        (Postgres, "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT 2; END"),
        (Postgres, "CREATE PROCEDURE f() BEGIN ATOMIC END"),
        (Postgres, "CREATE RULE r AS ON INSERT TO t DO (DELETE FROM a; DELETE FROM b)"),
        (Sqlite, "CREATE TEMP TRIGGER g AFTER UPDATE OF begin ON t BEGIN UPDATE t SET end = CASE 1 WHEN 1 THEN 2 END; END"),
        (Mysql, "SELECT 'a\\';', 1--1 # ;\n FROM t"),
        (Mysql, "/*!40101 SET NAMES utf8 */"),
        (Mysql, "CREATE TABLE event (begin int, end int)"),
        (Mysql, "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW SET NEW.begin = IF(1, REPEAT('a', 2), 3)"),
        (Mysql, "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW IF (a) THEN SET @a = 1; ELSE SET @a = 2; END IF"),
        (Mysql, "CREATE FUNCTION f() RETURNS char(2) CHARACTER SET utf8 BEGIN RETURN CASE WHEN 1 THEN 2 END; END"),
        (Mysql, "CREATE DEFINER=`a`@`%` PROCEDURE p() l: BEGIN DECLARE EXIT HANDLER FOR 1, NOT FOUND BEGIN DO 1; END; \
                 DROP TABLE IF EXISTS t; w: WHILE a DO REPEAT DO 1; UNTIL b END REPEAT; END WHILE w; \
                 CASE a WHEN 1 THEN LOOP LEAVE l; END LOOP; ELSE BEGIN END; END CASE; END l"),
        (Mysql, "CREATE EVENT e ON SCHEDULE EVERY 1 DAY DO BEGIN DELETE FROM t; END"),
        (Mysql, "BEGIN NOT ATOMIC FOR i IN 1..3 DO SELECT 1; END FOR; END"),
    ];
    for (dialect, sql) in statements {
        let found = split(&format!("-- one\n{sql};;\n{sql} -- two"), dialect).unwrap();
        assert_eq!(found.iter().map(|it| it.sql.as_str()).collect::<Vec<_>>(), [sql, sql]);
        assert_eq!((found[0].line, found[0].control), (2, None), "{sql}");
    }
}

#[test]
fn client_lines_never_reach_the_server() {
    #[rustfmt::skip]
    let cases: [(_, _, &[&str]); 8] = [
        (Mysql, "/*M!999999\\- enable the sandbox mode */\n--x\ndelimiter $$\nCREATE PROCEDURE p() BEGIN DO 1; -- c\nEND$$\nDELIMITER ;\nDO 2;",
         &["CREATE PROCEDURE p() BEGIN DO 1; \nEND", "DO 2"]),
        (Mysql, "DELIMITER ;;\n/*!50003 CREATE*/ /*!50003 TRIGGER g AFTER DELETE ON t FOR EACH ROW BEGIN DO 1; END */;;\nDO 1; DO 2;;",
         &["/*!50003 CREATE*/ /*!50003 TRIGGER g AFTER DELETE ON t FOR EACH ROW BEGIN DO 1; END */", "DO 1", "DO 2"]),
        (Mysql, r"SET sql_mode = 'NO_BACKSLASH_ESCAPES'; DO '\'; DO 2", &["SET sql_mode = 'NO_BACKSLASH_ESCAPES'", r"DO '\'", "DO 2"]),
        (Postgres, "\\restrict a'b\n\\set ON_ERROR_STOP on\nSELECT 1 \\g\n\\unrestrict a'b", &["SELECT 1"]),
        (Postgres, r"SET standard_conforming_strings = off; SELECT '\';'", &["SET standard_conforming_strings = off", r"SELECT '\';'"]),
        (Mysql, "DELIMITER E\nDO 1 E\nDELIMITER ;\nDO 2;", &["DO 1", "DO 2"]),
        (Postgres, "-- a note\rSELECT 1;\n", &["SELECT 1"]),
        (Sqlite, ".bail on\nSELECT 1; /* open", &["SELECT 1"]),
    ];
    for (dialect, script, expected) in cases {
        assert_eq!(split(script, dialect).unwrap().iter().map(|it| it.sql.as_str()).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn copy_takes_its_rows() {
    let found = split("COPY t (a) FROM stdin;\nit's;\n\\N\n\\.\nSELECT 1", Postgres).unwrap();
    assert_eq!((found[0].copy_data.as_deref(), found[1].line), (Some("it's;\n\\N\n"), 5));
}

#[test]
fn errors_give_the_line() {
    for (dialect, script, message) in [
        (Postgres, "SELECT 1;\n\\i other.sql", "line 2: `\\i` is a command of the psql client, not SQL"),
        (Sqlite, "\n\n.read x", "line 3: `.read` is a command of the sqlite3 client, not SQL"),
        (Mysql, "source x.sql", "line 1: `source` is a command of the mysql client, not SQL"),
        (Postgres, "SELECT\n$$a;\nb", "line 2: this quote is never closed: $$a;"),
    ] {
        assert_eq!(split(script, dialect).unwrap_err().message(), message);
    }
}

#[test]
fn transaction_control_is_marked() {
    let found = split("BEGIN IMMEDIATE; SAVEPOINT a; ROLLBACK TO a; END TRANSACTION; ROLLBACK", Sqlite).unwrap();
    let controls: Vec<_> = found.iter().map(|it| it.control).collect();
    assert_eq!(controls, [Some(Control::Begin), None, None, Some(Control::Commit), Some(Control::Rollback)]);
    assert!(found.iter().all(|it| it.hints.is_empty()));
}

#[test]
fn mentions_are_names_in_code() {
    #[rustfmt::skip]
    let cases = [
        (Postgres, "CREATE TABLE \"A\" (b text DEFAULT 'x' REFERENCES s.r ON UPDATE CASCADE) -- y", "a b", "r s"),
        (Postgres, "DO $$ BEGIN DELETE FROM t, comment; PERFORM nextval('event'), 'v'::regclass, 'w'; END $$", "comment event nextval regclass t v", ""),
        (Mysql, "ALTER TABLE `order` ADD FOREIGN KEY (p) REFERENCES `order` (p) /*! , ADD z int */", "order p z", ""),
        (Sqlite, "INSERT INTO 'T' VALUES ('a', 'b')", "t", ""),
    ];
    for (dialect, sql, names, referenced) in cases {
        let found = mentions(sql, dialect);
        let joined = [found.names, found.referenced].map(|set| Vec::from_iter(set).join(" "));
        assert_eq!(joined, [names, referenced], "{sql}");
    }
}

#[test]
fn no_text_makes_a_reader_panic() {
    let pieces: Vec<_> =
        "CREATE |ALTER TABLE t |DROP |TRIGGER |PROCEDURE p() |FOR EACH ROW |BEGIN |END |IF |THEN |CASE |\
        INSERT INTO |UPDATE |DELETE |FROM |SET |WITH |AS |SELECT |DO |COPY t FROM stdin;|COMMENT ON COLUMN |GRANT |ON |\
        RENAME |TO |DELIMITER |a|é|1|.|e|x|U&|(|)|[|]|,|;|;|*|=|:|#|'|\"|`|$$|$|\\|\\.|\n| |--|/*|*/|/*!|<<"
            .split('|')
            .collect();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10_000 {
        let text: String = (0..random.usize(..14)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        for dialect in [Sqlite, Postgres, Mysql] {
            assert_eq!(tokens(&text, dialect).map(|token| token.text).collect::<String>(), text);
            for statement in split(&text, dialect).unwrap_or_default() {
                assert!(statement.line <= text.lines().count() && !statement.sql.is_empty(), "{text}");
            }
            let _ = (mentions(&text, dialect), body_hints(&text, dialect));
        }
    }
    let deep = format!("{}SELECT 1{}", "(".repeat(5000), ")".repeat(5000));
    assert_eq!(split(&deep, Postgres).unwrap()[0].hints, [Hint::Unknown]);
}
