//! Seed files that are longer than a packet of the server. `benches/seed.sh` tries one of 100 MB.

use crate::support::{Kind, Repo};

const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, note text);";

/// Rows of 60 kB that do not compress.
fn rows(count: usize) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: String = std::iter::repeat_with(|| random.alphanumeric()).take(120_000).collect();
    (0..count).map(|id| format!("({id}, '{}')", &noise[id * 199..][..60_000])).collect()
}

on_every_engine!(one_insert_above_the_packet_limit_is_loaded_and_undone);

fn one_insert_above_the_packet_limit_is_loaded_and_undone(kind: Kind) {
    let repo = Repo::based(kind, TABLE);
    // Just above MariaDB's default `max_allowed_packet`. Elsewhere, above the size of the ledger's pieces.
    let count = kind.pick([30, 30, 285]);
    // On MariaDB the first statement takes the script out of the transaction, so that it gets a journal.
    let upsert = kind.pick(["", "", " ON DUPLICATE KEY UPDATE note = VALUES(note)"]);
    let seed = format!("CREATE TABLE u (id integer);\nINSERT INTO t VALUES\n{}{upsert};", rows(count).join(",\n"));
    repo.migration("2_seed", &seed, "");
    repo.instep(&["load"]).ok();
    assert_eq!(
        repo.db.sql("SELECT count(*), sum(id), sum(length(note)) FROM t;"),
        format!("{count}|{}|{}", count * (count - 1) / 2, count * 60_000)
    );
    repo.remove("migrations/2_seed.up.sql");
    repo.instep(&["load"]).ok().says("- 2_seed");
    assert_eq!(repo.db.sql("SELECT count(*) FROM t;"), "0");
}

#[test]
fn a_statement_that_cannot_be_cut_is_refused_before_the_server_hangs_up() {
    if !Kind::Mariadb.available() {
        return;
    }
    let repo = Repo::based(Kind::Mariadb, TABLE);
    let limit: usize = repo.db.sql("SELECT @@max_allowed_packet;").parse().unwrap();
    repo.migration("2_long", &format!("CREATE TABLE u (id integer);\nDO 1 /* {} */ + 1;", "x".repeat(limit)), "");
    repo.instep(&["load"]).exits(1).says("2_long.up.sql:2").says("max_allowed_packet is").says("as it was before");
    assert!(!repo.db.has_table("u"));
}
