//! The rules of docs/architecture.md, checked against the sources, and the links between the docs.

use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Words that only these modules may use.
const RESERVED: [(&[&str], &[&str]); 3] = [
    (&["println!", "print!(", "dbg!(", "io::stdout", "io::stderr", "process::exit"], &["cli"]),
    (&["git2"], &["git"]),
    (&["sqlx::", "rusqlite::"], &["engine"]),
];

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// The modules in the order of the architecture's first table.
fn modules() -> Vec<String> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with('|')).take_while(|line| line.starts_with('|'));
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2));
    names.map(|name| name.trim_end_matches('/').trim_end_matches(".rs").to_owned()).collect()
}

/// The first word of each path from the crate's root, also inside `crate::{...}`.
fn imports(code: &str) -> Vec<&str> {
    fn word(text: &str) -> &str {
        text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    }
    let mut found = Vec::new();
    // `$crate` is for the code that a macro writes into an application.
    for (at, start) in code.match_indices("crate::").filter(|(at, _)| !code[..*at].ends_with('$')) {
        let (path, mut depth) = (&code[at + start.len()..], 0);
        found.push(word(path));
        for (at, c) in path.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (c, depth) {
                (_, ..=0) => break,
                ('{' | ',', 1) => found.push(word(&path[at + 1..])),
                _ => {}
            }
        }
    }
    found.retain(|word| !word.is_empty());
    found
}

/// The files that tell the engines apart. Each does so with a `match` that the compiler checks.
const ENGINE_TABLES: [&str; 2] = ["sql/dialect", "engine/driver"];

/// Whether a line tells the engines apart, with a comparison or a pattern.
fn matches_on_the_engine(line: &str) -> bool {
    let pattern = match (line.split_once("=>"), line.split_once("matches!("), line.split_once("let ")) {
        (Some((arm, _)), ..) => arm.split(" if ").next().unwrap(),
        (_, Some((_, rest)), _) => rest,
        (.., Some((_, rest))) => rest.split('=').next().unwrap(),
        _ => "",
    };
    let compares = |operator| {
        line.split(operator).skip(1).any(|right| right.split([' ', '(']).next().unwrap().contains("Dialect::"))
            || ["postgres", "mysql"].iter().any(|name| line.contains(&format!("scheme(){operator}\"{name}\"")))
    };
    // An import would let the variants stand without the name of their type.
    let imports_variants = line.trim_start().starts_with("use ") && line.contains("Dialect::");
    pattern.contains("Dialect::") || [" == ", " != "].into_iter().any(compares) || imports_variants
}

/// Whether a `match` on a dialect in one of the [`ENGINE_TABLES`] has an arm that would take a new one in silence.
fn has_catch_all(code: &str) -> bool {
    let matches = ["match self {", "match dialect {"].into_iter().flat_map(|start| code.split(start).skip(1));
    let mut arms = matches.flat_map(|rest| rest.split('}').next().unwrap().trim().lines());
    arms.any(|arm| !["Self::", "Dialect::"].iter().any(|variant| arm.trim_start().starts_with(variant)))
}

/// The types that `code` gives inherent methods, and does not define.
fn types_of_other_files(code: &str) -> Vec<&str> {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let words: Vec<&str> = code.split(|c| !is_in_word(c)).collect();
    let is_defined =
        |name| ["struct", "enum", "trait"].iter().any(|kind| words.windows(2).any(|it| it == [*kind, name]));
    let starts = code.match_indices("impl").map(|(at, _)| code.split_at(at));
    let blocks = starts.filter(|(before, _)| before.rsplit('\n').next().unwrap().trim().is_empty());
    let types = blocks.filter_map(|(_, block)| {
        // The words of the header, up to its bounds and without those in angle brackets.
        let (mut depth, mut header) = (0, Vec::new());
        for piece in block.split(['{', ';']).next().unwrap().split_inclusive(|c| !is_in_word(c)) {
            header.extend(Some(piece.trim_end_matches(|c| !is_in_word(c))).filter(|it| depth == 0 && !it.is_empty()));
            depth += i32::from(piece.ends_with('<')) - i32::from(piece.ends_with('>') && depth > 0);
        }
        let header = header.split(|word| *word == "where").next().unwrap();
        let name = header.iter().copied().find(|word| word.starts_with(char::is_uppercase));
        name.filter(|_| header[0] == "impl" && !header.contains(&"for"))
    });
    types.filter(|name| !is_defined(name)).collect()
}

/// The rules that a file breaks, given its `name` under `src/` without `.rs`. Its comments and its unit tests do not count.
fn faults(name: &str, text: &str, order: &[String]) -> Vec<String> {
    let module = name.split('/').next().unwrap();
    let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let lines: Vec<&str> = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let (code, mut faults) = (lines.join("\n"), Vec::new());
    let Some(place) = order.iter().position(|it| it == module) else {
        return vec![format!("{module} is not in the table of docs/architecture.md")];
    };
    for import in imports(&code) {
        let import = if matches!(import, "Error" | "ErrorKind" | "Result") { "error" } else { import };
        if !order[place..].iter().any(|it| it == import) {
            faults.push(format!("imports {import}, which is not below it"));
        }
    }
    for (words, _) in RESERVED.iter().filter(|(_, modules)| !modules.contains(&module)) {
        faults.extend(words.iter().filter(|word| code.contains(*word)).map(|word| format!("uses {word}")));
    }
    for owner in types_of_other_files(&code) {
        faults.push(format!("adds methods to {owner}, which another file defines"));
    }
    let is_breach = match ENGINE_TABLES.contains(&name) {
        true => {
            has_catch_all(&code)
                || code.contains("= Dialect::")
                || code.contains("= Self::")
                || code.contains("matches!(")
        }
        false => lines.iter().any(|line| matches_on_the_engine(line)),
    };
    if is_breach {
        faults.push("matches on the engine".to_owned());
    }
    faults
}

