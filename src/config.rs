//! The project's settings: `instep.toml`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use toml::{Spanned, Value};
use wildmatch::WildMatch;

use crate::migration::limits::{MAX_SETTINGS_SIZE, read_limited};
use crate::migration::{Placeholders, at_line, check_package_name, decode_where, line_after};
use crate::schema::{Key, Kind, Naming};
use crate::sql::pasted_hint;
use crate::words::nearest;
use crate::{Error, Result};

#[rustfmt::skip]
const KEYS: [&str; 11] = [
    "dir", "upstream", "session_sql", "ignore", "constants", "default_schema", "schema_file", "companion",
    "shelf_limit", "placeholders", "packages",
];

/// The settings of a project. Paths are relative to its root, and inside it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    pub dir: Option<PathBuf>,
    /// The branch on which migrations count as published.
    pub upstream: Option<String>,
    /// SQL to run on each connection.
    pub session_sql: Option<String>,
    /// Patterns of the tables that instep leaves alone.
    pub ignore: Vec<String>,
    /// The tables whose rows count as schema.
    pub constants: Vec<String>,
    /// The schema that maps to plain table names.
    pub default_schema: Option<String>,
    /// Where `save` writes the schema.
    pub schema_file: Option<PathBuf>,
    /// The other migration tool whose ledger is kept up to date.
    pub companion: Option<String>,
    /// The most bytes that the shelf may hold.
    pub shelf_limit: u64,
    /// The values of Flyway's `${placeholders}`.
    pub placeholders: Placeholders,
    /// The directory of each set beside the main one, by name.
    pub packages: BTreeMap<String, PathBuf>,
    /// The tenant schema that plain table names are in. The open database says so, and not the file.
    pub tenant: Option<String>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            dir: None,
            upstream: None,
            session_sql: None,
            ignore: Vec::new(),
            constants: Vec::new(),
            default_schema: None,
            schema_file: None,
            companion: None,
            shelf_limit: 2_000_000_000,
            placeholders: Placeholders::new(),
            packages: BTreeMap::new(),
            tenant: None,
        }
    }
}

impl Config {
    /// The name of the file, at the project's root.
    pub const FILE: &str = "instep.toml";

    /// The settings of the project at `root`: the defaults, if it has no file.
    pub fn read(root: &Path) -> Result<Self> {
        let bytes = read_limited(&root.join(Self::FILE), MAX_SETTINGS_SIZE)?;
        let config = bytes.map_or_else(|| Ok(Self::default()), |bytes| Self::parse(&bytes))?;
        let mut paths = config.dir.iter().chain(&config.schema_file).chain(config.packages.values());
        if let Some(path) = paths.find(|path| links_outside(root, path)) {
            let message = format!("{}: {} is a link that leaves the project", Self::FILE, path.display());
            return Err(Error::input(message));
        }
        Ok(config)
    }

