//! Holds the flags that a hint names against the help text. Every run of instep in the suite is checked.

use std::collections::HashMap;
use std::process::Command;
use std::sync::{LazyLock, Mutex};

use super::Run;

const INSTEP: &str = env!("CARGO_BIN_EXE_instep");

/// The help of the command that `path` names, if there is such a command.
fn help(path: &[&str]) -> Option<String> {
    static KNOWN: LazyLock<Mutex<HashMap<String, Option<String>>>> = LazyLock::new(Mutex::default);
    let ask = || {
        let output = Command::new(INSTEP).env_clear().arg("help").args(path).output().unwrap();
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
    };
    KNOWN.lock().unwrap().entry(path.join(" ")).or_insert_with(ask).clone()
}

/// The words among `words` that name a command and its subcommand.
fn command_in<'a>(words: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut path = Vec::new();
    for word in words.filter(|word| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_lowercase())) {
        path.push(word);
        if help(&path).is_none() {
            path.pop();
        }
    }
    path
}

fn has_flag(path: &[&str], flag: &str) -> bool {
    let is_entry = |line: &str| line.len() - line.trim_start().len() <= 6 && line.trim_start().starts_with('-');
    let declares = |line: &str| line.split([' ', ',', '[']).filter(|it| !it.is_empty()).take(2).any(|it| it == flag);
    help(path).is_some_and(|help| help.lines().any(|line| is_entry(line) && declares(line)))
}

/// Each flag in `text` that its command lacks. That is the command which the text spells out before the flag,
/// or else `running`. Without `running`, a flag that stands alone is passed over.
pub fn strange_flags(text: &str, running: Option<&[&str]>) -> Vec<String> {
    let (mut strange, mut last) = (Vec::new(), None);
    for piece in text.split(['`', ';']) {
        let words: Vec<&str> = piece.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').collect();
        let named = words
            .iter()
            .position(|word| *word == "instep")
            .map(|at| (at, command_in(words[at + 1..].iter().copied().take(2))));
        let named = named.filter(|(_, path)| !path.is_empty());
        let is_foreign = ["git", "dropdb", "mariadb-admin"].iter().any(|program| words.contains(program));
        for (at, flag) in words.iter().enumerate().filter(|(_, word)| word.len() > 2 && word.starts_with("--")) {
            let path = match &named {
                Some((start, path)) if at > *start => Some(path.as_slice()),
                // As in "`instep step --up` or `--down`".
                _ if piece.starts_with("--") && last.is_some() => last.as_deref(),
                _ => running.filter(|_| !is_foreign),
            };
            if let Some(path) = path.filter(|path| !has_flag(path, flag)) {
                strange.push(format!("`instep {}` has no {flag}", path.join(" ")));
            }
        }
        last = named.map(|(_, path)| path).or(last.filter(|_| piece.trim() == "or"));
    }
    strange
}

/// Fails the test if this run of instep gave a hint that would not work when typed.
pub fn check(command: &Command, run: &Run) {
    let output = run.output();
    let mut hints = output.lines().filter(|line| line.starts_with("hint: ") && line.contains("--")).peekable();
    if command.get_program() != INSTEP || hints.peek().is_none() || std::thread::panicking() {
        return;
    }
    let running = command_in(command.get_args().filter_map(|word| word.to_str()));
    let strange: Vec<String> = hints.flat_map(|hint| strange_flags(hint, Some(&running))).collect();
    assert!(strange.is_empty(), "a hint is wrong, for {}: {run}", strange.join(", and "));
}
