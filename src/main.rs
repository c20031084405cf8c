//! The `instep` command.

fn main() -> std::process::ExitCode {
    instep::cli::main()
}
