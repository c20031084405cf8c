//! Asks the server for the cheapest way to run each `ALTER TABLE`, and then for dearer ones, until it agrees.

mod alter;

use self::alter::Alter;
use crate::engine::cost::{self, Blocks, Cost, CostModel, Measurement, NEW_COLUMN, PLAIN_COLUMN, QUIET_HOUR, Wait};
use crate::engine::{Engine, Value};
use crate::schema::{Catalog, Key, Kind, Object, PartKind};
use crate::sql::{self, Dialect, Hint, Name, Statement, Token, TokenSlice};
use crate::{ErrorKind, Result};

/// The name of a table that takes a change in the place of another.
const TWIN: &str = "_instep_twin";

const UNCHECKED_KEY: &str = "check the rows yourself, and add the key after SET foreign_key_checks = 0";

pub(super) struct Costs;

impl CostModel for Costs {
    fn ddl_lock(&self, _: &[Token]) -> Option<Blocks> {
        Some(Blocks::ReadsAndWrites)
    }

    fn copy_locks_source(&self) -> bool {
        true
    }

    fn meter(&self) -> Option<Box<dyn cost::Meter>> {
        Some(Box::new(Meter::default()))
    }
}

#[derive(Default)]
struct Meter {
    /// Whether the server is MariaDB, once it has been asked. MySQL has no `ALGORITHM = NOCOPY`.
    is_mariadb: Option<bool>,
}

impl cost::Meter for Meter {
    fn run(&mut self, engine: &mut dyn Engine, script: &[Statement], _: bool) -> Result<Vec<Measurement>> {
        if self.is_mariadb.is_none() {
            self.is_mariadb = Some(engine.has_any("DUAL WHERE VERSION() LIKE '%MariaDB%'")?);
        }

        let before = script.iter().any(Statement::is_opaque).then(|| engine.inspect()).transpose()?;
        let mut measurements = self.script(engine, script)?;
        let Some(before) = before else { return Ok(measurements) };

        // What a procedure or a prepared statement alters cannot be given a clause.
        let altered: Vec<&Name> = script.iter().filter_map(Alter::of).map(|alter| alter.table).collect();
        let after = engine.inspect()?;
        for key in before.changed_keys(&after).iter().filter(|key| altered.iter().all(|it| it.name != key.name)) {
            let Some((old, new)) = before.get(key).zip(after.get(key)).filter(|(old, _)| old.holds_rows()) else {
                continue;
            };
            let place =
                script.iter().position(|it| !it.hints.is_empty() && it.is_opaque() && it.sql.contains(&key.name));
            let place = place.or_else(|| script.iter().rposition(Statement::is_opaque)).unwrap_or(0);
            measurements[place].costs.extend(self.on_twin(engine, old, new)?);
            let is_checked = !script.iter().any(|it| it.sql.to_lowercase().contains("foreign_key_checks"));
            let mut keys = new.parts.iter().filter(|part| part.kind == PartKind::ForeignKey);
            if is_checked && keys.any(|key| old.parts.iter().all(|it| it.name != key.name)) {
                let what = format!("copies {key} to add a foreign key, and writes wait");
                measurements[place].costs.push(Cost {
                    wait: Wait::Rewrite,
                    table: Name::plain(&key.name),
                    what,
                    advice: UNCHECKED_KEY,
                });
            }
        }
        Ok(measurements)
    }
}

impl Meter {
    fn script(&self, engine: &mut dyn Engine, script: &[Statement]) -> Result<Vec<Measurement>> {
        engine.start_script(script)?;
        let mut measurements = Vec::new();
        for statement in script {
            let costs = match Alter::of(statement) {
                Some(alter) => self.alter(engine, statement, &alter)?,
                None => engine.run(statement).map(|()| of_command(statement))?,
            };
            measurements.push(Measurement { costs, ..Measurement::default() });
        }
        engine.check_script()?;
        engine.end_script()?;
        engine.commit().map(|()| measurements)
    }

