//! The nodes that run code against a database, and the claim by which a run tells them what it applies.
//!
//! Both are written outside the run lock, on a connection of their own, one statement at a time.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::tables::{self, CLAIM, NODES, Table, damaged, text, to_json};
use crate::Result;
use crate::engine::node_tables::{connect_node_table, find_node_table};
use crate::engine::{Access, DatabaseUrl, Engine, Options, Value};
use crate::migration::{MAIN, Migration, Role, Set};

/// How long an expired node stays listed, in milliseconds.
const REMEMBERED: i64 = 7 * 24 * 60 * 60 * 1000;

/// The migrations that some code has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeCode {
    /// The highest of them.
    pub version: Option<String>,
    names: BTreeSet<String>,
    /// The checksums of the repeatable ones, which keep their names when they change.
    repeatable: BTreeMap<String, String>,
}

impl NodeCode {
    pub fn of(set: &Set) -> Self {
        let (repeatable, versioned): (Vec<_>, Vec<_>) =
            set.migrations.iter().partition(|it| it.role == Role::Repeatable);
        let names = set.migrations.iter().flat_map(|it| it.replaces.iter().chain([&it.name]));
        Self {
            version: versioned.iter().max_by_key(|it| it.package() == MAIN).map(|it| it.name.clone()),
            names: names.cloned().collect(),
            repeatable: repeatable.iter().map(|it| (it.name.clone(), it.checksum.to_string())).collect(),
        }
    }

    pub fn knows(&self, name: &str) -> bool {
        self.names.contains(name)
    }

    /// Whether it has this migration, or all that a squash replaced with it.
    pub fn has(&self, migration: &Migration) -> bool {
        match self.repeatable.get(&migration.name) {
            Some(checksum) => checksum == migration.checksum.as_str(),
            None => self.knows(&migration.name) || migration.replaces.last().is_some_and(|last| self.knows(last)),
        }
    }
}

/// A running copy of an application.
#[derive(Debug, Clone, Serialize)]
pub struct Node {
    /// The name that it registered under.
    pub name: String,
    /// The machine that it runs on.
    pub host: String,
    /// The process that keeps it registered. `node beat` leaves none.
    pub process: Option<u32>,
    /// The highest migration of its code.
    pub version: Option<String>,
    /// Its last beat is recent enough, by the database's clock.
    pub live: bool,
    /// The whole seconds since that beat.
    pub silent_for: u64,
    /// Tells apart the processes that use one name.
    #[serde(skip)]
    pub instance: i64,
    #[serde(skip)]
    pub code: NodeCode,
}

/// What the run that holds the lock has let through the gate.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Claim {
    /// The migrations that were active when it began.
    pub applied: Vec<String>,
    /// Those that it has applied since, or is about to, and that older code may not survive.
    pub applying: Vec<String>,
}

/// A connection to the list of nodes.
pub struct NodeRegistry(Box<dyn Engine>);

fn open(url: &DatabaseUrl, options: &Options, table: &Table) -> Result<Box<dyn Engine>> {
    let mut engine = connect_node_table(url, options, table.bare_name(), Access::Write)?;
    if !engine.has_ledger_table(table.bare_name())? {
        tables::refuse_if_published(engine.as_mut())?;
        // Each may fail because another process has just done it, or for want of a right that is then not needed.
        let _ = engine.create_ledger_schema();
        table.create(engine.as_mut()).or_else(|_| table.create(engine.as_mut()))?;
    }
    Ok(engine)
}

impl NodeRegistry {
    /// For writing. It creates the list if there is none.
    pub fn open(url: &DatabaseUrl, options: &Options) -> Result<Self> {
        open(url, options, &NODES).map(Self)
    }

    /// Every node, live or expired, by name. It writes nothing.
    pub fn read(url: &DatabaseUrl, options: &Options) -> Result<Vec<Node>> {
        find_node_table(url, options, NODES.bare_name())?
            .map_or(Ok(Vec::new()), |mut engine| select(engine.as_mut(), "", &[]))
    }

    pub fn named(&mut self, name: &str) -> Result<Vec<Node>> {
        select(self.0.as_mut(), "WHERE name = ?", &[name.into()])
    }

