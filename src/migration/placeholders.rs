//! Flyway's `${name}` placeholders.

use std::collections::BTreeMap;

use super::{Script, at_line};
use crate::Result;

/// The value of each placeholder, by name.
pub type Placeholders = BTreeMap<String, String>;

/// Fills the placeholders of `script` from `values`, and returns those that it used.
pub(super) fn fill(script: &mut Script, values: &Placeholders) -> Result<Placeholders> {
    let mut used = Placeholders::new();
    if !script.sql.contains("${") {
        return Ok(used);
    }
    let mut filled = String::with_capacity(script.sql.len());
    for (line, number) in script.sql.split_inclusive('\n').zip(script.first_line..) {
        let mut pieces = line.split("${");
        filled.extend(pieces.next());
        for piece in pieces {
            let (name, rest) = piece.split_once('}').filter(|(name, _)| is_name(name)).unwrap_or_default();
            if let Some((key, value)) = find(values, name) {
                used.insert(key.clone(), value.clone());
                filled.extend([value, rest]);
            } else if name.is_empty() || line.trim_start().starts_with("--") {
                filled.extend(["${", piece]);
            } else {
                return Err(at_line(&script.file, number, format!("the placeholder ${{{name}}} has no value"))
                    .hint(format!("add `\"{name}\" = \"...\"` under [placeholders] in instep.toml")));
            }
        }
    }
    script.sql = filled;
    Ok(used)
}

/// `$${"a": 1}$$` and `$${1,2}$$` are PostgreSQL strings.
fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c))
}

/// Flyway ignores the letter case of a name.
fn find<'a>(values: &'a Placeholders, name: &str) -> Option<(&'a String, &'a String)> {
    let found = values.get_key_value(name).or_else(|| values.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)));
    found.filter(|_| !name.is_empty())
}
