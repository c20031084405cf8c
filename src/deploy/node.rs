//! Registers running code as a node, and keeps it registered.
//!
//! A node writes its row and then reads the run's claim, and a run writes its claim and then reads
//! the rows. However the two interleave, one of them sees the other and gives way.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::database::Database;
use crate::engine::{Access, DatabaseUrl};
use crate::execute::{Event, Settings};
use crate::ledger::{Claim, Node, NodeCode, NodeRegistry};
use crate::lint;
use crate::migration::Set;
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

const LONGEST_NAME: usize = 200;
const LONGEST_TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// How long to try for the ledger while a run may have SQLite's file to itself.
const BRIEF_WAIT: Duration = Duration::from_millis(300);

/// What a node tells a database: its name, and the migrations that its code has.
#[derive(Clone)]
pub struct Registration {
    url: DatabaseUrl,
    settings: Settings,
    node: Node,
    ttl: Duration,
}

impl Registration {
    /// How long a node stays live after a beat, unless [`Registration::ttl`] says otherwise.
    pub const DEFAULT_TTL: Duration = Duration::from_secs(60);

    /// The node `name` on this machine, whose code has `set`. Nothing is sent yet.
    pub fn new(url: &DatabaseUrl, settings: &Settings, name: &str, set: &Set) -> Result<Self> {
        if name.trim().is_empty() || name.trim() != name || name.len() > LONGEST_NAME || name.contains(char::is_control)
        {
            let rule = format!("a node's name is one line of 1 to {LONGEST_NAME} bytes, with no space at either end");
            return Err(Error::new(ErrorKind::Usage, rule));
        }
        let code = NodeCode::of(set);
        let node = Node {
            name: name.to_owned(),
            host: gethostname::gethostname().to_string_lossy().into_owned(),
            process: None,
            version: code.version.clone(),
            live: true,
            silent_for: 0,
            instance: 0,
            code,
        };
        Ok(Self { url: url.clone(), settings: settings.clone(), node, ttl: Self::DEFAULT_TTL })
    }

