//! `update fetch` and `update check`: the only use of HTTP. Neither installs anything.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ureq::tls::{Certificate, RootCerts, TlsConfig};
use url::{Host, Url};

use super::archive::Bundle;
use super::disk;
use super::index::{Index, Listing};
use super::manifest::{Content, MAX_JSON, MAX_ZIP, Release, check_size};
use super::plan::{Plan, has_content};
use super::site::{Site, UPDATES};
use crate::partial::{PRIVATE, Partial};
use crate::site::{PENDING, pending};
use crate::{Error, ErrorKind, Result};

/// How long the server may stay silent.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Downloads a bundle into `updates/pending/`, once it is known to be whole and the one meant.
pub fn fetch(site: &Site<'_>, url: &str, sha256: &str) -> Result<(PathBuf, Release)> {
    let (url, sha256) = (parse(url)?, sha256.trim().to_ascii_lowercase());
    let folder = site.root().join(UPDATES);
    site.hide_from_git();
    let mut download = Partial::create(&folder, PRIVATE).map_err(|cause| Error::io("write in", &folder, cause))?;
    let nothing_kept = |error: Error| error.detail("Nothing was kept.");
    let content = get(&url, &mut download.file, MAX_ZIP).map_err(nothing_kept)?;
    if content.sha256 != sha256 {
        let error = Error::refused(format!("{} has the wrong checksum", shown(&url)));
        return Err(nothing_kept(error.detail(format!("expected {sha256}\nfound    {}", content.sha256))));
    }
    let checked = Bundle::open(download.path()).and_then(|mut it| Plan::of(site, &mut it).map(|_| it.manifest.release));
    let release = checked.map_err(|error| nothing_kept(error.context(shown(&url))))?;
    let path = pending_path(site, &url, &content)?;
    disk::copy(download.path(), &path, None)?;
    Ok((path, release))
}

/// The pending file that is this download already, or else a free name like the URL's.
fn pending_path(site: &Site<'_>, url: &Url, content: &Content) -> Result<PathBuf> {
    if let Some(path) = pending(site.root())?.into_iter().find(|path| has_content(path, content)) {
        return Ok(path);
    }
    let last = url.path_segments().and_then(|mut segments| segments.next_back()).unwrap_or_default();
    let is_plain = |c: &char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    let stem: String = last.trim_end_matches(".zip").chars().filter(is_plain).take(100).collect();
    let stem = Some(stem.trim_start_matches('.')).filter(|stem| !stem.is_empty()).unwrap_or("bundle");
    let path = |name: String| site.root().join(PENDING).join(name);
    let plain = Some(path(format!("{stem}.zip"))).filter(|path| !path.exists());
    Ok(plain.unwrap_or_else(|| path(format!("{stem}_{}.zip", &content.sha256[..12]))))
}

/// The bundles of an index that are newer than the site, oldest first, each with its whole URL.
pub fn check(site: &Site<'_>, url: &str) -> Result<Vec<Listing>> {
    let (url, mut bytes) = (parse(url)?, Vec::new());
    get(&url, &mut bytes, MAX_JSON)?;
    let mut listings = Index::parse(&bytes).map_err(|error| error.context(shown(&url)))?.bundles;
    let is_newer = site.newer_than_site()?;
    listings.retain(|listing| is_newer(&listing.release));
    listings.sort_by(|a, b| a.release.order(&b.release));
    for listing in &mut listings {
        let joined = url.join(&listing.url).map_err(|cause| Error::input(format!("{:?}: {cause}", listing.url)));
        let mut whole = parse(joined?.as_str())?;
        // This fails only for a URL with no host, which has no password either.
        let _ = whole.set_password(None);
        listing.url = whole.into();
    }
    Ok(listings)
}

fn parse(text: &str) -> Result<Url> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| {
        Error::input("the URL has to start with http:// or https://")
            .hint("a bundle that is on this machine needs only to be copied into updates/pending/")
    })
}

/// A URL without the parts that may hold a secret.
fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}

fn get(url: &Url, to: &mut impl Write, limit: u64) -> Result<Content> {
    let failed = |cause: &dyn std::fmt::Display| {
        let cause = cause.to_string().replace(url.as_str(), "the URL");
        Error::new(ErrorKind::Connection, format!("cannot get {}: {cause}", shown(url)))
    };
    let response = agent(url).get(url.as_str()).call().map_err(|cause| failed(&cause))?;
    check_size(&shown(url), response.body().content_length().unwrap_or(0), limit)?;
    let content = Content::copy(response.into_body().into_reader(), to, limit).map_err(|cause| failed(&cause))?;
    check_size(&shown(url), content.size, limit)?;
    Ok(content)
}

/// It trusts the system's certificates, as the database connections do, and never follows https to http.
#[allow(deprecated, reason = "the database drivers use ring, and its successor would be a second, large C build")]
fn agent(url: &Url) -> ureq::Agent {
    let roots = rustls_native_certs::load_native_certs().certs;
    let roots: Vec<Certificate> = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .root_certs(RootCerts::new_with_certs(&roots));
    let is_local = url.host().is_some_and(|host| match host {
        Host::Domain(name) => name == "localhost",
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => address.is_loopback(),
    });
    let config = ureq::Agent::config_builder()
        .tls_config(tls.build())
        .https_only(url.scheme() == "https")
        .proxy(ureq::Proxy::try_from_env().filter(|_| !is_local))
        .user_agent(concat!("instep/", env!("CARGO_PKG_VERSION")))
        .timeout_connect(Some(TIMEOUT))
        .timeout_per_read(Some(TIMEOUT));
    config.build().into()
}
