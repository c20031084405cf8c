//! Two changes to one dump as a single diff, each line marked with its side. Pure.

use similar::{Algorithm, DiffOp, capture_diff_slices};

const CONTEXT: usize = 6;

/// The column past which the marks are no longer lined up.
const WIDEST: usize = 60;

struct Row<'a> {
    sign: char,
    text: &'a str,
    side: &'a str,
}

/// What one side does at each line of the base: the lines that it puts in front, and whether it removes it.
fn edits<'a>(base: &[&str], dump: &'a str) -> Vec<(Vec<&'a str>, bool)> {
    let lines: Vec<&str> = dump.lines().collect();
    let [old, new] = [base, &lines].map(|lines| lines.iter().map(|line| bare(line)).collect::<Vec<_>>());
    let mut edits = vec![(Vec::new(), false); base.len() + 1];
    for op in capture_diff_slices(Algorithm::Myers, &old, &new).iter().filter(|op| !matches!(op, DiffOp::Equal { .. }))
    {
        op.old_range().for_each(|line| edits[line].1 = true);
        edits[op.old_range().end].0.extend(&lines[op.new_range()]);
    }
    edits
}

/// A final comma only tells that another line follows.
fn bare(line: &str) -> &str {
    line.trim_end().trim_end_matches(',')
}

/// `base` with the changes that lead to each of the two dumps, which come with the names of their sides.
pub(super) fn three_way(base: &str, sides: [(&str, &str); 2]) -> String {
    let base: Vec<&str> = base.lines().collect();
    let [(first, _), (second, _)] = sides;
    let [ours, theirs] = sides.map(|(_, dump)| edits(&base, dump));
    let mut rows = Vec::new();
    for (number, ((a, a_removes), (b, b_removes))) in ours.iter().zip(&theirs).enumerate() {
        let mut rest = b.as_slice();
        let mut pending = Vec::new();
        for text in a {
            let Some(shared) = rest.iter().position(|other| bare(other) == bare(text)) else {
                pending.push(Row { sign: '+', text, side: first });
                continue;
            };
            rows.append(&mut pending);
            rows.extend(rest[..shared].iter().map(|text| Row { sign: '+', text, side: second }));
            rows.push(Row { sign: '+', text, side: "both" });
            rest = &rest[shared + 1..];
        }
        rows.append(&mut pending);
        rows.extend(rest.iter().map(|text| Row { sign: '+', text, side: second }));
        let (sign, side) = match (a_removes, b_removes) {
            (true, true) => ('-', "both"),
            (true, false) => ('-', first),
            (false, true) => ('-', second),
            (false, false) => (' ', ""),
        };
        rows.extend(base.get(number).map(|text| Row { sign, text, side }));
    }
    render(&rows)
}

fn render(rows: &[Row<'_>]) -> String {
    let widths = rows.iter().filter(|row| row.sign != ' ').map(|row| bare(row.text).chars().count());
    let width = widths.filter(|width| *width <= WIDEST).max().unwrap_or(0);
    let mut lines: Vec<String> = Vec::new();
    for (number, Row { sign, text, side }) in rows.iter().enumerate() {
        let mut near = rows.iter().skip(number.saturating_sub(CONTEXT)).take(number.min(CONTEXT) + CONTEXT + 1);
        if *sign != ' ' {
            lines.push(format!("{sign} {:width$}   {side}", bare(text)));
        } else if number == 0 || near.any(|row| row.sign != ' ') {
            lines.push(format!("  {text}"));
        } else if lines.last().is_none_or(|last| last != "    ...") {
            lines.push("    ...".to_owned());
        }
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    #[test]
    fn marks_each_change_with_its_side() {
        let diff = super::three_way(
            "t (\n a,\n b\n);",
            [("yours", "t (\n a,\n b,\n c,\n e\n);"), ("theirs", "t (\n b,\n d,\n e\n);")],
        );
        assert_eq!(diff, "  t (\n-  a   theirs\n   b\n+  c   yours\n+  d   theirs\n+  e   both\n  );");
    }
}
