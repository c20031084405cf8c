//! Tells whether data has reached its copy, and whether the application has written to it since.
//!
//! A copy may transform values, so it cannot in general be compared with its source. The source is compared with
//! itself instead, by a digest from the time of the copy. If that differs, only a copy that equals the source will do.

use std::collections::BTreeMap;

use super::rebuild::{Moment, Rebuild};
use super::rows::{FORCE, REFUSAL};
use crate::engine::{Engine, Value};
use crate::execute::RunContext;
use crate::schema::{Catalog, Column, Object};
use crate::sql::Name;
use crate::words::count;
use crate::{Error, ErrorKind, Result};

/// The names of some columns, and a digest of their values.
pub type Digest = (Vec<String>, String);

/// The digest of each place that is on its way to a drop.
pub type Digests = BTreeMap<String, Digest>;

/// In place of a digest: the transaction keeps writers out until the drop.
pub const LOCKED: &str = "locked";

/// A table or column on its way to a drop, with the connection on which to look at it.
pub struct Source<'a> {
    engine: &'a mut dyn Engine,
    live: &'a Catalog,
    trail: &'a Rebuild,
    pub table: &'a Object,
    column: Option<&'a Column>,
}

impl<'a> Source<'a> {
    /// `None` if the catalog does not have it. No other session can write to such a temporary table.
    pub fn of(cx: &'a mut RunContext, trail: &'a Rebuild) -> Option<Self> {
        let table = cx.live.table_called(&trail.name)?;
        let column = match &trail.column {
            Some((_, name)) => Some(table.column_like(name)?),
            None => None,
        };
        Some(Self { engine: &mut *cx.engine, live: &cx.live, trail, table, column })
    }

    /// The digest of its data as it is now. `is_covered` says that the open transaction lasts until the drop.
    pub fn digest(&mut self, is_covered: bool) -> Result<Digest> {
        if is_covered && self.engine.keeps_writers_out(&self.table.key)? {
            return Ok((Vec::new(), LOCKED.to_owned()));
        }
        let names: Vec<String> = match self.column {
            Some(column) => {
                self.table.keys().next().unwrap_or_default().iter().chain([&column.name]).cloned().collect()
            }
            None => self.table.columns().iter().filter(|it| !it.generated).map(|it| it.name.clone()).collect(),
        };
        let digest = self.digest_of(&names)?;
        Ok((names, digest))
    }

    fn digest_of(&mut self, names: &[String]) -> Result<String> {
        let columns: Vec<&Column> = names.iter().filter_map(|name| self.table.column(name)).collect();
        let filter = self.column.map(|it| format!(" WHERE NOT ({} IS NULL)", self.engine.quote(&it.name)));
        self.sum(&columns, &(self.engine.qualify(&self.table.key) + &filter.unwrap_or_default()))
    }

    /// The count and the summed hashes of `rows`. It is empty if they cannot be read.
    fn sum(&mut self, columns: &[&Column], rows: &str) -> Result<String> {
        let sql = format!("SELECT count(*), coalesce(sum({}), 0) FROM {rows}", self.engine.row_hash(columns));
        Ok(ask(self.engine, &sql)?.iter().map(|number| format!("{number} ")).collect())
    }

    /// Whether the data is as it was at `then`. A table that the run has filled unseen is taken to be.
    pub fn is_unchanged(&mut self, then: Option<&Digest>) -> Result<bool> {
        Ok(match then {
            Some((_, digest)) if digest == LOCKED => true,
            Some((names, digest)) => !digest.is_empty() && *digest == self.digest_of(names)?,
            None => self.trail.is_own && self.trail.is_filled,
        })
    }

    /// Fails if the data is no longer as it was at `then`, unless its copy has kept up.
    pub fn refuse_changes(&mut self, then: Option<&Digest>) -> Result<()> {
        let (trail, target) = (self.trail, self.trail.target());
        if self.is_unchanged(then)? || trail.is_own && self.digest_of(&[])?.starts_with("0 ") || self.equals_copy()? {
            return Ok(());
        }
        if trail.is_own {
            return Err(Error::refused(REFUSAL)
                .detail(format!("{target}: this run created it, and another session has written to it"))
                .hint(format!("move its rows elsewhere, empty it, and run this again; or, {FORCE}")));
        }
        self.refuse_gaps()?;
        Err(refusal(trail, "it has been written to since it was copied"))
    }