    /// Lists a node as live for `ttl` more milliseconds. `is_listed` says whether it has a row.
    pub fn put(&mut self, node: &Node, ttl: i64, is_listed: bool) -> Result<()> {
        let (table, now) = (NODES.name(self.0.as_ref()), self.0.capabilities().clock);
        let process = i64::from(node.process.unwrap_or(0));
        let facts = [node.host.as_str().into(), process.into(), to_json(&node.code)?.into(), ttl.into()];
        let values: Vec<Value> = facts.into_iter().chain([node.name.as_str().into(), node.instance.into()]).collect();
        let sql = if is_listed {
            format!(
                "UPDATE {table} SET host = ?, process = ?, code = ?, ttl = ?, seen_at = {now} WHERE name = ? AND instance = ?"
            )
        } else {
            self.0.query(&format!("DELETE FROM {table} WHERE seen_at + ttl + {REMEMBERED} < {now}"), &[])?;
            format!(
                "INSERT INTO {table} (host, process, code, ttl, name, instance, seen_at) VALUES (?, ?, ?, ?, ?, ?, {now})"
            )
        };
        self.0.query(&sql, &values).map(drop)
    }

    pub fn remove(&mut self, node: &Node) -> Result<()> {
        let sql = format!("DELETE FROM {} WHERE name = ? AND instance = ?", NODES.name(self.0.as_ref()));
        self.0.query(&sql, &[node.name.as_str().into(), node.instance.into()]).map(drop)
    }
}

fn select(engine: &mut dyn Engine, filter: &str, values: &[Value]) -> Result<Vec<Node>> {
    let columns = format!("name, instance, host, process, code, ttl, {} - seen_at", engine.capabilities().clock);
    let rows = NODES.select(engine, &columns, &format!("{filter} ORDER BY name, seen_at"), values)?;
    let node = |row: &Vec<Value>| {
        let code: NodeCode = serde_json::from_str(&text(&row[4])).map_err(|cause| damaged("list of nodes", cause))?;
        let [instance, process, ttl, silence] = [1, 3, 5, 6].map(|column| row[column].as_int().unwrap_or(0));
        Ok(Node {
            name: text(&row[0]),
            host: text(&row[2]),
            process: u32::try_from(process).ok().filter(|&process| process != 0),
            version: code.version.clone(),
            live: silence <= ttl,
            silent_for: u64::try_from(silence / 1000).unwrap_or(0),
            instance,
            code,
        })
    };
    rows.iter().map(node).collect()
}

impl Claim {
    /// The claim of the present run, or of one that was killed.
    pub fn read(url: &DatabaseUrl, options: &Options) -> Result<Option<Self>> {
        let Some(mut engine) = find_node_table(url, options, CLAIM.bare_name())? else { return Ok(None) };
        let rows = CLAIM.select(engine.as_mut(), "claim", "ORDER BY number DESC LIMIT 1", &[])?;
        let read = |row: &Vec<Value>| serde_json::from_str(&text(&row[0])).map_err(|cause| damaged("gate", cause));
        rows.first().map(read).transpose()
    }
}

/// The connection through which a run makes its claims.
pub struct Claims {
    engine: Box<dyn Engine>,
    url: DatabaseUrl,
    options: Options,
    last: i64,
}

impl Claims {
    pub fn open(url: &DatabaseUrl, options: &Options) -> Result<Self> {
        let mut engine = open(url, options, &CLAIM)?;
        Ok(Self { last: CLAIM.last(engine.as_mut())?, engine, url: url.clone(), options: options.clone() })
    }

    pub fn publish(&mut self, claim: &Claim) -> Result<()> {
        self.last += 1;
        CLAIM.replace(self.engine.as_mut(), std::iter::empty(), vec![vec![self.last.into(), to_json(claim)?.into()]])
    }

    /// Every node, over this connection where that reaches them.
    pub fn nodes(&mut self) -> Result<Vec<Node>> {
        if self.url.file().is_some() {
            return NodeRegistry::read(&self.url, &self.options);
        }
        let engine = self.engine.as_mut();
        if engine.has_ledger_table(NODES.bare_name())? { select(engine, "", &[]) } else { Ok(Vec::new()) }
    }

    /// The number of the latest claim.
    pub fn last(&self) -> i64 {
        self.last
    }

    /// Deletes the file of claims that a killed run has left. Only the holder of the run lock may.
    pub fn clear_away(url: &DatabaseUrl) {
        url.remove_node_table(CLAIM.bare_name());
    }

    /// Removes the claims up to `last`.
    pub fn withdraw(open: Option<Self>, url: &DatabaseUrl, options: &Options, last: i64) -> Result<()> {
        if url.remove_node_table(CLAIM.bare_name()) {
            return Ok(());
        }
        let Self { mut engine, .. } = open.map_or_else(|| Self::open(url, options), Ok)?;
        let sql = format!("DELETE FROM {} WHERE number <= {last}", CLAIM.name(engine.as_ref()));
        engine.query(&sql, &[]).map(drop)
    }
}
