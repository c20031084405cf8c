//! Many databases or tenant schemas that get the same migrations, and the order in which to visit them.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::mpsc;
use std::thread;

use wildmatch::WildMatch;

use crate::engine::{DatabaseUrl, Pool};
use crate::execute::Settings;
use crate::migration::limits::read_stream;
use crate::migration::{MAX_FILE_SIZE, at_line, decode};
use crate::schema::DEFAULT_SCHEMA;
use crate::words::some_of;
use crate::{Error, ErrorKind, Result};

/// That of a main thread, on which a single target runs.
const STACK_BYTES: usize = 8 << 20;

/// One database or tenant schema.
#[derive(Debug, Clone)]
pub struct Target {
    /// What a report calls it. It holds no password.
    pub name: String,
    /// Where it is.
    pub url: DatabaseUrl,
    /// Whether another target's deploy would look like drift to it.
    goes_alone: bool,
    /// The sessions that it shares with the other tenants of its database.
    pool: Option<Pool>,
}

impl Target {
    /// Whether it is a schema among others, which cannot be cloned by itself.
    pub fn is_schema(&self) -> bool {
        self.pool.is_some()
    }

    /// Fails if it is a file that does not exist. Among many paths, a mistyped one would pass for a new database.
    pub fn refuse_missing(&self) -> Result<()> {
        let Some(file) = self.url.file().filter(|file| !file.exists()) else { return Ok(()) };
        Err(Error::new(ErrorKind::NoDatabase, format!("{} does not exist", file.display()))
            .hint("check the path; to start a new database, create an empty file there"))
    }

    /// `settings`, for this target.
    pub fn settings(&self, settings: &Settings) -> Settings {
        let mut settings = settings.clone();
        settings.engine.pool.clone_from(&self.pool);
        settings
    }
}

/// Targets, in the order in which they start.
#[derive(Debug)]
pub struct Fleet(Vec<Target>);

impl Fleet {
    /// The fleet of one database.
    pub fn of(url: DatabaseUrl) -> Self {
        Self(vec![Target { name: url.to_string(), url, goes_alone: false, pool: None }])
    }

    /// The URLs in a file, one a line. Blank lines and those that start with `#` do not count. A relative SQLite
    /// path starts at `base`.
    pub fn read(file: &Path, base: &Path) -> Result<Self> {
        let opened = std::fs::File::open(file).map_err(|cause| Error::io("read", file, cause))?;
        let shown = file.display().to_string();
        Self::parse(&shown, &decode(&shown, &read_stream(file, opened, 0, MAX_FILE_SIZE)?)?, base)
    }

