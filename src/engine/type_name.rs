//! Reads a column's type, and tells whether another type holds all of its values.

use super::driver;
use crate::sql::{Dialect, TokenKind, code_tokens};

/// What the names of types mean on one engine.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct TypeRules {
    /// A declared type only gives a column an affinity: every number has 64 bits, and no size is enforced.
    pub has_affinity: bool,
    /// How many bytes a plain `text` or `blob` holds.
    pub text_limit: u64,
    /// The digits after the second in a time whose type states none.
    pub time_precision: u64,
    /// The engine refuses a value that a type cannot take, and never stores something else for it.
    pub refuses_misfits: bool,
}

/// A type as an engine spells it, taken apart. All but the labels is in lower case.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TypeName {
    /// Its words, without sizes and attributes: `character varying`.
    pub base: String,
    /// The numbers in its parentheses.
    pub sizes: Vec<u64>,
    /// The labels of a MariaDB `enum` or `set`.
    pub labels: Vec<String>,
    /// Its character set, where the engine names one.
    pub charset: String,
    /// Its collation, where the engine names one.
    pub collation: String,
    unsigned: bool,
    array: bool,
    rules: TypeRules,
}

/// What a type can hold, on a scale that orders the types of its family.
#[derive(PartialEq)]
enum Range {
    /// Integers of this many bits.
    Integer(u32),
    /// This many digits before the point, and after it.
    Decimal(u64, u64),
    /// Floats with this many bits of precision.
    Float(u32),
    Text(u64),
    Bytes(u64),
    Other,
}

impl TypeName {
    /// Reads a column's `data_type`.
    pub fn parse(text: &str, dialect: Dialect) -> Self {
        let (mut name, mut words) = (Self { rules: driver(dialect).types, ..Self::default() }, Vec::new());
        let mut tokens = code_tokens(text, dialect).into_iter().peekable();
        while let Some(token) = tokens.next() {
            let is_charset = token.is_word("character") && tokens.next_if(|next| next.is_word("set")).is_some();
            match token.kind {
                _ if is_charset => name.charset = tokens.next().map(|it| it.text.to_lowercase()).unwrap_or_default(),
                _ if token.is_word("collate") => {
                    name.collation = tokens.by_ref().map(|it| it.text.to_lowercase()).collect()
                }
                _ if token.is_any_word(&["unsigned", "zerofill"]) => name.unsigned = true,
                TokenKind::Number => name.sizes.extend(token.text.parse::<u64>()),
                TokenKind::String => name.labels.extend(token.string_value()),
                TokenKind::Symbol => name.array |= token.text.starts_with('['),
                _ => words.push(token.text.to_lowercase()),
            }
        }
        Self { base: words.join(" "), ..name }
    }

    fn range(&self) -> Range {
        let size = |unless: u64| self.sizes.first().copied().unwrap_or(unless);
        match self.base.as_str() {
            base if self.rules.has_affinity && base.contains("int") => Range::Integer(64),
            "real" | "float" if self.rules.has_affinity => Range::Float(53),
            "tinyint" => Range::Integer(8),
            "smallint" => Range::Integer(16),
            "mediumint" => Range::Integer(24),
            "int" | "integer" => Range::Integer(32),
            "bigint" => Range::Integer(64),
            "numeric" | "decimal" if self.sizes.is_empty() => Range::Decimal(u64::MAX, u64::MAX),
            "numeric" | "decimal" => {
                let scale = self.sizes.get(1).copied().unwrap_or(0);
                Range::Decimal(size(0).saturating_sub(scale), scale)
            }
            "real" | "float" => Range::Float(24),
            "double" | "double precision" => Range::Float(53),
            "char" | "character" | "varchar" | "character varying" | "nvarchar" | "clob" => Range::Text(size(u64::MAX)),
            "tinytext" => Range::Text(0xff),
            "text" => Range::Text(self.rules.text_limit),
            "mediumtext" => Range::Text(0xff_ffff),
            "longtext" => Range::Text(u64::MAX),
            "varbinary" => Range::Bytes(size(0)),
            "tinyblob" => Range::Bytes(0xff),
            "blob" | "bytea" => Range::Bytes(self.rules.text_limit),
            "mediumblob" => Range::Bytes(0xff_ffff),
            "longblob" => Range::Bytes(u64::MAX),
            _ => Range::Other,
        }
    }

