//! `instep completions` and `instep man`, which are made from the same definitions as the help.

use std::io::Write;

use clap::CommandFactory;

use crate::cli::{Cli, Exit};

/// Print the script that completes instep's commands in a shell
///
/// For bash, add `source <(instep completions bash)` to ~/.bashrc. For zsh, write the script to a
/// file called _instep on $fpath, and for fish to ~/.config/fish/completions/instep.fish.
#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

/// Print the manual page
///
/// Read it with `instep man | man -l -`, or write it to a file called instep.1 on $MANPATH.
#[derive(clap::Args)]
pub struct Man {}

pub fn completions(args: &Completions) -> Exit {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "instep", &mut script);
    print(&script)
}

pub fn man() -> Exit {
    let mut page = Vec::new();
    // Writing to memory does not fail.
    let _ = write_page(&mut page);
    print(&page)
}

/// One page for all commands, so that there is one file to install.
fn write_page(page: &mut Vec<u8>) -> std::io::Result<()> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let man = clap_mangen::Man::new(root.clone());
    man.render_title(page)?;
    man.render_name_section(page)?;
    man.render_synopsis_section(page)?;
    man.render_options_section(page)?;
    writeln!(page, ".SH COMMANDS")?;
    write_commands(page, &root)?;
    writeln!(page, ".SH \"EXIT STATUS\"")?;
    let meanings = [
        "Done, or the check holds.",
        "It failed or was refused.",
        "Wrong arguments.",
        "The answer is no: pending or unknown migrations, a conflict, a lint finding.",
        "The database is not what the ledger says: drift, or a crashed migration.",
    ];
    meanings.iter().enumerate().try_for_each(|(code, meaning)| writeln!(page, ".TP\n{code}\n{meaning}"))
}

fn write_commands(page: &mut Vec<u8>, parent: &clap::Command) -> std::io::Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set() && command.get_name() != "help") {
        let usage = command.clone().render_usage().to_string();
        let usage = usage.lines().next().unwrap_or_default().trim_start_matches("Usage: ");
        let about = command.get_long_about().or(command.get_about()).map(ToString::to_string);
        writeln!(page, ".SS {}\n{}", roff(usage), roff(&about.unwrap_or_default()))?;
        for arg in
            command.get_arguments().filter(|arg| !arg.is_global_set() && !arg.is_hide_set() && arg.get_id() != "help")
        {
            let help = arg.get_long_help().or(arg.get_help()).map(ToString::to_string);
            writeln!(page, ".TP\n.B {}\n{}", roff(&arg.to_string()), roff(&help.unwrap_or_default()))?;
        }
        write_commands(page, command)?;
    }
    Ok(())
}

/// Text in which roff finds no request or escape.
fn roff(text: &str) -> String {
    let line = |line: &str| match line.replace('\\', "\\e").replace('-', "\\-").replace('"', "\\(dq") {
        line if line.is_empty() => ".sp".to_owned(),
        line => format!("\\&{line}"),
    };
    text.lines().map(line).collect::<Vec<_>>().join("\n")
}

fn print(bytes: &[u8]) -> Exit {
    // A closed pipe is the reader's choice.
    let _ = std::io::stdout().write_all(bytes);
    Exit::Done
}