    fn parse(file: &str, text: &str, base: &Path) -> Result<Self> {
        let (mut targets, mut lines) = (Vec::<Target>::new(), Vec::new());
        let numbered = (1..).zip(text.lines().map(str::trim));
        for (number, line) in numbered.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
            let url =
                DatabaseUrl::parse(line, base).map_err(|error| error.context(format!("{file}: line {number}")))?;
            if let Some(earlier) = targets.iter().position(|target| target.url == url) {
                return Err(at_line(file, number, format!("{url} is on line {} too", lines[earlier])));
            }
            // Two URLs may differ only in what is not shown, such as a socket.
            let mut name = url.to_string();
            if targets.iter().any(|target| target.name == name) {
                name = format!("{name} (line {number})");
            }
            targets.push(Target { name, url, goes_alone: false, pool: None });
            lines.push(number);
        }
        if targets.is_empty() {
            return Err(Error::input(format!("{file} lists no database")).hint("write one URL a line"));
        }
        Ok(Self(targets))
    }

    /// The tenants of these targets whose names match `pattern`. Each target must have one.
    pub fn tenants(self, pattern: &str, settings: &Settings) -> Result<Self> {
        let (mut targets, is_one) = (Vec::new(), self.0.len() == 1);
        for Target { url, .. } in self.0 {
            let all = url.tenants(&settings.engine_options())?;
            if !all.iter().any(|tenant| matches(pattern, &tenant.name)) {
                let names: Vec<&str> = all.iter().map(|tenant| tenant.name.as_str()).collect();
                let error = Error::input(format!("nothing at {url} matches {pattern}"));
                let error = if names.is_empty() { error } else { error.detail(format!("It has {}.", some_of(&names))) };
                return Err(
                    error.hint("* stands for any text and ? for one character; quote the pattern for the shell")
                );
            }
            let pool = url.tenants_share_a_database().then(Pool::default);
            targets.extend(all.into_iter().filter(|tenant| matches(pattern, &tenant.name)).map(|tenant| Target {
                name: if is_one { tenant.name } else { tenant.url.to_string() },
                url: tenant.url,
                goes_alone: tenant.has_default_history,
                pool: pool.clone(),
            }));
        }
        Ok(Self(targets))
    }

    /// Its targets.
    pub fn targets(&self) -> &[Target] {
        &self.0
    }

    /// Does `work` for each target, at most `jobs` at once, and calls `finished` on this thread with the number and
    /// the result of each as it ends.
    ///
    /// Targets go one at a time until a result `proves` the work. After a failure no more start, and those under
    /// way are left to finish.
    pub fn visit<T: Send>(
        self,
        jobs: NonZeroUsize,
        work: impl Fn(&Target) -> Result<T> + Sync,
        proves: impl Fn(&T) -> bool,
        mut finished: impl FnMut(usize, Result<T>),
    ) {
        let (sender, results) = mpsc::channel();
        let mut waiting = self.0.into_iter().enumerate().peekable();
        let (mut running, mut is_alone, mut is_proven, mut has_failed) = (0, false, false, false);
        thread::scope(|scope| {
            loop {
                let has_room = |(_, next): &(usize, Target)| {
                    !has_failed && (running == 0 || is_proven && !is_alone && !next.goes_alone && running < jobs.get())
                };
                if let Some((number, target)) = waiting.next_if(has_room) {
                    (running, is_alone) = (running + 1, target.goes_alone);
                    let (work, reply) = (&work, sender.clone());
                    let job = move || {
                        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&target)));
                        // The last target of a database closes its pool.
                        drop(target);
                        let _ = reply.send((number, result));
                    };
                    if let Err(cause) = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, job) {
                        let error = Error::new(ErrorKind::Io, format!("cannot start a job: {cause}"));
                        let _ = sender.send((number, Ok(Err(error.hint("try again with fewer --jobs")))));
                    }
                    continue;
                }
                let Some((number, result)) = (running > 0).then(|| results.recv().ok()).flatten() else { return };
                let result = result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                running -= 1;
                is_proven |= result.as_ref().is_ok_and(&proves);
                has_failed |= result.is_err();
                finished(number, result);
            }
        });
    }
}

/// `*` and `%` stand for any text, and `?` for one character. No wildcard matches `public`, which tenants share.
fn matches(pattern: &str, name: &str) -> bool {
    pattern == name || name != DEFAULT_SCHEMA && WildMatch::new(&pattern.replace('%', "*")).matches(name)
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, Mutex};

    use super::*;

    fn fleet(size: usize) -> Fleet {
        let text: String = (0..size).map(|number| format!("sqlite:{number}\n")).collect();
        Fleet::parse("list", &text, Path::new("/")).unwrap()
    }

    #[test]
    fn patterns() {
        for (pattern, name, wanted) in [
            ("t_*", "t_1", true),
            ("t_%", "t_", true),
            ("t_*", "tx1", false),
            ("t?", "t12", false),
            ("T*", "t1", false),
            ("*", "public", false),
            ("public", "public", true),
        ] {
            assert_eq!(matches(pattern, name), wanted, "{pattern} {name}");
        }
    }

    #[test]
    fn targets_go_alone_until_one_has_proved_the_work_and_then_together() {
        let (events, together) = (Mutex::new(Vec::new()), Barrier::new(3));
        let work = |target: &Target| {
            let number: usize = target.name.trim_start_matches('/').parse().unwrap();
            events.lock().unwrap().push(format!("start {number}"));
            if number > 1 {
                together.wait();
            }
            Ok(number)
        };
        let finished = |number, _| events.lock().unwrap().push(format!("end {number}"));
        fleet(5).visit(NonZeroUsize::new(3).unwrap(), work, |number| *number == 1, finished);
        let events = events.into_inner().unwrap();
        assert_eq!(events[..4], ["start 0", "end 0", "start 1", "end 1"]);
        assert_eq!(events.len(), 10);
    }

    #[test]
    fn after_a_failure_those_under_way_finish_and_no_more_start() {
        let (has_failed, mut ended) = (Barrier::new(2), Vec::new());
        let work = |target: &Target| match target.name.as_str() {
            "/1" => {
                has_failed.wait();
                Ok(())
            }
            "/2" => Err(Error::input("broken")),
            _ => Ok(()),
        };
        fleet(6).visit(
            NonZeroUsize::new(2).unwrap(),
            work,
            |()| true,
            |number, result| {
                ended.push(number);
                if result.is_err() {
                    has_failed.wait();
                }
            },
        );
        assert_eq!(ended, [0, 2, 1]);
    }
}
