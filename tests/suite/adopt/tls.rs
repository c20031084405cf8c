//! A URL's demands on its connection are met or refused, and its other parameters are not passed over in silence.

use url::Url;

use super::connections::{on_servers, servers, with_users};
use crate::support::{Db, Kind, Repo, Run};

/// The database's URL with this host and these parameters.
fn url(db: &Db, host: &str, query: &str) -> String {
    let mut url = Url::parse(db.url()).unwrap();
    url.set_host(Some(host)).unwrap();
    url.set_query(Some(query));
    url.into()
}

#[cfg(target_os = "linux")]
#[test]
fn a_server_without_tls_is_refused_in_every_spelling() {
    on_servers(|kind| {
        // MySQL makes a certificate by itself.
        let Some(server) = Some(kind).filter(|kind| !kind.is_mysql()).and_then(crate::support::Server::new) else {
            return;
        };
        let repo = Repo::with(Db::on(kind, &server.url()), &[]);
        repo.migration("1_users", "CREATE TABLE users (id integer);", "");
        let run =
            |command: &str, query: &str| repo.instep(&[command, "--database-url", &url(&repo.db, "127.0.0.1", query)]);
        for demand in [
            "ssl=true",
            "tls=true",
            "tls=skip-verify",
            "useSSL=true",
            "requiressl=1",
            "sslMode=REQUIRED",
            "sslMode=VERIFY_IDENTITY",
            "sslmode=require",
            "ssl_mode=verify-ca",
            "sslaccept=strict",
            "sslrootcert=system",
            r#"ssl={"rejectUnauthorized":true}"#,
        ] {
            for command in ["deploy", "backup"] {
                run(command, demand).exits(1).says("does not support TLS");
            }
        }
        run("deploy", "channel_binding=require").exits(1).says("channel binding");
        assert!(!repo.db.has_table("users"));
        run("deploy", "tls=preferred&channel_binding=prefer").ok().never_says("warning");
    });
}

#[test]
fn a_root_certificate_is_checked_and_tls_is_really_used() {
    on_servers(|kind| {
        let Some(folder) = servers() else { return };
        let (repo, folder) = (with_users(kind), folder.display());
        let run = |host: &str, query: &str| repo.instep(&["load", "--database-url", &url(&repo.db, host, query)]);
        for named in ["sslmode=require&sslrootcert", "ssl=true&ssl_ca", "sslaccept=strict&sslcert", "ssl-ca"] {
            run("localhost", &format!("{named}={folder}/stranger.crt")).exits(1).says("root certificate");
            run("localhost", &format!("{named}={folder}/ca.crt")).ok();
        }
        // The certificate is for localhost, and its authority is not among the system's.
        run("127.0.0.1", &format!("sslmode=require&sslrootcert={folder}/ca.crt")).ok();
        run("127.0.0.1", &format!("tls=true&sslrootcert={folder}/ca.crt")).exits(1).says("root certificate");
        run("localhost", "sslmode=require&sslrootcert=system").exits(1).says("root certificate");
        run("localhost", "sslmode=require&sslrootcert=gone.crt").exits(1).says("gone.crt");

        let cipher = match kind {
            Kind::Postgres => "SELECT cipher FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
            _ => {
                "SELECT variable_value AS cipher FROM ⟦information¦performance⟧_schema.session_status WHERE variable_name = 'Ssl_cipher'"
            }
        };
        for (number, (query, encrypted)) in [("ssl=true", "1"), ("useSSL=false", "0")].into_iter().enumerate() {
            repo.migration(
                &format!("2{number}_cipher"),
                &format!("CREATE TABLE c{number} AS {};", kind.flavour(cipher)),
                "",
            );
            run("localhost", query).ok();
            assert_eq!(repo.db.sql(&format!("SELECT count(*) FROM c{number} WHERE cipher <> '';")), encrypted);
        }
    });
}

#[test]
fn the_dump_and_restore_programs_check_the_certificate_too() {
    on_servers(|kind| {
        let Some(folder) = servers() else { return };
        let repo = with_users(kind);
        repo.instep(&["load", "--database-url", repo.db.url()]).ok();
        let (root, path) = (repo.home.join("root.crt"), std::env::var("PATH").unwrap());
        let run = |query: &str, args: &[&str]| {
            std::fs::copy(folder.join("ca.crt"), &root).unwrap();
            let mut command = repo.instep_command();
            command.env("PATH", format!("{}:{path}", repo.path("bin").display()));
            command.envs(query.ends_with("system").then_some(("SSL_CERT_FILE", &root)));
            Run::of(command.args(args).args(["--database-url", &url(&repo.db, "localhost", query)]))
        };
        let programs =
            if kind == Kind::Postgres { "pg_dump psql" } else { "⟦mariadb-dump mariadb¦mysqldump mysql⟧" };
        for query in [format!("ssl=true&sslca={}", root.display()), "sslrootcert=system".to_owned()] {
            let backup = run(&query, &["backup", "--json"]).ok().json()["backup"].as_str().unwrap().to_owned();
            let restore = ["restore", &backup, "--destructive-force", "--no-backup"];
            run(&query, &restore).ok();
            // instep's own connection holds, and the program then finds another authority in the file.
            for (program, args) in kind.flavour(programs).split(' ').zip([&["backup"][..], &restore]) {
                let swap = format!("cp '{}' '{}'", folder.join("stranger.crt").display(), root.display());
                repo.script(
                    &format!("bin/{program}"),
                    &format!("#!/bin/sh\n{swap}\nPATH='{path}' exec {program} \"$@\"\n"),
                );
                run(&query, args).exits(1).says(&format!("{program} failed")).says("SSL");
                repo.remove("bin");
            }
        }
    });
}

#[test]
fn an_unknown_parameter_gets_one_warning_that_shows_no_password() {
    on_servers(|kind| {
        let repo = with_users(kind);
        let deploy = |query: &str| {
            repo.instep(&["deploy", "--no-backup", "--json", "--database-url", &url(&repo.db, "127.0.0.1", query)]).ok()
        };
        let run = deploy("loadBalanceHosts=true&parseTime=true&connect_timeout=20");
        let warning = "the URL's parameter loadBalanceHosts is unknown, and is ignored";
        assert!(run.stderr.lines().count() == 1 && run.stderr.contains(warning), "{run}");
        assert!(run.json()["warnings"][0].as_str().unwrap().starts_with(warning), "{run}");
        deploy("connect_timeot=5").says("did you mean connect_timeout?");
        deploy("password=open&sesame=1").says("after the URL's password").never_says("sesame");
    });
}
