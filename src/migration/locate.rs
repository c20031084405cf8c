//! Finds the line of a field in JSON text, and fields that are given twice.

use std::collections::{BTreeMap, BTreeSet};

/// No field of an operation has a longer path. Under `comments`, which may hold anything, paths stop growing here.
const MAX_PATH: usize = 200;

/// The line of each field and list item of a well-formed text, by its path: `operations[0].up`.
pub(super) struct Lines {
    lines: BTreeMap<String, usize>,
    /// The first field that an object has twice.
    pub repeated: Option<String>,
}

/// A list or object that is open.
struct Frame {
    path: String,
    /// The number of the current item of a list.
    item: Option<usize>,
    keys: BTreeSet<String>,
}

impl Lines {
    pub fn of(text: &str) -> Self {
        let mut found = Self { lines: BTreeMap::new(), repeated: None };
        let (mut frames, mut path, mut line) = (Vec::<Frame>::new(), String::new(), 1);
        let (mut chars, mut starts_member) = (text.chars(), false);
        while let Some(c) = chars.next() {
            line += usize::from(c == '\n');
            if c.is_whitespace() {
                continue;
            }
            let string = if c == '"' { rest_of_string(&mut chars) } else { String::new() };
            if let Some(frame) = frames.last_mut().filter(|_| std::mem::take(&mut starts_member)) {
                path = match frame.item {
                    _ if frame.path.len() > MAX_PATH => {
                        frame.path[..frame.path.ceil_char_boundary(MAX_PATH + 1)].to_owned()
                    }
                    Some(item) => format!("{}[{item}]", frame.path),
                    None if frame.path.is_empty() => string.clone(),
                    None => format!("{}.{string}", frame.path),
                };
                if frame.item.is_none() && !frame.keys.insert(string) {
                    found.repeated.get_or_insert(path.clone());
                }
                found.lines.insert(path.clone(), line);
            }
            match (c, frames.last_mut()) {
                ('{' | '[', _) => {
                    frames.push(Frame { path: path.clone(), item: (c == '[').then_some(0), keys: BTreeSet::new() });
                }
                ('}' | ']', _) => drop(frames.pop()),
                (',', Some(frame)) => frame.item = frame.item.map(|item| item + 1),
                _ => {}
            }
            starts_member = matches!(c, '{' | '[' | ',');
        }
        found
    }

    /// The line of a field or, where that is missing, of what should hold it.
    pub fn line(&self, path: &str) -> usize {
        let mut outwards = std::iter::successors(Some(path), |path| Some(&path[..path.rfind(['.', '['])?]));
        outwards.find_map(|path| self.lines.get(path).copied()).unwrap_or(1)
    }
}

fn rest_of_string(chars: &mut std::str::Chars) -> String {
    let mut string = String::new();
    while let Some(c) = chars.next().filter(|&c| c != '"') {
        string.push(c);
        if c == '\\' {
            string.extend(chars.next());
        }
    }
    string
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_or_else_its_holder_gives_the_line() {
        let lines = Lines::of("{\"a\": [\n1,\n{\"b\": \"\\\", [\",\n\"c\": 2}],\n\"a\": 3}");
        assert_eq!(["a[0]", "a[1].b", "a[1].c", "a[1].missing", "x"].map(|path| lines.line(path)), [2, 3, 4, 3, 1]);
        assert_eq!(lines.repeated.as_deref(), Some("a"));
    }
}
