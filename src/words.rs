//! Numbers, lists, suggestions and commands as they appear in messages.

/// `1,204`.
pub(crate) fn thousands(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

/// `1 row`, `1,204 rows`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", thousands(number), if number == 1 { "" } else { "s" })
}

/// `512 B`, `1.5 MB`.
pub(crate) fn bytes(size: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let unit = units.into_iter().find(|(scale, _)| size as f64 >= *scale);
    unit.map_or_else(
        || format!("{size} B"),
        |(scale, unit)| format!("{:.1} {unit}", size as f64 / scale).replace(".0 ", " "),
    )
}

/// The first few names, and how many more there are.
pub(crate) fn some_of(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 5;
    let shown = names.iter().take(SHOWN).map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    match names.len().saturating_sub(SHOWN) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// The candidate that `word` may be a misspelling of.
pub(crate) fn nearest<'a>(word: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = candidates.map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate));
    scored.filter(|(score, _)| *score > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

/// One word of a shell command, in quotes where it needs them.
pub(crate) fn shell_word(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+@:".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// The last word of a shell command, which must not be taken for an option.
pub(crate) fn shell_operand(word: &str) -> String {
    format!("{}{}", if word.starts_with('-') { "-- " } else { "" }, shell_word(word))
}

/// A path from the current folder, where it lies under it.
pub(crate) fn short_path(path: &std::path::Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    path.strip_prefix(here).ok().filter(|rest| !rest.as_os_str().is_empty()).unwrap_or(path).display().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_have_separators_and_plurals() {
        let shown = [0, 1, 999, 1000, 1_004_020].map(|number| count(number, "row"));
        assert_eq!(shown, ["0 rows", "1 row", "999 rows", "1,000 rows", "1,004,020 rows"]);
    }

    #[test]
    fn sizes_take_the_largest_unit() {
        assert_eq!([999, 1500, 2_000_000_000].map(bytes), ["999 B", "1.5 kB", "2 GB"]);
    }
}
