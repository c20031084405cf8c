//! Deploys to a PostgreSQL server that has subscribers or standbys.

use super::{ADD_AGE, USERS, backups, on};
use crate::support::{Db, Kind, Repo, Run, Server, wait_until};

/// The SQL that a refusal prints.
fn printed_sql(refusal: &Run) -> String {
    refusal.stderr.lines().filter(|line| line.trim_start().starts_with("CREATE ")).collect()
}

#[test]
fn the_ledger_never_stops_a_subscriber_and_a_clone_warns_of_standbys() {
    let Some(mut server) = Server::new(Kind::Postgres) else { return };
    let subscriber = Db::on(Kind::Postgres, &server.url());
    subscriber.sql("ALTER SYSTEM SET wal_level = logical;");
    server.kill();
    server.start();
    let repo = Repo::with(Db::on(Kind::Postgres, &server.url()), &[]);
    let db = &repo.db;
    let orders = "CREATE TABLE orders (id int PRIMARY KEY); CREATE SCHEMA a;";
    db.sql(&format!("{orders} CREATE PUBLICATION everything FOR ALL TABLES; SELECT pg_create_logical_replication_slot('copy', 'pgoutput');"));
    subscriber.sql(&format!(
        "{orders} CREATE SUBSCRIPTION copy CONNECTION '{}' PUBLICATION everything WITH (create_slot = false, copy_data = false);",
        db.url()
    ));
    repo.migration("1_users", USERS, "");

    for (number, url) in [db.url().to_owned(), db.url_with("search_path", "a")].iter().enumerate() {
        let run = |args: &[&str]| repo.instep(&[args, &["--database-url", url]].concat());
        let (before, taken) = (db.sql("SELECT count(*) FROM pg_tables;"), backups(&repo).len());
        for command in [&["deploy", "--dry-run"][..], &["load"], &["node", "beat", "--name", "web"]] {
            run(command).exits(1).says("the publication everything");
        }
        let sql = printed_sql(&run(&["deploy"]).exits(1).says("on every subscriber"));
        assert_eq!((db.sql("SELECT count(*) FROM pg_tables;"), backups(&repo).len()), (before, taken));

        subscriber.sql(&sql);
        db.sql(&sql);
        run(&["deploy"]).ok().says("+ 1_users");
        run(&["node", "beat", "--name", "web"]).ok();
        run(&["verify"]).ok();
        db.sql(&format!("INSERT INTO orders VALUES ({number});"));
        wait_until("the row arrives", || {
            !subscriber.sql(&format!("SELECT 1 FROM orders WHERE id = {number};")).is_empty()
        });
    }

    let repo = Repo::with(Db::on(Kind::Postgres, &server.url()), &[]);
    repo.migration("1_users", USERS, "");
    on(&repo, &["deploy", "--no-backup"]).ok();
    repo.migration("2_age", ADD_AGE, "");
    on(&repo, &["deploy", "--clone", "--dry-run"]).ok().never_says("replicas");
    repo.db.sql("SELECT pg_create_physical_replication_slot('standby_one');");
    on(&repo, &["deploy", "--clone", "--dry-run"]).ok().says("sessions on the replicas (standby_one)");
    on(&repo, &["deploy", "--clone", "--no-backup"]).ok().says("sessions on the replicas (standby_one)");
}
