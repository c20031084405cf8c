//! tern: `001_name.sql`, with the down below `---- create above / drop below ----`.

use super::{Content, Convention, Draft, Found, Layout, Script, SourceFile, sections};
use crate::Result;
use crate::migration::file::{extension, without_suffix};
use crate::migration::version::leading_digits;
use crate::migration::{at_line, line_after};

const SEPARATOR: &str = "---- create above / drop below ----";
/// On a line of its own, it takes the up or the down that it stands in out of the transaction.
const NO_TRANSACTION: &str = "---- tern: disable-tx ----";
/// tern runs each file as a Go template, in which this stands for `{{`.
const BRACES: &str = r#"{{"{{"}}"#;

pub struct Tern;

impl Convention for Tern {
    /// A file with no down looks like plain SQL, so one file with a line of tern's makes the whole directory tern's.
    fn claim(&self, files: &mut Vec<SourceFile>, found: &mut Found) {
        let text = |file: &SourceFile| {
            let text = has_terns_name(&file.path).then(|| file.text().ok()).flatten();
            text.filter(|text| sections::layout_of(text).is_none())
        };
        if files.iter().filter_map(text).any(|text| has_line(&text, SEPARATOR) || has_line(&text, NO_TRANSACTION)) {
            files.extract_if(.., |file| text(file).is_some()).for_each(|file| found.add_file(Layout::Tern, file));
        }
    }

    fn read(&self, file: &SourceFile, _: Option<&SourceFile>) -> Result<Content> {
        let text = file.text()?;
        if let Some(index) = text.lines().position(|line| line.replace(BRACES, "").contains("{{")) {
            return Err(at_line(&file.path, index + 1, "instep does not run tern's templates")
                .hint(format!("write out the SQL that `{{{{ ... }}}}` stands for, or {BRACES} for two braces")));
        }
        let (up, down) = text.split_once(SEPARATOR).unwrap_or((&text, ""));
        let script = |first_line, sql: &str| {
            let script = Script::new(&file.path, first_line, sql.replace(BRACES, "{{"));
            vec![Script { transaction: script.transaction && !has_line(sql, NO_TRANSACTION), ..script }]
        };
        Ok(Content::declared_in(&text).with_scripts(script(1, up), script(line_after(up.as_bytes()), down)))
    }

    fn draft(&self, draft: &Draft<'_>) -> Vec<(String, String)> {
        let [up, down] = [draft.up, draft.down].map(|sql| sql.replace("{{", BRACES));
        vec![(format!("{}.sql", draft.name), format!("{up}\n{SEPARATOR}\n\n{down}"))]
    }
}

/// Whether the path is `NUMBER_NAME.sql` at the top of the directory, and not half of a pair of files.
fn has_terns_name(path: &str) -> bool {
    let number = leading_digits(path);
    let is_half = without_suffix(path, &[".up.sql", ".down.sql"]).is_some();
    !number.is_empty()
        && path[number.len()..].starts_with('_')
        && extension(path) == "sql"
        && !path.contains('/')
        && !is_half
}

fn has_line(text: &str, line: &str) -> bool {
    text.contains(line) && text.lines().any(|it| it.trim() == line)
}
