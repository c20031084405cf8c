//! The list of partitions in MariaDB's definition of a table that is partitioned by range, list or time.

use std::ops::Range;

use super::{Dialect, Token, code_tokens, same_definition};

/// A table's definition, with the place of its list of partitions.
pub struct PartitionList<'a> {
    text: &'a str,
    /// The bytes from the start of the first partition to the end of the last.
    range: Range<usize>,
    partitions: Vec<Partition<'a>>,
}

#[derive(Clone)]
struct Partition<'a> {
    name: String,
    text: &'a str,
}

impl PartialEq for Partition<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && same_definition(self.text, other.text, Dialect::Mysql)
    }
}

impl<'a> PartitionList<'a> {
    /// Finds the list. A table that is partitioned by hash or key has none: its rows move when the number changes.
    pub fn of(text: &'a str) -> Option<Self> {
        if !text.contains("(PARTITION ") && !text.contains("\nPARTITIONS ") {
            return None;
        }
        let tokens = code_tokens(text, Dialect::Mysql);
        let is_scheme = |words: &[Token]| {
            words[0].is_word("PARTITION")
                && words[1].is_word("BY")
                && words[2].is_any_word(&["RANGE", "LIST", "SYSTEM_TIME"])
        };
        let scheme = tokens.windows(3).position(is_scheme)?;
        let tokens = tokens[scheme..].split(|token| token.is_symbol(";")).next()?;
        let Some(open) = tokens.windows(2).position(|pair| pair[0].is_symbol("(") && pair[1].is_word("PARTITION"))
        else {
            // Under `SYSTEM_TIME ... AUTO` the server adds partitions itself, and shows only their number.
            let number = tokens.windows(2).find(|pair| pair[0].is_word("PARTITIONS"))?[1];
            let partitions = vec![Partition { name: String::new(), text: number.text }];
            return Some(Self { text, range: number.offset..number.end(), partitions });
        };
        let (mut depth, mut first, mut partitions) = (0, open + 1, Vec::new());
        for (at, token) in tokens.iter().enumerate().skip(open) {
            depth += token.nesting();
            if depth == 0 || depth == 1 && token.is_symbol(",") {
                let name = tokens.get(first + 1)?.identifier()?.to_lowercase();
                partitions.push(Partition { name, text: text.get(tokens[first].offset..token.offset)? });
                first = at + 1;
            }
            if depth == 0 {
                return Some(Self { text, range: tokens[open].end()..token.offset, partitions });
            }
        }
        None
    }

    /// The names of the partitions, in lower case.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.partitions.iter().map(|partition| partition.name.as_str()).filter(|name| !name.is_empty())
    }

    /// This definition with the partitions of `other`.
    pub fn replaced_by(&self, other: &Self) -> String {
        self.with(&other.partitions)
    }

    /// This definition with the partitions that `live` would have after the change that led here from `before`.
    pub fn rebased(&self, before: &Self, live: &Self) -> String {
        let is_dropped = |it: &Partition| before.partitions.contains(it) && !self.partitions.contains(it);
        let mut merged: Vec<Partition> = live.partitions.iter().filter(|it| !is_dropped(it)).cloned().collect();
        for (at, added) in self.partitions.iter().enumerate().rev().filter(|(_, it)| !before.partitions.contains(it)) {
            merged.retain(|it| it.name != added.name);
            let later = &self.partitions[at + 1..];
            let next = later.iter().find_map(|next| merged.iter().position(|it| it.name == next.name));
            // Ranges ascend, and jobs drop the oldest. A partition whose successors are all gone is the oldest.
            merged.insert(next.unwrap_or(if later.is_empty() { merged.len() } else { 0 }), added.clone());
        }
        self.with(if merged.is_empty() { &self.partitions } else { &merged })
    }

    fn with(&self, partitions: &[Partition]) -> String {
        let list: Vec<&str> = partitions.iter().map(|partition| partition.text).collect();
        [&self.text[..self.range.start], &list.join(",\n "), &self.text[self.range.end..]].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::PartitionList;

    fn table(numbers: &str) -> String {
        let list: Vec<String> = numbers.chars().map(|n| format!("PARTITION `p{n}` VALUES LESS THAN ({n})")).collect();
        format!("CREATE TABLE `t` (\n  `a` int\n)\n/*!50100 PARTITION BY RANGE (`a`)\n({}) */", list.join(",\n "))
    }

    #[test]
    fn a_change_to_the_list_is_laid_over_what_a_job_has_done() {
        for [before, after, live, wanted] in [
            ["12", "12", "234", "234"],
            ["12", "125", "23", "235"],
            ["19", "159", "239", "2359"],
            ["123", "23", "134", "34"],
            ["2", "12", "34", "134"],
        ] {
            let texts = [before, after, live].map(table);
            let [old, new, now] = texts.each_ref().map(|text| PartitionList::of(text).unwrap());
            assert_eq!(new.rebased(&old, &now), table(wanted), "{before} to {after} over {live}");
        }
        assert!(PartitionList::of("CREATE TABLE t (a int)\n PARTITION BY HASH (`a`)\nPARTITIONS 2").is_none());
    }
}
