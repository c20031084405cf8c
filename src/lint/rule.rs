//! The rules, and the comments that accept their findings.

use std::fmt;

use serde::Serialize;

use crate::migration::{Layout, Migration, decode_where};
use crate::words::nearest;

/// A kind of finding.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rule {
    /// A table goes.
    DropTable,
    /// A column goes.
    DropColumn,
    /// A view, routine, sequence, type, trigger, extension or schema goes.
    DropObject,
    /// A table gets another name.
    RenameTable,
    /// A column gets another name.
    RenameColumn,
    /// A type no longer holds all that it did.
    NarrowType,
    /// An insert has to give a value that it did not have to.
    RequiredColumn,
    /// A constraint refuses rows that were accepted.
    TightenConstraint,
    /// Rows are deleted.
    DeleteRows,
    /// Many rows are updated in one transaction.
    UnbatchedUpdate,
    /// An index is built while writes wait.
    BlockingIndex,
    /// Every row is checked while writes wait.
    BlockingValidation,
    /// Every row is written anew.
    TableRewrite,
    /// A table is locked outright.
    ExplicitLock,
    /// A written down fails, or leaves another schema.
    BadDown,
    /// A key, a foreign key or an exclusion constraint goes.
    DropConstraint,
    /// A nullable column is no longer filled in for an insert that leaves it out.
    DropDefault,
    /// A type or sequence gets another name.
    RenameObject,
    /// A column sorts and compares in another way.
    ChangeCollation,
    /// A new column has a type whose values cannot be compared.
    JsonColumn,
    /// A role loses a privilege.
    Revoke,
    /// Row security is switched, or a policy changes what a role can see.
    RowSecurity,
    /// Logical replicas find a table's rows in another way.
    ReplicaIdentity,
    /// An index or a partition is removed under a lock that `CONCURRENTLY` would avoid.
    BlockingDrop,
    /// A statement does slow work while an earlier one holds a lock.
    HeldLock,
}

impl Rule {
    const NAMES: [(Self, &str); 25] = [
        (Self::DropTable, "drop-table"),
        (Self::DropColumn, "drop-column"),
        (Self::DropObject, "drop-object"),
        (Self::RenameTable, "rename-table"),
        (Self::RenameColumn, "rename-column"),
        (Self::NarrowType, "narrow-type"),
        (Self::RequiredColumn, "required-column"),
        (Self::TightenConstraint, "tighten-constraint"),
        (Self::DeleteRows, "delete-rows"),
        (Self::UnbatchedUpdate, "unbatched-update"),
        (Self::BlockingIndex, "blocking-index"),
        (Self::BlockingValidation, "blocking-validation"),
        (Self::TableRewrite, "table-rewrite"),
        (Self::ExplicitLock, "explicit-lock"),
        (Self::BadDown, "bad-down"),
        (Self::DropConstraint, "drop-constraint"),
        (Self::DropDefault, "drop-default"),
        (Self::RenameObject, "rename-object"),
        (Self::ChangeCollation, "change-collation"),
        (Self::JsonColumn, "json-column"),
        (Self::Revoke, "revoke"),
        (Self::RowSecurity, "row-security"),
        (Self::ReplicaIdentity, "replica-identity"),
        (Self::BlockingDrop, "blocking-drop"),
        (Self::HeldLock, "held-lock"),
    ];

    /// Whether code that was written before the migration may fail after it.
    pub fn breaks_old_code(self) -> bool {
        use Rule::{BlockingDrop, BlockingIndex, BlockingValidation, ExplicitLock, HeldLock, TableRewrite};
        let only_locks =
            matches!(self, BlockingDrop | BlockingIndex | BlockingValidation | ExplicitLock | HeldLock | TableRewrite);
        // Code that names its columns never meets a new one.
        !only_locks && !matches!(self, Self::UnbatchedUpdate | Self::JsonColumn | Self::BadDown)
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES.iter().find(|(rule, _)| rule == self).map_or("", |(_, name)| name))
    }
}

/// The rules that a migration's files accept, and a warning for each name that is no rule.
pub(super) fn allowed(migration: &Migration) -> (Vec<Rule>, Vec<String>) {
    let (mut rules, mut warnings) = (Vec::new(), Vec::new());
    for file in &migration.files {
        let text = decode_where(&file.path, &file.bytes, |_| true).unwrap_or_default().to_ascii_lowercase();
        for word in text.lines().flat_map(|line| accepted(line, migration.layout == Layout::Json)) {
            if let Some((rule, _)) = Rule::NAMES.iter().find(|(_, name)| *name == word.replace('_', "-")) {
                rules.push(*rule);
                continue;
            }
            let near = nearest(word, Rule::NAMES.iter().map(|(_, name)| *name));
            let near = near.map(|near| format!("; did you mean {near}?")).unwrap_or_default();
            warnings.push(format!("{}: lint has no rule `{word}`{near}", file.path));
        }
    }
    (rules, warnings)
}

/// The names after each `instep: allow` of a line. A reason may follow the last one.
fn accepted(line: &str, is_json: bool) -> impl Iterator<Item = &str> {
    let marks = line.match_indices("instep:").filter(move |(at, _)| is_json || line[..*at].trim_end().ends_with("--"));
    marks.filter_map(|(at, mark)| line[at + mark.len()..].trim_start().strip_prefix("allow ")).flat_map(|list| {
        let list = list.split(|c: char| !c.is_ascii_alphanumeric() && !" \t,-_".contains(c)).next().unwrap_or_default();
        let words = list.split([' ', '\t', ',']).filter(|word| !word.is_empty()).enumerate();
        words
            .take_while(|(place, word)| *place == 0 || word.trim_matches('-').contains(['-', '_']))
            .map(|(_, word)| word)
    })
}

#[cfg(test)]
mod tests {
    use super::accepted;

    #[test]
    fn an_allow_lists_rules_and_may_give_a_reason() {
        let read = |line, is_json| accepted(line, is_json).collect::<Vec<_>>().join(" ");
        assert_eq!(
            read("-- instep: allow drop-column, table-rewrite -- unused since long-ago", false),
            "drop-column table-rewrite"
        );
        assert_eq!(read("drop table t; --instep:allow drop-table because it is empty", false), "drop-table");
        assert_eq!(read("select 'instep: allow drop-table'", false), "");
        assert_eq!(read(r#""comments": "instep: allow drop-table", "operations": ["#, true), "drop-table");
    }
}
