//! MariaDB's and MySQL's client programs, whose options differ.

use std::process::Command;

use url::Url;

use super::connect::is_mysql;
use crate::engine::tool;

/// One of those programs.
pub(super) struct Program {
    name: &'static str,
    pub is_mysql: bool,
}

impl Program {
    /// The one that goes with a server of that version, or else the other. MariaDB also installs its
    /// programs under MySQL's names, so only their own word counts.
    pub fn find([mariadb, mysql]: [&'static str; 2], server: &str) -> Self {
        let [own, other] = if is_mysql(server) { [mysql, mariadb] } else { [mariadb, mysql] };
        let ask = |name| {
            let said = Command::new(name).args(["--no-defaults", "--version"]).output().ok()?.stdout;
            Some(Self { name, is_mysql: is_mysql(&String::from_utf8_lossy(&said)) })
        };
        ask(own).or_else(|| ask(other)).unwrap_or(Self { name: own, is_mysql: is_mysql(server) })
    }

    /// The program, set to connect where instep does.
    pub fn connected(&self, url: &Url) -> Command {
        let mut command = Command::new(self.name);
        command.args(["--no-defaults", "--default-character-set=utf8mb4", "--max-allowed-packet=1G"]);
        let user = Some(tool::decoded(url.username())).filter(|user| !user.is_empty());
        command.arg(format!("--user={}", user.as_deref().unwrap_or("root")));
        if let Some(socket) = tool::option(url, &["socket"]) {
            command.args(["--protocol=socket", &format!("--socket={socket}")]);
        } else {
            let host = url.host_str().unwrap_or("localhost").trim_matches(['[', ']']);
            command.args([
                "--protocol=tcp",
                &format!("--host={host}"),
                &format!("--port={}", url.port().unwrap_or(3306)),
            ]);
        }
        for names in [["ssl-ca", "sslca"], ["ssl-cert", "sslcert"], ["ssl-key", "sslkey"]] {
            command.args(tool::option(url, &names).map(|file| format!("--{}={file}", names[0])));
        }
        let mode = tool::option(url, &["ssl-mode", "sslmode"]).unwrap_or_default().to_uppercase();
        match mode.as_str() {
            "" | "PREFERRED" => &mut command,
            _ if self.is_mysql => command.arg(format!("--ssl-mode={mode}")),
            "DISABLED" => command.arg("--skip-ssl"),
            "REQUIRED" => command.args(["--ssl", "--skip-ssl-verify-server-cert"]),
            _ => command.args(["--ssl", "--ssl-verify-server-cert"]),
        };
        command.envs(tool::password(url).map(|password| ("MYSQL_PWD", password)));
        command
    }
}