    /// The settings in the bytes of a file.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let is_ascii = |text: &str| text.parse::<toml::Table>().is_ok_and(|table| table.to_string().is_ascii());
        let text = decode_where(Self::FILE, bytes, is_ascii)?;
        let line = |offset: usize| line_after(text.as_bytes().get(..offset).unwrap_or_default());
        // The parser's own report quotes the line, which may hold a password.
        let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
            let number = line(error.span().map_or(0, |span| span.start));
            let pasted = text.lines().nth(number - 1).and_then(|line| pasted_hint(line.split('#').next()?));
            at_line(Self::FILE, number, error.message().trim())
                .hint(pasted.as_deref().unwrap_or("write `key = \"text\"`, with `/` in paths"))
        })?;
        let mut config = Self::default();
        for (key, value) in table {
            let place = format!("{}: line {}", Self::FILE, line(key.span().start));
            config.set(key.get_ref(), &value).map_err(|error| error.context(place))?;
        }
        Ok(config)
    }

    /// Whether `ignore` covers the table. A pattern without a schema covers that name in every schema.
    pub fn ignores(&self, table: &str) -> bool {
        let bare = table.split_once('.').map_or(table, |(_, name)| name);
        self.ignore.iter().map(|pattern| WildMatch::new(pattern)).any(|it| it.matches(table) || it.matches(bare))
    }

    /// Whether `constants` names this table.
    pub fn is_constant(&self, key: &Key) -> bool {
        let is_named = |given: &String| {
            let named = |has_schemas| {
                let (default_schema, tenant) = (self.default_schema.clone(), self.tenant.clone());
                Naming { has_schemas, default_schema, tenant }.key_of(given)
            };
            [true, false].into_iter().any(|it| named(it).to_string().eq_ignore_ascii_case(&key.to_string()))
        };
        key.kind == Kind::Table && self.constants.iter().any(is_named)
    }

    fn set(&mut self, key: &str, value: &Value) -> Result<()> {
        match key {
            "dir" => self.dir = Some(path(key, value)?),
            "upstream" => self.upstream = Some(name(key, value)?),
            "session_sql" => self.session_sql = Some(string(key, value)?).filter(|sql| !sql.is_empty()),
            "ignore" => self.ignore = names(key, value)?,
            "constants" => self.constants = names(key, value)?,
            "default_schema" => self.default_schema = Some(name(key, value)?),
            "schema_file" => self.schema_file = Some(path(key, value)?),
            "companion" => self.companion = Some(name(key, value)?),
            "shelf_limit" => {
                self.shelf_limit =
                    size(value).ok_or_else(|| expected(key, "a number of bytes, or a size such as \"500 MB\""))?;
            }
            "placeholders" => add_placeholders(&mut self.placeholders, "", section(key, value)?)?,
            "packages" => {
                for (name, dir) in section(key, value)? {
                    check_package_name(name)?;
                    self.packages.insert(name.clone(), path(&format!("packages.{name}"), dir)?);
                }
            }
            _ => return Err(unknown(key, value)),
        }
        Ok(())
    }
}

fn expected(key: &str, what: &str) -> Error {
    Error::input(format!("`{key}` must be {what}"))
}

fn unknown(key: &str, value: &Value) -> Error {
    let lower = key.to_lowercase();
    let is_url = value.as_str().is_some_and(|text| text.contains("://") || text.starts_with("sqlite:"));
    if is_url || lower.ends_with("url") || ["database", "db", "dsn", "password"].contains(&lower.as_str()) {
        let reason = "this file is tracked, so it would share a password and let a branch choose the database";
        return Error::input(format!("`{key}` is refused: a database URL cannot be set here, because {reason}"))
            .hint("pass --database-url, or set DATABASE_URL in the environment or in .env");
    }
    let near = if lower.contains("dir") { Some("dir") } else { nearest(key, KEYS.into_iter()) };
    Error::input(format!("unknown key `{key}`")).hint(match near {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("the keys are {}", KEYS.join(", ")),
    })
}

fn string(key: &str, value: &Value) -> Result<String> {
    value.as_str().map(|text| text.trim().to_owned()).ok_or_else(|| expected(key, "a string in quotes"))
}

fn name(key: &str, value: &Value) -> Result<String> {
    Some(string(key, value)?).filter(|text| !text.is_empty()).ok_or_else(|| expected(key, "given a value, or left out"))
}

fn names(key: &str, value: &Value) -> Result<Vec<String>> {
    let items = value.as_array().and_then(|items| items.iter().map(|item| name(key, item).ok()).collect());
    items.ok_or_else(|| expected(key, "a list of names, such as [\"a\", \"b\"]"))
}

fn section<'a>(key: &str, value: &'a Value) -> Result<&'a toml::Table> {
    value.as_table().ok_or_else(|| expected(key, &format!("a section: [{key}]")))
}

