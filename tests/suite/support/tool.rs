//! Other projects' programs, which a test uses where they are installed.

use std::io::Write;

/// Whether a program is on `PATH`. A test returns early when it is not, which is a failure for
/// the programs that `INSTEP_TEST_REQUIRE_TOOLS` names.
pub fn has_tool(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    if std::env::split_paths(&path).any(|folder| folder.join(program).is_file()) {
        return true;
    }
    let required = std::env::var("INSTEP_TEST_REQUIRE_TOOLS").unwrap_or_default();
    assert!(!required.split_whitespace().any(|name| name == program), "{program} is not on PATH");
    skip(&format!("{program} is not on PATH"));
    false
}

/// Says that the running test is skipped, past the harness, which hides what a passing test prints.
pub fn skip(reason: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let _ = writeln!(std::io::stderr(), "skipped {test}: {reason}");
}
