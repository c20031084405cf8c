//! The ledgers that are a list of versions as text: Diesel's and dbmate's.

use std::cmp::Ordering;

use super::format::{Entry, Facts, Format, History, Table};
use crate::Result;
use crate::migration::{Layout, Migration};

fn read(table: &mut Table) -> Result<History> {
    Ok(History::of(table.select("version", "")?.concat().iter().map(Entry::bare)))
}

pub(super) struct Diesel;

impl Format for Diesel {
    fn facts(&self) -> &'static Facts {
        &Facts {
            name: "diesel",
            table: "__diesel_schema_migrations",
            columns: &["version", "run_on"],
            layout: Layout::Diesel,
            mend: "",
        }
    }

    fn read_version(&self, name: &str) -> Option<String> {
        name.split('_').next().map(|head| head.replace('-', ""))
    }

    fn order(&self, a: &str, b: &str) -> Ordering {
        a.cmp(b)
    }

    fn read(&self, table: &mut Table) -> Result<History> {
        read(table)
    }

    fn insert(&self, table: &mut Table, version: &str, _: &Migration) -> Result<()> {
        table.insert("version", "?", &[version.into()])
    }
}

pub(super) struct Dbmate;

impl Format for Dbmate {
    fn facts(&self) -> &'static Facts {
        &Facts { name: "dbmate", table: "schema_migrations", columns: &["version"], layout: Layout::Dbmate, mend: "" }
    }

    /// The digits as they are written, leading zeros included.
    fn read_version(&self, name: &str) -> Option<String> {
        name.split(|c: char| !c.is_ascii_digit()).next().filter(|digits| !digits.is_empty()).map(str::to_owned)
    }

    fn read(&self, table: &mut Table) -> Result<History> {
        read(table)
    }

    fn insert(&self, table: &mut Table, version: &str, _: &Migration) -> Result<()> {
        table.insert("version", "?", &[version.into()])
    }
}