    /// The one table that has its rows.
    fn copy(&self) -> Option<&'a Object> {
        let [copy] = &self.trail.copies.tables[..] else { return None };
        self.live.table_called(copy)
    }

    /// The column of `copy` that a statement has given the values of `column` as they stood.
    fn plain_twin(&self, column: &Column, copy: &'a Object) -> Option<&'a Column> {
        let (plain, mut stored) = (self.trail.copies.plain.as_ref()?, copy.columns().iter().filter(|it| !it.generated));
        match plain.iter().find(|it| it.from.eq_ignore_ascii_case(&column.name)) {
            Some(it) => it.to.as_ref().map_or_else(|| stored.nth(it.position), |to| copy.column_like(to)),
            None => copy.column_like(&column.name).filter(|_| plain.is_empty()),
        }
    }

    /// The columns of its own table that were set from it.
    fn twins(&self) -> Vec<&'a Column> {
        self.trail.copies.columns.iter().filter_map(|name| self.table.column_like(name)).collect()
    }

    fn equals_copy(&mut self) -> Result<bool> {
        let (name, hash) = (self.engine.qualify(&self.table.key), |it: &Column| self.engine.row_hash(&[it]));
        if let (Some(column), [twin]) = (self.column, &self.twins()[..]) {
            let sql = format!("SELECT count(*) FROM {name} WHERE {} <> {}", hash(column), hash(twin));
            return Ok(ask(self.engine, &sql)? == [0]);
        }
        let Some(copy) = self.copy() else { return Ok(false) };
        let ours: Vec<&Column> =
            self.table.columns().iter().filter(|it| !it.generated && !self.trail.leaves_out(&it.name)).collect();
        let twin = |column: &&Column| self.plain_twin(column, copy).or_else(|| copy.column_like(&column.name));
        let Some(theirs) = ours.iter().map(twin).collect::<Option<Vec<_>>>() else { return Ok(false) };
        let sum = self.sum(&ours, &name)?;
        Ok(!sum.is_empty() && sum == self.sum(&theirs, &self.engine.qualify(&copy.key))?)
    }

    /// Fails if some of its rows or values have not reached a copy.
    pub fn refuse_gaps(&mut self) -> Result<()> {
        let (copies, name) = (&self.trail.copies, self.engine.qualify(&self.table.key));
        let sql = match self.column {
            _ if self.trail.moment != Moment::Drop || copies.is_pruned => return Ok(()),
            Some(_) if !copies.is_filtered => return Ok(()),
            Some(column) => format!("SELECT count(*) FROM {name} WHERE {}", self.uncopied(column)),
            None => match self.missing_keys() {
                Some(sql) => sql,
                None => return refuse_fewer_rows(self.engine, self.trail),
            },
        };
        refuse_count(self.trail, ask(self.engine, &sql)?.pop())
    }

    /// A query for the number of keys that the copy lacks, where equal counts could hide them.
    fn missing_keys(&self) -> Option<String> {
        let copy = self.copy().filter(|_| self.trail.copies.is_filtered)?;
        let ours: Vec<&Column> = self.table.keys().next()?.iter().filter_map(|it| self.table.column(it)).collect();
        let twin = |column: &&Column| self.plain_twin(column, copy).filter(|twin| are_alike(column, twin));
        let theirs: Vec<&Column> = ours.iter().map(twin).collect::<Option<_>>()?;
        let [ours, theirs] = [(&ours, 1, self.table), (&theirs, -1, copy)].map(|(key, sign, table)| {
            format!("SELECT {} AS h, {sign} AS n FROM {}", self.engine.row_hash(key), self.engine.qualify(&table.key))
        });
        Some(format!(
            "SELECT count(*) FROM (SELECT h FROM ({ours} UNION ALL {theirs}) a GROUP BY h HAVING sum(n) > 0) b"
        ))
    }

    /// SQL for the rows whose value in `column` no statement has copied.
    fn uncopied(&self, column: &Column) -> String {
        let (copies, hash) = (&self.trail.copies, |it: &Column| self.engine.row_hash(&[it]));
        let mut copied = vec![format!("{} IS NULL", self.engine.quote(&column.name))];
        copied.extend(copies.conditions.iter().flatten().cloned());
        for twin in self.twins() {
            copied.push(format!("{} = {}", hash(column), hash(twin)));
            let is_comparable = copies.plain.is_some() && are_alike(column, twin) && self.trail.is_in_use();
            if copies.conditions.contains(&None) && !is_comparable {
                let name = self.engine.quote(&twin.name);
                let default = twin.default.as_ref().filter(|it| *it != "NULL" && !twin.auto_increment);
                let differs = default.map(|default| format!(" AND concat({name}) <> concat({default})"));
                copied.push(format!("{name} IS NOT NULL{}", differs.unwrap_or_default()));
            }
        }
        format!("(({})) IS NOT TRUE", copied.join(") OR ("))
    }
}

