//! Backups in the custom format of `pg_dump`, and restores in one transaction.

use std::io::{self, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use url::Url;

use super::location::Address;
use super::server::Server;
use super::{dump_scope, restore_scope};
use crate::engine::backup_and_swap::Backups;
use crate::engine::tool::{self, Tool};
use crate::engine::{Options, server_url};
use crate::{Error, Result};

impl Backups for Address {
    fn backup_name(&self) -> Result<(String, &'static str)> {
        let tenant =
            self.search_path().and_then(|(_, path)| Some(format!("_{}", path.split(',').next()?.replace('"', ""))));
        Ok((Server::new(&self.0, &Options::default())?.home().to_owned() + &tenant.unwrap_or_default(), "dump"))
    }

    /// Fails unless the programs that a backup needs are there, and new enough for the server.
    fn check_backup_tools(&self, options: &Options) -> Result<()> {
        let server = Server::new(&self.0, options)?.open_home(false)?.version() / 10_000;
        for name in ["pg_dump", "pg_restore"] {
            let said = tool::ask_version(&mut Command::new(name))?.output()?;
            if let Some(own) = major_version(&said).filter(|own| *own < server) {
                return Err(tool::too_old(name, own, server));
            }
        }
        Ok(())
    }

    /// Returns what the backup leaves out because the role may not read it.
    fn backup(&self, options: &Options, file: &Path) -> Result<Vec<String>> {
        let url = &self.0;
        let (mut dump, scope) = (connected("pg_dump", url, options)?, dump_scope::of(url, options)?);
        dump.args(["--format=custom", "--compress=1"]).args(scope.arguments);
        Tool::start(&mut dump, Stdio::null(), tool::create(file)?)?.finish().map(|()| scope.left_out)
    }

    fn check_backup(&self, file: &Path) -> Result<()> {
        let mut magic = [0; 5];
        if tool::open(file)?.read_exact(&mut magic).is_err() || &magic != b"PGDMP" {
            return Err(Error::input("it is not an archive of pg_dump"));
        }
        Tool::start(Command::new("pg_restore").arg("--file=-"), tool::open(file)?, Stdio::null())?.finish()
    }

    /// `pg_restore --clean` would leave what was created after the backup, so psql gets a script that empties
    /// the database first. The `COMMIT` is sent only once all of the backup has been.
    fn restore(&self, options: &Options, file: &Path) -> Result<()> {
        let url = &self.0;
        let contents = contents(file)?;
        let scope = restore_scope::of(url, options, &contents)?;
        let mut psql = connected("psql", url, options)?;
        psql.args(["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1"]);
        let mut psql = Tool::start(&mut psql, Stdio::piped(), Stdio::null())?;
        let mut reader = Command::new("pg_restore");
        reader.args(scope.arguments).args(["--file=-", "--use-list=/dev/stdin", "--"]).arg(file);
        let mut reader = Tool::start(&mut reader, Stdio::piped(), Stdio::piped())?;
        let pipes = (psql.child.stdin.take(), reader.child.stdin.take(), reader.child.stdout.take());
        let (Some(mut input), Some(mut list), Some(script)) = pipes else {
            return Err(Error::input("cannot connect pg_restore to psql"));
        };
        // pg_restore reads all of the list before it writes anything.
        let listed = list.write_all(contents.as_bytes());
        drop(list);
        if let Err(cause) = listed {
            return reader.finish().and(Err(Error::io("restore", file, cause)));
        }
        let sent = input.write_all(scope.prelude.as_bytes()).and_then(|()| relay(script, &mut input));
        let sent = match sent {
            Ok(()) => reader.finish().map(|()| input.write_all(b"\nCOMMIT;\n"))?,
            failed => failed,
        };
        drop(input);
        psql.finish()?;
        sent.map_err(|cause| Error::io("restore", file, cause))
    }
}

/// The number in `pg_dump (PostgreSQL) 15.8 (Debian 15.8-1)` or `pg_dump (PostgreSQL) 18beta1`.
fn major_version(said: &str) -> Option<u32> {
    said.split_once(") ")?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// Passes a script on without the transaction of its own in which pg_restore puts large objects.
fn relay(script: impl Read, to: &mut impl Write) -> io::Result<()> {
    use io::BufRead;
    let (mut script, mut to) = (io::BufReader::new(script), io::BufWriter::new(to));
    let (mut line, mut in_objects, mut in_rows) = (Vec::new(), false, false);
    while script.read_until(b'\n', &mut line)? > 0 {
        if in_rows {
            in_rows = line != b"\\.\n";
        } else if line.starts_with(b"-- ") && line.windows(8).any(|part| part == b"; Type: ") {
            in_objects = line.windows(13).any(|part| part == b"; Type: BLOBS");
        } else {
            in_rows = line.starts_with(b"COPY ") && line.ends_with(b" FROM stdin;\n");
        }
        if !(in_objects && (line == b"BEGIN;\n" || line == b"COMMIT;\n")) {
            to.write_all(&line)?;
        }
        line.clear();
    }
    to.flush()
}

/// The archive's table of contents, without the comments on extensions, which only their owner may set.
fn contents(file: &Path) -> Result<String> {
    let text = Tool::start(Command::new("pg_restore").arg("--list"), tool::open(file)?, Stdio::piped())?.output()?;
    Ok(text.split_inclusive('\n').filter(|line| !line.contains(" 0 0 COMMENT - EXTENSION ")).collect())
}

/// A program that connects where instep does.
fn connected(program: &str, url: &Url, options: &Options) -> Result<Command> {
    let settings = Server::new(url, options)?.libpq_settings()?;
    let quoted = |value: &str| value.replace('\\', r"\\").replace('\'', r"\'");
    let settings: Vec<String> = settings.iter().map(|(name, value)| format!("{name}='{}'", quoted(value))).collect();
    let mut command = Command::new(program);
    command.args(["--no-password", "--dbname", &settings.join(" ")]);
    // These would send libpq to another server than the one that was named, or have it trust another authority.
    command.env_remove("PGHOSTADDR").env_remove("PGSERVICE").env_remove("PGSSLROOTCERT");
    command.envs(server_url::password(url).map(|password| ("PGPASSWORD", password)));
    Ok(command)
}