    /// The costs of the statements that would take a copy of the table `old` to the definition `new`.
    fn on_twin(&self, engine: &mut dyn Engine, old: &Object, new: &Object) -> Result<Vec<Cost>> {
        let (name, twin) = (engine.quote(&old.key.name), engine.quote(TWIN));
        let [from, to] = [old, new].map(|table| {
            // On MySQL no two checks of a database may have one name.
            let sql = table.sql.replacen(&name, &twin, 1).replace("\n  CONSTRAINT `", "\n  CONSTRAINT `_");
            let parts = table.parts.iter().filter(|part| part.inline).cloned().collect();
            let key = Key::new(Kind::Table, TWIN);
            Catalog::from_iter([Object { key, sql, parts, canonical: None, ..table.clone() }.into()])
        });
        let change = engine.ddl(&from, &to)?;
        let statements = change.iter().map(|sql| sql::split(sql, Dialect::Mysql)).collect::<Result<Vec<_>>>()?.concat();
        let create = engine.ddl(&Catalog::default(), &from)?;
        let measured = engine.apply(&create).and_then(|()| self.script(engine, &statements));
        engine.apply(&[format!("DROP TABLE IF EXISTS {twin}")])?;
        let name = &old.key.name;
        let costs = measured?.into_iter().flat_map(|measurement| measurement.costs);
        Ok(costs.map(|cost| Cost { table: Name::plain(name), what: cost.what.replace(TWIN, name), ..cost }).collect())
    }

    /// Runs the statement once, in the cheapest way that the server accepts.
    fn alter(&self, engine: &mut dyn Engine, statement: &Statement, alter: &Alter) -> Result<Vec<Cost>> {
        let (words, table) = (&alter.words, &alter.table.name);
        let cost = |wait, what, advice| Cost { wait, table: alter.table.clone(), what, advice };
        // With these the server has promised its author that writes go on.
        let is_online = words.starts("ALTER ONLINE") || alter.demands("LOCK", "NONE");
        if is_online || words.has(MAINTENANCE) {
            engine.run(statement)?;
            let found = of_maintenance(words, table).filter(|_| !is_online);
            return Ok(found.map(|(wait, what, advice)| cost(wait, what, advice)).into_iter().collect());
        }
        let mut costs = Vec::new();
        if alter.demands("LOCK", "SHARED|EXCLUSIVE") {
            let what = format!("asks for a lock on {table}, and writes wait until the statement ends");
            costs.push(cost(Wait::Lock, what, "leave out the LOCK clause"));
        }
        // MariaDB copies the table for these, whatever algorithm is asked for.
        let ignores_algorithm = ["ENGINE =|InnoDB|MyISAM|Aria|MEMORY", "PARTITION|ORDER BY", "REMOVE PARTITIONING"]
            .iter()
            .any(|it| words.has(it));
        let asks_for_copy = alter.demands("ALGORITHM", "COPY");
        let may_be_cheap = !asks_for_copy && !ignores_algorithm;
        let is_mariadb = self.is_mariadb == Some(true);
        let id_before = if is_mariadb { None } else { table_id(engine, table) };
        let mut refusal = |algorithm, lock| match alter.with(algorithm, lock).map(|asked| engine.run(&asked)) {
            Some(Ok(())) => Ok(None),
            Some(Err(error)) if error.kind() != ErrorKind::Sql => Err(error),
            Some(Err(error)) => Ok(Some(error.message().to_owned())),
            None => Ok(Some(String::new())),
        };
        if may_be_cheap && refusal("INSTANT", "DEFAULT")?.is_none()
            || may_be_cheap && is_mariadb && refusal("NOCOPY", "NONE")?.is_none()
        {
            return Ok(costs);
        }
        let Some(refused) = refusal(if asks_for_copy { "COPY" } else { "DEFAULT" }, "NONE")? else {
            // MySQL has not said whether it rebuilt the table, or only built an index.
            let is_rebuilt = match id_before {
                _ if is_mariadb => true,
                Some(id) => table_id(engine, table).is_some_and(|now| now != id),
                None => ignores_algorithm || words.has("FORCE|ROW_FORMAT") || words.has("PRIMARY KEY"),
            };
            if is_rebuilt {
                let what = format!("rebuilds {table}; writes go on, but replicas fall behind by as long as it takes");
                costs.push(cost(
                    Wait::Rewrite,
                    what,
                    "if that will do, say so with LOCK = NONE; or do it at a quiet hour",
                ));
            }
            return Ok(costs);
        };
        engine.run(statement)?;
        let reason = refused.split_once("Reason: ").and_then(|(_, rest)| rest.split(". Try ").next());
        let reason = reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
        let converts = statement.hints.iter().any(|hint| matches!(hint, Hint::Convert { column: Some(_), .. }));
        let advice = match () {
            () if asks_for_copy => "leave out ALGORITHM = COPY",
            () if words.has("REFERENCES") => UNCHECKED_KEY,
            () if converts => NEW_COLUMN,
            () if words.has("ADD") && words.has("DEFAULT|AS|AUTO_INCREMENT") => PLAIN_COLUMN,
            () => QUIET_HOUR,
        };
        costs.push(match words.has("FULLTEXT|SPATIAL") {
            true => cost(Wait::Index, format!("builds an index on {table}, and writes wait"), QUIET_HOUR),
            false => cost(Wait::Rewrite, format!("copies {table}, and writes wait{reason}"), advice),
        });
        Ok(costs)
    }
}