    /// Whether it takes every value of `old`, and gives it back as the same kind of value.
    pub fn holds(&self, old: &Self) -> bool {
        if self.array != old.array || self.charset != old.charset && self.charset != "utf8mb4" {
            return false;
        }
        let keeps_sign = old.unsigned || !self.unsigned;
        match (old.range(), self.range()) {
            (Range::Integer(was), Range::Integer(is)) => {
                keeps_sign && is >= was + u32::from(old.unsigned != self.unsigned)
            }
            (Range::Integer(bits), Range::Decimal(whole, _)) => keeps_sign && whole >= u64::from(bits * 3 / 10 + 1),
            (Range::Decimal(was, old_scale), Range::Decimal(is, scale)) => {
                keeps_sign && is >= was && scale >= old_scale
            }
            (Range::Float(was), Range::Float(is)) => keeps_sign && is >= was,
            (Range::Text(was), Range::Text(is)) | (Range::Bytes(was), Range::Bytes(is)) => is >= was,
            (Range::Other, Range::Text(is)) if old.base == "enum" => old.labels.iter().all(|it| it.len() as u64 <= is),
            (Range::Other, Range::Other) if self.base == old.base => {
                let size = |name: &Self| name.sizes.first().copied().unwrap_or(self.rules.time_precision);
                size(self) >= size(old) && old.labels.iter().all(|label| self.labels.contains(label))
            }
            _ => false,
        }
    }

    /// Whether it has room for this text, or for the whole number that the text spells.
    pub fn has_room_for(&self, value: &str) -> bool {
        match self.range() {
            _ if self.rules.has_affinity => true,
            Range::Integer(bits) => {
                value.parse::<u128>().is_ok_and(|number| number >> (bits - u32::from(!self.unsigned)) == 0)
            }
            Range::Decimal(most, _) | Range::Text(most) => value.chars().count() as u64 <= most,
            Range::Bytes(most) => value.len() as u64 <= most,
            Range::Float(_) => false,
            Range::Other => self.rules.refuses_misfits || self.labels.iter().any(|label| label == value),
        }
    }

    /// Whether it may round a value that is stored in it: a number with a fraction, or a time.
    pub fn may_round(&self) -> bool {
        ["numeric", "decimal", "real", "float", "double", "time", "date"].iter().any(|it| self.base.starts_with(it))
    }

    /// Whether both are numbers, or both text, or otherwise alike but for their limits.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self.range(), other.range()) {
            (Range::Other, Range::Other) => self.base == other.base,
            (ours, theirs) => std::mem::discriminant(&ours) == std::mem::discriminant(&theirs),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wider_type_holds_a_narrower_one_and_never_the_reverse() {
        use Dialect::{Mysql, Postgres, Sqlite};
        for (dialect, narrow, wide) in [
            (Postgres, "character varying(20)", "character varying(30)"),
            (Postgres, "character varying(20)", "text"),
            (Postgres, "integer", "bigint"),
            (Postgres, "integer", "numeric(12,2)"),
            (Postgres, "numeric(8,2)", "numeric"),
            (Postgres, "timestamp(0) without time zone", "timestamp without time zone"),
            (Mysql, "int(10) unsigned", "bigint(20)"),
            (Mysql, "datetime", "datetime(3)"),
            (Mysql, "enum('a','b')", "enum('a','c','b')"),
            (Mysql, "text CHARACTER SET latin1 COLLATE latin1_bin", "text CHARACTER SET utf8mb4 COLLATE utf8mb4_bin"),
            (Sqlite, "VARCHAR(10)", "TEXT"),
        ] {
            let [narrow, wide] = [narrow, wide].map(|text| TypeName::parse(text, dialect));
            assert!(wide.holds(&narrow) && !narrow.holds(&wide), "{narrow:?} and {wide:?}");
        }
        for (dialect, one, other) in [
            (Postgres, "numeric(8,2)", "numeric(8,4)"),
            (Postgres, "integer", "text"),
            (Postgres, "text", "text[]"),
            (Mysql, "int(11)", "int(10) unsigned"),
        ] {
            let [one, other] = [one, other].map(|text| TypeName::parse(text, dialect));
            assert!(!one.holds(&other) && !other.holds(&one), "{one:?} and {other:?}");
        }
    }
}