/// Whether equal values of two columns have equal hashes.
fn are_alike(a: &Column, b: &Column) -> bool {
    let is_integer = |it: &Column| it.type_without_size().trim_end_matches("eger").ends_with("int");
    a.data_type == b.data_type || is_integer(a) && is_integer(b)
}

/// A name as a statement gave it, quoted.
pub fn quoted(engine: &dyn Engine, name: &Name) -> String {
    name.schema.iter().chain([&name.name]).map(|it| engine.quote(it)).collect::<Vec<_>>().join(".")
}

/// Fails if a table has more rows than its copies.
pub fn refuse_fewer_rows(engine: &mut dyn Engine, trail: &Rebuild) -> Result<()> {
    // Once a copy has the table's name, the application may delete from it.
    if trail.copies.is_pruned || !trail.copies.is_filtered && !trail.is_in_use() {
        return Ok(());
    }
    let tables = [&trail.name].into_iter().chain(&trail.copies.tables);
    let counts: Vec<String> = tables.map(|name| format!("(SELECT count(*) FROM {})", quoted(engine, name))).collect();
    let missing = ask(engine, &format!("SELECT {}", counts.join(" - ")))?.pop();
    refuse_count(trail, missing.or((!trail.copies.is_filtered).then_some(0)))
}

/// Fails unless it is known that no row is `missing` from a copy.
pub fn refuse_count(trail: &Rebuild, missing: Option<i64>) -> Result<()> {
    match missing {
        Some(..=0) => Ok(()),
        Some(rows) => Err(refusal(trail, &format!("{} that its copy lacks", count(rows.unsigned_abs(), "row")))),
        None => Err(refusal(trail, "instep cannot tell whether its copy has all of its rows")),
    }
}

fn refusal(trail: &Rebuild, fault: &str) -> Error {
    let again = |how| format!("keep writers out, have the file {how} just before that statement, and run this again");
    let way_on = match trail.column {
        // To fill the copy again would overwrite what the application has written to it.
        _ if trail.is_replaced() => "carry over by hand what the copy lacks, since that is in use by now".to_owned(),
        Some(_) => again("copy the column with an UPDATE of every row"),
        None => again("empty the copy and fill it again with every row"),
    };
    Error::refused(REFUSAL)
        .detail(format!("{}: {fault}", trail.target()))
        .hint(format!("to lose nothing, {way_on}; to drop it all the same, take a backup and add --destructive-force"))
}

/// The numbers that a query returns. There are none if it fails and leaves the run usable, as under a script's own table locks.
pub fn ask(engine: &mut dyn Engine, sql: &str) -> Result<Vec<i64>> {
    match engine.query_in_script(sql) {
        Err(error) if error.kind() == ErrorKind::Sql && !engine.capabilities().transactional_ddl => Ok(Vec::new()),
        rows => Ok(rows?.concat().iter().filter_map(Value::as_int).collect()),
    }
}