#[test]
fn the_sources_keep_to_the_architecture() {
    let (src, order, mut all) = (Path::new(ROOT).join("src"), modules(), Vec::new());
    for (place, module) in order.iter().enumerate() {
        assert!(src.join(module).is_dir() || src.join(format!("{module}.rs")).is_file(), "there is no {module}");
        assert!(!order[..place].contains(module), "{module} is listed twice");
    }
    for path in files_under(&src).iter().filter(|path| path.extension().is_some_and(|it| it == "rs")) {
        let name = path.strip_prefix(&src).unwrap().with_extension("");
        let parts: Vec<&str> = name.iter().map(|part| part.to_str().unwrap()).collect();
        if !matches!(parts[0], "lib" | "main") && !parts.contains(&"tests") {
            let faults = faults(&parts.join("/"), &fs::read_to_string(path).unwrap(), &order);
            all.extend(faults.iter().map(|fault| format!("src/{}.rs: {fault}", name.display())));
        }
    }
    assert!(all.is_empty(), "{}", all.join("\n"));
}

#[test]
fn each_kind_of_breach_is_seen() {
    for (code, fault) in [
        ("use crate::cli::Context;", "imports cli, which is not below it"),
        ("use crate::{Error, engine::{Row, Value},\n    deploy};", "imports deploy, which is not below it"),
        ("let it = crate::Instep::new(url);", "imports Instep, which is not below it"),
        ("eprintln!(\"here\");", "uses println!"),
        ("use git2::Oid;", "uses git2"),
        ("Dialect::Mysql | Dialect::Sqlite => 1,", "matches on the engine"),
        ("if let Dialect::Postgres = dialect {", "matches on the engine"),
        ("impl Database {", "adds methods to Database, which another file defines"),
        ("struct Runs;\nimpl<'a, T: Into<u8>> super::Run<'a, T> {", "adds methods to Run, which another file defines"),
        ("impl dyn Engine + '_ {", "adds methods to Engine, which another file defines"),
    ] {
        assert_eq!(faults("sync", code, &modules()), [fault]);
    }
    for code in ["pub struct Run<'a>;\nimpl Run<'_> {", "impl<T> From<T>\n    for Error {", "fn f(it: impl Display) {"]
    {
        assert_eq!(faults("sync", code, &modules()), [""; 0], "{code}");
    }
    for (file, code) in [
        ("sql/lexer", "let escapes = dialect == Dialect::Mysql;"),
        ("sql/lexer", "use {Dialect::*, TokenKind::*};"),
        ("engine/tls", "if url.scheme() != \"postgres\" {"),
        ("engine/driver", "match dialect {\n Dialect::Sqlite => 1,\n _ => 2,\n}"),
    ] {
        assert_eq!(faults(file, code, &modules()), ["matches on the engine"], "{code}");
    }
}

#[test]
fn the_architecture_and_the_glossary_name_only_what_exists() {
    let (root, src) = (Path::new(ROOT), Path::new(ROOT).join("src"));
    let code: String = files_under(&src).iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    for page in ["docs/architecture.md", "docs/glossary.md"] {
        let text = fs::read_to_string(root.join(page)).unwrap();
        for name in text.split('`').skip(1).step_by(2).filter(|name| !name.contains([' ', '='])) {
            if name.ends_with('/') || name.contains('/') && name.contains('.') {
                assert!(src.join(name).exists() || root.join(name).exists() || name == "updates/", "{page}: {name}");
            } else if name.starts_with(char::is_uppercase) && name.contains(char::is_lowercase) {
                assert!(name.split("::").all(|word| code.contains(word)), "{page}: {name}");
            }
        }
    }
}

#[test]
fn every_link_in_the_docs_leads_somewhere_and_the_readme_lists_every_page() {
    let readme = Path::new(ROOT).join("README.md");
    let mut pages = files_under(&Path::new(ROOT).join("docs"));
    pages.retain(|page| page.extension().is_some_and(|it| it == "md"));
    let listed = fs::read_to_string(&readme).unwrap();
    for page in &pages {
        assert!(listed.contains(&format!("](docs/{})", page.file_name().unwrap().display())), "{page:?} is not listed");
    }
    let anchor = |heading: &str| {
        heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    for page in pages.iter().chain([&readme]) {
        let text = fs::read_to_string(page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_heading = |text: String| text.lines().any(|line| line.starts_with('#') && anchor(line) == wanted);
            let is_there =
                if wanted.is_empty() { target.exists() } else { fs::read_to_string(target).is_ok_and(has_heading) };
            assert!(is_there, "{page:?} links to {link}");
        }
    }
}
