//! `instep lint`.

use std::collections::HashSet;

use crate::Result;
use crate::cli::output::{self, BOLD, YELLOW, paint};
use crate::cli::{Context, Exit};
use crate::git;
use crate::lint::{Finding, Runs, lint};
use crate::migration::{Migration, join_name, split_name};
use crate::project::revision;
use crate::words::count;

/// Find what new migrations would break, lose or lock in production
///
/// Runs the migrations that upstream lacks on a scratch database, and judges what they did and
/// whether their written downs take it back. Exits 3 on a finding. The comment
/// `-- instep: allow RULE` accepts one.
#[derive(clap::Args)]
pub struct Args {
    /// Judge what this revision lacks [default: the upstream branch, or else the database]
    #[arg(long, value_name = "REV")]
    against: Option<String>,

    /// Judge every migration, each as a deploy of its own
    #[arg(long, conflicts_with = "against")]
    all: bool,
}

/// The names of the migrations that are not to be judged, and who has them.
fn settled(ctx: &Context, args: &Args) -> Result<(HashSet<String>, Option<String>)> {
    if args.all {
        return Ok((HashSet::new(), None));
    }
    let upstream = match (&args.against, ctx.project.repository()) {
        (None, Some(repository)) => git::upstream(repository, ctx.project.config.upstream.as_deref())?,
        (against, _) => against.clone(),
    };
    let Some(revision) = upstream else {
        output::warn("there is no upstream branch here, so this judges what the database lacks");
        let database = ctx.read_database()?;
        let names = database.records().active_names().into_iter().collect();
        return Ok((names, Some(database.url().to_string())));
    };
    let published = revision::at_revision(&ctx.project, &revision)?.0.migrations;
    let names = published.iter().flat_map(Migration::names).cloned();
    Ok((names.collect(), Some(revision)))
}

pub fn run(ctx: &Context, args: &Args) -> Result<Exit> {
    let (set, (settled, against)) = (ctx.read_set()?, settled(ctx, args)?);
    let is_settled = |it: &&Migration| it.names().any(|name| settled.contains(name));
    let wanted = set.effective(&|name| settled.contains(name));
    let (base, new): (Vec<_>, Vec<_>) = wanted.into_iter().partition(is_settled);
    let runs = if args.all { Runs::Apart } else { Runs::Together };
    let mut lint = lint(&ctx.project.url()?, &ctx.settings(), &base, &new, runs)?;
    if let Some(package) = &ctx.project.package {
        lint.migrations.retain(|name| split_name(name).0 == package);
        for findings in [&mut lint.findings, &mut lint.allowed] {
            findings.retain(|finding| lint.migrations.contains(&finding.migration));
        }
    }
    let exit = if lint.findings.is_empty() { Exit::Done } else { Exit::No };
    lint.warnings.iter().for_each(output::warn);
    if ctx.json {
        let mut json = serde_json::json!(lint);
        json["against"] = against.into();
        json["ok"] = (exit == Exit::Done).into();
        return output::json(&json).map(|()| exit);
    }
    lint.findings.iter().for_each(|finding| print_finding(ctx, finding));
    let judged = count(lint.migrations.len() as u64, "migration");
    let allowed = if lint.allowed.is_empty() { String::new() } else { format!(" ({} allowed)", lint.allowed.len()) };
    match (lint.findings.first(), against) {
        (None, Some(against)) if new.is_empty() => say!("no new migrations: {against} has them all"),
        (None, _) => say!("no findings in {judged}{allowed}"),
        (Some(first), _) => {
            say!("{} in {judged}{allowed}", count(lint.findings.len() as u64, "finding"));
            say!(
                "{} to accept one, name its rule in the migration: -- instep: allow {}",
                paint(BOLD, "hint:"),
                first.rule
            );
        }
    }
    Ok(exit)
}

pub fn print_finding(ctx: &Context, finding: &Finding) {
    let Finding { rule, file, line, message, advice, allowed, .. } = finding;
    let package = split_name(&finding.migration).0;
    let own = file.strip_prefix(&join_name(package, "")).unwrap_or(file);
    let path = ctx.project.dir_of(package).map_or_else(|_| file.into(), |dir| dir.join(own));
    let place = format!("{}:{line}: {}:", output::short_path(&path), paint(YELLOW.bold(), rule));
    if *allowed { say!("{place} {message} (allowed)") } else { say!("{place} {message}\n  safe way: {advice}") }
}
