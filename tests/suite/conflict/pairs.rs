//! The verdict on each pair of `pairs.txt`. The pairs share no table, so two branches carry them all.

use crate::support::{Kind, Repo};

struct Pair {
    verdict: &'static str,
    title: &'static str,
    number: String,
    lines: Vec<(&'static str, &'static str)>,
}

impl Pair {
    fn all(kind: Kind) -> Vec<Self> {
        let engine = format!("{kind:?}").to_lowercase();
        let pairs = include_str!("pairs.txt").split("\n\n").skip(1).enumerate().map(|(number, text)| {
            let (verdict, title) = text.lines().next().unwrap().split_once(": ").unwrap();
            let lines = text.lines().skip(1).map(|line| line.trim().split_once(' ').unwrap()).collect();
            Self { verdict, title, number: format!("{number:02}"), lines }
        });
        pairs.filter(|pair| pair.title.split_once('[').is_none_or(|(_, engines)| engines.contains(&engine))).collect()
    }

    fn sql(&self, side: &str) -> String {
        let lines = self.lines.iter().filter(|(it, _)| *it == side);
        lines.map(|(_, sql)| Kind::Mariadb.flavour(sql).replace('#', &self.number) + "\n").collect()
    }

    fn base(&self) -> String {
        let tables = [
            ("a#", "CREATE TABLE a# (id int NOT NULL PRIMARY KEY, name varchar(50), note varchar(50));"),
            ("b#", "CREATE TABLE b# (id int NOT NULL PRIMARY KEY, name varchar(50), note varchar(50));"),
            ("k#", "CREATE TABLE k# (id int PRIMARY KEY, name varchar(9)); INSERT INTO k# VALUES (1, 'a'), (2, 'b');"),
        ];
        let named = tables.iter().filter(|(name, _)| self.lines.iter().any(|(_, sql)| sql.contains(name)));
        named.map(|(_, sql)| sql.replace('#', &self.number) + "\n").collect::<String>() + &self.sql("base")
    }
}

on_every_engine!(each_pair_gets_its_verdict);

fn each_pair_gets_its_verdict(kind: Kind) {
    let (repo, pairs) = (Repo::new(kind), Pair::all(kind));
    let harmless = pairs.iter().filter(|pair| pair.verdict == "harmless").count();
    assert!(pairs.len() >= 40 && 2 * harmless >= pairs.len(), "{harmless} of {}", pairs.len());
    let constants: Vec<String> = pairs.iter().map(|pair| format!("k{}", pair.number)).collect();
    repo.write("instep.toml", format!("constants = {constants:?}"));
    repo.migration("1_base", &pairs.iter().map(Pair::base).collect::<String>(), "");
    repo.commit("Base");
    repo.git(&["branch", "yours"]);
    for (side, series) in [("theirs", 2), ("yours", 3)] {
        for pair in &pairs {
            repo.migration(&format!("{series}{}_{side}", pair.number), &pair.sql(side), "");
        }
        repo.commit(side);
        repo.git(&["switch", "-q", "yours"]);
    }

    let found = repo.instep(&["check", "--json", "--database-url", repo.db.url()]).exits(3).json();
    assert_eq!(found["unchecked"], serde_json::json!([]));
    let mut wrong = Vec::new();
    for pair in &pairs {
        let mut conflicts = found["conflicts"].as_array().unwrap().iter();
        let conflict = conflicts.find(|it| it["yours"]["name"] == format!("3{}_yours", pair.number));
        let verdict = match conflict {
            None => "harmless",
            Some(it) if it["theirs"][0]["name"] != format!("2{}_theirs", pair.number) || !it["theirs"][1].is_null() => {
                "mixed up"
            }
            Some(it) if it["compatible"] == true => "compatible",
            Some(it) if it["compatible"] == false => "clash",
            Some(_) => "untried",
        };
        if verdict != pair.verdict {
            wrong.push(format!("{}: {verdict}, not {}: {conflict:#?}", pair.title, pair.verdict));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert_eq!(repo.db.dump(), crate::support::Db::new(kind).dump(), "a check changes no database");
}
