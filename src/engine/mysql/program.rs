//! MariaDB's and MySQL's client programs, whose options differ.

use std::process::Command;

use url::Url;

use super::connection::URL_RULES;
use super::server::is_mysql;
use crate::Result;
use crate::engine::tls::{Mode, Tls};
use crate::engine::{server_url, tool};

/// A client program that is on the PATH.
pub(super) struct Program {
    name: &'static str,
    pub is_mysql: bool,
    series: Option<(u32, u32)>,
}

/// The first two numbers of the first version that has three, as in `Ver 10.19 Distrib 10.11.6-MariaDB`.
fn series(text: &str) -> Option<(u32, u32)> {
    text.split_whitespace().find_map(|word| match word.splitn(3, '.').collect::<Vec<_>>()[..] {
        [major, minor, _] => major.parse().ok().zip(minor.parse().ok()),
        _ => None,
    })
}

impl Program {
    /// MariaDB's or MySQL's program, preferring the one that goes with the version `server`.
    /// MariaDB also installs its
    /// programs under MySQL's names, so the program is asked which it is.
    pub fn find([mariadb, mysql]: [&'static str; 2], server: &str) -> Result<Self> {
        let [own, other] = if is_mysql(server) { [mysql, mariadb] } else { [mariadb, mysql] };
        let ask = |name| tool::ask_version(Command::new(name).arg("--no-defaults")).map(|asked| (name, asked));
        let (name, asked) = ask(own).or_else(|error| ask(other).map_err(|_| error))?;
        let said = asked.output()?;
        Ok(Self { name, is_mysql: is_mysql(&said), series: series(&said) })
    }

    /// Fails if it is of an earlier series than a server of that version. MariaDB's and MySQL's numbers do not compare.
    pub fn refuse_if_older(&self, server: &str) -> Result<()> {
        match self.series.zip(series(server)).filter(|_| self.is_mysql == is_mysql(server)) {
            Some((own, theirs)) if own < theirs => {
                let [own, theirs] = [own, theirs].map(|(major, minor)| format!("{major}.{minor}"));
                Err(tool::too_old(self.name, own, theirs))
            }
            _ => Ok(()),
        }
    }

    /// The program, set to connect where instep does.
    pub fn connected(&self, url: &Url) -> Result<Command> {
        let mut command = Command::new(self.name);
        command.args(["--no-defaults", "--default-character-set=utf8mb4", "--max-allowed-packet=1G"]);
        let user = Some(server_url::decoded(url.username())).filter(|user| !user.is_empty());
        command.arg(format!("--user={}", user.as_deref().unwrap_or("root")));
        if let Some(socket) = server_url::option(url, &["socket"]) {
            command.args(["--protocol=socket", &format!("--socket={socket}")]);
        } else {
            let host = url.host_str().unwrap_or("localhost").trim_matches(['[', ']']);
            command.args([
                "--protocol=tcp",
                &format!("--host={host}"),
                &format!("--port={}", url.port().unwrap_or(3306)),
            ]);
        }
        let tls = Tls::of(url, &URL_RULES.tls)?;
        command.args(tls.root_for_program().map(|file| format!("--ssl-ca={file}")));
        if let Some((certificate, key)) = &tls.identity {
            command.args([format!("--ssl-cert={certificate}"), format!("--ssl-key={key}")]);
        }
        command.args(match (tls.mode, self.is_mysql) {
            (Mode::Prefer, _) => &[][..],
            (Mode::Disable, true) => &["--ssl-mode=DISABLED"],
            (Mode::Require, true) => &["--ssl-mode=REQUIRED"],
            (Mode::VerifyCa, true) => &["--ssl-mode=VERIFY_CA"],
            (Mode::VerifyFull, true) => &["--ssl-mode=VERIFY_IDENTITY"],
            (Mode::Disable, false) => &["--skip-ssl"],
            // This alone would fall back to plain text, so the callers connect by themselves first.
            (Mode::Require, false) => &["--ssl", "--skip-ssl-verify-server-cert"],
            // MariaDB's programs cannot check the authority without the host.
            (Mode::VerifyCa | Mode::VerifyFull, false) => &["--ssl", "--ssl-verify-server-cert"],
        });
        command.envs(server_url::password(url).map(|password| ("MYSQL_PWD", password)));
        Ok(command)
    }
}