    /// Sets how long the node stays live after a beat.
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: ttl.min(LONGEST_TTL), ..self }
    }

    /// The node as it is listed.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// Registers the node, or renews it. It fails with [`ErrorKind::Outdated`] when the database
    /// has, or is getting, a migration that the code lacks and may not survive.
    pub fn beat(&self) -> Result<()> {
        self.renew(false)
    }

    /// Registers the node as [`Registration::beat`] does, and keeps it so until the guard is dropped.
    pub fn hold(mut self) -> Result<NodeGuard> {
        self.node.process = Some(std::process::id());
        self.node.instance = (RandomState::new().hash_one(self.node.process) >> 2) as i64 + 1;
        self.beat()?;
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name("instep-node".to_owned()).spawn(move || self.keep_up(&stopped));
        let thread = thread.map_err(|cause| Error::new(ErrorKind::Io, format!("cannot start a thread: {cause}")))?;
        Ok(NodeGuard { stop, thread: Some(thread) })
    }

    fn keep_up(&self, stopped: &mpsc::Receiver<()>) -> Result<()> {
        let mut is_failing = false;
        // After a failure there is less of the ttl left, so the next try comes sooner.
        while stopped.recv_timeout(self.ttl / if is_failing { 10 } else { 3 }) == Err(RecvTimeoutError::Timeout) {
            let failure = self.renew(true).err();
            if let Some(error) = failure.clone().filter(|error| !is_failing || error.kind() == ErrorKind::Outdated) {
                self.settings.tell(&Event::BeatFailed { error });
            }
            is_failing = failure.is_some();
        }
        NodeRegistry::open(&self.url, &self.settings.engine)?.remove(&self.node)
    }

    /// Each beat has a connection of its own, so that it survives a failover and does not keep a clone waiting.
    fn renew(&self, is_running: bool) -> Result<()> {
        let mut registry = NodeRegistry::open(&self.url, &self.settings.engine)?;
        let (own, others): (Vec<Node>, Vec<Node>) =
            registry.named(&self.node.name)?.into_iter().partition(|node| node.instance == self.node.instance);
        let own = own.into_iter().next();
        registry.put(&self.node, self.ttl.as_millis() as i64, own.is_some())?;
        others
            .iter()
            .filter(|other| !other.live || self.succeeds(other))
            .try_for_each(|other| registry.remove(other))?;
        let known = own.filter(|own| own.code == self.node.code);
        if known.as_ref().is_some_and(|own| own.live) {
            return Ok(());
        }
        let admitted = self.check();
        // Code that is running stays listed whatever it lacks, and holds back what comes next.
        if admitted.is_err() && !is_running && known.is_none() {
            registry.remove(&self.node)?;
        }
        admitted
    }

    /// Whether `other` is a process of this machine that has died.
    fn succeeds(&self, other: &Node) -> bool {
        let is_gone =
            |process: u32| Path::new("/proc/self").exists() && !Path::new("/proc").join(process.to_string()).exists();
        other.host == self.node.host && other.process.is_some_and(is_gone)
    }

    /// Fails if the code is too old for what the database has or is getting.
    fn check(&self) -> Result<()> {
        if let Some(claim) = Claim::read(&self.url, &self.settings.engine)? {
            let mut hasty = self.settings.clone();
            hasty.engine.lock_timeout = Some(BRIEF_WAIT);
            match Database::open(&self.url, &hasty, Access::Read).and_then(|mut it| it.engine.lock_holder()) {
                // The run that made it is over, and the ledger says what came of it.
                Ok(None) => {}
                Err(error) if error.kind() != ErrorKind::Locked => return Err(error),
                _ => {
                    self.refuse_if_lacking(&claim.applying)?;
                    if claim.applied.iter().all(|name| self.node.code.knows(name)) {
                        return Ok(());
                    }
                }
            }
        }
        let mut database = match Database::open(&self.url, &self.settings, Access::Read) {
            Err(error) if error.kind() == ErrorKind::NoDatabase => return Ok(()),
            opened => opened?,
        };
        let harms = lint::ahead_of(&mut database, &self.node.code)?;
        let Some((name, harm)) = harms.iter().find_map(|(name, harm)| Some((name, harm.as_ref()?))) else {
            return Ok(());
        };
        Err(self.outdated(&format!("has applied {name}")).detail(format!("It {harm}.")))
    }

    fn refuse_if_lacking(&self, names: &[String]) -> Result<()> {
        let lacking: Vec<&String> = names.iter().filter(|name| !self.node.code.knows(name)).collect();
        if lacking.is_empty() { Ok(()) } else { Err(self.outdated(&format!("is applying {}", some_of(&lacking)))) }
    }

    fn outdated(&self, what: &str) -> Error {
        let message = format!("{} {what}, which the code of the node {} lacks", self.url, self.node.name);
        Error::new(ErrorKind::Outdated, message).hint("start the node from code that has it")
    }
}

/// Keeps a node registered from a background thread. The node leaves when this is dropped.
///
/// A beat that fails is reported, and tried again.
#[must_use = "the node leaves as soon as this is dropped"]
pub struct NodeGuard {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl NodeGuard {
    /// Leaves, and says whether the database heard of it. If not, the node expires.
    pub fn leave(mut self) -> Result<()> {
        self.end()
    }

    fn end(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        // This fails only if the thread has ended, which joining it tells.
        let _ = self.stop.send(());
        thread.join().unwrap_or_else(|_| Err(Error::new(ErrorKind::Io, "the node's thread panicked")))
    }
}

impl Drop for NodeGuard {
    fn drop(&mut self) {
        let _ = self.end();
    }
}

/// The nodes of a database, live and expired, by name.
pub fn nodes(url: &DatabaseUrl, settings: &Settings) -> Result<Vec<Node>> {
    NodeRegistry::read(url, &settings.engine)
}

/// Removes the node `name`, and says whether there was one.
pub fn leave(url: &DatabaseUrl, settings: &Settings, name: &str) -> Result<bool> {
    let mut named = nodes(url, settings)?;
    named.retain(|node| node.name == name);
    if !named.is_empty() {
        let mut registry = NodeRegistry::open(url, &settings.engine)?;
        named.iter().try_for_each(|node| registry.remove(node))?;
    }
    Ok(!named.is_empty())
}