/// A branch can change this file, so no path in it may reach outside the project or into git's own files.
fn path(key: &str, value: &Value) -> Result<PathBuf> {
    let text = name(key, value)?;
    let outside = || expected(key, "a relative path inside the project");
    if text.starts_with(['/', '\\', '~']) || text.contains(':') {
        return Err(outside());
    }
    if text.contains(char::is_control) {
        return Err(expected(key, "a path with `/` between folders, since a backslash in quotes starts an escape"));
    }
    let mut parts = Vec::new();
    for part in text.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop().ok_or_else(outside)?),
            _ if part.eq_ignore_ascii_case(".git") => return Err(outside()),
            _ => parts.push(part),
        }
    }
    Ok(if parts.is_empty() { ".".into() } else { parts.join("/").into() })
}

fn links_outside(root: &Path, path: &Path) -> bool {
    let Ok(root) = root.canonicalize() else { return false };
    let full = root.join(path);
    let existing = full.ancestors().find(|part| part.symlink_metadata().is_ok()).unwrap_or(&root);
    !existing.canonicalize().is_ok_and(|real| real.starts_with(&root) && !real.starts_with(root.join(".git")))
}

fn size(value: &Value) -> Option<u64> {
    if let Some(bytes) = value.as_integer() {
        return bytes.try_into().ok();
    }
    let text = value.as_str()?.to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.trim().trim_end_matches('b');
    let (unit, base) = unit.strip_suffix('i').map_or((unit, 1000_f64), |unit| (unit, 1024_f64));
    let (_, power) = ["", "k", "m", "g", "t"].into_iter().zip(0..).find(|(known, _)| *known == unit)?;
    let number: f64 = number.trim().parse().ok().filter(|number| *number >= 0.0)?;
    Some((number * base.powi(power)).round() as u64)
}

/// TOML reads `app.user = "x"` as a table in a table, where Flyway means one name.
fn add_placeholders(placeholders: &mut Placeholders, prefix: &str, table: &toml::Table) -> Result<()> {
    for (key, value) in table {
        let name = format!("{prefix}{key}");
        match value {
            Value::Table(inner) => add_placeholders(placeholders, &format!("{name}."), inner)?,
            Value::Array(_) => return Err(expected(&format!("placeholders.{name}"), "one value, not a list")),
            Value::String(text) => drop(placeholders.insert(name, text.clone())),
            other => drop(placeholders.insert(name, other.to_string())),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_read_as_windows_saves_them() {
        let text =
            "\u{feff}dir = '.\\db\\m'\r\nignore = ['tmp_*']\r\nshelf_limit = '1.5 MB'\r\n[placeholders]\r\na.b = true";
        let config = Config::parse(&text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
        assert_eq!((config.dir.as_deref(), config.shelf_limit), (Some(Path::new("db/m")), 1_500_000));
        assert_eq!(config.placeholders["a.b"], "true");
        assert!(config.ignores("tmp_a") && config.ignores("app.tmp_a") && !config.ignores("a_tmp_a"));
    }

    #[test]
    fn bad_settings_say_where_and_why() {
        for (text, message) in [
            ("\nupstraem = 'a'", "line 2: unknown key `upstraem`\nhint: did you mean `upstream`?"),
            ("database_url = 'postgres://a:secret@b'", "a database URL cannot be set here"),
            ("url = postgres://a:secret@b", "instep.toml: line 1: "),
            ("dir = 'a/../../b'", "inside the project"),
            ("schema_file = '.git/hooks/pre-commit'", "inside the project"),
            ("[packages]\na = '/b'", "`packages.a` must be"),
            ("ignore = 'a'", "a list of names"),
            ("shelf_limit = -1", "a number of bytes"),
        ] {
            let error = Config::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(message) && !error.contains("secret"), "{error}");
        }
    }

    #[test]
    #[cfg(unix)]
    fn a_link_cannot_lead_outside() {
        let root = tempfile::tempdir().unwrap();
        assert_eq!(Config::read(root.path()).unwrap(), Config::default());
        std::fs::write(root.path().join(Config::FILE), "schema_file = 'out/schema.sql'").unwrap();
        assert!(Config::read(root.path()).is_ok());
        std::os::unix::fs::symlink("..", root.path().join("out")).unwrap();
        assert!(Config::read(root.path()).unwrap_err().message().contains("leaves the project"));
    }
}
