//! Reads typed facts from the text that `inspect` writes.

use super::fact::{self, Facts};
use crate::engine::facts::{ColumnFacts, FactReader, ObjectFacts, PartFacts};
use crate::schema::{Column, Kind, Object, Part, PartKind};

pub(super) struct Reader;

impl FactReader for Reader {
    fn of_object<'a>(&self, object: &'a Object) -> ObjectFacts<'a> {
        let (sql, head) = (&object.sql, object.sql.lines().next().unwrap_or_default());
        let is_composite = object.key.kind == Kind::Type && head.ends_with(" AS (");
        let lines = sql.lines().take_while(|_| is_composite);
        let is_domain = sql.starts_with("CREATE DOMAIN ");
        let mut settings = object.parts.iter().filter(|part| part.kind == PartKind::Setting);
        ObjectFacts {
            is_trigger_function: object.key.kind == Kind::Routine && sql.contains("RETURNS trigger"),
            has_optional_arguments: head.contains(" DEFAULT "),
            is_domain,
            refuses_null: is_domain && sql.ends_with(" NOT NULL"),
            attributes: lines.filter_map(|line| Some(line.strip_prefix("    ")?.trim_end_matches(','))).collect(),
            replica_identity: settings.find_map(|part| Some(part.sql.split_once(" REPLICA IDENTITY ")?.1)),
        }
    }

    fn of_column(&self, column: &Column) -> ColumnFacts {
        ColumnFacts {
            is_always_generated: column.fact(fact::IDENTITY) == "ALWAYS",
            lacks_equality: matches!(&*column.data_type, "json" | "json[]"),
        }
    }

    fn of_part<'a>(&self, part: &'a Part) -> PartFacts<'a> {
        let sql = &part.sql;
        let switch = sql.rsplit_once(";\nALTER TABLE ").map_or("", |(_, switch)| switch);
        let grants = sql.split(";\n").filter(|_| part.kind == PartKind::Grant).filter_map(|grant| {
            let (list, rest) = grant.strip_prefix("GRANT ")?.split_once(" ON ")?;
            let role = rest.rsplit_once(" TO ")?.1.trim_end_matches(" WITH GRANT OPTION");
            Some(list.split(", ").map(move |privilege| (privilege, role)))
        });
        PartFacts {
            rule: part.definition().trim_end_matches("NOT VALID"),
            is_unvalidated: sql.ends_with("NOT VALID"),
            nulls_collide: sql.contains("NULLS NOT"),
            is_exclusion: part.kind == PartKind::Check && sql.contains(" EXCLUDE USING "),
            is_disabled: switch.contains(" DISABLE ") || switch.contains(" ENABLE REPLICA "),
            enables_row_security: sql.ends_with(" ENABLE ROW LEVEL SECURITY"),
            restricts_rows: sql.contains(" AS RESTRICTIVE") || sql.ends_with(" FORCE ROW LEVEL SECURITY"),
            privileges: grants.flatten().collect(),
        }
    }

    fn is_partition(&self, dump: &str) -> bool {
        dump.lines().any(|line| line.starts_with("ALTER TABLE ") && line.contains(" ATTACH PARTITION "))
    }
}
