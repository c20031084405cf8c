//! The version in a migration's name, and how names sort.

/// When a migration runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Once, in its place.
    Versioned,
    /// After all others, and again when it changes: Flyway's `R__`.
    Repeatable,
    /// On a new database, in place of all up to its version: Flyway's `B`.
    Baseline,
}

/// The number at the start of a name.
#[derive(Debug, Clone, Copy)]
pub(super) struct Version<'a> {
    /// The letter in front of it, if any.
    pub prefix: &'a str,
    pub text: &'a str,
}

impl<'a> Version<'a> {
    /// The version of `name`. It has several parts, as `1.2` does, only in Flyway's shape: before `__` or the end.
    pub fn of(name: &'a str) -> Option<Self> {
        let rest = name.strip_prefix(['V', 'v', 'B', 'U']).unwrap_or(name);
        let prefix = &name[..name.len() - rest.len()];
        let head = rest.split_once("__").map_or(if prefix.is_empty() { "" } else { rest }, |(head, _)| head);
        let text = if head.split(['.', '_']).all(is_number) { head } else { leading_digits(rest) };
        (!text.is_empty()).then_some(Self { prefix, text })
    }

    /// Its parts in a form that sorts as numbers of any length do. `1.0` equals `1`.
    pub fn numbers(self) -> Vec<(usize, &'a str)> {
        let digits = self.text.split(['.', '_']).map(|part| part.trim_start_matches('0'));
        let mut numbers: Vec<_> = digits.map(|part| (part.len(), part)).collect();
        while numbers.pop_if(|(length, _)| *length == 0).is_some() {}
        numbers
    }

    /// A text that is equal for equal versions.
    pub fn canonical(self) -> String {
        self.numbers().iter().flat_map(|(_, digits)| [digits, "."]).collect()
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit())
}

pub(super) fn leading_digits(text: &str) -> &str {
    &text[..text.bytes().take_while(u8::is_ascii_digit).count()]
}

/// Diesel's version: the name up to its first underscore, without dashes.
pub(super) fn diesel_version(name: &str) -> String {
    name.split('_').next().unwrap_or_default().replace('-', "")
}

/// How a directory compares names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    /// By version number, and then by name.
    Numbers,
    /// By [`diesel_version`], as text.
    Diesel,
    /// By the whole name, as text.
    Text,
}

/// Where a migration sorts.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    repeatable: bool,
    unnumbered: bool,
    version: Vec<(usize, String)>,
    baseline: bool,
    file: String,
}

impl Scheme {
    /// The place of the migration called `name`, whose file or folder is called `file`.
    pub(super) fn key(self, name: &str, file: &str, role: Role) -> Key {
        let version = match self {
            Self::Numbers => Version::of(name)
                .map(|version| version.numbers().into_iter().map(|(length, digits)| (length, digits.into())).collect()),
            Self::Diesel => Some(vec![(0, diesel_version(name))]),
            Self::Text => Some(Vec::new()),
        };
        let repeatable = role == Role::Repeatable;
        Key {
            repeatable,
            unnumbered: version.is_none(),
            version: version.unwrap_or_default(),
            baseline: role == Role::Baseline,
            // Flyway sorts repeatables by description, in which an underscore is a space.
            file: if repeatable { name.replace('_', " ") } else { file.to_owned() },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_flyways_shape_has_several_parts() {
        for (name, version) in [
            ("007_a", Some(("007", "7."))),
            ("V1.2_0__a", Some(("1.2_0", "1.2."))),
            ("V1.2", Some(("1.2", "1.2."))),
            ("1.2_a", Some(("1", "1."))),
            ("2024-03-13_a", Some(("2024", "2024."))),
            ("Users", None),
            ("R__a", None),
        ] {
            let found = Version::of(name).map(|it| (it.text, it.canonical()));
            assert_eq!(found, version.map(|(text, canonical)| (text, canonical.to_owned())), "{name}");
        }
    }
}
