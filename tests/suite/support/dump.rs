//! Takes out of a native dump only what may differ between two databases with the same schema.

/// SQLite keeps statements as typed, and respells them on `ALTER`: drops comments, the quotes
/// around names, and white space. Strings stay exact.
pub fn sqlite(dump: &str) -> String {
    let mut text = String::new();
    let mut rest = dump;
    let mut gap = false;
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    while let Some(first) = rest.chars().next() {
        let until = |skip: usize, end: &str| rest[skip..].find(end).map_or(rest.len(), |at| skip + at + end.len());
        let (length, token) = match first {
            '-' if rest.starts_with("--") => (until(2, "\n"), ""),
            '/' if rest.starts_with("/*") => (until(2, "*/"), ""),
            '\'' => (until(1, "'"), &rest[..until(1, "'")]),
            '"' | '`' | '[' => {
                let length = until(1, if first == '[' { "]" } else { &rest[..1] });
                gap = true;
                (length, &rest[1..length - 1])
            }
            ';' => (1, ";\n"),
            _ if first.is_whitespace() => (first.len_utf8(), ""),
            _ => (first.len_utf8(), &rest[..first.len_utf8()]),
        };
        if gap && text.ends_with(is_word) && token.starts_with(is_word) {
            text.push(' ');
        }
        text.push_str(token);
        gap = token.is_empty() || matches!(first, '"' | '`' | '[');
        rest = &rest[length..];
    }
    text
}

/// Drops pg_dump's comments and session settings, and sorts the columns of each table.
pub fn postgres(dump: &str) -> String {
    let noise = ["--", "\\restrict", "\\unrestrict", "SET ", "SELECT pg_catalog.set_config"];
    let mut lines = dump.lines().filter(|line| !line.is_empty() && !noise.iter().any(|start| line.starts_with(start)));
    let mut kept = Vec::new();
    while let Some(line) = lines.next() {
        kept.push(line);
        let table = ["CREATE TABLE ", "CREATE UNLOGGED TABLE "].iter().any(|start| line.starts_with(start));
        if table && line.ends_with('(') {
            let first = kept.len();
            for line in lines.by_ref() {
                if line.starts_with(')') {
                    kept[first..].sort_unstable();
                    kept.push(line);
                    break;
                }
                kept.push(line.trim_end_matches(','));
            }
        }
    }
    kept.iter().flat_map(|line| [line, "\n"]).collect()
}

/// Drops the counters, the database's name, and the lines that save and restore the session.
pub fn mariadb(dump: &str, database: &str) -> String {
    let is_noise = |line: &str| {
        let setting = line.starts_with("SET ") || line.starts_with("/*!") && line.contains(" SET ");
        setting && line.contains("@saved_")
            || ["/*M!", "ALTER DATABASE", "DO SETVAL", "SELECT SETVAL"].iter().any(|start| line.starts_with(start))
    };
    let mut text = String::new();
    for line in dump.replace(&format!("`{database}`."), "").lines().filter(|line| !is_noise(line)) {
        match line.split_once(" AUTO_INCREMENT=") {
            Some((before, after)) => text.extend([before, after.trim_start_matches(|c: char| c.is_ascii_digit())]),
            None => text.push_str(line),
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use crate::support::{Db, Kind};

    fn a_dump_shows_the_schema_and_not_how_it_was_reached(kind: Kind) {
        let (direct, altered) = (Db::new(kind), Db::new(kind));
        let view = "CREATE VIEW v AS SELECT id FROM t;";
        direct.sql(&format!("CREATE TABLE t (id integer, note varchar(9) DEFAULT 'a  b'); {view}"));
        altered.sql(&format!("CREATE TABLE u (\n  id integer\n); ALTER TABLE u RENAME TO t; {view}"));
        assert_ne!(direct.dump(), altered.dump());
        altered.sql("ALTER TABLE t ADD COLUMN note varchar(9) DEFAULT 'a  b'; INSERT INTO t (id) VALUES (NULL);");
        assert_eq!(direct.dump(), altered.dump());
        assert!(direct.dump().contains("'a  b'"));
        assert_eq!(altered.sql("SELECT id, note FROM t;"), "NULL|a  b");
    }
    on_every_engine!(a_dump_shows_the_schema_and_not_how_it_was_reached);
}
