//! The hooks that instep installs, and the script of each.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hook {
    /// After switch, checkout, restore, a bisect step, and the start of a rebase.
    PostCheckout,
    /// After a merge or pull without conflicts.
    PostMerge,
    /// After a commit, cherry-pick or revert.
    PostCommit,
    /// After a rebase.
    PostRewrite,
    /// After each patch of `am`.
    PostApplypatch,
    /// Before a commit, which it can refuse.
    PreCommit,
    /// Before a merge without conflicts is committed, which it can refuse.
    PreMergeCommit,
    /// Before a push, which it can refuse.
    PrePush,
    /// Around every change of a reference. It is the only one that `reset` runs.
    ReferenceTransaction,
}

impl Hook {
    pub const ALL: [Self; 9] = [
        Self::PostCheckout,
        Self::PostMerge,
        Self::PostCommit,
        Self::PostRewrite,
        Self::PostApplypatch,
        Self::PreCommit,
        Self::PreMergeCommit,
        Self::PrePush,
        Self::ReferenceTransaction,
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|hook| hook.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::PostCheckout => "post-checkout",
            Self::PostMerge => "post-merge",
            Self::PostCommit => "post-commit",
            Self::PostRewrite => "post-rewrite",
            Self::PostApplypatch => "post-applypatch",
            Self::PreCommit => "pre-commit",
            Self::PreMergeCommit => "pre-merge-commit",
            Self::PrePush => "pre-push",
            Self::ReferenceTransaction => "reference-transaction",
        }
    }

    /// Whether it checks for conflicts, and stops git when there is one.
    pub fn can_abort(self) -> bool {
        matches!(self, Self::PreCommit | Self::PreMergeCommit | Self::PrePush)
    }

    /// Whether git runs it so often that it is installed only on request.
    pub fn is_optional(self) -> bool {
        self == Self::ReferenceTransaction
    }

    /// Its script, which runs `binary`, after the hook of the same name in the sibling folder `displaced`.
    pub(super) fn script(self, binary: &str, displaced: &str) -> String {
        let body = match self {
            Self::ReferenceTransaction => include_str!("../../hooks/reference-transaction.sh"),
            _ if self.can_abort() => include_str!("../../hooks/check.sh"),
            _ => include_str!("../../hooks/sync.sh"),
        };
        let values = [("hook", self.name()), ("installed", binary), ("displaced", displaced)];
        let mut script = String::new();
        // The body's first line only tells shellcheck its shell.
        for line in include_str!("../../hooks/common.sh").lines().chain(body.lines().skip(1)) {
            match values.iter().find(|(name, _)| line.strip_suffix("=''") == Some(name)) {
                Some((name, value)) => script.push_str(&format!("{name}='{}'", value.replace('\'', r"'\''"))),
                None => script.push_str(line),
            }
            script.push('\n');
        }
        script
    }

    /// The line with which another shell script calls it. It does nothing for those who lack instep.
    pub fn call(self) -> String {
        if self.can_abort() {
            format!("if command -v instep >/dev/null; then instep hook {self} \"$@\" || exit; fi")
        } else {
            format!("instep hook {self} \"$@\" || true")
        }
    }
}

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
