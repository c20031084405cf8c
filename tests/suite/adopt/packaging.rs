//! What is made from the help text: completions, the man page and the command reference.

use std::process::Command;

use crate::support::Run;

fn instep(args: &[&str]) -> String {
    Run::of(Command::new(env!("CARGO_BIN_EXE_instep")).env_clear().args(args)).ok().stdout
}

/// The commands that a help text lists.
fn commands(help: &str) -> Vec<&str> {
    let list = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = list.filter(|line| !line.starts_with("   ")).filter_map(|line| line.split_whitespace().next());
    names.filter(|name| *name != "help").collect()
}

#[test]
fn bash_completes_commands_and_options() {
    let complete = |words: &str| {
        let call = r#"COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _instep instep "${COMP_WORDS[COMP_CWORD]}" x"#;
        let script =
            format!("{}\nCOMP_WORDS=({words}); {call}; echo ${{COMPREPLY[*]}}", instep(&["completions", "bash"]));
        Run::with_input(&mut Command::new("bash"), &script).ok().stdout
    };
    assert_eq!(complete("instep stat"), "status\n");
    assert_eq!(complete("instep init --comp"), "--companion\n");
    assert!(instep(&["completions", "zsh"]).starts_with("#compdef instep"));
}

#[test]
fn the_man_page_has_every_command() {
    let page = instep(&["man"]);
    let help = instep(&["--help"]);
    assert!(commands(&help).len() > 10);
    for command in commands(&help).into_iter().chain(["hooks install"]) {
        assert!(page.contains(&format!("\n.SS \\&instep {command}")), "{command} is not in\n{page}");
    }
    assert!(page.contains(r"\-\-companion <TOOL>"));
}

/// A section for each command under `path`, without the options that all of them have.
fn describe(path: &[&str], reference: &mut String) {
    let help = instep(&[path, &["--help"]].concat());
    let is_shared = |part: &&str| part.contains("-h, --help") || *part == "Options:";
    let own = help.split("\nGlobal options:").next().unwrap().replace("Options:\n  -h,", "Options:\n\n  -h,");
    let own =
        own.lines().map(str::trim_end).filter(|line| !line.contains("-h, --help  ")).collect::<Vec<_>>().join("\n");
    let own = own.split("\n\n").map(|part| part.trim_matches('\n')).filter(|part| !is_shared(part)).collect::<Vec<_>>();
    let text =
        if path.is_empty() { help.lines().map(str::trim_end).collect::<Vec<_>>().join("\n") } else { own.join("\n\n") };
    *reference += &format!("\n## {}\n\n```text\n{}\n```\n", [&["instep"], path].concat().join(" "), text.trim_end());
    for command in commands(&help) {
        describe(&[path, &[command]].concat(), reference);
    }
}

#[test]
fn the_command_reference_is_the_help_text() {
    const UPDATE: &str = "INSTEP_UPDATE_DOCS=1 cargo test --test suite command_reference";
    let mut reference = format!(
        "# Commands\n\nThis page is the help text. Every command also takes the global options. After a change, \
         write it again with\n\n```sh\n{UPDATE}\n```\n"
    );
    describe(&[], &mut reference);
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
    if std::env::var_os("INSTEP_UPDATE_DOCS").is_some() {
        std::fs::write(path, &reference).unwrap();
    }
    let written = std::fs::read_to_string(path).unwrap_or_default();
    let diff = similar::TextDiff::from_lines(&written, &reference);
    assert!(written == reference, "docs/commands.md is out of date; run\n  {UPDATE}\n{}", diff.unified_diff());
}
