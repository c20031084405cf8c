//! Words the findings of a conflict check, for people and for GitHub Actions.

use super::output::{BOLD, DIM, RED, diff_line, paint};
use crate::conflict::{Conflict, ConflictKind, Findings, Party};

/// The conflicts, and then what to do about them.
pub fn report(findings: &Findings) -> String {
    let mut paragraphs: Vec<String> = findings.conflicts.iter().flat_map(paragraphs).collect();
    let advice = findings.advice.iter().map(|advice| match &advice.command {
        Some(command) => format!("{}\n  {}", advice.text, paint(BOLD, command)),
        None => advice.text.clone(),
    });
    paragraphs.push(advice.collect::<Vec<_>>().join("\n"));
    paragraphs.join("\n\n")
}

fn paragraphs(conflict: &Conflict) -> Vec<String> {
    let heading = conflict.reasons.iter().map(|reason| format!("{} {reason}", paint(RED.bold(), "conflict:")));
    let mut paragraphs = vec![heading.collect::<Vec<_>>().join("\n")];
    let is_about_history = matches!(conflict.kind, ConflictKind::Edited | ConflictKind::Deleted);
    if !conflict.theirs.is_empty() {
        let parties: Vec<&Party> =
            (!is_about_history).then_some(&conflict.yours).into_iter().chain(&conflict.theirs).collect();
        paragraphs.push(parties.into_iter().map(party).collect::<Vec<_>>().join("\n"));
    }

    let diffs = conflict.diff.split("\n\n").filter(|diff| !diff.is_empty());
    paragraphs.extend(diffs.map(|diff| indented(diff.lines().map(diff_line), "  ")));
    if !conflict.clashes.is_empty() {
        let clashes = indented(conflict.clashes.iter().flat_map(|clash| clash.lines()).map(str::to_owned), "    ");
        paragraphs.push(format!("  When {} runs second:\n{clashes}", conflict.yours.name));
    }
    paragraphs
}

fn indented(lines: impl Iterator<Item = String>, indent: &str) -> String {
    lines.map(|line| format!("{indent}{line}")).collect::<Vec<_>>().join("\n")
}

fn party(party: &Party) -> String {
    let authorship = party.authorship.iter().flat_map(|it| [it.author.as_str(), it.age.as_str()]);
    match party.branch.as_deref().into_iter().chain(authorship).collect::<Vec<_>>().join(", ") {
        about if about.is_empty() => format!("  {:9} {}", party.side, party.name),
        about => format!("  {:9} {}   {}", party.side, party.name, paint(DIM, format!("({about})"))),
    }
}

/// The workflow command that has GitHub Actions show a conflict on its file.
pub fn annotation(conflict: &Conflict, findings: &Findings) -> String {
    let data = |text: &str| text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A");
    let property = |text: &str| data(text).replace(':', "%3A").replace(',', "%2C");
    let advice = findings.advice.iter().flat_map(|it| [Some(it.text.clone()), it.command.clone()]).flatten();
    let text = paragraphs(conflict).into_iter().chain(advice).collect::<Vec<_>>().join("\n");
    format!(
        "::error file={},line=1,title={}::{}",
        property(&conflict.yours.file.to_string_lossy()),
        property(conflict.reasons.first().map_or("conflict", String::as_str)),
        data(&anstream::adapter::strip_str(&text).to_string()),
    )
}
