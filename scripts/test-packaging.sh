#!/usr/bin/env bash
# Installs instep from its package archive and from a git URL, and runs the tour with each binary,
# outside the checkout. It takes what is committed, and builds without optimization.
set -euo pipefail
cd "$(dirname "$0")/.."

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet . "$work/clone"
cd "$work"

cargo package --quiet --locked --no-verify --manifest-path clone/Cargo.toml
version=$(cargo pkgid --manifest-path clone/Cargo.toml | sed 's/.*[#@]//')
tar xf "$CARGO_TARGET_DIR/package/instep-$version.crate"
cargo install --debug --locked --root from-archive --path "instep-$version"
cargo install --debug --locked --root from-git --git "file://$work/clone"
rm -rf clone

for root in from-archive from-git; do
    INSTEP=$work/$root/bin/instep "instep-$version/examples/tour.sh" >"$root.log" 2>&1 || {
        cat "$root.log"
        exit 1
    }
    echo "$root: the tour ran"
done