/// InnoDB's number for a table on MySQL, which a rebuild changes. To see it takes the `PROCESS` privilege.
fn table_id(engine: &mut dyn Engine, table: &str) -> Option<Value> {
    let sql = "SELECT table_id FROM information_schema.innodb_tables WHERE name = CONCAT(DATABASE(), '/', ?)";
    engine.query(sql, &[table.into()]).ok()?.concat().pop()
}

/// The forms of `ALTER TABLE` that take no `ALGORITHM` or `LOCK` clause.
const MAINTENANCE: &str = "ADD|DROP|TRUNCATE|REORGANIZE|COALESCE|REBUILD|OPTIMIZE|ANALYZE|CHECK|REPAIR|EXCHANGE|CONVERT|TO|\
    DISCARD|IMPORT PARTITION|TABLESPACE";

fn of_maintenance(words: &[Token], table: &str) -> Option<(Wait, String, &'static str)> {
    // A partition without values is one for a hash, to which rows move.
    let moves_rows = words.has("REORGANIZE|COALESCE|REBUILD|OPTIMIZE PARTITION")
        || words.has("ADD PARTITION") && !words.has("VALUES|DEFAULT|HISTORY");
    if moves_rows {
        Some((Wait::Rewrite, format!("copies partitions of {table}, and writes wait"), QUIET_HOUR))
    } else if words.has("EXCHANGE|TO PARTITION") && !words.has("WITHOUT VALIDATION") {
        let what = format!("checks every row that joins {table}, and writes wait");
        Some((Wait::Scan, what, "check the rows yourself, and add WITHOUT VALIDATION where the server has it"))
    } else {
        None
    }
}

/// The costs of a statement that alters no table.
fn of_command(statement: &Statement) -> Vec<Cost> {
    let (wait, verb, rest) = match statement.first_tokens(1, Dialect::Mysql).first() {
        Some(verb) if verb.is_word("OPTIMIZE") => (Wait::Rewrite, "rebuilds", ""),
        Some(verb) if verb.is_word("LOCK") => (Wait::Lock, "locks", " against the application"),
        _ => return Vec::new(),
    };
    let names = sql::mentions(&statement.sql, Dialect::Mysql).names;
    let cost = |name: String| Cost {
        wait,
        what: format!("{verb} {name}{rest}"),
        table: Name::plain(&name),
        advice: QUIET_HOUR,
    };
    names.into_iter().map(cost).collect()
}
