//! Prints where each package stands.

use super::output::{BOLD, YELLOW, paint};
use crate::status::PackageStatus;

pub fn print(packages: &[PackageStatus]) {
    let width = packages.iter().map(|package| package.name.chars().count()).max().unwrap_or(0);
    for package in packages {
        let PackageStatus { name, active, pending, .. } = package;
        let state = match &package.version {
            _ if package.missing && *active == 0 => paint(YELLOW, "missing, and left alone").to_string(),
            _ if package.missing => paint(YELLOW, format!("missing, and left alone with {active} active")).to_string(),
            None => format!("not applied, {pending} pending"),
            Some(version) if *pending > 0 => format!("at {version}, {active} active, {pending} pending"),
            Some(version) => format!("at {version}, {active} active"),
        };
        say!("  {:width$}  {state}", paint(BOLD, name));
    }
}
